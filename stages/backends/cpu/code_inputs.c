/* Quantizes a row of inputs for its product with a matrix's codes.
 *
 * A few inputs are far larger than the rest, so each SPAN inputs get a step of their own. That step is the row's scale
 * times a factor of at most MAX_FACTOR. A row's result depends on no other row. */
#include <math.h>

#include "codes.h"

#define MAX_INPUT 127
#define MAX_FACTOR 32767

#if SHORT_SUMS
/* add_quads() keeps two sums in each lane, and apply_factor() gives each its own factor at no cost. So here a line's
 * spans are interleaved: one has the first two inputs of every quad, and the other the last two.
 * This macro combines the lanes of each span, and leaves the result in all of them. */
#define FOLD_SPANS(with, v) (v = with(v, _mm256_permute2f128_ps(v, v, 1)), v = with(v, _mm256_permute_ps(v, 0xb1)))

/* Returns one word with the int16 values of both spans. */
INLINE int32_t both_spans(vec v) {
    ivec integers = (ivec)_mm256_cvtps_epi32(v);
    return ((ivec)_mm256_shuffle_epi8((__m256i)integers, _mm256_set1_epi32(0x09080100)))[0];
}

/* Quantizes x, [LINE], in units of the row's scale, and returns the sum of the quantized inputs. */
INLINE float quantize_line(const vec *x, float inverse_scale, int middle, int summed, ByteLine *line) {
    vec peaks = vec_max(vec_max(magnitude(x[0]), magnitude(x[1])), vec_max(magnitude(x[2]), magnitude(x[3])));
    FOLD_SPANS(_mm256_max_ps, peaks);
    vec factors = _mm256_ceil_ps(peaks * (inverse_scale / MAX_INPUT));
    factors = _mm256_min_ps(_mm256_max_ps(factors, splat(1)), splat(MAX_FACTOR));
    vec inverse_steps = inverse_scale / factors;
    __m256i integers[4];
    for (int i = 0; i < 4; i++) integers[i] = _mm256_cvtps_epi32(x[i] * inverse_steps);
    __m256i bytes = _mm256_packs_epi16(_mm256_packs_epi32(integers[0], integers[1]),
                                       _mm256_packs_epi32(integers[2], integers[3]));
    *(ivec *)line->quads = (ivec)_mm256_permutevar8x32_epi32(bytes, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));

    vec first = to_floats((ivec)integers[0] + (ivec)integers[1]);
    vec second = to_floats((ivec)integers[2] + (ivec)integers[3]);
    FOLD_SPANS(_mm256_add_ps, first);
    FOLD_SPANS(_mm256_add_ps, second);
    vec whole = first + second;
    if (summed == LINE) first = whole;
    line->starts[0] = both_spans(first * (float)-middle);
    line->starts[1] = both_spans(second * (float)-middle);
    line->factors[0] = line->factors[1] = both_spans(factors);
    vec totals = whole * factors;
    return totals[0] + totals[2];
}
#else
typedef int8_t bvec __attribute__((vector_size(LANES), aligned(1), may_alias));

INLINE float quantize_line(const vec *x, float inverse_scale, int middle, int summed, ByteLine *line) {
    (void)summed;
    float total = 0;
    for (int span = 0; span < LINE / SPAN; span++, x += SPAN / LANES) {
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

/* Returns the scale at which the row's largest input has the largest factor, or NaN if the row is not finite. */
INLINE float row_scale(const float *x, long width) {
    uvec peaks = {0};
    for (long i = 0; i < width; i += LANES) {
        /* Compared as integers, the magnitudes keep their order, and NaN is above infinity. */
        uvec bits = (uvec)magnitude(load_partial(x + i, width - i));
        peaks = (uvec)blend((ivec)bits > (ivec)peaks, (vec)bits, (vec)peaks);
    }
    if (!all_below((vec)peaks, INFINITY)) return NAN;
    return reduce_max((vec)peaks) / (MAX_INPUT * MAX_FACTOR) + 1e-30f;
}

float quantize_for_codes(const Quantization *q, const float *x, long width, int16_t *lines, float *line_sums) {
    const long stride = PAIR_ROWS * LINE;
    if (is_wide(q)) {
        float scale = quantize_row(x, width, lines, stride);
        for (long line = 0; has_offsets(q) && line < divide_up(width, LINE); line++) {
            int32_t sum = 0;
            for (int i = 0; i < LINE; i++) sum += lines[line * stride + i];
            line_sums[line * PAIR_ROWS] = sum;
        }
        return scale;
    }
    float scale = row_scale(x, width);
    float inverse_scale = 1 / scale;
    int middle = unpacked_middle(q);
    int summed = summed_inputs(q);
    float tail[LINE] = {0}; /* the last, incomplete line, padded with zeros */
    long tail_start = width / LINE * LINE;
    memcpy(tail, x + tail_start, (width - tail_start) * sizeof(float));
    for (long start = 0; start < width; start += LINE, lines += stride) {
        const vec *values = (const vec *)(start < tail_start ? x + start : tail);
        line_sums[start / LINE * PAIR_ROWS] = quantize_line(values, inverse_scale, middle, summed, (ByteLine *)lines);
    }
    return scale;
}
