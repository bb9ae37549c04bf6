// Normals by Marsaglia and Tsang's ziggurat. ziggurat.py explains it, makes `edges`, and must give the same bits.
#include <stdint.h>

#include "vectors.h"

constexpr uint64_t LAYERS = 2048, GOLDEN = 0x9E3779B97F4A7C15;
constexpr int64_t CHUNK = 256;  // the largest number of normals made at once

INLINE uint64_t mix(uint64_t word) {
  word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9;
  word = (word ^ word >> 27) * 0x94D049BB133111EB;
  return word ^ word >> 31;
}

// The generator's output number `index`, as in keys.py.
INLINE uint64_t splitmix(uint64_t seed, uint64_t index) { return mix(seed + (index + 1) * GOLDEN); }

// A uniform number in [-1, 1), from the bits that do not choose the layer.
INLINE double position(uint64_t word) { return bit_cast<double>(word >> 12 | 0x4000000000000000) - 3; }

INLINE double density(double x) { return __builtin_exp(-0.5 * x * x); }

// The full rejection loop for one random word, which also seeds any further words that the loop needs.
__attribute__((noinline)) static double rejection_sample(uint64_t word, const double* edges) {
  uint64_t state = word;
  const auto next_word = [&] { return mix(state += GOLDEN); };
  const auto uniform = [&] { return double((next_word() >> 11) + 1) * 0x1p-53; };
  for (;; word = next_word()) {
    const uint64_t layer = word % LAYERS;
    const double outer = edges[layer], inner = edges[layer + 1], x = position(word) * outer;
    if (__builtin_fabs(x) < inner) return x;
    while (layer == 0) {
      const double excess = -__builtin_log(uniform()) / inner;
      if (-2 * __builtin_log(uniform()) > excess * excess) return __builtin_copysign(inner + excess, x);
    }
    const double low = density(outer);
    if (low + uniform() * (density(inner) - low) < density(x)) return x;
  }
}

// A normal for each of at most CHUNK counters, which are overwritten. Separate passes let the compiler vectorise all
// but the table look-up, where one scalar load of both edges is faster than two gathers.
__attribute__((noinline)) static void ziggurat(uint64_t* __restrict words, int64_t count,
                                               const double* __restrict edges, double* __restrict normals) {
  alignas(64) double outer_and_inner[2 * CHUNK];
  alignas(64) char unsure[CHUNK];
  for (int64_t i = 0; i < count; ++i) words[i] = mix(words[i]);
#pragma GCC unroll 8
  for (int64_t i = 0; i < count; ++i) __builtin_memcpy(outer_and_inner + 2 * i, edges + words[i] % LAYERS, 16);
  for (int64_t i = 0; i < count; ++i) {
    normals[i] = position(words[i]) * outer_and_inner[2 * i];
    unsure[i] = __builtin_fabs(normals[i]) >= outer_and_inner[2 * i + 1];
  }
  for (char* next = unsure; (next = static_cast<char*>(__builtin_memchr(next, 1, unsure + count - next))); ++next)
    normals[next - unsure] = rejection_sample(words[next - unsure], edges);
}
