// In-place mixed-radix FFTs, with one series in each lane. fourier.py must give the same bits.
#include <stdint.h>

#include "vectors.h"

struct Complex {
  V re, im;
};
struct Root {
  double re, im;
};

INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
INLINE Complex operator*(Complex a, double b) { return {a.re * b, a.im * b}; }
INLINE Complex operator*(Complex a, Root b) { return {a.re * b.re - a.im * b.im, a.im * b.re + a.re * b.im}; }
INLINE Complex times_i(Complex a) { return {-a.im, a.re}; }

// The transforms of 2, 3, 4 and 5 points.
INLINE void butterfly(Complex (&z)[2]) {
  const Complex sum = z[0] + z[1], gap = z[0] - z[1];
  z[0] = sum, z[1] = gap;
}

INLINE void butterfly(Complex (&z)[3]) {
  const Complex sum = z[1] + z[2], even = z[0] - sum * 0.5, odd = times_i((z[1] - z[2]) * 0.8660254037844386);
  z[0] = z[0] + sum, z[1] = even - odd, z[2] = even + odd;
}

INLINE void butterfly(Complex (&z)[4]) {
  const Complex sum0 = z[0] + z[2], sum1 = z[1] + z[3], even = z[0] - z[2], odd = times_i(z[1] - z[3]);
  z[0] = sum0 + sum1, z[1] = even - odd, z[2] = sum0 - sum1, z[3] = even + odd;
}

INLINE void butterfly(Complex (&z)[5]) {
  constexpr double COS1 = 0.30901699437494745, COS2 = -0.8090169943749475;
  constexpr double SIN1 = 0.9510565162951535, SIN2 = 0.5877852522924731;
  const Complex sum1 = z[1] + z[4], sum2 = z[2] + z[3], gap1 = z[1] - z[4], gap2 = z[2] - z[3];
  const Complex even1 = z[0] + sum1 * COS1 + sum2 * COS2, odd1 = times_i(gap1 * SIN1 + gap2 * SIN2);
  const Complex even2 = z[0] + sum1 * COS2 + sum2 * COS1, odd2 = times_i(gap1 * SIN2 - gap2 * SIN1);
  z[0] = z[0] + sum1 + sum2, z[1] = even1 - odd1, z[2] = even2 - odd2, z[3] = even2 + odd2, z[4] = even1 + odd1;
}

// Decimation in frequency leaves its result in digit-reversed order, and decimation in time starts from that order.
enum Decimation { IN_FREQUENCY, IN_TIME };

// One FFT stage: transforms of `length` points with the remaining radices, using every `stride`-th entry of `roots`.
struct Stage {
  int64_t length, stride;
  const int64_t* radices;
  const Root* roots;

  Stage next() const { return {length / *radices, stride * *radices, radices + 1, roots}; }
};

template <Decimation DECIMATION, int RADIX>
static void butterflies(Complex* z, int64_t count, Stage stage) {
  const int64_t part = stage.length / RADIX;
  const auto one = [part](Complex* first, auto twiddle) __attribute__((always_inline)) {
    asm volatile("");  // for a scalar V, this stops GCC 12 from vectorising the loops below with fused products
    Complex points[RADIX];
    for (int j = 0; j < RADIX; ++j) points[j] = first[j * part];
    if (DECIMATION == IN_FREQUENCY) butterfly(points);
    for (int j = 1; j < RADIX; ++j) points[j] = twiddle(points[j], j);
    if (DECIMATION == IN_TIME) butterfly(points);
    for (int j = 0; j < RADIX; ++j) first[j * part] = points[j];
  };
  for (Complex* const end = z + count; z < end; z += stage.length) {
    one(z, [](Complex point, int) { return point; });
    for (int64_t i = 1; i < part; ++i)
      one(z + i, [&](Complex point, int j) { return point * stage.roots[i * j * stage.stride]; });
  }
}

// Transforms each run of `stage.length` among `count` points. It recurses depth first until they fit in the L1 cache.
template <Decimation DECIMATION>
__attribute__((noinline)) static void transform(Complex* z, int64_t count, Stage stage) {
  if (stage.length == 1) return;
  const Stage next = stage.next();
  const auto parts = [&] {
    const int64_t together = count * sizeof(Complex) <= 32768 ? count : next.length;
    if (next.length > 1)
      for (int64_t i = 0; i < count; i += together) transform<DECIMATION>(z + i, together, next);
  };
  if (DECIMATION == IN_TIME) parts();
  switch (*stage.radices) {
    case 2: butterflies<DECIMATION, 2>(z, count, stage); break;
    case 3: butterflies<DECIMATION, 3>(z, count, stage); break;
    case 4: butterflies<DECIMATION, 4>(z, count, stage); break;
    case 5: butterflies<DECIMATION, 5>(z, count, stage); break;
  }
  if (DECIMATION == IN_FREQUENCY) parts();
}
