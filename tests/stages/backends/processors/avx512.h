/* Plain C for the AVX-512 intrinsics that the kernels use, after Intel's descriptions of them.
 * Included before the kernels, it lets a processor without AVX-512 run that build's code. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define __AVX512F__ 1
#define _IMMINTRIN_H_INCLUDED /* the guards of GCC's and Clang's headers */
#define __IMMINTRIN_H
#define _CMP_LT_OQ 0
#define DOT_PRODUCT(instruction, intrinsic, sum, a, b) (ivec) intrinsic((__m512i)sum, (__m512i)a, (__m512i)b)

#define VECTOR(type, name, bytes) typedef type name __attribute__((vector_size(bytes), aligned(1), may_alias));
VECTOR(float, __m512, 64) VECTOR(int32_t, __m512i, 64) VECTOR(int16_t, __m256i, 32) VECTOR(int8_t, __m128i, 16)
VECTOR(int8_t, bytes_512, 64) VECTOR(int16_t, words_512, 64) VECTOR(_Float16, halves_256, 32)

/* Defines a function whose result has `value` in each lane i. */
#define LANEWISE(type, name, parameters, value) \
    static __attribute__((noinline, unused)) type name parameters { \
        type result; \
        for (unsigned i = 0; i < sizeof result / sizeof result[0]; i++) result[i] = value; \
        return result; \
    }
#define PAIR(k) (uint32_t)(((words_512)a)[2 * i + k] * ((words_512)b)[2 * i + k])
#define QUAD(k) (uint8_t)((bytes_512)a)[4 * i + k] * ((bytes_512)b)[4 * i + k]

LANEWISE(__m512, _mm512_max_ps, (__m512 a, __m512 b), a[i] > b[i] ? a[i] : b[i])
LANEWISE(__m512, _mm512_min_ps, (__m512 a, __m512 b), a[i] < b[i] ? a[i] : b[i])
LANEWISE(__m512i, _mm512_dpwssd_epi32, (__m512i sum, __m512i a, __m512i b), sum[i] + PAIR(0) + PAIR(1))
LANEWISE(__m512i, _mm512_dpbusd_epi32, (__m512i sum, __m512i a, __m512i b),
         sum[i] + QUAD(0) + QUAD(1) + QUAD(2) + QUAD(3))
LANEWISE(__m512i, _mm512_cvtepi8_epi32, (__m128i a), a[i])
LANEWISE(__m512i, _mm512_cvtepu8_epi32, (__m128i a), (uint8_t)a[i])
LANEWISE(__m512i, _mm512_cvtepu16_epi32, (__m256i a), (uint16_t)a[i])
LANEWISE(__m256i, _mm256_cvtepi8_epi16, (__m128i a), a[i])
LANEWISE(__m512, _mm512_cvtph_ps, (__m256i a), ((halves_256)a)[i])
LANEWISE(halves_256, _mm512_cvtps_ph, (__m512 a, int rounding), a[i])
LANEWISE(__m128i, _mm_loadu_si128, (const __m128i *from), (*from)[i])
LANEWISE(bytes_512, repeat_bytes, (__m128i a), a[i % 16])
LANEWISE(bytes_512, shuffle_bytes, (bytes_512 a, bytes_512 b), b[i] < 0 ? 0 : a[i / 16 * 16 + b[i] % 16])
#define _mm512_broadcast_i32x4(a) (__m512i) repeat_bytes(a)
#define _mm512_shuffle_epi8(a, b) shuffle_bytes((bytes_512)(a), (bytes_512)(b))

#define REDUCE(type, name, parameters, step) \
    static __attribute__((unused)) type name parameters { \
        type result = 0; \
        for (int i = 0; i < 16; i++) result = step; \
        return result; \
    }
REDUCE(float, _mm512_reduce_add_ps, (__m512 a), result + a[i])
REDUCE(float, _mm512_reduce_max_ps, (__m512 a), !i || a[i] > result ? a[i] : result)
REDUCE(int, _mm512_cmp_ps_mask, (__m512 a, __m512 b, int predicate), result | (a[i] < b[i]) << i)
