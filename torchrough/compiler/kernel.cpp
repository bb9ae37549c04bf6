// All steps of a block for all paths. kernel.py fills in the $-names from a program of scalars.
#include "operations.h"
#include "threads.h"

constexpr int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

constexpr int64_t STATE = $state;
// A tile's states stay in the first-level cache, and its controls are read in long runs.
constexpr int64_t TILE = (STATE * LANES > 2048 ? 1 : 2048 / STATE / LANES) * LANES;

// The paths of one task: few enough that every thread gets two tasks.
EXPORTED int64_t tile_size(int64_t batch, int64_t threads) {
  return threads == 1 ? TILE : least(TILE, ((batch - 1) / (2 * threads * LANES) + 1) * LANES);
}

// start: (batch, STATE); intervals: (steps, 3); controls: (steps, width, batch); per_path: (entries, batch);
// keep: rising counts of steps, the last being all of them; out: (len(keep), batch, STATE).
EXPORTED void solve(Tasks& tasks, const T* start, const T* intervals, const T* controls, const T* shared,
                    const T* per_path, const int64_t* keep, T* out, int64_t batch, int64_t steps, int64_t tile) {
  for (int64_t task; tasks.take(task);) {
    const int64_t first = task * tile, paths = least(tile, batch - first);
    T y[STATE][TILE + LANES] = {};
    for (int64_t path = 0; path < paths; ++path)
      for (int64_t i = 0; i < STATE; ++i) y[i][path] = start[(first + path) * STATE + i];

    for (int64_t step = 0, row = 0; step < steps && !tasks.stopped(); ++step) {
      const T *interval = intervals + 3 * step, *control = controls + step * $width * batch;
      $for_all_paths
      for (int64_t place = 0; place < paths; place += LANES) {
        const int64_t path = first + place, lanes = least(LANES, paths - place);
        $for_each_path
      }
      if (step + 1 == keep[row]) {
        T* kept = out + (row++ * batch + first) * STATE;
        for (int64_t path = 0; path < paths; ++path)
          for (int64_t i = 0; i < STATE; ++i) kept[path * STATE + i] = y[i][path];
      }
    }
  }
}
