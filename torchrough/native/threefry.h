// Counter-based random numbers: Threefry-2x32 with 20 rounds, from Salmon et al., "Parallel random numbers: as easy as
// 1, 2, 3". The same key and counter always give the same bits, so a backward pass can draw them again.
#pragma once
#include "vectors.h"

namespace threefry {

using Words = Vector<uint32_t>;

// Replaces the counter (a, b) by 64 random bits.
INLINE void encrypt(Words& a, Words& b, Words key0, Words key1) {
  constexpr int ROTATIONS[8] = {13, 15, 26, 6, 17, 29, 16, 24};
  const Words keys[3] = {key0, key1, key0 ^ key1 ^ 0x1BD11BDAu};
  a += key0, b += key1;
#pragma GCC unroll 20
  for (uint32_t round = 0; round < 20; ++round) {
    a += b;
    b = (b << ROTATIONS[round % 8] | b >> (32 - ROTATIONS[round % 8])) ^ a;
    if (round % 4 == 3) a += keys[(round / 4 + 1) % 3], b += keys[(round / 4 + 2) % 3] + (round / 4 + 1);
  }
}

INLINE Words from_halves(V high, V low) {
  return bit_cast<Words>(convert<int32_t>(high)) << 16 | bit_cast<Words>(convert<int32_t>(low));
}

INLINE V to_uniform(Words bits) { return convert<T>(bit_cast<Vector<int32_t>>(bits >> 8)) * T(0x1p-24); }

// `count` multiples of 2^-24 in [0, 1) for each of the paths from `path` on. `key` holds four numbers of 16 bits.
__attribute__((noinline, unused)) static void uniform(V* __restrict out, int64_t count, const V* __restrict key,
                                                      uint32_t first_counter, uint32_t path, bool is_shared) {
  const Words key0 = from_halves(key[0], key[1]), key1 = from_halves(key[2], key[3]);
  Words paths = {};
  for (uint32_t i = 0; i < LANES; ++i) set_lane(paths, i, is_shared ? 0 : path + i);
  for (int64_t i = 0; i < count; i += 2) {
    Words a = paths, b = Words() + uint32_t(first_counter + i / 2);
    encrypt(a, b, key0, key1);
    out[i] = to_uniform(a);
    if (i + 1 < count) out[i + 1] = to_uniform(b);
  }
}

}  // namespace threefry
