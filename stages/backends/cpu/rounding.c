/* Quantizes float weights without calibration data. It is the fast form of rounding.py, which describes the method.
 *
 * Each lane of a vector works on one line, so no step has to combine lanes. */
#include <math.h>

#include "kernels.h"

#define GROUP_LINES 8 /* the lines that share a scale and a min */
#define CHUNK_LINES (LANES > GROUP_LINES ? LANES : GROUP_LINES)
#define CHUNK_VECTORS (CHUNK_LINES / LANES)

typedef struct {
    const char *weights;
    long width;
    int dtype, bits, keeps_zero;
    uint8_t *codes;
    uint16_t *scales, *mins;
    uint8_t *sub_scales, *sub_mins;
} RoundingJob;

INLINE vec nearest(vec v) { return to_floats(to_integers(v)); }

/* Returns the nearest code of each weight, which stands for step * code - min. */
INLINE vec nearest_codes(vec weights, vec inverse_step, vec min, float top) {
    return nearest(vec_min(vec_max((weights + min) * inverse_step, splat(0)), splat(top)));
}

INLINE vec inverse(vec v) { return blend(v > 1e-30f, 1 / v, splat(0)); }

/* Returns the sum of each line's squared errors. x is [LINE], and successive entries are CHUNK_VECTORS apart. */
INLINE vec squared_error(const vec *x, vec step, vec zero, float top) {
    vec inverse_step = inverse(step), total = splat(0);
    for (int i = 0; i < LINE; i++) {
        vec weights = x[i * CHUNK_VECTORS];
        vec error = weights - (nearest_codes(weights, inverse_step, zero * step, top) - zero) * step;
        total += error * error;
    }
    return total;
}

/* Finds the step and the min of each lane's line. With `keeps_zero`, the min is given in steps. */
INLINE void fit_lines(const vec *x, float top, int keeps_zero, vec *step, vec *min) {
    vec low = splat(0), high = splat(0), nans = splat(0);
    for (int i = 0; i < LINE; i++) {
        low = vec_min(low, x[i * CHUNK_VECTORS]);
        high = vec_max(high, x[i * CHUNK_VECTORS]);
        nans += x[i * CHUNK_VECTORS] * 0; /* the minimum and the maximum skip a NaN, but this keeps it */
    }
    if (!keeps_zero) {
        *step = (high - low) / top;
        *min = nans - low;
        return;
    }
    vec peak = vec_max(high, -low);
    vec fewer = vec_max(nearest(top * peak * inverse(high - low) - 0.499f), splat(1)); /* rounded down */
    vec steps[2], zeros[2];
    for (int more = 0; more < 2; more++) {
        vec steps_to_peak = vec_min(fewer + (float)more, splat(top));
        steps[more] = peak / steps_to_peak;
        zeros[more] = blend(high > -low, top - steps_to_peak, steps_to_peak);
    }
    ivec more_is_better = squared_error(x, steps[1], zeros[1], top) < squared_error(x, steps[0], zeros[0], top);
    *step = blend(more_is_better, steps[1], steps[0]);
    *min = blend(more_is_better, zeros[1], zeros[0]) + nans;
}

/* Rounds a group's values, [GROUP_LINES], to multiples of a bfloat16 unit: the nearest, or else the next larger.
 * Returns the unit's bits. */
INLINE uint16_t share_unit(float *values, uint8_t *multiples, long lines, float max_multiple, int to_nearest) {
    float peak = 0;
    for (long i = 0; i < lines; i++) peak = values[i] > peak || isnan(values[i]) ? values[i] : peak;
    union { float value; uint32_t bits; } unit = {peak / max_multiple};
    unit.bits = isnan(peak) ? 0x7fc00000 : (unit.bits + 0xffff) & 0xffff0000;
    for (long i = 0; i < lines; i++) {
        float exact = unit.value > 0 && isfinite(unit.value) ? values[i] / unit.value : 0;
        multiples[i] = to_nearest && exact > 1 ? (int)(exact + 0.5f) : (int)exact + ((int)exact < exact);
        values[i] = multiples[i] * unit.value;
    }
    return unit.bits >> 16;
}

static void round_row(const void *context, long row, int thread) {
    (void)thread;
    const RoundingJob job = *(const RoundingJob *)context;
    long itemsize = bytes_of(job.dtype);
    long row_lines = divide_up(job.width, LINE);
    long row_groups = divide_up(row_lines, GROUP_LINES);
    float top = (1 << job.bits) - 1;
    for (long first = 0; first < row_lines; first += CHUNK_LINES) {
        long lines = min_long(CHUNK_LINES, row_lines - first);
        _Alignas(64) char stored[CHUNK_LINES * LINE * 4];
        _Alignas(64) float weights[CHUNK_LINES * LINE], across[LINE][CHUNK_LINES]; /* by line, and across lines */
        _Alignas(64) float steps[CHUNK_LINES], mins[CHUNK_LINES];
        const char *source = job.weights + (row * job.width + first * LINE) * itemsize;
        if (job.width - first * LINE < CHUNK_LINES * LINE) {
            memset(stored, 0, sizeof stored);
            source = memcpy(stored, source, (job.width - first * LINE) * itemsize);
        }
        for (int i = 0; i < CHUNK_LINES * LINE; i += LANES)
            *(vec *)(weights + i) = widen(source + i * itemsize, job.dtype);
        for (int i = 0; i < LINE; i++)
            for (int line = 0; line < CHUNK_LINES; line++) across[i][line] = weights[line * LINE + i];
        for (int v = 0; v < CHUNK_VECTORS; v++)
            fit_lines((vec *)across + v, top, job.keeps_zero, (vec *)steps + v, (vec *)mins + v);

        for (long line = 0; line < lines; line += GROUP_LINES) {
            long count = min_long(GROUP_LINES, lines - line);
            long group = row * row_groups + (first + line) / GROUP_LINES;
            long sub = row * row_lines + first + line;
            job.scales[group] = share_unit(steps + line, job.sub_scales + sub, count, 127, job.keeps_zero);
            for (long i = line; job.keeps_zero && i < line + count; i++) mins[i] *= steps[i];
            job.mins[group] = share_unit(mins + line, job.sub_mins + sub, count, 255, job.keeps_zero);
        }
        for (long line = 0; line < lines; line++) {
            vec inverse_step = inverse(splat(steps[line]));
            int32_t codes[LINE];
            for (int i = 0; i < LINE; i += LANES) {
                vec rounded = nearest_codes(*(vec *)(weights + line * LINE + i), inverse_step, splat(mins[line]), top);
                *(ivec *)(codes + i) = to_integers(rounded);
            }
            uint8_t *target = job.codes + (row * row_lines + first + line) * LINE;
            for (int i = 0; i < LINE; i++) target[i] = codes[i];
        }
    }
}

/* Quantizes `weights`, [rows][width] of `dtype`. `codes` is [rows][width padded to whole lines], a byte each.
 * `scales` and `mins` are [rows][groups] in bfloat16, and `sub_scales` and `sub_mins` are [rows][lines]. */
void round_weights(const char *weights, long rows, long width, int dtype, int bits, int keeps_zero, uint8_t *codes,
                   uint16_t *scales, uint16_t *mins, uint8_t *sub_scales, uint8_t *sub_mins) {
    RoundingJob job = {weights, width, dtype, bits, keeps_zero, codes, scales, mins, sub_scales, sub_mins};
    parallel(round_row, &job, rows);
}
