// The elementary functions on `V`, in the namespace `math`. Include this header for all of them.
//
// Each is accurate to a few ulps over its whole range, and matches the C library for zeros, infinities and NaN.
// No lane's result depends on another lane.
#pragma once
#include "exponential.h"
#include "trigonometric.h"

namespace math {

INLINE V sqrt(V x) { return square_root(x); }
INLINE V rsqrt(V x) { return 1 / square_root(x); }

OUTLINE V hypot(V x, V y) {
  const V sum = abs(x) + abs(y);
  constexpr T FAR = DOUBLE ? 0x1p500 : 0x1p50, SHIFT = DOUBLE ? 0x1p600 : 0x1p90;  // so that the squares stay normal
  const V scale = select(sum > FAR, splat(1 / SHIFT), select(sum < 1 / FAR, splat(SHIFT), splat(1)));
  const V a = x * scale, b = y * scale;
  return select((abs(x) == INFINITE) | (abs(y) == INFINITE), splat(INFINITE), sqrt(fma(a, a, b * b)) / scale);
}

INLINE V small_erf(V x) { return fma(x, careful_polynomial(x * x, C::ERF), x); }

INLINE V erf(V x) {
  const V size = abs(x);
  const Reduced parts = reduced<BIAS>(careful_polynomial(at_most(size, DOUBLE ? 6 : 4) - 1, C::LOG_ERFC));
  const V scale = power_of_two(parts.rounded);
  return copysign(select(size < 1, small_erf(size), fma(-scale, small_expm1(parts.r), 1 - scale)), x);
}

// (x + 1/2) exp(x^2) erfc x is nearly constant, and smooth in (x - 3) / (x + 3).
OUTLINE V erfc(V x) {
  const V size = at_most(abs(x), DOUBLE ? 28 : 10.5);
  const V shape = careful_polynomial((size - 3) / (size + 3), C::ERFC);
  const V tail = shape / (size + T(0.5)) * exp(exact_product(-size, size));
  return select(size < T(0.5), 1 - small_erf(x), select(x < 0, 2 - tail, tail));
}

OUTLINE V lgamma(V x) {
  for (int64_t i = 0; i < LANES; ++i) set_lane(x, i, T(__builtin_lgamma(lane(x, i))));
  return x;
}

// The result is exact. If `T` can hold the integer quotient, one FMA gives the remainder.
OUTLINE V fmod(V x, V y) {
  const V size = abs(x), period = abs(y), quotient = size / period;
  if (!FUSED || any((quotient >= WHOLE) | (period == INFINITE))) {
    for (int64_t i = 0; i < LANES; ++i) set_lane(x, i, T(__builtin_fmod(lane(x, i), lane(y, i))));
    return x;
  }
  const V rest = fma(-floor(quotient), period, size);
  return copysign(select(rest < 0, rest + period, rest), x);  // the quotient may have been rounded up
}

}  // namespace math
