// The C++ implementations of white.py and circulant.py. library.py prepends the headers of this folder.
#include "threads.h"
#include "tiles.h"

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

// out[i, j] is scales[i] times the normal of rows[i] and series[j]. A task is `each` entries of `out`.
template <typename Real>
static void white_noise(Tasks& tasks, int64_t each, Real* out, const double* edges, const uint64_t* rows,
                        int64_t row_count, const uint64_t* series, int64_t width, const double* scales) {
  alignas(64) uint64_t counters[CHUNK];
  alignas(64) double normals[CHUNK], factors[CHUNK];
  for (int64_t task; tasks.take(task);) {
    const int64_t stop = least((task + 1) * each, row_count * width);
    int64_t row = task * each / width, column = task * each % width;
    for (int64_t start = task * each; start < stop; start += CHUNK) {
      const int64_t count = least(CHUNK, stop - start);
      for (int64_t i = 0; i < count;) {
        const int64_t run = least(count - i, width - column);
        for (int64_t j = 0; j < run; ++j)
          counters[i + j] = rows[row] + series[column + j], factors[i + j] = scales[row];
        i += run, column += run;
        if (column == width) ++row, column = 0;
      }
      ziggurat(counters, count, edges, normals);
      for (int64_t i = 0; i < count; ++i) out[start + i] = Real(normals[i] * factors[i]);
    }
  }
}

static void white(Tasks& tasks, int64_t each, void* out, int64_t single, const double* edges, const uint64_t* rows,
                  int64_t row_count, const uint64_t* series, int64_t width, const double* scales) {
  if (single) return white_noise(tasks, each, static_cast<float*>(out), edges, rows, row_count, series, width, scales);
  white_noise(tasks, each, static_cast<double*>(out), edges, rows, row_count, series, width, scales);
}
EXPORT_TASKS(white)

// The first `count` normals of one series in each of `lanes` lanes. Any other lanes are zero.
static void draw_tile(double* tile, const double* edges, const uint64_t* rows, int64_t count, const uint64_t* series,
                      int64_t lanes) {
  alignas(64) uint64_t counters[CHUNK + LANES];
  alignas(64) double normals[CHUNK];
  const Vector<uint64_t> keys = load(series, lanes);
  const int64_t most = CHUNK / lanes;
  for (int64_t row = 0; row < count; row += most) {
    const int64_t run = least(most, count - row);
    for (int64_t i = 0; i < run; ++i) store(counters + i * lanes, keys + rows[row + i]);
    ziggurat(counters, run * lanes, edges, lanes == LANES ? tile + row * LANES : normals);
    if (lanes == LANES) continue;
    __builtin_memset(tile + row * LANES, 0, run * sizeof(V));
    for (int64_t j = 0; j < lanes; ++j)
      for (int64_t i = 0; i < run; ++i) tile[(row + i) * LANES + j] = normals[i * lanes + j];
  }
}

// The straight or else the crossed gain of a frequency, from its eigenvalue, its mirror's, and its root.
template <typename Value>
INLINE Value gain_of(Value own, Value mirror, Root root, int64_t length, bool is_crossed) {
  return (is_crossed ? (own - mirror) * root.re : own + mirror - (own - mirror) * root.im) * (0.5 / double(length));
}

// Between the two transforms, frequencies k and -k mix. `gain(i)` is entry i of each lane's gains.
template <typename Gain>
static void apply_gains(Complex* z, int64_t length, const int64_t* pairs, Gain gain) {
  const auto mixed = [&](Complex own, Complex mirror, int64_t i) {
    const V straight = gain(i), crossed = gain(i + 1);
    return Complex{mirror.re * straight + own.im * crossed, mirror.im * straight + own.re * crossed};
  };
  for (int64_t i = 0; i <= length / 2; ++i) {
    const Complex first = z[pairs[2 * i]], second = z[pairs[2 * i + 1]];
    z[pairs[2 * i]] = mixed(first, second, 4 * i);
    z[pairs[2 * i + 1]] = mixed(second, first, 4 * i + 2);
  }
}

// Stores the tiles side by side as columns of `out`, whose rows are too far apart for the hardware prefetcher.
template <typename Real>
static void store_tiles(Real* out, int64_t row_count, int64_t width, int64_t columns, const V* tiles, int64_t stride) {
  constexpr int64_t AHEAD = 8;
  for (int64_t row = 0; row < row_count; ++row)
    for (int64_t column = 0; column < columns; column += LANES) {
      __builtin_prefetch(out + least(row + AHEAD, row_count - 1) * width + column, 1);
      const V values = tiles[column / LANES * stride + row];
      store(out + row * width + column, convert<Real>(values), least(LANES, columns - column));
    }
}

// The keys of the rows, and the tables of circulant.py. There are `gains` for each law, or else `power_laws`.
struct Filter {
  const uint64_t* rows;
  int64_t length;
  const double* edges;
  const int64_t* radices;
  const Root* roots;
  const int64_t *pairs, *gain_order;
  const Root* ordered_roots;
  const double* gains;
  const PowerLaws* power_laws;

  int64_t tile_size() const { return length + 1; }  // tiles start on different cache sets

  // In each of `lanes` lanes of `z`, the 2 * length normals of a series, filtered with the gains of its law.
  // With `power_laws`, `eigenvalues` is scratch memory for a tile_size() of them.
  void draw(Complex* z, V* eigenvalues, const uint64_t* series, const int64_t* laws, int64_t lanes) const {
    const Stage whole = {length, 1, radices, roots};
    if (power_laws) power_laws->find_roots(eigenvalues, z, whole, laws, lanes);
    draw_tile(reinterpret_cast<double*>(z), edges, rows, 2 * length, series, lanes);
    transform<IN_FREQUENCY>(z, length, whole);
    if (power_laws) {
      apply_gains(z, length, pairs, [&](int64_t i) {
        const int64_t k = gain_order[i / 2];
        return gain_of(eigenvalues[k], eigenvalues[length - k], ordered_roots[i / 2], length, i % 2);
      });
    } else {
      apply_stored_gains(z, laws, lanes);
    }
    transform<IN_TIME>(z, length, whole);
  }

  void apply_stored_gains(Complex* z, const int64_t* laws, int64_t lanes) const {
    const double* own[LANES];
    bool is_shared = true;
    for (int64_t i = 0; i < LANES; ++i) {
      own[i] = gains + laws[least(i, lanes - 1)] * 4 * (length / 2 + 1);
      is_shared &= own[i] == own[0];
    }
    if (is_shared) return apply_gains(z, length, pairs, [&](int64_t i) { return splat(own[0][i]); });
    apply_gains(z, length, pairs, [&](int64_t i) {
      V gain = {};
      for (int64_t j = 0; j < LANES; ++j) set_lane(gain, j, own[j][i]);
      return gain;
    });
  }
};

// Column j of `out` is the start of series j, filtered. Its rows lie `stride` apart.
// A task is `each` columns, a multiple of LANES. They are written together, as long runs are faster to store.
static void filtered(Tasks& tasks, int64_t each, const Filter* filter, double* out, int64_t row_count, int64_t width,
                     int64_t stride, const uint64_t* series, const int64_t* laws) {
  Complex* const tiles = tasks.scratch<Complex>();
  const int64_t size = filter->tile_size();
  V* const eigenvalues = reinterpret_cast<V*>(tiles + each / LANES * size);
  for (int64_t task; tasks.take(task);) {
    const int64_t start = task * each, columns = least(each, width - start);
    for (int64_t i = 0; i < columns; i += LANES)
      filter->draw(tiles + i / LANES * size, eigenvalues, series + start + i, laws + start + i, least(LANES, columns - i));
    store_tiles(out + start, row_count, stride, columns, reinterpret_cast<V*>(tiles), 2 * size);
  }
}
EXPORT_TASKS(filtered)

// `series` and `laws` are (channels, batch).
struct FilteredTiles {
  Filter filter;
  int64_t single, steps, channels, batch;
  const uint64_t* series;
  const int64_t* laws;
};

// The memory holds the transform of one vector of series, and then all steps of the tile, as (steps, channels, paths).
template <typename Real>
static const void* filtered_tile_in(const FilteredTiles& given, tiles::Memory& memory, int64_t step, int64_t first,
                                    int64_t paths) {
  Complex* const z = memory.values<Complex>();
  Real* const cells = reinterpret_cast<Real*>(z + given.filter.tile_size());
  const int64_t width = given.channels * paths;
  if (memory.moves_to(first))
    for (int64_t channel = 0; channel < given.channels; ++channel)
      for (int64_t path = 0; path < paths; path += LANES) {
        const int64_t column = channel * given.batch + first + path, lanes = least(LANES, paths - path);
        given.filter.draw(z, nullptr, given.series + column, given.laws + column, lanes);
        store_tiles(cells + channel * paths + path, given.steps, width, lanes, reinterpret_cast<V*>(z), 0);
      }
  return cells + step * width;
}

EXPORTED const void* filtered_tile(const FilteredTiles& given, tiles::Memory& memory, int64_t step, int64_t first,
                                   int64_t paths) {
  return (given.single ? filtered_tile_in<float> : filtered_tile_in<double>)(given, memory, step, first, paths);
}

// Fills `gains`, which is (laws, count, 2), in the order in which `apply_gains` reads them.
static void find_gains(Tasks& tasks, double* __restrict gains, const double* eigenvalues, int64_t length, int64_t count,
                       const int64_t* gain_order, const Root* ordered_roots) {
  for (int64_t law; tasks.take(law);) {
    const double* const row = eigenvalues + law * (length + 1);
    for (int64_t i = 0; i < 2 * count; ++i) {
      const int64_t k = gain_order[i / 2];
      gains[2 * law * count + i] = gain_of(row[k], row[length - k], ordered_roots[i / 2], length, i % 2);
    }
  }
}
EXPORT_TASKS(find_gains)

// `out` is (count, length + 1), for the `laws`. A task is 8 of them.
static void power_law_roots(Tasks& tasks, const PowerLaws* given, double* out, const int64_t* laws, int64_t count,
                            int64_t length, const int64_t* radices, const Root* roots) {
  Complex* const z = tasks.scratch<Complex>();
  V* const found = reinterpret_cast<V*>(z + length);
  for (int64_t task; tasks.take(task);)
    for (int64_t first = 8 * task; first < least(8 * task + 8, count); first += LANES) {
      const int64_t lanes = least(LANES, count - first);
      given->find_roots(found, z, {length, 1, radices, roots}, laws + first, lanes);
      for (int64_t i = 0; i < lanes; ++i)
        for (int64_t k = 0; k <= length; ++k) out[(first + i) * (length + 1) + k] = lane(found[k], i);
    }
}
EXPORT_TASKS(power_law_roots)

// Writes to every page to fault it in. A task is `each` bytes.
static void touch(Tasks& tasks, int64_t each, char* memory, int64_t bytes) {
  for (int64_t task; tasks.take(task);)
    for (int64_t i = task * each; i < least((task + 1) * each, bytes); i += 4096) memory[i] = 0;
}
EXPORT_TASKS(touch)
