// All steps of a block for all paths. kernel.py fills in the $-names from a program of scalars.
#include <ATen/cpu/vec/vec.h>

#include <algorithm>
#include <cstdint>
#include <utility>

using T = $real;
using V = at::vec::Vectorized<T>;
constexpr int64_t LANES = V::size(), STATE = $state;
// A tile's states stay in the first-level cache, and its moves are read in long runs.
constexpr int64_t TILE = std::max<int64_t>(1, 2048 / STATE / LANES) * LANES;

static inline V load(const T* source, int64_t lanes) {
  return lanes == LANES ? V::loadu(source) : V::loadu(source, lanes);
}

static inline V where(V condition, V yes, V no) { return V::blendv(no, yes, condition != V(0)); }

// The sine and the cosine of one angle share their range reduction.
template <typename Vector>
static inline std::pair<Vector, Vector> sin_and_cos(Vector angle) {
  return {angle.sin(), angle.cos()};
}
#define SIN_AND_COS(REAL, ROUTINE)                                                   \
  static inline auto sin_and_cos(at::vec::Vectorized<REAL> angle) {                  \
    const auto both = ROUTINE(angle);                                                \
    return std::pair<decltype(angle), decltype(angle)>(both.x, both.y);              \
  }
#if defined(CPU_CAPABILITY_AVX512)
SIN_AND_COS(double, Sleef_sincosd8_u35)
SIN_AND_COS(float, Sleef_sincosf16_u35)
#elif defined(CPU_CAPABILITY_AVX2)
SIN_AND_COS(double, Sleef_sincosd4_u35)
SIN_AND_COS(float, Sleef_sincosf8_u35)
#endif

// start: (batch, STATE); clocks: (steps, 3); moves: (steps, width, batch); per_path: (entries, batch);
// keep: rising counts of steps, the last being all of them; out: (len(keep), batch, STATE).
#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED
#endif
extern "C" EXPORTED void solve(const T* start, const T* clocks, const T* moves, const T* shared, const T* per_path,
                               const int64_t* keep, T* out, int64_t batch, int64_t steps, int64_t threads) {
  const int64_t tile = std::min(TILE, ((batch - 1) / (2 * threads * LANES) + 1) * LANES);
#pragma omp parallel for schedule(dynamic) num_threads(threads) if (batch > tile)
  for (int64_t first = 0; first < batch; first += tile) {
    const int64_t paths = std::min(tile, batch - first);
    T y[STATE][TILE + LANES] = {};
    for (int64_t path = 0; path < paths; ++path)
      for (int64_t i = 0; i < STATE; ++i) y[i][path] = start[(first + path) * STATE + i];

    for (int64_t step = 0, row = 0; step < steps; ++step) {
      const T *clock = clocks + 3 * step, *move = moves + step * $width * batch;
      $for_all_paths
      for (int64_t place = 0; place < paths; place += LANES) {
        const int64_t path = first + place, lanes = std::min(LANES, paths - place);
        $for_each_path
      }
      if (step + 1 == keep[row]) {
        T* kept = out + (row++ * batch + first) * STATE;
        for (int64_t path = 0; path < paths; ++path)
          for (int64_t i = 0; i < STATE; ++i) kept[path * STATE + i] = y[i][path];
      }
    }
  }
}
