/* Quantizes a row of inputs to int8, for its product with a matrix's codes.
 *
 * A few inputs are far larger than the rest, so each 16 inputs, or fewer, get a step of their own. That step is the
 * row's scale times a factor of at most MAX_FACTOR. A row's result depends on no other row. */
#include <math.h>

#include "codes.h"

#define MAX_INPUT 127
#define MAX_FACTOR 32767

#if SHORT_SUMS
/* add_quads() keeps two sums in each lane: one over the first two inputs of each quad, and one over the last two.
 * apply_factor() gives each its own factor at no cost, so each has its own step.
 * This macro combines the lanes that belong to the same sum, and leaves the result in all of them. */
#define FOLD_SUMS(with, v) (v = with(v, _mm256_permute2f128_ps(v, v, 1)), v = with(v, _mm256_permute_ps(v, 0xb1)))

/* Returns one word with the int16 values of both sums. */
INLINE int32_t for_both_sums(vec v) {
    ivec integers = (ivec)_mm256_cvtps_epi32(v);
    return ((ivec)_mm256_shuffle_epi8((__m256i)integers, _mm256_set1_epi32(0x09080100)))[0];
}

/* Returns the shortest step for each of the two sums over x, [vectors]. */
INLINE vec shortest_steps(const vec *x, const int vectors, int has_byte_codes) {
    if (!has_byte_codes) {
        vec peaks = magnitude(x[0]);
        for (int i = 1; i < vectors; i++) peaks = vec_max(peaks, magnitude(x[i]));
        FOLD_SUMS(_mm256_max_ps, peaks);
        return peaks * (1.0f / MAX_INPUT);
    }
    /* With codes up to 255, two products saturate unless their inputs add up to at most 128 in size. With centered
     * codes up to 128, a sum overflows unless its eight inputs add up to at most 255. Rounding adds up to a half to
     * each. */
    vec first = magnitude(x[0]), second = magnitude(x[1]);
    first += _mm256_permute_ps(first, 0xb1);
    second += _mm256_permute_ps(second, 0xb1);
    vec pairs = vec_max(first, second), totals = first + second;
    pairs = vec_max(pairs, _mm256_permute2f128_ps(pairs, pairs, 1));
    totals += _mm256_permute2f128_ps(totals, totals, 1);
    return vec_max(pairs * (1.0f / 127), totals * (1.0f / 251));
}

/* Quantizes x, [LINE], in units of the row's scale, and returns the sum of the quantized inputs. */
INLINE float quantize_line(const vec *x, float inverse_scale, int middle, const int summed, ByteLine *line) {
    const int vectors = summed / LANES;
    __m256i integers[LINE / LANES];
    vec totals = splat(0);
#pragma GCC unroll 2
    for (int span = 0; span < LINE / summed; span++) {
        vec factors = _mm256_ceil_ps(shortest_steps(x + span * vectors, vectors, middle == 128) * inverse_scale);
        factors = _mm256_min_ps(_mm256_max_ps(factors, splat(1)), splat(MAX_FACTOR));
        vec inverse_steps = inverse_scale / factors;
        uvec integer_sums = {0}; /* unsigned, because the sums of a row that is not finite overflow */
        for (int i = span * vectors; i < (span + 1) * vectors; i++) {
            integers[i] = _mm256_cvtps_epi32(x[i] * inverse_steps);
            integer_sums += (uvec)integers[i];
        }
        vec sums = to_floats((ivec)integer_sums);
        FOLD_SUMS(_mm256_add_ps, sums);
        line->starts[span] = for_both_sums(sums * (float)-middle);
        line->factors[span] = for_both_sums(factors);
        totals += sums * factors;
    }
    __m256i bytes = _mm256_packs_epi16(_mm256_packs_epi32(integers[0], integers[1]),
                                       _mm256_packs_epi32(integers[2], integers[3]));
    *(ivec *)line->quads = (ivec)_mm256_permutevar8x32_epi32(bytes, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
    return totals[0] + totals[2];
}
#else
typedef int8_t bvec __attribute__((vector_size(LANES), aligned(1), may_alias));

INLINE float quantize_line(const vec *x, float inverse_scale, int middle, int summed, ByteLine *line) {
    (void)summed;
    float total = 0;
    for (int span = 0; span < SPANS; span++, x += SPAN / LANES) {
        vec peaks = splat(0), sums = splat(0);
        for (int i = 0; i < SPAN / LANES; i++) peaks = vec_max(peaks, magnitude(x[i]));
        float factor = reduce_max(peaks) * (inverse_scale / MAX_INPUT);
        factor = factor > 1 ? factor : 1;
        for (int i = 0; i < SPAN / LANES; i++) {
            ivec integers = to_integers(x[i] * (inverse_scale / factor));
            ((bvec *)line->quads)[span * SPAN / LANES + i] = __builtin_convertvector(integers, bvec);
            sums += to_floats(integers);
        }
        float sum = reduce_sum(sums);
        line->starts[span] = to_integers(splat(sum * -middle))[0];
        memcpy(line->factors + span, &factor, sizeof factor);
        total += sum * factor;
    }
    return total;
}
#endif

/* Returns the row's scale, or NaN if the row is not finite. */
INLINE float row_scale(const float *x, long width, int has_byte_codes) {
    uvec peaks = {0};
    for (long i = 0; i < width; i += LANES) {
        /* Compared as integers, the magnitudes keep their order, and NaN is above infinity. */
        uvec bits = (uvec)magnitude(load_partial(x + i, width - i));
        peaks = (uvec)blend((ivec)bits > (ivec)peaks, (vec)bits, (vec)peaks);
    }
    if (!all_below((vec)peaks, INFINITY)) return NAN;
    /* The longest step is that of a sum whose inputs are all as large as the largest. */
    float longest_step = reduce_max((vec)peaks) / (SHORT_SUMS && has_byte_codes ? 31 : MAX_INPUT);
    return longest_step / MAX_FACTOR + 1e-30f;
}

float quantize_for_codes(const Quantization *q, const float *x, long width, ByteLine *lines, long stride) {
    float scale = row_scale(x, width, fills_byte(q));
    float inverse_scale = 1 / scale;
    int middle = unpacked_middle(q);
    int summed = summed_inputs(q);
    float tail[LINE] = {0}; /* the last, incomplete line, padded with zeros */
    long tail_start = width / LINE * LINE;
    memcpy(tail, x + tail_start, (width - tail_start) * sizeof(float));
    for (long start = 0; start < width; start += LINE, lines += stride) {
        const vec *values = (const vec *)(start < tail_start ? x + start : tail);
        lines->sum = summed == LINE ? quantize_line(values, inverse_scale, middle, LINE, lines)
                                    : quantize_line(values, inverse_scale, middle, SPAN, lines);
    }
    return scale;
}
