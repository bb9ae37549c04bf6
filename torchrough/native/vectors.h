// Vector arithmetic on the vector types of GCC and Clang, which any processor can run.
//
// `V` holds LANES numbers of the real type `T`. Operators act on each lane, and take a plain number on either side.
// A comparison gives a `Mask`: combine those with &, | and !, and read them with `select` and `any` alone.
// -DVECTOR_BYTES=16, 32 or 64 sets the width. With 0, `V` is `T` itself, and no vector extension is used.
#pragma once
#include <stdint.h>

#ifndef VECTOR_BYTES
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#endif

#define INLINE static inline __attribute__((always_inline))
#ifdef __has_builtin
#define HAS_BUILTIN(name) __has_builtin(name)
#else
#define HAS_BUILTIN(name) 0
#endif

using T = REAL;  // from build.py
constexpr int64_t LANES = VECTOR_BYTES ? VECTOR_BYTES / sizeof(T) : 1;

// `Vector<Element>` is LANES numbers of any type.
template <typename Element>
struct VectorOf {
#if VECTOR_BYTES
  typedef Element type __attribute__((vector_size(LANES * sizeof(Element))));
#else
  typedef Element type;
#endif
};
template <typename Element>
using Vector = typename VectorOf<Element>::type;

using V = Vector<T>;
using Mask = decltype(V() < V());

// The same number in every lane. Subtracting zero, unlike adding it, keeps the sign of -0.
INLINE V splat(T value) { return value - V(); }

template <typename To, typename From>
INLINE To bit_cast(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  __builtin_memcpy(&to, &from, sizeof to);
  return to;
}

#if VECTOR_BYTES
template <typename Lanes>
INLINE auto lane(Lanes x, int64_t index) { return x[index]; }
template <typename Lanes, typename Element>
INLINE void set_lane(Lanes& x, int64_t index, Element value) { x[index] = value; }
// Converts each lane as a cast would.
template <typename Element, typename Lanes>
INLINE Vector<Element> convert(Lanes x) { return __builtin_convertvector(x, Vector<Element>); }
#else
template <typename Lanes>
INLINE auto lane(Lanes x, int64_t) { return x; }
template <typename Lanes, typename Element>
INLINE void set_lane(Lanes& x, int64_t, Element value) { x = value; }
template <typename Element, typename Lanes>
INLINE Element convert(Lanes x) { return Element(x); }
#endif

// Loads and stores need no alignment.
template <typename Element>
INLINE Vector<Element> load(const Element* source) {
  Vector<Element> x;
  __builtin_memcpy(&x, source, sizeof x);
  return x;
}

template <typename Element>
INLINE void store(Element* target, Vector<Element> x) { __builtin_memcpy(target, &x, sizeof x); }

// Loads only the first `lanes` entries, where 0 <= lanes <= LANES. The other lanes are zero.
template <typename Element>
INLINE Vector<Element> load(const Element* source, int64_t lanes) {
  if (__builtin_expect(lanes == LANES, 1)) return load(source);
  Vector<Element> x = {};
  for (int64_t i = 0; i < lanes; ++i) set_lane(x, i, source[i]);
  return x;
}

template <typename Element>
INLINE void store(Element* target, Vector<Element> x, int64_t lanes) {
  if (__builtin_expect(lanes == LANES, 1)) return store(target, x);
  for (int64_t i = 0; i < lanes; ++i) target[i] = lane(x, i);
}

template <typename Condition, typename Lanes>
INLINE Lanes select(Condition condition, Lanes yes, Lanes no) { return condition ? yes : no; }

INLINE bool any(Mask condition) {
  // Compilers do not generate these instructions from the portable loop.
#if VECTOR_BYTES == 64 && defined(__AVX512F__)
  typedef int Words __attribute__((vector_size(64)));
  return __builtin_ia32_cmpd512_mask(bit_cast<Words>(condition), Words(), 4, -1);
#elif VECTOR_BYTES == 32 && defined(__AVX__)
  typedef float Words __attribute__((vector_size(32)));
  return __builtin_ia32_movmskps256(bit_cast<Words>(condition));
#else
  auto found = lane(condition, 0);
#pragma GCC unroll 16
  for (int64_t i = 1; i < LANES; ++i) found |= lane(condition, i);
  return found;
#endif
}

// Correctly rounded, so the same on every machine.
template <typename Lanes>
INLINE Lanes square_root(Lanes x) {
#if VECTOR_BYTES == 64 && defined(__AVX512F__) && !defined(__clang__)
  if constexpr (sizeof x == 64 && sizeof x[0] == 4) return __builtin_ia32_sqrtps512_mask(x, x, -1, 4);  // GCC misses it
#endif
#pragma GCC unroll 16
  for (int64_t i = 0; i < LANES; ++i) {
    if constexpr (sizeof lane(x, i) == 8) set_lane(x, i, __builtin_sqrt(lane(x, i)));
    else set_lane(x, i, __builtin_sqrtf(lane(x, i)));
  }
  return x;
}
