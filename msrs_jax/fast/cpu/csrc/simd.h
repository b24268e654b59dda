// Vectors as compiler types, so that one source serves SSE, AVX2, AVX-512 and NEON.
#pragma once

#include <cstdint>
#include <cstring>
#include <utility>

#ifndef MSRS_LANES
#if defined(__AVX512F__)
#define MSRS_LANES 16
#elif defined(__AVX__)
#define MSRS_LANES 8
#else
#define MSRS_LANES 4
#endif
#endif

#ifndef MSRS_REGISTERS
#if defined(__AVX512F__) || defined(__aarch64__)
#define MSRS_REGISTERS 32
#else
#define MSRS_REGISTERS 16
#endif
#endif

#if defined(__AVX512BF16__) && MSRS_LANES == 16
#define MSRS_DOT_PRODUCTS 1
#else
#define MSRS_DOT_PRODUCTS 0
#endif

#if defined(__AVX512F__) && MSRS_LANES == 16
#define MSRS_AVX512 1
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))  // for an inner loop that needs every register
#define UNROLL _Pragma("GCC unroll 16")
#define ROLLED _Pragma("GCC unroll 1")

namespace msrs {

using Index = int64_t;
constexpr int W = MSRS_LANES;
typedef float Vec __attribute__((vector_size(4 * W)));
typedef float Vec4 __attribute__((vector_size(16)));

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }
constexpr Index least(Index a, Index b) { return a < b ? a : b; }
constexpr Index most(Index a, Index b) { return a > b ? a : b; }
constexpr Index clamp(Index a, Index lo, Index hi) { return most(lo, least(a, hi)); }

template <class V = Vec>
INLINE V load(const void* from) {
  V v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

template <class V>
INLINE void store(void* to, V v) {
  std::memcpy(to, &v, sizeof v);
}

// Without this the compiler loads a vector again for each product that it is in.
INLINE Vec in_register(Vec v) {
#if defined(__AVX__) && (MSRS_LANES == 8 || defined(__AVX512F__))
  asm("" : "+v"(v));
#endif
  return v;
}

// Keeps an unrolled loop's sums in their order. The compiler would shuffle them, and run out of registers.
INLINE Vec in_order(Vec v) {
#if defined(__AVX__) && (MSRS_LANES == 8 || defined(__AVX512F__))
  asm volatile("" : "+v"(v));
#endif
  return v;
}

// sum += a * b, in a register tile. Left to itself, the compiler moves AVX-512's sums from register to register.
INLINE void add_product(Vec& sum, Vec a, Vec b) {
#ifdef MSRS_AVX512
  asm volatile("vfmadd231ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
#else
  sum += a * b;
#endif
}

INLINE Vec broadcast(float value) { return value - Vec{}; }
INLINE Vec broadcast(Vec values) { return values; }

// Copies fewer than W floats, in pieces of fixed size: a call to memcpy would spill every register.
INLINE void copy_few(float* to, const float* from, int count) {
  UNROLL for (int piece = W / 2; piece; piece /= 2) {
    if (count & piece) {
      std::memcpy(to, from, 4 * piece);
      to += piece, from += piece;
    }
  }
}

// Stores the first `count` lanes; `count` may be negative, or above W.
INLINE void store_first(float* to, Vec v, Index count) {
  if (__builtin_expect(count >= W, 1)) return store(to, v);
#ifdef MSRS_AVX512
  if (count > 0) _mm512_mask_storeu_ps(to, (1 << count) - 1, v);
#else
  float lanes[W];
  store(lanes, v);
  if (count > 0) copy_few(to, lanes, count);
#endif
}

// Loads the first `count` lanes, and zeros for the rest.
INLINE Vec load_first(const float* from, Index count) {
  if (__builtin_expect(count >= W, 1)) return load(from);
#ifdef MSRS_AVX512
  return count > 0 ? Vec(_mm512_maskz_loadu_ps((1 << count) - 1, from)) : Vec{};
#else
  float lanes[W] = {};
  if (count > 0) copy_few(lanes, from, count);
  return load(lanes);
#endif
}

// Words that each hold two bfloat16 values. They are stored as floats, but only moved as such.
typedef uint32_t Words __attribute__((vector_size(4 * W)));

INLINE Vec paired(Vec low, Vec high) {
  return Vec((Words(low) + 0x8000) >> 16 | ((Words(high) + 0x8000) & 0xFFFF0000));
}

// Stores W / 2 words, each of two neighbouring lanes.
INLINE void store_pairs(float* to, Vec v) {
#if MSRS_DOT_PRODUCTS
  store(to, _mm512_cvtneps_pbh(v));
#else
  typedef uint16_t Halves __attribute__((vector_size(2 * W)));
  store(to, __builtin_convertvector((Words(v) + 0x8000) >> 16, Halves));
#endif
}

// Turns `count` rows of `width` floats into half as many of words, each of two neighbouring rows.
inline void pair_rows(float* rows, Index count, Index width) {
  for (Index row = 0; row < count; row += 2)
    for (Index j = 0; j < width; j += W)
      store(rows + row / 2 * width + j, paired(load(rows + row * width + j), load(rows + (row + 1) * width + j)));
}

// Adds the products of both halves. Without the instruction it is emulated, so that any CPU can test it.
INLINE void add_products(Vec& sum, const float* word, Vec pairs) {
  const Words left = Words{} + load<uint32_t>(word), right = Words(pairs);
#if MSRS_DOT_PRODUCTS
  asm volatile("vdpbf16ps %2, %1, %0" : "+v"(sum) : "v"(left), "v"(right));
#else
  sum = sum + Vec(left & 0xFFFF0000) * Vec(right & 0xFFFF0000) + Vec(left << 16) * Vec(right << 16);
#endif
}

// NaN passes through, so that a diverged run is noticed.
template <class V>
INLINE V relu(V v) {
  return v < V{} ? V{} : v;
}

template <int Bit, int... J>
INLINE void exchange(Vec& a, Vec& b, std::integer_sequence<int, J...>) {
#ifdef __clang__
  Vec low = __builtin_shufflevector(a, b, (J & Bit ? W + J - Bit : J)...);
  b = __builtin_shufflevector(a, b, (J & Bit ? W + J : J + Bit)...);
#else
  using Mask = decltype(a < b);
  Vec low = __builtin_shuffle(a, b, Mask{(J & Bit ? W + J - Bit : J)...});
  b = __builtin_shuffle(a, b, Mask{(J & Bit ? W + J : J + Bit)...});
#endif
  a = low;
}

template <int Bit = W / 2>
INLINE void transpose(Vec (&rows)[W]) {
  UNROLL for (int i = 0; i < W; ++i) {
    if (!(i & Bit)) exchange<Bit>(rows[i], rows[i | Bit], std::make_integer_sequence<int, W>());
  }
  if constexpr (Bit > 1) transpose<Bit / 2>(rows);
}

// Calls body(V{}, c) to cover the channels with the widest V that fits. The last vector may overlap the one
// before it, so the body must give the same result when repeated.
template <class Body>
INLINE void over_channels(Index channels, Body body) {
  if (channels >= W) {
    for (Index c = 0; c < channels; c += W) body(Vec{}, least(c, channels - W));
  } else if (channels >= 4) {
    for (Index c = 0; c < channels; c += 4) body(Vec4{}, least(c, channels - 4));
  } else {
    for (Index c = 0; c < channels; ++c) body(0.f, c);
  }
}

}  // namespace msrs
