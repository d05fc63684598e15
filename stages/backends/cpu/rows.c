/* What is done to one row at a time: its norm, and its turn into 16-bit whole numbers. */
#include <math.h>

#include "kernels.h"

#define NORM_ROWS 16

/* The mean of x - center, or of its square. */
INLINE float mean(const float *x, long width, float center, int squared) {
    vec sums[2] = {0};
    long i = 0;
    for (; i + PANEL <= width; i += PANEL)
        for (int half = 0; half < 2; half++) {
            vec v = ((const vec *)(x + i))[half] - center;
            if (squared) v *= v;
            sums[half] += v;
        }
    float sum = total(sums[0] + sums[1]);
    for (; i < width; i++) sum += squared ? (x[i] - center) * (x[i] - center) : x[i] - center;
    return sum / width;
}

/* Never inlined: every caller must get the same roundings. */
__attribute__((noinline)) void norm_row(const Norm *norm, const float *restrict x, float *restrict y) {
    const Norm n = *norm;
    float center = n.bias ? mean(x, n.width, 0, 0) : 0, scale = 1 / sqrtf(mean(x, n.width, center, 1) + n.epsilon);
    if (n.bias)
        for (long i = 0; i < n.width; i++) y[i] = (x[i] - center) * scale * n.weight[i] + n.bias[i];
    else
        for (long i = 0; i < n.width; i++) y[i] = x[i] * scale * n.weight[i];
}

typedef struct {
    const Norm *norm;
    const float *x;
    float *y;
    long rows;
} Job;

static void norm_item(const void *context, long item, int thread) {
    (void)thread;
    const Job *job = context;
    for (long row = item * NORM_ROWS; row < smaller((item + 1) * NORM_ROWS, job->rows); row++)
        norm_row(job->norm, job->x + row * job->norm->width, job->y + row * job->norm->width);
}

void norm(const Norm *norm, const float *x, float *y, long rows) {
    parallel(norm_item, &(Job){norm, x, y, rows}, divide_up(rows, NORM_ROWS));
}

/* The unit is so large that each number fits 16 bits, and that the row's Euclidean length, with its roundings, stays
 * under the root of 2^31. A product of two such rows then fits 32 bits, by the Cauchy-Schwarz inequality, and is exact.
 * A row that is not finite gets a unit that is not either. */
float to_fixed(const float *x, long width, int16_t *lines, long stride) {
    vec squares[2] = {0}, peaks[2] = {0};
    float tail[LINE] = {0};
    long whole = width / LINE * LINE;
    memcpy(tail, x + whole, (width - whole) * sizeof(float));
    for (long at = 0; at < width; at += LINE)
#pragma GCC unroll 8
        for (int i = 0; i < LINE / LANES; i++) {
            vec v = ((const vec *)(at < whole ? x + at : tail))[i];
            squares[i % 2] += v * v;
            peaks[i % 2] = larger(peaks[i % 2], (vec)((uvec)v & 0x7fffffff));
        }
    float unit = sqrtf(total(squares[0] + squares[1])) / (46300 - sqrtf(width) / 2);
    float least = largest(larger(peaks[0], peaks[1])) / 32767 + 1e-20f; /* squares of less would underflow */
    unit = unit < least ? least : unit;
    for (long at = 0; at < width; at += LINE, lines += stride)
#pragma GCC unroll 8
        for (int i = 0; i < LINE / LANES; i++) {
            /* Adding 1.5 * 2^23 leaves the nearest whole number in the lowest bits. */
            vec shifted = ((const vec *)(at < whole ? x + at : tail))[i] * (1 / unit) + 12582912.0f;
            ((hvec *)lines)[i] = __builtin_convertvector((uvec)shifted, hvec);
        }
    return unit;
}

/* For weights. Each row of `fixed` is padded to whole lines. */
void fix_rows(const float *x, long rows, long width, int16_t *fixed, float *units) {
    for (long row = 0; row < rows; row++)
        units[row] = to_fixed(x + row * width, width, fixed + row * divide_up(width, LINE) * LINE, LINE);
}

/* Whether 16-bit weights should be FIXED16. */
int has_fast_pairs(void) { return LANES >= 8; }
