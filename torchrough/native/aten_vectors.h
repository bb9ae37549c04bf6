// Vector arithmetic on ATen's own type, so that each operation means what it means in eager mode.
// build.py puts this before every source, after defining the real type T.
#include <ATen/cpu/vec/vec.h>

#include <cstdint>
#include <utility>

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED
#endif

using V = at::vec::Vectorized<T>;
constexpr int64_t LANES = V::size();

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
