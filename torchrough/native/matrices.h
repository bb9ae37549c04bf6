// Small matrix operations, with an independent problem in each lane. Constant sizes let blocks stay in registers.
#pragma once
#include "arithmetic.h"

namespace matrices {

// Enough accumulators to hide the latency of a multiply-add, while leaving registers for its operands.
constexpr int64_t BLOCK = VECTOR_BYTES == 64 ? 16 : 12;

template <int64_t ROWS, int64_t COLUMNS, int64_t ROW_STRIDE, int64_t COLUMN_STRIDE>
INLINE void multiply_block(V* __restrict out, const T* __restrict matrix, const V* __restrict x) {
  V sums[ROWS] = {};
  for (int64_t column = 0; column < COLUMNS; ++column) {
#pragma GCC unroll 16
    for (int64_t row = 0; row < ROWS; ++row)
      sums[row] = math::fma(splat(matrix[row * ROW_STRIDE + column * COLUMN_STRIDE]), x[column], sums[row]);
  }
#pragma GCC unroll 16
  for (int64_t row = 0; row < ROWS; ++row) out[row] = sums[row];
}

// out = matrix x, for a matrix that all lanes share.
template <int64_t ROWS, int64_t COLUMNS, int64_t ROW_STRIDE, int64_t COLUMN_STRIDE>
__attribute__((noinline)) static void multiply(V* __restrict out, const T* __restrict matrix, const V* __restrict x) {
  constexpr int64_t BLOCKS = (ROWS + BLOCK - 1) / BLOCK, HEIGHT = (ROWS + BLOCKS - 1) / BLOCKS, REST = ROWS % HEIGHT;
  for (int64_t row = 0; row < ROWS - REST; row += HEIGHT)
    multiply_block<HEIGHT, COLUMNS, ROW_STRIDE, COLUMN_STRIDE>(out + row, matrix + row * ROW_STRIDE, x);
  if constexpr (REST > 0)
    multiply_block<REST, COLUMNS, ROW_STRIDE, COLUMN_STRIDE>(out + ROWS - REST, matrix + (ROWS - REST) * ROW_STRIDE, x);
}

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

template <int64_t ROWS, int64_t WIDTH, int64_t STRIDE>
INLINE void add_outer_block(V* __restrict sums, const V* __restrict left, const V* __restrict right, int64_t lanes) {
  V block[ROWS][WIDTH];
#pragma GCC unroll 16
  for (int64_t i = 0; i < ROWS * WIDTH; ++i) block[i / WIDTH][i % WIDTH] = sums[i / WIDTH * STRIDE + i % WIDTH];
  for (int64_t index = 0; index < lanes; ++index) {
#pragma GCC unroll 16
    for (int64_t i = 0; i < ROWS * WIDTH; ++i) {
      const V factor = splat(reinterpret_cast<const T*>(left + i / WIDTH)[index]);
      block[i / WIDTH][i % WIDTH] = math::fma(factor, right[i % WIDTH * LANES + index], block[i / WIDTH][i % WIDTH]);
    }
  }
#pragma GCC unroll 16
  for (int64_t i = 0; i < ROWS * WIDTH; ++i) sums[i / WIDTH * STRIDE + i % WIDTH] = block[i / WIDTH][i % WIDTH];
}

// sums += the outer products of `left` and `right` in the first `lanes` lanes. A row of `sums` has its columns in the
// lanes of `vectors_for(COLUMNS)` vectors.
template <int64_t ROWS, int64_t COLUMNS>
__attribute__((noinline)) static void add_outer(V* __restrict sums, const V* __restrict left, const V* __restrict right,
                                                int64_t lanes) {
  constexpr int64_t STRIDE = vectors_for(COLUMNS), WIDTH = STRIDE % 2 ? 1 : 2, HEIGHT = (BLOCK - 4) / WIDTH / 2 * 2;
  constexpr int64_t REST = ROWS % HEIGHT;
  for (int64_t first = 0; first < STRIDE; first += WIDTH) {
    V transposed[WIDTH * LANES];
    for (int64_t i = 0; i < WIDTH * LANES; ++i) transposed[i] = first * LANES + i < COLUMNS ? right[first * LANES + i] : V();
    for (int64_t i = 0; i < WIDTH; ++i) transpose(transposed + i * LANES);
    for (int64_t row = 0; row < ROWS - REST; row += HEIGHT)
      add_outer_block<HEIGHT, WIDTH, STRIDE>(sums + row * STRIDE + first, left + row, transposed, lanes);
    if constexpr (REST > 0)
      add_outer_block<REST, WIDTH, STRIDE>(sums + (ROWS - REST) * STRIDE + first, left + ROWS - REST, transposed, lanes);
  }
}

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
