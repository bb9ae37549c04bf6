// Transposing a square of lanes, and inverting a small matrix in each lane.
#pragma once
#include "arithmetic.h"

namespace matrices {

#if VECTOR_BYTES && HAS_BUILTIN(__builtin_shufflevector)
// Interleaves the lanes of a and b, starting at lane FIRST of each.
template <int FIRST, int... INDEX>
INLINE V interleave(V a, V b) {
  constexpr int NEXT = sizeof...(INDEX);
  if constexpr (NEXT == LANES) return __builtin_shufflevector(a, b, INDEX...);
  else return interleave<FIRST, INDEX..., FIRST + NEXT / 2 + NEXT % 2 * LANES>(a, b);
}

// Transposes LANES vectors in place.
INLINE void transpose(V* rows) {
#pragma GCC unroll 4
  for (int64_t width = 1; width < LANES; width *= 2) {
    V before[LANES];
#pragma GCC unroll 16
    for (int64_t i = 0; i < LANES; ++i) before[i] = rows[i];
#pragma GCC unroll 8
    for (int64_t i = 0; i < LANES / 2; ++i) {
      rows[2 * i] = interleave<0>(before[i], before[i + LANES / 2]);
      rows[2 * i + 1] = interleave<LANES / 2>(before[i], before[i + LANES / 2]);
    }
  }
}
#else
INLINE void transpose(V* rows) {
  for (int64_t i = 0; i < LANES; ++i) {
    for (int64_t j = 0; j < i; ++j) {
      const T upper = lane(rows[j], i);
      set_lane(rows[j], i, lane(rows[i], j)), set_lane(rows[i], j, upper);
    }
  }
}
#endif

constexpr int64_t vectors_for(int64_t entries) { return (entries + LANES - 1) / LANES; }

// Gauss-Jordan elimination with partial pivoting. Each lane chooses its own pivots.
template <int64_t N>
static void invert(V* __restrict inverse, const V* __restrict matrix) {
  V rows[N][2 * N];
  for (int64_t i = 0; i < N; ++i)
    for (int64_t j = 0; j < N; ++j) rows[i][j] = matrix[i * N + j], rows[i][N + j] = splat(i == j);
  for (int64_t k = 0; k < N; ++k) {
    for (int64_t i = k + 1; i < N; ++i) {
      const Mask is_larger = math::abs(rows[i][k]) > math::abs(rows[k][k]);
      if (!any(is_larger)) continue;
      for (int64_t j = k; j < 2 * N; ++j) {
        const V upper = rows[k][j];
        rows[k][j] = select(is_larger, rows[i][j], upper), rows[i][j] = select(is_larger, upper, rows[i][j]);
      }
    }
    const V scale = 1 / rows[k][k];
    for (int64_t j = k + 1; j < 2 * N; ++j) rows[k][j] *= scale;
    for (int64_t i = 0; i < N; ++i)
      for (int64_t j = k + 1; j < 2 * N && i != k; ++j) rows[i][j] = math::fma(-rows[i][k], rows[k][j], rows[i][j]);
  }
  for (int64_t i = 0; i < N * N; ++i) inverse[i] = rows[i / N][N + i % N];
}

}  // namespace matrices
