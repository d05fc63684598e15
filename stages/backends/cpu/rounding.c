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
    int dtype, bits, refits;
    uint8_t *codes;
    uint16_t *scales, *mins;
    uint8_t *sub_scales, *sub_mins;
} RoundingJob;

/* Returns the nearest code of each weight, which stands for step * code - min. */
INLINE vec nearest_codes(vec weights, vec inverse_step, vec min, float top) {
    return vec_min(vec_max((weights + min) * inverse_step, splat(0)), splat(top)) + 12582912.0f - 12582912.0f;
}

INLINE vec inverse(vec v) { return blend(v > 1e-30f, 1 / v, splat(0)); }

/* Finds the step and the min of each lane's line. x is [LINE], and successive entries are CHUNK_VECTORS apart. */
INLINE void fit_lines(const vec *x, float top, int refits, vec *fitted_step, vec *fitted_min) {
    vec low = splat(0), high = splat(0), sum = splat(0);
    for (int i = 0; i < LINE; i++) {
        low = vec_min(low, x[i * CHUNK_VECTORS]);
        high = vec_max(high, x[i * CHUNK_VECTORS]);
        sum += x[i * CHUNK_VECTORS];
    }
    vec step = (high - low) / top, min = -low;
    for (int refit = 0; refit < refits; refit++) {
        vec inverse_step = inverse(step), codes = splat(0), squares = splat(0), products = splat(0);
        for (int i = 0; i < LINE; i++) {
            vec code = nearest_codes(x[i * CHUNK_VECTORS], inverse_step, min, top);
            codes += code;
            squares += code * code;
            products += code * x[i * CHUNK_VECTORS];
        }
        vec spread = LINE * squares - codes * codes;
        vec new_step = (LINE * products - codes * sum) * inverse(spread);
        vec new_min = (new_step * codes - sum) / LINE;
        ivec usable = (new_step > 0) & (new_min >= 0);
        step = blend(usable, new_step, step);
        min = blend(usable, new_min, min);
    }
    *fitted_step = step;
    *fitted_min = min + sum * 0; /* the minimum skips a NaN, but this keeps it */
}

/* Rounds a group's values, [GROUP_LINES], up to multiples of a bfloat16 unit. Returns the unit's bits. */
INLINE uint16_t share_unit(float *values, uint8_t *multiples, long lines, float max_multiple) {
    float peak = 0;
    for (long i = 0; i < lines; i++) peak = values[i] > peak || isnan(values[i]) ? values[i] : peak;
    union { float value; uint32_t bits; } unit = {peak / max_multiple};
    unit.bits = isnan(peak) ? 0x7fc00000 : (unit.bits + 0xffff) & 0xffff0000;
    for (long i = 0; i < lines; i++) {
        float exact = unit.value > 0 && isfinite(unit.value) ? values[i] / unit.value : 0;
        multiples[i] = (int)exact + ((int)exact < exact);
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
            fit_lines((vec *)across + v, top, job.refits, (vec *)steps + v, (vec *)mins + v);

        for (long line = 0; line < lines; line += GROUP_LINES) {
            long count = min_long(GROUP_LINES, lines - line);
            long group = row * row_groups + (first + line) / GROUP_LINES;
            long sub = row * row_lines + first + line;
            job.scales[group] = share_unit(steps + line, job.sub_scales + sub, count, 127);
            job.mins[group] = share_unit(mins + line, job.sub_mins + sub, count, 255);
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
void round_weights(const char *weights, long rows, long width, int dtype, int bits, int refits, uint8_t *codes,
                   uint16_t *scales, uint16_t *mins, uint8_t *sub_scales, uint8_t *sub_mins) {
    RoundingJob job = {weights, width, dtype, bits, refits, codes, scales, mins, sub_scales, sub_mins};
    parallel(round_row, &job, rows);
}
