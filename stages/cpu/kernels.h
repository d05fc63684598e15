/* What the kernels share: vectors, 16-bit numbers, the thread pool and the one multiply loop.
 * The same sources are compiled once for each instruction set. All arithmetic is float32. */
#pragma once
#include <stdint.h>
#include <string.h>

#if defined(__AVX512F__)
#include <immintrin.h>
#define LANES 16
#define TILE_ROWS 8 /* more would evict each other from L1 where rows lie 4 KiB apart */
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

#define PANEL (2 * LANES) /* the columns of a tile: TILE_ROWS x PANEL sums stay in registers */
#define PAGE_TOKENS 32
#define INLINE static inline __attribute__((always_inline))
#define INTERNAL __attribute__((visibility("hidden")))

enum { FLOAT32, FLOAT16, BFLOAT16 };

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
INLINE vec larger(vec a, vec b) { return choose(a < b, b, a); }

INLINE float total(vec v) {
    float sum = 0;
    for (int i = 0; i < LANES; i++) sum += v[i];
    return sum;
}

/* e^x to about one part in 10^7, for x held within -87 and 87. */
INLINE vec exponential(vec x) {
    x = -larger(-larger(x, splat(-87)), splat(-87));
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

/* Stores `value` as element `index`, rounded to nearest even. float16 saturates at 65504. */
INLINE void narrow(char *to, long index, float value, int dtype) {
    uint32_t bits;
    memcpy(&bits, &value, 4);
    uint32_t magnitude = smaller(bits & 0x7fffffff, 0x477fe000), sign = bits >> 16 & 0x8000;
    if (dtype == FLOAT32)
        ((float *)to)[index] = value;
    else if (dtype == BFLOAT16)
        ((uint16_t *)to)[index] = (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
    else if (magnitude >= 113 << 23)
        ((uint16_t *)to)[index] = sign | (magnitude - (112 << 23) + 0xfff + (magnitude >> 13 & 1)) >> 13;
    else /* subnormal: a count of 2^-24, which adding 2^23 rounds */
        ((uint16_t *)to)[index] = sign | (int)(__builtin_fabsf(value) * 0x1p24f + 0x1p23f - 0x1p23f);
}

/* A `depth` x PANEL block of stored numbers, and memory to fetch while it is being used. */
typedef struct {
    const char *values;
    long row_bytes, depth;
    int dtype;
    const char *ahead;
    long ahead_step; /* how far `ahead` moves with each row */
} Panel;

/* sums[r] += x[r] * panel, for at most TILE_ROWS rows that lie `stride` floats apart.
 * A row's result never depends on the other rows, so no batch can change a request's tokens. */
INTERNAL void multiply(vec sums[][2], const float *x, long stride, int rows, const Panel *panel);

/* Calls work(context, item, thread) for every item below `count`, on all threads. Not reentrant. */
INTERNAL void parallel(void (*work)(const void *, long, int), const void *context, long count);
INTERNAL int thread_count(void);
