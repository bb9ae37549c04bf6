// Exponentials, logarithms, powers and hyperbolic functions.
#pragma once
#include "arithmetic.h"

namespace math {

constexpr T LOG2_E = 1.4426950408889634;
constexpr T EXP_LIMIT = DOUBLE ? 760 : 110;  // exp of this overflows, and exp of its negative is 0
constexpr T ONE_IS_NEGLIGIBLE = DOUBLE ? 40 : 20;      // for larger x, exp(x) + 1 rounds to exp(x)

// x = n log 2 + r, with |r| at most half of log 2. The lowest bits of `rounded` hold n plus an offset.
struct Reduced {
  V rounded, n, r;
};

template <int OFFSET>
INLINE Reduced reduced(V x) {
  const V rounded = fma(x, splat(LOG2_E), splat(ROUNDER + OFFSET)), n = rounded - (ROUNDER + OFFSET);
  return {rounded, n, fma(n, splat(-C::LN2_SHORT[1]), fma(n, splat(-C::LN2_SHORT[0]), x))};
}

INLINE V small_expm1(V r) { return fma(r * r, polynomial(r, C::EXP), r); }

// 2^n, where the lowest bits of `rounded` hold n + BIAS.
INLINE V power_of_two(V rounded) { return from_bits(bits(rounded) << FRACTION_BITS); }

// 2^n x, where the lowest bits of `rounded` hold n + 2 BIAS. Two factors let the result overflow or be subnormal.
INLINE V scaled(V x, V rounded) {
  const Bits half = bits(rounded) >> 1 << FRACTION_BITS;
  return x * from_bits(half) * from_bits((bits(rounded) << FRACTION_BITS) - half);
}

// 2^DOUBLINGS e^x
template <int DOUBLINGS = 0>
INLINE V exp(V x) {
  const auto parts = reduced<2 * BIAS + DOUBLINGS>(within(x, EXP_LIMIT));
  return scaled(1 + small_expm1(parts.r), parts.rounded);
}

// The error is little more than the final rounding, so that `pow` is exact when its result is an integer.
INLINE V exp(DoubleWord x) {
  const V high = within(x.high, EXP_LIMIT), low = select(high == x.high, x.low, V());
  const auto parts = reduced<2 * BIAS>(high);
  const V main = fma(parts.n, splat(-C::LN2_SHORT[0]), high), rest = fma(parts.n, splat(-C::LN2_SHORT[1]), low);
  const V r = main + rest;
  const DoubleWord start = exact_sum(splat(1), main);
  return scaled(start.high + fma(r * r, polynomial(r, C::EXP), start.low + rest), parts.rounded);
}

INLINE V exp2(V x) {
  const V bounded = within(x, 1.5 * EXP_LIMIT);
  const V rounded = bounded + (ROUNDER + 2 * BIAS);
  return scaled(1 + small_expm1((bounded - (rounded - (ROUNDER + 2 * BIAS))) * LN2), rounded);
}

OUTLINE V expm1(V x) {
  const auto parts = reduced<2 * BIAS>(-at_most(-at_most(x, EXP_LIMIT), ONE_IS_NEGLIGIBLE));
  const V small = small_expm1(parts.r), scale = power_of_two(parts.rounded - BIAS);
  return copysign(select(x > ONE_IS_NEGLIGIBLE, scaled(1 + small, parts.rounded), fma(scale, small, scale - 1)), x);
}

INLINE V sigmoid(V x) { return 1 / (1 + exp(-x)); }

// With |x| = n log(2)/2 + r, the addition formula gives (u (c + r) + r) / (u (c + r) + c), where c = r coth r and
// u = (2^n - 1)/2. The polynomial for c is very short, and the quotient cannot exceed 1.
INLINE V tanh(V x) {
  const V size = at_most(abs(x), ONE_IS_NEGLIGIBLE);
  const V rounded = fma(size, splat(2 * LOG2_E), splat(ROUNDER + (BIAS - 1)));
  const V r = fma(rounded - (ROUNDER + (BIAS - 1)), splat(-LN2 / 2), size), z = r * r;
  const V c = fma(polynomial(z, C::COTH), z, splat(1)), u = power_of_two(rounded) - T(0.5);
  return copysign(fma(u, c + r, r) / fma(u, c + r, c), x);
}

OUTLINE V sinh(V x) {
  const V size = abs(x), grown = expm1(size);
  return copysign(select(size > ONE_IS_NEGLIGIBLE, exp<-1>(size), (grown + grown / (grown + 1)) / 2), x);
}

OUTLINE V cosh(V x) {
  const V half = exp<-1>(abs(x));
  return half + T(0.25) / half;
}

// A positive finite number as 2^n (1 + f), with 1 + f between 1/sqrt(2) and sqrt(2).
struct Factored {
  V n, f;
};

INLINE Factored factored(V x) {
  const Mask subnormal = x < LEAST_NORMAL;
  const Bits least = bits(splat(0.7071067811865476));
  const Bits moved = bits(select(subnormal, x * WHOLE, x)) + (bits(splat(1)) - least);
  const V offset = select(subnormal, splat(WHOLE + BIAS + FRACTION_BITS), splat(WHOLE + BIAS));
  return {from_bits(moved >> FRACTION_BITS | bits(splat(WHOLE))) - offset,
          from_bits((moved & ((Word(1) << FRACTION_BITS) - 1)) + least) - 1};
}

// Returns `found` where x is positive and finite, and the logarithm's special values elsewhere.
INLINE V with_log_special_cases(V x, V found) {
  return select(x > 0, select(x < INFINITE, found, x), select(x == 0, splat(-INFINITE), splat(NOT_A_NUMBER)));
}

// log(2^n (1 + f)). log(1 + f) = 2 atanh s, for s = f / (2 + f). As 2 s = f - s f, the leading term f is exact.
INLINE V log(Factored x) {
  const V s = x.f / (2 + x.f), z = s * s;
  const V rest = fma(s, fma(z, polynomial(z, C::LOG), -x.f), x.n * C::LN2_SHORT[1]);
  return fma(x.n, splat(C::LN2_SHORT[0]), x.f + rest);
}

INLINE V log(V x) { return with_log_special_cases(x, log(factored(x))); }

// log(1 + e^x) = max(x, 0) + log(1 + e^-|x|), where the last argument is between 1 and 2.
INLINE V log1p_exp(V x) {
  const V small = exp(-abs(x));
  const Mask halves = small > T(0.41421356237309503);
  return select(x > 0, x, V()) + log(Factored{select(halves, splat(1), V()), select(halves, (small - 1) / 2, small)});
}

// The logarithm of a positive finite number, with a dozen extra bits: the terms 2 s and 2 s^3 / 3 are double words.
INLINE DoubleWord long_log(V x) {
  const auto [n, f] = factored(x);
  const DoubleWord divisor = exact_sum(splat(2), f);
  const V inverse = 1 / divisor.high, approximate = f * inverse;
  const DoubleWord back = exact_product(approximate, divisor.high);
  const DoubleWord s = {approximate, fma(-approximate, divisor.low, (f - back.high) - back.low) * inverse};
  const DoubleWord square = product(s, s), cube = product(square, s);
  const V z = square.high + square.low;
  const V later = fma(z, polynomial(z, C::LOG_TAIL), splat(C::TWO_THIRDS[1]));
  const DoubleWord tail = product(cube, exact_sum(splat(C::TWO_THIRDS[0]), later));
  const DoubleWord first = exact_sum(n * C::LN2_SHORT[0], 2 * s.high), second = exact_sum(first.high, tail.high);
  const V lows = (first.low + second.low) + fma(s.low, splat(2), tail.low);
  return exact_sum(second.high, fma(n, splat(C::LN2_SHORT[1]), lows));
}

// log(x) times `factor`, for a change of base. It is exact at the powers of the base.
INLINE V log_times(V x, const T (&factor)[2]) {
  const DoubleWord found = product(long_log(x), constant(factor));
  return with_log_special_cases(x, found.high + found.low);
}

OUTLINE V log2(V x) { return log_times(x, C::LOG2_E); }
OUTLINE V log10(V x) { return log_times(x, C::LOG10_E); }

OUTLINE V log1p(V x) {
  const V sum = 1 + x, lost = (x - (sum - 1)) / sum;
  return select(sum == 1, x, log(sum) + select(abs(lost) < 1, lost, V()));
}

OUTLINE V pow(V x, V y) {
  const V size = abs(x);
  const DoubleWord logarithm = long_log(size);
  V found = exp(product({with_log_special_cases(size, logarithm.high), logarithm.low}, {y, V()}));
  found = select(size == 1, select(y == y, splat(1), y), found);
  const Mask whole = round(y) == y;
  found = select(whole & (round(y / 2) != y / 2), times_sign(found, x), found);
  found = select((x < 0) & (x > -INFINITE) & !whole, splat(NOT_A_NUMBER), found);
  return select((x == 1) | (y == 0), splat(1), found);
}

// Beyond WHOLE, asinh and acosh both round to log 2x, and x^2 might overflow.
OUTLINE V asinh(V x) {
  const V size = abs(x), excess = size + size * size / (1 + square_root(fma(size, size, splat(1))));
  return copysign(log1p(select(size > WHOLE, size, excess)) + select(size > WHOLE, splat(LN2), V()), x);
}

OUTLINE V acosh(V x) {
  const V above = select(x < 1, splat(NOT_A_NUMBER), x - 1), excess = above + square_root(fma(above, above, 2 * above));
  return log1p(select(x > WHOLE, above, excess)) + select(x > WHOLE, splat(LN2), V());
}

OUTLINE V atanh(V x) {
  const V size = select(abs(x) > 1, splat(NOT_A_NUMBER), abs(x));
  return copysign(log1p(2 * size / (1 - size)) / 2, x);
}

}  // namespace math
