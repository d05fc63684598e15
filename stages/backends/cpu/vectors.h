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

/* Zen 5 reads memory faster if it is prefetched shortly before its use, and all the way into the L1 cache.
 * The AVX2 build keeps the distances that were fastest on Zen 3. */
#if defined(__AVX512F__)
#define NEAR_PREFETCH 1
#else
#define NEAR_PREFETCH 0
#endif

/* Runs one of VNNI's instructions. With its intrinsic, which the tests emulate, GCC 12 copies each sum. */
#ifndef DOT_PRODUCT
#define DOT_PRODUCT(instruction, intrinsic, sum, a, b) \
    ({ __asm__(instruction " %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b)); sum; })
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
INLINE long pad_to_line(long width) { return divide_up(width, LINE) * LINE; }
INLINE long bytes_of(int dtype) { return dtype == FLOAT32 ? 4 : dtype == FLOAT8 || dtype == UINT8 ? 1 : 2; }

INLINE void prefetch_at(const void *address) { __builtin_prefetch(address, 0, NEAR_PREFETCH ? 3 : 2); }

/* Returns a vector with `value` in every lane. */
INLINE vec splat(float value) { return value - (vec){0}; }

/* Returns a vector with the 32 bits at `from` in every lane. */
INLINE ivec splat_word(const void *from) {
    int32_t word;
    memcpy(&word, from, sizeof word);
    return word + (ivec){0};
}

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

/* Each lane of `a` and `b` holds two int16 values. Returns the sum of their two products, which is twice the work of a
 * float32 instruction. */
INLINE ivec multiply_pairs(ivec a, ivec b) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    return (ivec)_mm256_madd_epi16((__m256i)a, (__m256i)b);
#else
    ivec low_a = (ivec)((uvec)a << 16) >> 16, low_b = (ivec)((uvec)b << 16) >> 16;
    return (ivec)((uvec)((a >> 16) * (b >> 16)) + (uvec)(low_a * low_b));
#endif
}

/* Adds multiply_pairs() to `sum`. */
INLINE ivec add_pairs(ivec sum, ivec a, ivec b) {
#if defined(__AVX512F__)
    return DOT_PRODUCT("vpdpwssd", _mm512_dpwssd_epi32, sum, a, b);
#elif defined(__AVX2__)
    __asm__("vpaddd %1, %0, %0" : "+x"(sum) : "x"(multiply_pairs(a, b)));
    return sum;
#else
    return (ivec)((uvec)sum + (uvec)multiply_pairs(a, b));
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

INLINE vec to_floats(ivec v) { return __builtin_convertvector(v, vec); }

/* Rounds to the nearest integers, which must be smaller than 2^22. Adding 1.5 * 2^23 leaves them in the lowest bits. */
INLINE ivec to_integers(vec v) { return (ivec)(v + 12582912.0f) - 0x4b400000; }

INLINE vec magnitude(vec v) { return (vec)((uvec)v & 0x7fffffff); }

/* Near zero, where the exponential would cancel, the series is used. */
INLINE vec hyperbolic_tangent(vec x) {
    vec square = x * x;
    vec series = x * (1 + square * (-1.0f / 3 + square * (2.0f / 15 + square * (-17.0f / 315 + square * 62 / 2835))));
    return blend(square < 0.09f, series, 1 - 2 / (exponential(2 * x) + 1));
}

/* Loads LANES bytes, and converts them to float32. */
INLINE vec widen_bytes(const void *from, int is_signed) {
#if defined(__AVX512F__)
    __m128i bytes = _mm_loadu_si128(from);
    return to_floats((ivec)(is_signed ? _mm512_cvtepi8_epi32(bytes) : _mm512_cvtepu8_epi32(bytes)));
#elif defined(__AVX2__)
    __m128i bytes = _mm_loadl_epi64(from);
    return to_floats((ivec)(is_signed ? _mm256_cvtepi8_epi32(bytes) : _mm256_cvtepu8_epi32(bytes)));
#else
    ivec values;
    for (int i = 0; i < LANES; i++) values[i] = is_signed ? ((const int8_t *)from)[i] : ((const uint8_t *)from)[i];
    return to_floats(values);
#endif
}

/* With its bits moved into a float16, an e4m3 value is too small by this factor: the exponents' biases differ. */
#define FLOAT8_FACTOR 256.0f

INLINE hvec float8_as_float16(const char *from) {
#if defined(__AVX512F__)
    hvec words = (hvec)_mm256_cvtepi8_epi16(_mm_loadu_si128((const __m128i *)from));
#elif defined(__AVX2__)
    hvec words = (hvec)_mm_cvtepi8_epi16(_mm_loadl_epi64((const __m128i *)from));
#else
    hvec words;
    for (int i = 0; i < LANES; i++) words[i] = (int8_t)from[i];
#endif
    return words << 7 & 0xbfff;
}

/* Loads LANES values of type `dtype`, and converts them to float32. FLOAT8 values still lack their FLOAT8_FACTOR. */
INLINE vec widen(const char *from, int dtype) {
    if (dtype == FLOAT32) return *(const vec *)from;
    if (dtype == UINT8) return (vec)((uvec)to_integers(widen_bytes(from, 0)) << 23) * 0.5f;
    hvec halves = dtype == FLOAT8 ? float8_as_float16(from) : *(const hvec *)from;
#if defined(__AVX512F__)
    __m256i words = (__m256i)halves;
    return dtype == BFLOAT16 ? (vec)((uvec)_mm512_cvtepu16_epi32(words) << 16) : (vec)_mm512_cvtph_ps(words);
#elif defined(__AVX2__)
    __m128i words = (__m128i)halves;
    return dtype == BFLOAT16 ? (vec)((uvec)_mm256_cvtepu16_epi32(words) << 16) : (vec)_mm256_cvtph_ps(words);
#elif defined(__aarch64__)
    uint16x4_t words = (uint16x4_t)halves;
    return dtype == BFLOAT16 ? (vec)vshll_n_u16(words, 16) : (vec)vcvt_f32_f16(vreinterpret_f16_u16(words));
#else
    uvec words = __builtin_convertvector(halves, uvec);
    if (dtype == BFLOAT16) return (vec)(words << 16);
    uvec size = words & 0x7fff;
    vec normal = (vec)((size << 13) + (112 << 23));
    vec subnormal = to_floats((ivec)size) * 0x1p-24f;
    return (vec)((uvec)blend((ivec)size < 0x400, subnormal, normal) | (words & 0x8000) << 16);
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
