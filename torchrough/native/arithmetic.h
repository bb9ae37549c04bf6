// Building blocks of the elementary functions: bit operations, rounding, FMA, polynomials and double-word arithmetic.
#pragma once
#include "coefficients.h"
#include "vectors.h"

// For a function that is too long or too rarely used to force inline.
#define OUTLINE static inline

namespace math {

constexpr bool DOUBLE = sizeof(T) == 8;
constexpr int FRACTION_BITS = DOUBLE ? 52 : 23, SIGN_BIT = DOUBLE ? 63 : 31, BIAS = DOUBLE ? 1023 : 127;
constexpr T INFINITE = __builtin_inf(), NOT_A_NUMBER = __builtin_nan("");
constexpr T LEAST_NORMAL = DOUBLE ? 0x1p-1022 : 0x1p-126;
constexpr T WHOLE = DOUBLE ? 0x1p52 : 0x1p23;  // numbers from here on have no fraction
// Adding this rounds a smaller number to an integer, which is then in the lowest bits of the sum.
constexpr T ROUNDER = 1.5 * WHOLE;
constexpr T PI = 3.141592653589793, LN2 = 0.6931471805599453;
using C = Coefficients<T>;

uint32_t word_of(float);
uint64_t word_of(double);
using Word = decltype(word_of(T()));
using Bits = Vector<Word>;
constexpr Word SIGN = Word(1) << SIGN_BIT;

INLINE Bits bits(V x) { return bit_cast<Bits>(x); }
INLINE V from_bits(Bits x) { return bit_cast<V>(x); }

INLINE V abs(V x) { return from_bits(bits(x) & ~SIGN); }
INLINE V copysign(V size, V sign) { return from_bits((bits(size) & ~SIGN) | (bits(sign) & SIGN)); }
INLINE V times_sign(V x, V sign) { return from_bits(bits(x) ^ (bits(sign) & SIGN)); }
INLINE Mask has_sign(V x) { return copysign(splat(1), x) < 0; }

// min(x, most), keeping a NaN in `x`. This is one x86 instruction, which GCC misses when the bound is a constant.
template <typename Lanes>
INLINE Lanes at_most(Lanes x, T most) {
#if VECTOR_BYTES == 64 && defined(__AVX512F__) && !defined(__clang__)
  if constexpr (DOUBLE) return __builtin_ia32_minpd512_mask(most - Lanes(), x, x, -1, 4);
  else return __builtin_ia32_minps512_mask(most - Lanes(), x, x, -1, 4);
#elif VECTOR_BYTES == 32 && defined(__AVX__) && !defined(__clang__)
  if constexpr (DOUBLE) return __builtin_ia32_minpd256(most - Lanes(), x);
  else return __builtin_ia32_minps256(most - Lanes(), x);
#else
  return select(splat(most) < x, splat(most), x);
#endif
}

INLINE V within(V x, T most) { return copysign(at_most(abs(x), most), x); }

#if defined(__FMA__) || defined(__FP_FAST_FMA) || defined(__ARM_FEATURE_FMA)
constexpr bool FUSED = true;
#else
constexpr bool FUSED = false;
#endif

// a b + c, rounded once if the processor has FMA. So the last bit of every function here can vary between machines.
template <typename Lanes>
INLINE Lanes fma(Lanes a, Lanes b, Lanes c) {
  if constexpr (!FUSED) return a * b + c;
#if VECTOR_BYTES && HAS_BUILTIN(__builtin_elementwise_fma)
  return __builtin_elementwise_fma(a, b, c);
#elif VECTOR_BYTES == 64 && defined(__AVX512F__)
  if constexpr (DOUBLE) return __builtin_ia32_vfmaddpd512_mask(a, b, c, -1, 4);
  else return __builtin_ia32_vfmaddps512_mask(a, b, c, -1, 4);
#elif VECTOR_BYTES == 32 && defined(__FMA__)
  if constexpr (DOUBLE) return __builtin_ia32_vfmaddpd256(a, b, c);
  else return __builtin_ia32_vfmaddps256(a, b, c);
#else
#pragma GCC unroll 16
  for (int64_t i = 0; i < LANES; ++i) {
    if constexpr (DOUBLE) set_lane(a, i, __builtin_fma(lane(a, i), lane(b, i), lane(c, i)));
    else set_lane(a, i, __builtin_fmaf(lane(a, i), lane(b, i), lane(c, i)));
  }
  return a;
#endif
}

// Rounds to the nearest integer, with ties to even.
INLINE V round(V x) {
  const V size = abs(x);
  return copysign(select(size < WHOLE, (size + WHOLE) - WHOLE, size), x);
}

INLINE V floor(V x) {
  const V nearest = round(x);
  return select(nearest > x, nearest - 1, nearest);
}

INLINE V ceil(V x) { return -floor(-x); }
INLINE V trunc(V x) { return copysign(floor(abs(x)), x); }

// Estrin's scheme has the shortest dependency chain, which matters when a single path leaves no other work to overlap.
template <int COUNT>
INLINE V estrin(V x, const T* coefficients) {
  if constexpr (COUNT == 1) {
    return splat(coefficients[0]);
  } else {
    constexpr int LOW = COUNT > 16 ? 16 : COUNT > 8 ? 8 : COUNT > 4 ? 4 : COUNT > 2 ? 2 : 1;
    V power = x;
    if constexpr (LOW >= 2) power *= power;
    if constexpr (LOW >= 4) power *= power;
    if constexpr (LOW >= 8) power *= power;
    if constexpr (LOW >= 16) power *= power;
    return fma(estrin<COUNT - LOW>(x, coefficients + LOW), power, estrin<LOW>(x, coefficients));
  }
}

template <int COUNT>
INLINE V polynomial(V x, const T (&coefficients)[COUNT]) { return estrin<COUNT>(x, coefficients); }

// Evaluates the first terms by Horner's rule, which has less rounding error when the later terms are not small.
template <int COUNT>
INLINE V careful_polynomial(V x, const T (&coefficients)[COUNT]) {
  return fma(fma(estrin<COUNT - 2>(x, coefficients + 2), x, splat(coefficients[1])), x, splat(coefficients[0]));
}

// A number as an unevaluated sum, which has twice the precision.
struct DoubleWord {
  V high, low;
};

// Dekker's Fast2Sum. It is exact if `large` is zero or its exponent is at least that of `small`.
INLINE DoubleWord exact_sum(V large, V small) {
  const V sum = large + small;
  return {sum, small - (sum - large)};
}

INLINE DoubleWord exact_product(V a, V b) {
  const V product = a * b;
  if constexpr (FUSED) return {product, fma(a, b, -product)};
  constexpr Word HALF = ~Word(0) << (FRACTION_BITS / 2 + 1);
  const V a1 = from_bits(bits(a) & HALF), a2 = a - a1, b1 = from_bits(bits(b) & HALF), b2 = b - b1;
  return {product, (a1 * b1 - product) + a1 * b2 + a2 * b1 + a2 * b2};
}

INLINE DoubleWord product(DoubleWord a, DoubleWord b) {
  const DoubleWord main = exact_product(a.high, b.high);
  return {main.high, fma(a.high, b.low, fma(a.low, b.high, main.low))};
}

INLINE DoubleWord constant(const T (&pieces)[2]) { return {splat(pieces[0]), splat(pieces[1])}; }

}  // namespace math
