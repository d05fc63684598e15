/* Vectors of the processor's width, and stored numbers of 16 bits. */
#pragma once
#include <stdint.h>
#include <string.h>

#if defined(__AVX512F__)
#include <immintrin.h>
#define LANES 16
#define TILE_ROWS 8 /* more would evict each other from L1 where rows lie 4 KiB apart */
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

#define PANEL (2 * LANES) /* the columns of a tile: TILE_ROWS x PANEL sums stay in registers */
#define LINE 32          /* 16-bit numbers in a cache line */
#define INLINE static inline __attribute__((always_inline))

enum { FLOAT32, FLOAT16, BFLOAT16, FIXED16 };

typedef float vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t ivec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef uint32_t uvec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef uint16_t hvec __attribute__((vector_size(2 * LANES), aligned(2), may_alias));

INLINE long smaller(long a, long b) { return a < b ? a : b; }
INLINE long greater(long a, long b) { return a > b ? a : b; }
INLINE long divide_up(long a, long b) { return (a + b - 1) / b; }
INLINE long bytes_of(int dtype) { return dtype == FLOAT32 ? 4 : 2; }
INLINE vec splat(float value) { return value - (vec){0}; }
INLINE vec choose(ivec mask, vec yes, vec no) { return (vec)((mask & (ivec)yes) | (~mask & (ivec)no)); }

/* `larger` and `lesser` keep a NaN in `a`. */
#if defined(__AVX512F__)
INLINE vec larger(vec a, vec b) { return _mm512_max_ps(b, a); }
INLINE vec lesser(vec a, vec b) { return _mm512_min_ps(b, a); }
INLINE float total(vec v) { return _mm512_reduce_add_ps(v); }
INLINE float largest(vec v) { return _mm512_reduce_max_ps(v); }
INLINE int all_below(vec v, float limit) { return _mm512_cmp_ps_mask(v, splat(limit), _CMP_LT_OQ) == 0xffff; }
#elif defined(__AVX2__)
#define FOLD(with, v) \
    (v = with(v, _mm256_permute2f128_ps(v, v, 1)), v = with(v, _mm256_permute_ps(v, 0x4e)), \
     with(v, _mm256_permute_ps(v, 0xb1))[0])
INLINE vec larger(vec a, vec b) { return _mm256_max_ps(b, a); }
INLINE vec lesser(vec a, vec b) { return _mm256_min_ps(b, a); }
INLINE float total(vec v) { return FOLD(_mm256_add_ps, v); }
INLINE float largest(vec v) { return FOLD(_mm256_max_ps, v); }
INLINE int all_below(vec v, float limit) { return _mm256_movemask_ps((vec)(v < limit)) == 0xff; }
#else
INLINE vec larger(vec a, vec b) { return choose(a < b, b, a); }
INLINE vec lesser(vec a, vec b) { return choose(b < a, b, a); }

INLINE float total(vec v) {
    float sum = 0;
    for (int i = 0; i < LANES; i++) sum += v[i];
    return sum;
}

INLINE float largest(vec v) {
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

/* The first `count` floats, and zeros after them. */
INLINE vec some(const float *from, long count) {
    if (count >= LANES) return *(const vec *)from;
    float part[LANES] = {0};
    for (long i = 0; i < count; i++) part[i] = from[i];
    return *(vec *)part;
}

/* Adds to each lane the two products of its 16-bit halves: twice the work of a float32 instruction. */
INLINE ivec add_pairs(ivec sum, ivec a, ivec b) {
#if defined(__AVX512F__)
    __asm__("vpdpwssd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b)); /* around the intrinsic, GCC 12 copies each sum */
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

/* e^x to about one part in 10^7, for x held within -87 and 87. */
INLINE vec exponential(vec x) {
    x = lesser(larger(x, splat(-87)), splat(87));
    vec shifted = x * 1.44269504f + 12582912.0f; /* adding 1.5 * 2^23 rounds to a whole number */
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

/* LANES stored numbers, as float32. */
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
    return (vec)((uvec)choose((ivec)magnitude < 0x400, subnormal, normal) | (words & 0x8000) << 16);
#endif
}

/* Stores LANES numbers, rounded to nearest even. float16 saturates at 65504. */
INLINE void narrow(char *to, vec v, int dtype) {
    uvec bits = (uvec)v;
    if (dtype == FLOAT32) {
        *(vec *)to = v;
    } else if (dtype == BFLOAT16) {
        *(hvec *)to = __builtin_convertvector((bits + 0x7fff + (bits >> 16 & 1)) >> 16, hvec);
    } else {
#if defined(__AVX512F__)
        *(hvec *)to = (hvec)_mm512_cvtps_ph(lesser(larger(v, splat(-65504)), splat(65504)), 0);
#elif defined(__AVX2__)
        *(hvec *)to = (hvec)_mm256_cvtps_ph(lesser(larger(v, splat(-65504)), splat(65504)), 0);
#else
        vec size = -larger(splat(-65504), (vec)(bits | 0x80000000));
        uvec normal = ((uvec)size - (112 << 23) + 0xfff + ((uvec)size >> 13 & 1)) >> 13;
        uvec subnormal = (uvec)(size + 0.5f) & 0x7ff; /* beside a half, the last digit is worth 2^-24 */
        uvec words = (uvec)choose(size < 0x1p-14f, (vec)subnormal, (vec)normal);
        *(hvec *)to = __builtin_convertvector(words | (bits >> 16 & 0x8000), hvec);
#endif
    }
}
