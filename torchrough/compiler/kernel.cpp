// All steps of a block for all paths, forwards or backwards. source.py fills in the $$-names from a program.
// Each lane of a vector is one path, and each task takes its paths through all steps, a tile of them at a time.
#include "matrices.h"
#include "operations.h"
#include "threads.h"

constexpr bool BACKWARD = $backward;
constexpr int64_t STATE = $state;
constexpr int64_t WORK = $work;  // vectors for the values that loops compute
// The gradients of what all paths share: entries for the whole solve, and entries for each step.
constexpr int64_t SUMS = $sums, STEP_SUMS = $step_sums;
constexpr int64_t OUTER = $outer;  // vectors for the gradients of matrices
// A step is one long dependency chain, so a short program interleaves a group of vectors to hide the latency.
constexpr int64_t GROUP = $group;
#define EACH _Pragma("GCC unroll 4") for (int64_t k = 0; k < VECTORS; ++k)
template <int64_t VALUE>
struct Count {
  static constexpr int64_t value = VALUE;
};
// A tile's states stay in the first-level cache, and its controls are read in long runs.
constexpr int64_t TILE = (2048 / STATE / LANES / GROUP + 1) * GROUP;
constexpr int64_t TERMS_IN_A_SUM = 16;  // after this many terms a sum is added to a double, to limit rounding errors

constexpr int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE V to_single(V x) { return convert<T>(convert<float>(x)); }

INLINE Mask first_lanes(int64_t lanes) {
  V index = V();
  for (int64_t i = 0; i < LANES; ++i) set_lane(index, i, T(i));
  return index < T(lanes);
}

// Prefetches the next step's row, because the rows of a table are too far apart for the hardware prefetcher.
INLINE V load_row(const T* source, int64_t lanes, int64_t stride) {
  __builtin_prefetch(reinterpret_cast<T*>(reinterpret_cast<intptr_t>(source) + (BACKWARD ? -1 : 1) * stride * sizeof(T)));
  return load(source, lanes);
}

INLINE void add_to(T* target, V x, int64_t lanes) { store(target, load(target, lanes) + x, lanes); }

// These two add `sums` to `totals`, and clear them.
static void move_sums(double* totals, V* sums, int64_t count) {
  for (int64_t i = 0; i < count; ++i) {
    double total = 0;
    for (int64_t index = 0; index < LANES; ++index) total += lane(sums[i], index);
    totals[i] += total, sums[i] = V();
  }
}

INLINE void move_outer(double* totals, V* sums, int64_t rows, int64_t columns, int64_t row_stride, int64_t stride) {
  const int64_t width = matrices::vectors_for(columns);
  for (int64_t row = 0; row < rows; ++row)
    for (int64_t column = 0; column < columns;) {
      double* const total = totals + row * row_stride + column * stride;
      if (stride == 1 && column + LANES <= columns) {
        store(total, load(total) + convert<double>(sums[row * width + column / LANES]));
        column += LANES;
      } else {
        *total += reinterpret_cast<T*>(sums + row * width)[column++];
      }
    }
  for (int64_t i = 0; i < rows * width; ++i) sums[i] = V();
}

// These copy between a tile and its rows in an array of shape (batch, STATE).
INLINE T& entry(V* tile, int64_t path, int64_t i) {
  return reinterpret_cast<T*>(tile + path / LANES * STATE + i)[path % LANES];
}

static void add_rows(V* tile, const T* rows, uint64_t paths) {
  for (uint64_t path = 0; path < paths; ++path)
    for (int64_t i = 0; i < STATE; ++i) entry(tile, path, i) += rows[path * STATE + i];
}

static void store_rows(T* rows, V* tile, uint64_t paths) {
  for (uint64_t path = 0; path < paths; ++path)
    for (int64_t i = 0; i < STATE; ++i) rows[path * STATE + i] = entry(tile, path, i);
}

$declarations

EXPORTED int64_t count_lanes() { return LANES; }
EXPORTED int64_t count_group() { return GROUP; }
EXPORTED int64_t scratch_bytes() { return sizeof(V) * (WORK + SUMS + STEP_SUMS + OUTER + TILE * STATE); }

// inputs, gradients: an address for each input, with any steps first and any paths last.
// keep: increasing counts of steps, the last being all of them. kept: (len(keep), batch, STATE), the states or their
// gradients. start: (batch, STATE), likewise. trail: null, or (steps, STATE, batch), for the state before each step.
// totals: (tasks, SUMS + steps * STEP_SUMS). failed: set if Newton's method finds no root.
static void solve(Tasks& tasks, const T* const* inputs, T* const* gradients, const int64_t* keep, int64_t rows,
                  T* kept, T* start, T* trail, double* all_totals, int64_t* failed, int64_t batch, int64_t steps,
                  int64_t paths_in_task) {
  V* const __restrict work = tasks.scratch<V>();
  V *const sums = work + WORK, *const step_sums = sums + SUMS, *const outer = step_sums + STEP_SUMS;
  V* const tile = outer + OUTER;
  for (V* sum = sums; sum < tile; ++sum) *sum = V();

  for (int64_t task; tasks.take(task);) {
    double* const totals = all_totals + task * (SUMS + steps * STEP_SUMS);
    const int64_t end = least(batch, (task + 1) * paths_in_task);
    for (int64_t first = task * paths_in_task; first < end; first += TILE * LANES) {
      const int64_t paths = least(TILE * LANES, end - first);
      for (int64_t i = 0; i < matrices::vectors_for(paths) * STATE; ++i) tile[i] = -V();  // -0 + x is x
      if (!BACKWARD) add_rows(tile, start + first * STATE, paths);
      const bool keeps_start = keep[0] == 0;
      if (!BACKWARD && keeps_start) store_rows(kept + first * STATE, tile, paths);

      for (int64_t done = 0, terms = 0, row = BACKWARD ? rows - 1 : keeps_start; done < steps && !tasks.stopped(); ++done) {
        const int64_t step = BACKWARD ? steps - 1 - done : done;
        if (BACKWARD && row >= 0 && keep[row] == step + 1) add_rows(tile, kept + (row-- * batch + first) * STATE, paths);
        $for_all_paths
        const auto move_gradients = [&] {
          $move_gradients
          move_sums(totals + SUMS + step * STEP_SUMS, step_sums, STEP_SUMS);
          terms = 0;
        };
        // Returns false if Newton's method fails. Only a single vector, never a group, can have unused lanes.
        const auto advance = [&](auto vectors, int64_t path, int64_t lanes) __attribute__((always_inline)) {
          constexpr int64_t VECTORS = decltype(vectors)::value;
          V* const carried = tile + (path - first) / LANES * STATE;
          const Mask is_path = first_lanes(lanes);
          if (!BACKWARD && trail) {
            EACH for (int64_t i = 0; i < STATE; ++i)
              store(trail + (step * STATE + i) * batch + path + k * LANES, carried[k * STATE + i], lanes);
          }
          [[maybe_unused]] constexpr int64_t k = 0;
          $for_each_path
          if (BACKWARD && (terms += VECTORS) >= TERMS_IN_A_SUM * GROUP) move_gradients();
          return true;
        };
        int64_t path = first;
        if constexpr (GROUP > 1)
          for (; path + GROUP * LANES <= first + paths; path += GROUP * LANES) advance(Count<GROUP>(), path, LANES);
        for (; path < first + paths; path += LANES)
          if (!advance(Count<1>(), path, least(LANES, first + paths - path)))
            return __atomic_store_n(failed, 1, __ATOMIC_RELAXED);

        if (!BACKWARD && keep[row] == step + 1) store_rows(kept + (row++ * batch + first) * STATE, tile, paths);
        if (BACKWARD && step == 0) move_gradients();
        move_sums(totals + SUMS + step * STEP_SUMS, step_sums, STEP_SUMS);
      }
      if (BACKWARD && keeps_start) add_rows(tile, kept + first * STATE, paths);
      if (BACKWARD) store_rows(start + first * STATE, tile, paths);
    }
  }
}
EXPORT_TASKS(solve)
