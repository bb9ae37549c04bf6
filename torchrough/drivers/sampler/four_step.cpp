// The C++ implementation of four_step.py, which explains it. library.py prepends sampler.cpp.
#include "matrices.h"

constexpr int64_t RUN = 16;        // the columns of a task, so that it reads and writes whole cache lines
constexpr int64_t BAND = 8;        // the rows of a task. It is the widest vector, so that the gains have one layout
constexpr int64_t PARTS = RUN / LANES;

// The tables of four_step_plan.py. `work` is (series, runs, height + 1, RUN) points, with LANES neighbours in each
// `Complex`. So a run of columns is contiguous, and so is each run's part of a band of rows.
struct FourStep {
  int64_t height, width;
  const int64_t* column_radices;
  const Root* column_roots;
  const int64_t* row_radices;
  const Root* row_roots;
  const int64_t *places, *mirrors;
  const Root* coarse_twiddles;
  const double *fine_twiddles, *band_roots;
  const Root* place_roots;

  Stage column() const { return {height, 1, column_radices, column_roots}; }
  Stage row() const { return {width, 1, row_radices, row_roots}; }
  int64_t runs() const { return width / RUN; }
  int64_t run_stride() const { return (height + 1) * PARTS; }  // so that a row does not lie in one cache set
  Complex* run_of(Complex* work, int64_t series, int64_t run) const { return work + (series * runs() + run) * run_stride(); }

  Complex twiddle(int64_t run, int64_t row, int64_t part) const {
    const double* const fine = fine_twiddles + 2 * RUN * row + part * LANES;
    return Complex{load(fine), load(fine + RUN)} * coarse_twiddles[run * height + row];
  }
};

INLINE Complex operator*(Complex a, Complex b) { return {a.re * b.re - a.im * b.im, a.im * b.re + a.re * b.im}; }
INLINE Complex conjugate(Complex a) { return {a.re, -a.im}; }

// Between 2 LANES neighbouring values and the LANES points of which they are the parts.
INLINE Complex load_points(const double* values) {
  Complex z = {};
#pragma GCC unroll 8
  for (int64_t i = 0; i < LANES; ++i) set_lane(z.re, i, values[2 * i]), set_lane(z.im, i, values[2 * i + 1]);
  return z;
}

// A series is `count` values and then zeros. If it is `even`, it ends with those values in reverse.
static void read_values(double* __restrict out, const double* __restrict values, int64_t start, int64_t count,
                        int64_t order, bool even) {
  if (start + 2 * RUN <= count) return void(__builtin_memcpy(out, values + start, 2 * RUN * sizeof(double)));
  if (even && start >= count && order - start < count) {
    for (int64_t i = 0; i < 2 * RUN; ++i) out[i] = values[order - start - i];
    return;
  }
  __builtin_memset(out, 0, 2 * RUN * sizeof(double));
  for (int64_t i = 0; start + i < count && i < 2 * RUN; ++i) out[i] = values[start + i];
  for (int64_t i = 2 * RUN - 1; even && i >= 0 && order - start - i < count; --i) out[i] = values[order - start - i];
}

// The first step: transforms of the columns, and twiddles. The series are the rows of `values`, or else normals.
static void columns_forward(Tasks& tasks, const FourStep* plan, Complex* work, const double* values,
                            int64_t count, int64_t even, uint64_t row_seed, const uint64_t* keys, const double* edges) {
  constexpr int64_t ROWS = CHUNK / (2 * RUN);
  const int64_t height = plan->height, order = 2 * height * plan->width, runs = plan->runs();
  Complex* const z = tasks.scratch<Complex>();
  alignas(64) uint64_t counters[CHUNK];
  alignas(64) double block[CHUNK];
  for (int64_t task; tasks.take(task);) {
    const int64_t series = task / runs, run = task % runs;
    for (int64_t top = 0; top < height; top += ROWS) {
      for (int64_t row = 0; row < ROWS; ++row) {
        const int64_t start = 2 * ((top + row) * plan->width + run * RUN);
        if (!values) {
          for (int64_t i = 0; i < 2 * RUN; ++i) counters[2 * RUN * row + i] = splitmix(row_seed, start + i) + keys[series];
          continue;
        }
        read_values(block + 2 * RUN * row, values + series * count, start, count, order, even);
        const int64_t next = start + 2 * ROWS * plan->width, source = next < count || !even ? next : order - next - 2 * RUN;
        for (int64_t i = 0; 0 <= source && source + i < count && i <= 2 * RUN; i += 8)
          __builtin_prefetch(values + series * count + source + i);
      }
      if (!values) ziggurat(counters, CHUNK, edges, block);
      for (int64_t i = 0; i < ROWS * PARTS; ++i)
        z[i % PARTS * (height + 1) + top + i / PARTS] = load_points(block + 2 * LANES * i);
    }
    for (int64_t part = 0; part < PARTS; ++part) transform<IN_FREQUENCY>(z + part * (height + 1), height, plan->column());
    Complex* target = plan->run_of(work, series, run);
    for (int64_t row = 0; row < height; ++row, target += PARTS) {
      for (int64_t part = 0, place = plan->places[row]; part < PARTS; ++part) {
        asm volatile("");  // as in `butterflies`
        target[part] = z[part * (height + 1) + place] * plan->twiddle(run, row, part);
      }
    }
  }
}
EXPORT_TASKS(columns_forward)

// Between LANES rows and one row in each lane. A row that is given twice keeps the value of the later lane.
template <bool TO_LANES>
static void transpose_rows(Complex* z, const FourStep& plan, Complex* run, const int64_t* rows) {
  for (int64_t left = plan.runs(); left--; run += plan.run_stride())
    for (int64_t part = 0; part < PARTS; ++part, z += LANES) {
      V re[LANES], im[LANES];
      for (int64_t i = 0; i < LANES; ++i) {
        const Complex* const later = run + least(2, left) * plan.run_stride() + rows[i] * PARTS + part;
        __builtin_prefetch(&later->re), __builtin_prefetch(&later->im);
        const Complex& from = TO_LANES ? run[rows[i] * PARTS + part] : z[i];
        re[i] = from.re, im[i] = from.im;
      }
      matrices::transpose(re), matrices::transpose(im);
      for (int64_t i = 0; i < LANES; ++i) (TO_LANES ? z[i] : run[rows[i] * PARTS + part]) = {re[i], im[i]};
    }
}

// The second step, for one band of rows and their mirror rows. Without `laws`, it writes each series' spectrum to `real`
// and `imaginary`. Otherwise it multiplies by those gains, times `sign` in the imaginary part, and transforms back.
static void rows_both_ways(Tasks& tasks, const FourStep* plan, Complex* work, int64_t series_count, double* real,
                           double* imaginary, const int64_t* laws, double sign) {
  const int64_t height = plan->height, width = plan->width, bands = height / 2 / BAND + 1;
  const double scale = 0.25 / double(height * width);
  Complex *const own = tasks.scratch<Complex>(), *const mirror = own + width + 1;
  for (int64_t task; tasks.take(task);) {
    const int64_t band = task / series_count, series = task % series_count;
    const bool is_first_row = band == bands - 1;  // which mirrors itself, in another order
    Complex* const points = plan->run_of(work, series, 0);
    for (int64_t first = 0; first < BAND; first += LANES) {
      int64_t own_rows[LANES], mirror_rows[LANES];
      for (int64_t i = 0; i < LANES; ++i)
        own_rows[i] = is_first_row ? 0 : 1 + band * BAND + first + i, mirror_rows[i] = (height - own_rows[i]) % height;
      transpose_rows<true>(own, *plan, points, own_rows), transpose_rows<true>(mirror, *plan, points, mirror_rows);
      transform<IN_FREQUENCY>(own, width, plan->row()), transform<IN_FREQUENCY>(mirror, width, plan->row());
      const double* const roots = plan->band_roots + 2 * BAND * band + first;
      const Complex row_root = {load(roots), load(roots + BAND)};
      for (int64_t place = 0; place < width; ++place) {
        asm volatile("");
        Complex &a = own[place], &b = mirror[is_first_row ? plan->mirrors[place] : width - 1 - place];
        const Complex root = row_root * plan->place_roots[place];
        const Complex even = {a.re + b.re, a.im - b.im}, odd = Complex{a.im + b.im, b.re - a.re} * root;
        Complex both[2] = {even + odd, even - odd};
        for (int64_t half = 0; half < 2; ++half) {
          const int64_t entry = ((((laws ? laws[series] : series) * bands + band) * 2 + half) * width + place) * BAND + first;
          if (!laws) store(real + entry, both[half].re * 0.5);
          if (!laws && imaginary) store(imaginary + entry, both[half].im * 0.5);
          if (!laws) continue;
          const V gain = load(real + entry);
          both[half] = imaginary ? both[half] * Complex{gain, load(imaginary + entry) * sign}
                                 : Complex{both[half].re * gain, both[half].im * gain};
        }
        const Complex sum = (both[0] + both[1]) * scale, gap = times_i((both[0] - both[1]) * conjugate(root) * scale);
        a = conjugate(sum + gap), b = sum - gap;  // the inverse is a forward transform between two conjugations
      }
      if (!laws) continue;
      if (is_first_row && first + LANES < BAND) continue;  // every part of this band reads the same row
      transform<IN_TIME>(mirror, width, plan->row()), transform<IN_TIME>(own, width, plan->row());
      transpose_rows<false>(mirror, *plan, points, mirror_rows), transpose_rows<false>(own, *plan, points, own_rows);
    }
  }
}
EXPORT_TASKS(rows_both_ways)

// The last step. A task takes all series, as their first `count` values may be side by side in `out`.
static void columns_back(Tasks& tasks, const FourStep* plan, Complex* work, int64_t series_count, double* out,
                         int64_t count, int64_t series_stride, int64_t stride) {
  const int64_t height = plan->height, tile = height + 1;
  Complex* const all = tasks.scratch<Complex>();
  for (int64_t run; tasks.take(run);) {
    for (int64_t series = 0; series < series_count; ++series) {
      Complex* const z = all + series * PARTS * tile;
      const Complex* source = plan->run_of(work, series, run);
      for (int64_t row = 0; row < height; ++row, source += PARTS) {
        for (int64_t part = 0, place = plan->places[row]; part < PARTS; ++part) {
          asm volatile("");
          z[part * tile + place] = source[part] * plan->twiddle(run, row, part);
        }
      }
      for (int64_t part = 0; part < PARTS; ++part) transform<IN_TIME>(z + part * tile, height, plan->column());
    }
    for (int64_t row = 0, start = 2 * run * RUN; start < count; ++row, start += 2 * plan->width)
      for (int64_t series = 0; series < series_count; ++series) {
        double* const target = out + series * series_stride + start * stride;
        double values[2 * RUN];
        // The rows are too far apart for the hardware prefetcher.
        for (int64_t i = series, later = start + 8 * plan->width; i < 2 * RUN && later + i < count; i += 8)
          __builtin_prefetch(out + series * series_stride + (later + i) * stride, 1);
        for (int64_t i = 0; i < RUN; ++i) {
          const Complex& z = all[(series * PARTS + i / LANES) * tile + row];
          values[2 * i] = lane(z.re, i % LANES), values[2 * i + 1] = -lane(z.im, i % LANES);
        }
        for (int64_t i = 0; i < least(2 * RUN, count - start); ++i) target[i * stride] = values[i];
      }
  }
}
EXPORT_TASKS(columns_back)
