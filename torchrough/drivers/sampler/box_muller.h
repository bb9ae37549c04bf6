// Pairs of normals by the Box-Muller transform. box_muller.py explains it, and must give the same bits.
// The loops are scalar and have no branch, so that the compiler vectorises them in either precision.
#include "arithmetic.h"

INLINE float root_of(float x) { return __builtin_sqrtf(x); }
INLINE double root_of(double x) { return __builtin_sqrt(x); }

template <typename Real>
INLINE Real from_integer(uint32_t bits) { return Real(int32_t(bits)); }

// The sum of z^i / (2i + 1) from i = FIRST up to TERMS, over z^FIRST.
template <typename Real, int TERMS, int FIRST = 0>
INLINE Real atanh_series(Real z) {
  if constexpr (FIRST == TERMS - 1) return Real(1.0 / (2 * FIRST + 1));
  else return atanh_series<Real, TERMS, FIRST + 1>(z) * z + Real(1.0 / (2 * FIRST + 1));
}

// Likewise for (-z)^i / (2i + 1)!.
template <typename Real, int TERMS, int FIRST = 0, int64_t FACTORIAL = 1>
INLINE Real sine_series(Real z) {
  if constexpr (FIRST == TERMS - 1) return Real(1.0 / FACTORIAL);
  else {
    constexpr int64_t NEXT = -FACTORIAL * (2 * FIRST + 2) * (2 * FIRST + 3);
    return sine_series<Real, TERMS, FIRST + 1, NEXT>(z) * z + Real(1.0 / FACTORIAL);
  }
}

// -2 log(x / 2^31), from x = 2^n m with m between 1/sqrt(2) and sqrt(2), and log m = 2 atanh((m - 1) / (m + 1)).
template <typename Real, typename Word>
INLINE Real squared_radius(Real x) {
  constexpr int FRACTION_BITS = sizeof(Real) == 8 ? 52 : 23, BIAS = sizeof(Real) == 8 ? 1023 : 127;
  const Word least = bit_cast<Word>(Real(0.7071067811865476));
  const Word moved = bit_cast<Word>(x) + (bit_cast<Word>(Real(1)) - least);
  const Real m = bit_cast<Real>(Word((moved & ((Word(1) << FRACTION_BITS) - 1)) + least));
  const Real halvings = from_integer<Real>(BIAS + 31 - uint32_t(moved >> FRACTION_BITS)), s = (1 - m) / (1 + m);
  return halvings * Real(1.3862943611198906) + 4 * s * atanh_series<Real, sizeof(Real) == 8 ? 10 : 5>(s * s);
}

// With the normals x and y of `key + keys[i]`, first[i] is a x, and second[i] is b x + c y.
template <typename Real, typename Word = decltype(math::word_of(Real()))>
__attribute__((noinline)) static void box_muller(uint64_t key, const uint64_t* __restrict keys, int64_t count, Real a,
                                                 Real b, Real c, Real* __restrict first, Real* __restrict second) {
  alignas(64) uint32_t highs[CHUNK], lows[CHUNK];
  alignas(64) Real squares[CHUNK], radius_ends[CHUNK], angle_ends[CHUNK];
  for (int64_t start = 0; start < count; start += CHUNK) {
    const int64_t run = count - start < CHUNK ? count - start : CHUNK;
    for (int64_t i = 0; i < run; ++i) {
      const uint64_t word = mix(key + keys[start + i]);
      highs[i] = word >> 32, lows[i] = uint32_t(word);
      if constexpr (sizeof(Real) == 8) {
        const uint64_t more = mix(key + keys[start + i] + GOLDEN);
        radius_ends[i] = (from_integer<Real>(more >> 32) + (0x1p31 + 0.5)) * 0x1p-32;
        angle_ends[i] = (from_integer<Real>(uint32_t(more)) + (0x1p31 + 0.5)) * 0x1p-32;
      }
    }
    for (int64_t i = 0; i < run; ++i) {
      const Real fraction = from_integer<Real>(lows[i] & 255) + (sizeof(Real) == 8 ? radius_ends[i] : Real(0.5));
      squares[i] = squared_radius<Real, Word>(from_integer<Real>(highs[i] >> 1) + fraction * Real(0x1p-8));
    }
    for (int64_t i = 0; i < run; ++i) {
      const Real steps = Real(int32_t(lows[i]) >> 8) + (sizeof(Real) == 8 ? angle_ends[i] : Real(0.5));
      const Real half_angle = steps * Real(3.141592653589793 * 0x1p-25);
      const Real sine = half_angle * sine_series<Real, sizeof(Real) == 8 ? 8 : 5>(half_angle * half_angle);
      const Real square = sine * sine, cosine = root_of(1 - square);
      const Word sign = Word(highs[i]) << (8 * sizeof(Real) - 1);
      const Real radius = bit_cast<Real>(Word(bit_cast<Word>(root_of(squares[i])) ^ sign));
      const Real x = radius * (1 - (square + square)), y = radius * ((sine + sine) * cosine);
      first[start + i] = a * x, second[start + i] = b * x + c * y;
    }
  }
}
