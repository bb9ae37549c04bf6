// Trigonometric functions and their inverses.
#pragma once
#include "arithmetic.h"

namespace math {

struct SinCos {
  V sin, cos;
};

// Up to this angle, Cody-Waite reduction with the pieces of pi/2 keeps the remainder's full precision.
constexpr T LARGEST_ANGLE = FUSED ? (DOUBLE ? 1e9 : 1e5) : (DOUBLE ? 1e6 : 6e3);

// Recomputes the lanes above LARGEST_ANGLE with the C library, which reduces any angle exactly.
__attribute__((noinline, cold, unused)) static SinCos with_huge_angles(V x, V sin, V cos) {
  for (int64_t i = 0; i < LANES; ++i) {
    if (const double angle = lane(x, i); __builtin_fabs(angle) > LARGEST_ANGLE) {
      set_lane(sin, i, T(__builtin_sin(angle)));
      set_lane(cos, i, T(__builtin_cos(angle)));
    }
  }
  return {sin, cos};
}

// An angle minus a multiple of pi/2. `coarse` has a small absolute error and is ready sooner than `fine`, which has a
// small relative error.
struct Remainder {
  V coarse, fine;
};

INLINE Remainder reduce_angle(V x, V quarters) {
  constexpr int COUNT = (FUSED ? sizeof C::HALF_PI : sizeof C::HALF_PI_SHORT) / sizeof(T);
  const T* pieces = FUSED ? C::HALF_PI : C::HALF_PI_SHORT;
#pragma GCC unroll 4
  for (int i = 0; i < COUNT - 1; ++i) x = fma(quarters, splat(-pieces[i]), x);
  return {x, fma(quarters, splat(-pieces[COUNT - 1]), x)};
}

INLINE SinCos sincos(V x) {
  const V rounded = fma(x, splat(2 / PI), splat(ROUNDER));
  const auto [coarse, fine] = reduce_angle(x, rounded - ROUNDER);
  // The two lowest bits count quarter turns. Each swaps the sine and the cosine, and changes one sign.
  const Bits swap = bits(rounded) << SIGN_BIT, half_turn = (bits(rounded) << (SIGN_BIT - 1)) & SIGN;
  const V z = coarse * coarse, r = from_bits(bits(fine) ^ half_turn ^ swap), one = from_bits(bits(splat(1)) ^ half_turn);
  const V odd = fma(polynomial(z, C::SIN), fma(r, z, V()), r);  // adding 0 to the cube makes sin(-0) = -0
  const V even = fma(polynomial(z, C::COS), from_bits(bits(z) ^ half_turn), one);
  const V sin = select(swap == 0, odd, even), cos = select(swap == 0, even, odd);
  if (__builtin_expect(any(abs(x) > LARGEST_ANGLE), 0)) {
    const SinCos corrected = with_huge_angles(x, sin, cos);
    return {corrected.sin, corrected.cos};
  }
  return {sin, cos};
}

INLINE V sin(V x) { return sincos(x).sin; }
INLINE V cos(V x) { return sincos(x).cos; }

OUTLINE V tan(V x) {
  const SinCos both = sincos(x);
  return both.sin / both.cos;
}

OUTLINE V atan2(V y, V x) {
  const V up = abs(y), across = abs(x);
  const Mask steep = up > across;
  V slope = select(steep, across, up) / select(steep, up, across);
  slope = select(up == across, select(up == 0, V(), splat(1)), slope);  // two zeros, or two infinities
  const V z = slope * slope;
  V angle = fma(slope * z, careful_polynomial(z, C::ATAN), slope);
  angle = select(steep, PI / 2 - angle, angle);
  return copysign(select(has_sign(x), PI - angle, angle), y);
}

INLINE V sqrt_one_minus_square(V x) { return square_root(FUSED ? fma(-x, x, splat(1)) : (1 - x) * (1 + x)); }

INLINE V atan(V x) { return atan2(x, splat(1)); }
INLINE V asin(V x) { return atan2(x, sqrt_one_minus_square(x)); }
INLINE V acos(V x) { return atan2(sqrt_one_minus_square(x), x); }

}  // namespace math
