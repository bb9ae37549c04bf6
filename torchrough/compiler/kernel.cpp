// All steps of a block for all paths, forwards or backwards. source.py fills in the $$-names from a program.
// Each lane of a vector is one path, and each task takes its paths through all steps, a tile of them at a time.
#include "dense.h"
#include "operations.h"
#include "threads.h"
#include "threefry.h"
#include "tiles.h"

constexpr bool BACKWARD = $backward;
constexpr int64_t STATE = $state;
constexpr int64_t WORK = $work;  // vectors for the values that loops compute
// The gradients of what all paths share: entries for the whole solve, and entries for each step.
constexpr int64_t SUMS = $sums, STEP_SUMS = $step_sums;
constexpr int64_t SAVED = $saved;  // vectors of activations that a step saves for the backward pass
// A step is one long dependency chain, so a short program interleaves a group of vectors to hide the latency.
constexpr int64_t GROUP = $group;
#define EACH _Pragma("GCC unroll 4") for (int64_t k = 0; k < VECTORS; ++k)
#define EACH_LANE _Pragma("GCC unroll 16") for (int64_t path = 0; path < LANES; ++path)
template <int64_t VALUE>
struct Count {
  static constexpr int64_t value = VALUE;
};
// A tile's states stay in the first-level cache, and its controls are read in long runs.
constexpr int64_t TILE = (2048 / STATE / LANES / GROUP + 1) * GROUP;
constexpr int64_t TERMS_IN_A_SUM = 16;  // after this many terms a sum is added to a double, to limit rounding errors

using dense::least;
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

// The backward pass reads a wide layer's results from `saved`, and the forward pass writes them there, unless it is null.
template <typename Layer>
INLINE void multiply_once(const Layer& weights, V* out, int64_t count, const V* x, T* saved, int64_t offset) {
  if (!BACKWARD || !saved) weights.multiply(out, x);
  if (saved && BACKWARD) __builtin_memcpy(out, saved + offset * LANES, count * sizeof(V));
  if (saved && !BACKWARD) __builtin_memcpy(saved + offset * LANES, out, count * sizeof(V));
}

// Adds `sums` to `totals`, and clears them.
static void move_sums(double* totals, V* sums, int64_t count) {
  for (int64_t i = 0; i < count; ++i) {
    double total = 0;
    for (int64_t index = 0; index < LANES; ++index) total += lane(sums[i], index);
    totals[i] += total, sums[i] = V();
  }
}

// These copy between `count` vectors and as many columns in the rows of `lanes` paths, which lie `stride` apart. Whole
// squares of lanes are transposed in registers.
template <bool ADDS>
INLINE void from_rows(V* __restrict out, const T* __restrict rows, int64_t count, int64_t stride, int64_t lanes) {
  const int64_t in_squares = lanes == LANES ? count / LANES * LANES : 0;
  for (int64_t first = 0; first < in_squares; first += LANES) {
    V square[LANES];
    EACH_LANE square[path] = load(rows + path * stride + first);
    matrices::transpose(square);
    EACH_LANE out[first + path] = ADDS ? out[first + path] + square[path] : square[path];
  }
  for (int64_t i = in_squares; i < count; ++i) {
    V column = V();
    if (lanes == LANES) EACH_LANE set_lane(column, path, rows[path * stride + i]);
    else for (int64_t path = 0; path < lanes; ++path) set_lane(column, path, rows[path * stride + i]);
    out[i] = ADDS ? out[i] + column : column;
  }
}

template <bool ADDS>
INLINE void to_rows(T* __restrict rows, const V* __restrict x, int64_t count, int64_t stride, int64_t lanes) {
  const int64_t in_squares = lanes == LANES ? count / LANES * LANES : 0;
  for (int64_t first = 0; first < in_squares; first += LANES) {
    V square[LANES];
    EACH_LANE square[path] = x[first + path];
    matrices::transpose(square);
    EACH_LANE {
      T* const row = rows + path * stride + first;
      store(row, ADDS ? load(row) + square[path] : square[path]);
    }
  }
  for (int64_t path = 0; path < lanes; ++path)
    for (int64_t i = in_squares; i < count; ++i) {
      const T value = reinterpret_cast<const T*>(x + i)[path];
      rows[path * stride + i] = ADDS ? rows[path * stride + i] + value : value;
    }
}

// Those of an array of shape (steps, batch, entries). One of the last two is 1.
struct Strides {
  int64_t step, path, entry;
};

__attribute__((noinline, unused)) static void load_all(V* out, const T* source, int64_t count, const Strides& strides,
                                                       int64_t step, int64_t path, int64_t lanes) {
  source += step * strides.step + path * strides.path;
  if (strides.path != 1) return from_rows<false>(out, source, count, strides.path, lanes);
  for (int64_t i = 0; i < count; ++i) out[i] = load_row(source + i * strides.entry, lanes, strides.step);
}

__attribute__((noinline, unused)) static void add_all(T* target, const V* x, int64_t count, int64_t stride, int64_t lanes) {
  to_rows<true>(target, x, count, stride, lanes);
}

// These copy between a tile and its rows in an array of shape (batch, STATE).
template <bool ADDS>
static void load_tile(V* tile, const T* rows, int64_t paths) {
  for (int64_t path = 0; path < paths; path += LANES)
    from_rows<ADDS>(tile + path / LANES * STATE, rows + path * STATE, STATE, STATE, least(LANES, paths - path));
}

static void store_tile(T* rows, const V* tile, int64_t paths) {
  for (int64_t path = 0; path < paths; path += LANES)
    to_rows<false>(rows + path * STATE, tile + path / LANES * STATE, STATE, STATE, least(LANES, paths - path));
}

$declarations

struct Weights {
  $weights
};

struct Layers {
  $layers
};

constexpr int64_t SCRATCH_BYTES = (sizeof(V) * (WORK + SUMS + STEP_SUMS + TILE * STATE) + sizeof(Layers) + 63) / 64 * 64;

EXPORTED int64_t count_lanes() { return LANES; }
EXPORTED int64_t count_group() { return GROUP; }
EXPORTED int64_t scratch_bytes() { return SCRATCH_BYTES; }
EXPORTED int64_t weights_bytes() { return __is_empty(Weights) ? 0 : sizeof(Weights); }

EXPORTED void pack(const T* const* inputs, Weights* weights) {
  $packing
}

// inputs, gradients: an address for each input, with any steps first. Any paths are last, unless source.py says otherwise.
// sampler: null, or what draws the controls, for at most `most_paths` at once. Its memory follows the kernel's.
// keep: increasing counts of steps, the last being all of them. kept: (len(keep), batch, STATE), the states or their
// gradients. start: (batch, STATE), likewise. trail: null, or (steps, STATE, batch), for the state before each step.
// activations: (saved_steps, vectors of paths, SAVED, LANES).
// restarts: increasing counts of steps, ended by -1, after which the state becomes the next one of `restart_states`.
// totals: (tasks, SUMS + steps * STEP_SUMS). failed: set if Newton's method finds no root.
static void solve(Tasks& tasks, const T* const* inputs, const Strides* strides, T* const* gradients,
                  const Weights* weights, tiles::Sampler sampler, const void* sampler_arguments, int64_t most_paths,
                  const int64_t* keep, int64_t rows, T* kept, T* start, T* trail, T* activations, int64_t saved_steps,
                  const int64_t* restarts, const T* restart_states, double* all_totals, int64_t* failed, int64_t batch,
                  int64_t steps, int64_t paths_in_task) {
  char* const scratch = tasks.scratch<char>();
  V* const __restrict work = reinterpret_cast<V*>(scratch);
  tiles::Memory& sampler_memory = *reinterpret_cast<tiles::Memory*>(scratch + SCRATCH_BYTES) = {};
  const int64_t paths_in_tile = least(TILE * LANES, most_paths);
  V *const sums = work + WORK, *const step_sums = sums + SUMS, *const tile = step_sums + STEP_SUMS;
  [[maybe_unused]] Layers& layers = *reinterpret_cast<Layers*>(tile + TILE * STATE);
  for (V* sum = sums; sum < tile; ++sum) *sum = V();
  $for_all_steps

  for (int64_t task; tasks.take(task);) {
    double* const totals = all_totals + task * (SUMS + steps * STEP_SUMS);
    for (int64_t i = 0; i < SUMS + steps * STEP_SUMS; ++i) totals[i] = 0;
    const int64_t end = least(batch, (task + 1) * paths_in_task);
    for (int64_t first = task * paths_in_task; first < end; first += paths_in_tile) {
      const int64_t paths = least(paths_in_tile, end - first);
      for (int64_t i = 0; BACKWARD && i < matrices::vectors_for(paths) * STATE; ++i) tile[i] = -V();  // -0 + x is x
      if (!BACKWARD) load_tile<false>(tile, start + first * STATE, paths);
      const bool keeps_start = keep[0] == 0;
      if (!BACKWARD && keeps_start) store_tile(kept + first * STATE, tile, paths);

      int64_t terms = 0, row = BACKWARD ? rows - 1 : keeps_start, restart = 0;
      for (int64_t done = 0; done < steps && !tasks.stopped(); ++done) {
        const int64_t step = BACKWARD ? steps - 1 - done : done;
        if (!BACKWARD && restarts[restart] == step)
          load_tile<false>(tile, restart_states + (restart++ * batch + first) * STATE, paths);
        if (BACKWARD && row >= 0 && keep[row] == step + 1) load_tile<true>(tile, kept + (row-- * batch + first) * STATE, paths);
        // Like any input, these controls are indexed by a path's place in the batch.
        [[maybe_unused]] const T* const drawn =
            sampler ? static_cast<const T*>(sampler(sampler_arguments, sampler_memory, step, first, paths)) - first : nullptr;
        [[maybe_unused]] const int64_t control_stride = sampler ? paths : batch;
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
          [[maybe_unused]] T* const saved =
              step < saved_steps ? activations + (step * matrices::vectors_for(batch) * LANES + path) * SAVED : nullptr;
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

        if (!BACKWARD && keep[row] == step + 1) store_tile(kept + (row++ * batch + first) * STATE, tile, paths);
        if (BACKWARD && step == 0) move_gradients();
        move_sums(totals + SUMS + step * STEP_SUMS, step_sums, STEP_SUMS);
      }
      if (BACKWARD && keeps_start) load_tile<true>(tile, kept + first * STATE, paths);
      if (BACKWARD) store_tile(start + first * STATE, tile, paths);
    }
    $after_a_task
  }
}
EXPORT_TASKS(solve)
