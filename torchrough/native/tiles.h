// How the kernel asks a sampler for the controls of a tile of paths, which then never leave the cache.
// The two are separate libraries, and tiles.py hands one to the other.
#pragma once
#include <stdint.h>

namespace tiles {

// What a sampler keeps between the calls of one thread. Its own values follow.
struct alignas(64) Memory {
  int64_t first = -1, row = -1;  // the first path of the tile that it holds, and any row of that tile

  // Whether this is another tile than the last.
  bool moves_to(int64_t path) {
    if (path == first) return false;
    first = path, row = -1;
    return true;
  }

  template <typename Element>
  Element* values() { return reinterpret_cast<Element*>(this + 1); }
};

// The controls of `paths` paths from `first` on, as (width, paths). They last until the next call.
using Sampler = const void* (*)(const void* arguments, Memory& memory, int64_t step, int64_t first, int64_t paths);

}  // namespace tiles
