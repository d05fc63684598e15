/* SIMD vectors of the processor's width, and conversions between float32 and the 16-bit storage types. */
#pragma once
#include <stdint.h>
#include <string.h>

#include "binding.h"

/* LANES is the number of floats in a vector. TILE_ROWS and PAIR_ROWS are the numbers of input rows that the float32
 * and the int16 loop of multiply.c process at once. */
#if defined(__AVX512F__)
#include <immintrin.h>
#define LANES 16
#define TILE_ROWS 8 /* more rows would evict each other from the L1 cache when they lie 4 KiB apart */
#define PAIR_ROWS 12
#elif defined(__AVX2__)
#include <immintrin.h>
#define LANES 8
#define TILE_ROWS 6
#elif defined(__aarch64__)
#include <arm_neon.h>
#define LANES 4
#define TILE_ROWS 8
#else
#define LANES 4
#define TILE_ROWS 6
#endif

#ifndef PAIR_ROWS
#define PAIR_ROWS TILE_ROWS
#endif

#define PANEL (2 * LANES) /* the output columns computed at once: TILE_ROWS x PANEL sums stay in registers */
#define LINE 32           /* the number of 16-bit values in a cache line */
#define INLINE static inline __attribute__((always_inline))

/* Vectors of LANES values of float32, int32, uint32 and 16 bits. They need no more alignment than one element. */
typedef float vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t ivec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef uint32_t uvec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef uint16_t hvec __attribute__((vector_size(2 * LANES), aligned(2), may_alias));

INLINE long min_long(long a, long b) { return a < b ? a : b; }
INLINE long max_long(long a, long b) { return a > b ? a : b; }
INLINE long divide_up(long a, long b) { return (a + b - 1) / b; }
INLINE long bytes_of(int dtype) { return dtype == FLOAT32 ? 4 : 2; }

/* Returns a vector with `value` in every lane. */
INLINE vec splat(float value) { return value - (vec){0}; }

/* Returns `yes` in the lanes where the comparison `mask` holds, and `no` in the others. */
INLINE vec blend(ivec mask, vec yes, vec no) { return (vec)((mask & (ivec)yes) | (~mask & (ivec)no)); }

/* vec_max and vec_min work lane by lane, and keep a NaN in `a`. The other three functions combine all lanes. */
#if defined(__AVX512F__)
INLINE vec vec_max(vec a, vec b) { return _mm512_max_ps(b, a); }
INLINE vec vec_min(vec a, vec b) { return _mm512_min_ps(b, a); }
INLINE float reduce_sum(vec v) { return _mm512_reduce_add_ps(v); }
INLINE float reduce_max(vec v) { return _mm512_reduce_max_ps(v); }
INLINE int all_below(vec v, float limit) { return _mm512_cmp_ps_mask(v, splat(limit), _CMP_LT_OQ) == 0xffff; }
#elif defined(__AVX2__)
#define FOLD(with, v) \
    (v = with(v, _mm256_permute2f128_ps(v, v, 1)), v = with(v, _mm256_permute_ps(v, 0x4e)), \
     with(v, _mm256_permute_ps(v, 0xb1))[0])
INLINE vec vec_max(vec a, vec b) { return _mm256_max_ps(b, a); }
INLINE vec vec_min(vec a, vec b) { return _mm256_min_ps(b, a); }
INLINE float reduce_sum(vec v) { return FOLD(_mm256_add_ps, v); }
INLINE float reduce_max(vec v) { return FOLD(_mm256_max_ps, v); }
INLINE int all_below(vec v, float limit) { return _mm256_movemask_ps((vec)(v < limit)) == 0xff; }
#else
INLINE vec vec_max(vec a, vec b) { return blend(a < b, b, a); }
INLINE vec vec_min(vec a, vec b) { return blend(b < a, b, a); }

INLINE float reduce_sum(vec v) {
    float sum = 0;
    for (int i = 0; i < LANES; i++) sum += v[i];
    return sum;
}

INLINE float reduce_max(vec v) {
    float peak = v[0];
    for (int i = 1; i < LANES; i++) peak = v[i] > peak ? v[i] : peak;
    return peak;
}

INLINE int all_below(vec v, float limit) {
    ivec below = v < limit;
    int all = -1;
    for (int i = 0; i < LANES; i++) all &= below[i];
    return all;
}
#endif

/* Loads at most `count` floats, and fills the remaining lanes with zeros. */
INLINE vec load_partial(const float *from, long count) {
    if (count >= LANES) return *(const vec *)from;
    float part[LANES] = {0};
    for (long i = 0; i < count; i++) part[i] = from[i];
    return *(vec *)part;
}

/* Each lane of `a` and `b` holds two int16 values. Adds both of their products to that lane of `sum`, which is twice
 * the work of a float32 instruction. */
INLINE ivec add_pairs(ivec sum, ivec a, ivec b) {
#if defined(__AVX512F__)
    __asm__("vpdpwssd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b)); /* with the intrinsic, GCC 12 copies each sum */
    return sum;
#elif defined(__AVX2__)
    ivec products = (ivec)_mm256_madd_epi16((__m256i)a, (__m256i)b);
    __asm__("vpaddd %1, %0, %0" : "+x"(sum) : "x"(products));
    return sum;
#else
    ivec low_a = (ivec)((uvec)a << 16) >> 16, low_b = (ivec)((uvec)b << 16) >> 16;
    return (ivec)((uvec)sum + (uvec)((a >> 16) * (b >> 16)) + (uvec)(low_a * low_b));
#endif
}

/* Returns e^x with a relative error of about 1e-7. x is clamped to [-87, 87]. */
INLINE vec exponential(vec x) {
    x = vec_min(vec_max(x, splat(-87)), splat(87));
    vec shifted = x * 1.44269504f + 12582912.0f; /* adding 1.5 * 2^23 rounds to an integer */
    vec n = shifted - 12582912.0f;
    vec r = x - n * 0.693359375f + n * 2.12194440e-4f; /* ln 2 in two parts */
    vec series = splat(1.0f / 720);
    series = series * r + 1.0f / 120;
    series = series * r + 1.0f / 24;
    series = series * r + 1.0f / 6;
    series = series * r + 0.5f;
    series = series * r + 1.0f;
    series = series * r + 1.0f;
    return (vec)((uvec)series + ((uvec)shifted << 23));
}

/* Loads LANES values of type `dtype`, and converts them to float32. */
INLINE vec widen(const char *from, int dtype) {
    if (dtype == FLOAT32) return *(const vec *)from;
#if defined(__AVX512F__)
    __m256i words = _mm256_loadu_si256((const __m256i *)from);
    return dtype == FLOAT16 ? (vec)_mm512_cvtph_ps(words) : (vec)((uvec)_mm512_cvtepu16_epi32(words) << 16);
#elif defined(__AVX2__)
    __m128i words = _mm_loadu_si128((const __m128i *)from);
    return dtype == FLOAT16 ? (vec)_mm256_cvtph_ps(words) : (vec)((uvec)_mm256_cvtepu16_epi32(words) << 16);
#elif defined(__aarch64__)
    uint16x4_t words = vld1_u16((const uint16_t *)from);
    return dtype == FLOAT16 ? (vec)vcvt_f32_f16(vreinterpret_f16_u16(words)) : (vec)vshll_n_u16(words, 16);
#else
    uvec words = __builtin_convertvector(*(const hvec *)from, uvec);
    if (dtype == BFLOAT16) return (vec)(words << 16);
    uvec magnitude = words & 0x7fff;
    vec normal = (vec)((magnitude << 13) + (112 << 23));
    vec subnormal = __builtin_convertvector((ivec)magnitude, vec) * 0x1p-24f;
    return (vec)((uvec)blend((ivec)magnitude < 0x400, subnormal, normal) | (words & 0x8000) << 16);
#endif
}

/* Stores LANES values as `dtype`, rounded to nearest even. float16 saturates at 65504. */
INLINE void narrow(char *to, vec v, int dtype) {
    uvec bits = (uvec)v;
    if (dtype == FLOAT32) {
        *(vec *)to = v;
    } else if (dtype == BFLOAT16) {
        *(hvec *)to = __builtin_convertvector((bits + 0x7fff + (bits >> 16 & 1)) >> 16, hvec);
    } else {
#if defined(__AVX512F__)
        *(hvec *)to = (hvec)_mm512_cvtps_ph(vec_min(vec_max(v, splat(-65504)), splat(65504)), 0);
#elif defined(__AVX2__)
        *(hvec *)to = (hvec)_mm256_cvtps_ph(vec_min(vec_max(v, splat(-65504)), splat(65504)), 0);
#else
        vec size = -vec_max(splat(-65504), (vec)(bits | 0x80000000));
        uvec normal = ((uvec)size - (112 << 23) + 0xfff + ((uvec)size >> 13 & 1)) >> 13;
        uvec subnormal = (uvec)(size + 0.5f) & 0x7ff; /* after adding 0.5, the last bit is worth 2^-24 */
        uvec words = (uvec)blend(size < 0x1p-14f, (vec)subnormal, (vec)normal);
        *(hvec *)to = __builtin_convertvector(words | (bits >> 16 & 0x8000), hvec);
#endif
    }
}
