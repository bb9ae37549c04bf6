// Dense layers and the gradients of their weights, with a path in each lane. They are blocked and packed as in Goto and
// van de Geijn's matrix product. Constant sizes let each block of results stay in registers.
#pragma once
#include "matrices.h"

namespace dense {

using matrices::vectors_for;

// Enough accumulators to hide the latency of a multiply-add, while leaving registers for its operands.
constexpr int64_t ACCUMULATORS = VECTOR_BYTES == 64 ? 16 : 12;

constexpr int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

// The height of blocks of at most `most` rows. It is as even as can be, since a thin block waits for latency.
constexpr int64_t even_height(int64_t rows, int64_t most) {
  const int64_t blocks = (rows + most - 1) / most;
  return (rows + blocks - 1) / blocks;
}

// A matrix that all paths share, in panels of rows that are each stored column by column.
template <int64_t ROWS, int64_t COLUMNS>
struct Weights {
  static constexpr int64_t HEIGHT = even_height(ROWS, ACCUMULATORS), PANELS = (ROWS + HEIGHT - 1) / HEIGHT;
  T panels[PANELS][COLUMNS][HEIGHT];

  __attribute__((noinline)) void pack(const T* __restrict matrix, int64_t row_stride, int64_t column_stride) {
    for (int64_t first = 0; first < ROWS; first += HEIGHT) {
      const int64_t height = least(ROWS - first, HEIGHT);
      for (int64_t column = 0; column < COLUMNS; ++column)
        for (int64_t row = 0; row < height; ++row)
          panels[first / HEIGHT][column][row] = matrix[(first + row) * row_stride + column * column_stride];
    }
  }

  // out = this x
  __attribute__((noinline)) void multiply(V* __restrict out, const V* __restrict x) const {
    for (int64_t panel = 0; panel < ROWS / HEIGHT; ++panel) multiply_panel<HEIGHT>(out + panel * HEIGHT, panels[panel][0], x);
    if constexpr (ROWS % HEIGHT > 0) multiply_panel<ROWS % HEIGHT>(out + ROWS / HEIGHT * HEIGHT, panels[PANELS - 1][0], x);
  }

  template <int64_t COUNT>
  INLINE void multiply_panel(V* __restrict out, const T* __restrict panel, const V* __restrict x) {
    V sums[COUNT] = {};
    for (int64_t column = 0; column < COLUMNS; ++column) {
#pragma GCC unroll 16
      for (int64_t row = 0; row < COUNT; ++row) sums[row] = math::fma(splat(panel[column * HEIGHT + row]), x[column], sums[row]);
    }
#pragma GCC unroll 16
    for (int64_t row = 0; row < COUNT; ++row) out[row] = sums[row];
  }
};

// A sum of outer products, one for each path and step. Their factors are collected until one matrix product can add
// many of them to the totals, which are doubles so that rounding errors do not grow with the length of the solve.
template <int64_t ROWS, int64_t COLUMNS, int64_t ROW_STRIDE, int64_t COLUMN_STRIDE>
struct OuterProducts {
  static constexpr int64_t DEPTH = ROWS * COLUMNS > 1 << 15 ? 256 : 128, ROOM = DEPTH + LANES;
  static constexpr int64_t WIDTH = COLUMNS > LANES ? 2 : 1, PANELS = (vectors_for(COLUMNS) + WIDTH - 1) / WIDTH;
  static constexpr int64_t HEIGHT = even_height(ROWS, ACCUMULATORS / WIDTH);
  V rights[PANELS][ROOM][WIDTH];  // with the columns in the lanes
  T lefts[ROWS][ROOM];
  int64_t terms;

  // Adds the products of the first `lanes` lanes. Those of the others are stored too, and then overwritten.
  __attribute__((noinline)) void add(double* totals, const V* __restrict left, const V* __restrict right, int64_t lanes) {
    const int64_t at = terms;
    for (int64_t row = 0; row < ROWS; ++row) store(lefts[row] + at, left[row]);
    for (int64_t part = 0; part < PANELS * WIDTH; ++part) {
      V square[LANES];
#pragma GCC unroll 16
      for (int64_t i = 0; i < LANES; ++i) square[i] = part * LANES + i < COLUMNS ? right[part * LANES + i] : V();
      matrices::transpose(square);
#pragma GCC unroll 16
      for (int64_t i = 0; i < LANES; ++i) rights[part / WIDTH][at + i][part % WIDTH] = square[i];
    }
    if ((terms = at + lanes) >= DEPTH) flush(totals);
  }

  __attribute__((noinline)) void flush(double* totals) {
    for (int64_t panel = 0; panel < PANELS && terms; ++panel) {
      for (int64_t row = 0; row < ROWS - ROWS % HEIGHT; row += HEIGHT) flush_block<HEIGHT>(totals, row, panel);
      if constexpr (ROWS % HEIGHT > 0) flush_block<ROWS % HEIGHT>(totals, ROWS - ROWS % HEIGHT, panel);
    }
    terms = 0;
  }

  template <int64_t COUNT>
  __attribute__((always_inline)) void flush_block(double* __restrict totals, int64_t row, int64_t panel) const {
    V sums[COUNT * WIDTH] = {};
    for (int64_t i = 0; i < COUNT * WIDTH && COLUMN_STRIDE == 1; ++i)
      __builtin_prefetch(totals + (row + i / WIDTH) * ROW_STRIDE + least((panel * WIDTH + i % WIDTH + 1) * LANES, COLUMNS) - 1, 1);
    for (int64_t term = 0; term < terms; ++term) {
#pragma GCC unroll 16
      for (int64_t i = 0; i < COUNT * WIDTH; ++i)
        sums[i] = math::fma(splat(lefts[row + i / WIDTH][term]), rights[panel][term][i % WIDTH], sums[i]);
    }
#pragma GCC unroll 16
    for (int64_t i = 0; i < COUNT * WIDTH; ++i) {
      const int64_t column = (panel * WIDTH + i % WIDTH) * LANES;
      add_to_totals(totals + (row + i / WIDTH) * ROW_STRIDE, column, sums[i]);
    }
  }

  __attribute__((noinline)) static void add_to_totals(double* row, int64_t column, V sums) {
    T terms[LANES];
    store(terms, sums);
    if (COLUMN_STRIDE == 1 && column + LANES <= COLUMNS) {
      for (int64_t i = 0; i < LANES; ++i) row[column + i] += terms[i];
    } else {
      for (int64_t i = 0; i < least(LANES, COLUMNS - column); ++i) row[(column + i) * COLUMN_STRIDE] += terms[i];
    }
  }
};

}  // namespace dense
