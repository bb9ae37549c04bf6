// ATen's pointwise operations on `V`, where they are more than one operator or elementary function.
// expressions.py writes the calls. A boolean is stored as 0 or 1.
#pragma once
#include "elementary.h"

namespace aten {

INLINE V truth(Mask condition) { return select(condition, splat(1), V()); }
INLINE V where(V condition, V yes, V no) { return select(condition != 0, yes, no); }
INLINE V sign(V x) { return truth(x > 0) - truth(x < 0); }

// These return NaN if either operand is NaN.
INLINE V maximum(V a, V b) { return select(b != b, b, select(b > a, b, a)); }
INLINE V minimum(V a, V b) { return select(b != b, b, select(b < a, b, a)); }

// These ignore a NaN operand.
INLINE V fmax(V a, V b) { return select(a != a, b, select(b > a, b, a)); }
INLINE V fmin(V a, V b) { return select(a != a, b, select(b < a, b, a)); }

// Whether the remainder of truncated division has the wrong sign for floored division.
INLINE Mask has_wrong_sign(V rest, V b) { return ((rest < 0) & (b > 0)) | ((rest > 0) & (b < 0)); }

OUTLINE V remainder(V a, V b) {
  const V rest = math::fmod(a, b);
  return select(has_wrong_sign(rest, b), rest + b, rest);
}

// As Python's //, which agrees with the exact remainder where the floor of the rounded quotient does not.
OUTLINE V floor_divide(V a, V b) {
  const V rest = math::fmod(a, b), quotient = (a - rest) / b - truth(has_wrong_sign(rest, b));
  const V below = math::floor(quotient), nearest = below + truth(quotient - below > T(0.5));
  return select(b == 0, a / b, select(quotient == 0, math::copysign(V(), a / b), nearest));
}

// Interpolates from the nearer end, so that both ends are exact.
INLINE V lerp(V start, V end, V weight) {
  const Mask early = math::abs(weight) < T(0.5);
  return math::fma(select(early, weight, weight - 1), end - start, select(early, start, end));
}

INLINE V leaky_relu(V x, V slope) { return select(x > 0, x, x * slope); }
INLINE V silu(V x) { return x / (1 + math::exp(-x)); }
INLINE V gelu(V x) { return x * T(0.5) * (1 + math::erf(x * T(0.7071067811865476))); }

INLINE V gelu_by_tanh(V x) {
  return x * T(0.5) * (1 + math::tanh(T(0.7978845608028654) * (x + T(0.044715) * (x * x * x))));
}

INLINE V elu(V x, V alpha, V scale, V input_scale) {
  return select(x > 0, x * scale, math::expm1(x * input_scale) * (alpha * scale));
}

INLINE V softplus(V x, V beta, V threshold) {
  return select(x * beta > threshold, x, math::log1p_exp(x * beta) / beta);
}

}  // namespace aten
