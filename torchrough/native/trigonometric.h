// Trigonometric functions and their inverses.
#pragma once
#include "arithmetic.h"

namespace math {

struct SinCos {
  V sin, cos;
};

// Up to here, the pieces of pi/2 leave the remainder its full precision.
constexpr T LARGEST_ANGLE = FUSED ? (DOUBLE ? 1e9 : 1e5) : (DOUBLE ? 1e6 : 6e3);

// The C library reduces any angle exactly. The other lanes keep their values.
__attribute__((noinline, cold, unused)) static SinCos with_huge_angles(V x, V sin, V cos) {
  for (int64_t i = 0; i < LANES; ++i) {
    if (const double angle = lane(x, i); __builtin_fabs(angle) > LARGEST_ANGLE) {
      set_lane(sin, i, T(__builtin_sin(angle)));
      set_lane(cos, i, T(__builtin_cos(angle)));
    }
  }
  return {sin, cos};
}

// An angle less whole quarter turns: to an absolute precision, which is ready sooner, and to a relative one.
struct Remainder {
  V rough, fine;
};

INLINE Remainder less_quarters(V x, V quarters) {
  constexpr int COUNT = (FUSED ? sizeof C::HALF_PI : sizeof C::HALF_PI_SHORT) / sizeof(T);
  const T* pieces = FUSED ? C::HALF_PI : C::HALF_PI_SHORT;
#pragma GCC unroll 4
  for (int i = 0; i < COUNT - 1; ++i) x = fma(quarters, splat(-pieces[i]), x);
  return {x, fma(quarters, splat(-pieces[COUNT - 1]), x)};
}

INLINE SinCos sincos(V x) {
  const V rounded = fma(x, splat(2 / PI), splat(ROUNDER));
  const auto [rough, fine] = less_quarters(x, rounded - ROUNDER);
  // The two lowest bits count quarter turns. Each swaps the sine and the cosine, and changes one sign.
  const Bits swap = bits(rounded) << SIGN_BIT, half_turn = (bits(rounded) << (SIGN_BIT - 1)) & SIGN;
  const V z = rough * rough, r = from_bits(bits(fine) ^ half_turn ^ swap), one = from_bits(bits(splat(1)) ^ half_turn);
  const V odd = fma(polynomial(z, C::SIN), fma(r, z, V()), r);  // adding 0 to the cube makes sin(-0) = -0
  const V even = fma(polynomial(z, C::COS), from_bits(bits(z) ^ half_turn), one);
  const V sin = select(swap == 0, odd, even), cos = select(swap == 0, even, odd);
  if (__builtin_expect(any(abs(x) > LARGEST_ANGLE), 0)) {
    const SinCos mended = with_huge_angles(x, sin, cos);
    return {mended.sin, mended.cos};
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

INLINE V other_leg(V x) { return square_root(FUSED ? fma(-x, x, splat(1)) : (1 - x) * (1 + x)); }

INLINE V atan(V x) { return atan2(x, splat(1)); }
INLINE V asin(V x) { return atan2(x, other_leg(x)); }
INLINE V acos(V x) { return atan2(other_leg(x), x); }

}  // namespace math
