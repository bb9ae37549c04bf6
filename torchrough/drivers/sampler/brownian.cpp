// The C++ implementation of brownian.py. library.py prepends box_muller.h and sampler.cpp.

// `out` is (row_count, 2, width), and `factors` is (row_count, 3). A task is `each` pairs.
template <typename Real>
static void pairs_in(Tasks& tasks, int64_t each, Real* out, const uint64_t* rows, int64_t row_count,
                     const uint64_t* series, int64_t width, const double* factors) {
  constexpr int64_t NARROW = 32;  // shorter rows would leave the vectors mostly empty
  for (int64_t task; tasks.take(task);) {
    if (width >= NARROW) {
      const int64_t stop = least((task + 1) * each, row_count * width);
      for (int64_t start = task * each, run; start < stop; start += run) {
        const int64_t row = start / width, column = start % width;
        const double* const own = factors + 3 * row;
        Real* const first = out + 2 * row * width + column;
        run = least(stop - start, width - column);
        box_muller<Real>(rows[row], series + column, run, own[0], own[1], own[2], first, first + width);
      }
      continue;
    }
    const int64_t stop = least((task + 1) * each / width, row_count);
    for (int64_t top = task * each / width; top < stop; top += CHUNK)
      for (int64_t column = 0; column < width; ++column) {
        alignas(64) Real x[CHUNK], y[CHUNK];
        const int64_t run = least(CHUNK, stop - top);
        box_muller<Real>(series[column], rows + top, run, 1, 0, 1, x, y);
        for (int64_t i = 0; i < run; ++i) {
          const double* const own = factors + 3 * (top + i);
          Real* const first = out + 2 * (top + i) * width + column;
          first[0] = Real(own[0]) * x[i], first[width] = Real(own[1]) * x[i] + Real(own[2]) * y[i];
        }
      }
  }
}

static void pairs(Tasks& tasks, int64_t each, void* out, int64_t single, const uint64_t* rows, int64_t row_count,
                  const uint64_t* series, int64_t width, const double* factors) {
  if (single) return pairs_in(tasks, each, static_cast<float*>(out), rows, row_count, series, width, factors);
  pairs_in(tasks, each, static_cast<double*>(out), rows, row_count, series, width, factors);
}
EXPORT_TASKS(pairs)

// A pair serves `steps_in_pair` steps, and the first step is number `skipped` of the first pair.
struct BrownianTiles {
  int64_t single;
  const uint64_t* rows;
  const double* factors;
  uint64_t series_seed;
  int64_t channels, steps_in_pair, skipped;
};

// The memory holds the tile's keys, as (channels, paths), and then the latest pair, as (2, channels, paths).
template <typename Real>
static const void* brownian_tile_in(const BrownianTiles& given, tiles::Memory& memory, int64_t step, int64_t first,
                                    int64_t paths) {
  const int64_t width = given.channels * paths, row = (step + given.skipped) / given.steps_in_pair;
  uint64_t* const series = memory.values<uint64_t>();
  Real* const pair = reinterpret_cast<Real*>(series + width);
  if (memory.moves_to(first))
    for (int64_t channel = 0; channel < given.channels; ++channel)
      for (int64_t i = 0; i < paths; ++i)
        series[channel * paths + i] = splitmix(given.series_seed, (first + i) * given.channels + channel);
  if (memory.row != row) {
    const double* const own = given.factors + 3 * (memory.row = row);
    box_muller<Real>(given.rows[row], series, width, own[0], own[1], own[2], pair, pair + width);
  }
  return pair + (step + given.skipped) % given.steps_in_pair * width;
}

EXPORTED const void* brownian_tile(const BrownianTiles& given, tiles::Memory& memory, int64_t step, int64_t first,
                                   int64_t paths) {
  return (given.single ? brownian_tile_in<float> : brownian_tile_in<double>)(given, memory, step, first, paths);
}
