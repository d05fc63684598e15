/* The operations on single rows: norms, and quantization to int16. */
#include <math.h>

#include "kernels.h"

#define NORM_ROWS 16 /* the rows in one work item of norm() */

/* Returns the mean of x - center, or of its square if `squared`. x is [width]. */
INLINE float mean(const float *x, long width, float center, int squared) {
    vec sums[2] = {0};
    long i = 0;
    for (; i + PANEL <= width; i += PANEL)
        for (int half = 0; half < 2; half++) {
            vec v = ((const vec *)(x + i))[half] - center;
            if (squared) v *= v;
            sums[half] += v;
        }
    float sum = reduce_sum(sums[0] + sums[1]);
    for (; i < width; i++) sum += squared ? (x[i] - center) * (x[i] - center) : x[i] - center;
    return sum / width;
}

/* This is never inlined, so that all callers round alike. */
__attribute__((noinline)) void norm_row(const Norm *norm, const float *restrict x, float *restrict y) {
    const Norm n = *norm;
    float center = n.bias ? mean(x, n.width, 0, 0) : 0;
    float scale = 1 / sqrtf(mean(x, n.width, center, 1) + n.epsilon);
    if (n.bias)
        for (long i = 0; i < n.width; i++) y[i] = (x[i] - center) * scale * n.weight[i] + n.bias[i];
    else
        for (long i = 0; i < n.width; i++) y[i] = x[i] * scale * n.weight[i];
}

typedef struct {
    const Norm *norm;
    const float *x, *residual;
    float *y;
    long rows;
} NormJob;

static void norm_item(const void *context, long item, int thread) {
    (void)thread;
    const NormJob *job = context;
    long width = job->norm->width;
    float normed[width];
    for (long row = item * NORM_ROWS; row < min_long((item + 1) * NORM_ROWS, job->rows); row++) {
        float *y = job->y + row * width;
        norm_row(job->norm, job->x + row * width, job->residual ? normed : y);
        for (long i = 0; job->residual && i < width; i++) y[i] = normed[i] + job->residual[row * width + i];
    }
}

void norm(const Norm *norm, const float *x, float *y, long rows) { add_normed(norm, x, NULL, y, rows); }

void add_normed(const Norm *norm, const float *x, const float *residual, float *y, long rows) {
    parallel(norm_item, &(NormJob){norm, x, residual, y, rows}, divide_up(rows, NORM_ROWS));
}

/* The scale is large enough that each value fits int16, and that the quantized row's Euclidean length, including its
 * rounding errors, stays below sqrt(2^31), about 46341. By the Cauchy-Schwarz inequality, the dot product of two such
 * rows then fits int32 and is exact. If the row is not finite, neither is its scale. */
float quantize_row(const float *x, long width, int16_t *lines, long stride) {
    vec squares[2] = {0}, peaks[2] = {0};
    float tail[LINE] = {0}; /* the last, incomplete line, padded with zeros */
    long tail_start = width / LINE * LINE;
    memcpy(tail, x + tail_start, (width - tail_start) * sizeof(float));
    for (long start = 0; start < width; start += LINE)
#pragma GCC unroll 8
        for (int i = 0; i < LINE / LANES; i++) {
            vec v = ((const vec *)(start < tail_start ? x + start : tail))[i];
            squares[i % 2] += v * v;
            peaks[i % 2] = vec_max(peaks[i % 2], magnitude(v));
        }
    float scale = sqrtf(reduce_sum(squares[0] + squares[1])) / (46300 - sqrtf(width) / 2);
    /* The squares of values below 1e-20 would underflow. */
    float min_scale = reduce_max(vec_max(peaks[0], peaks[1])) / 32767 + 1e-20f;
    scale = scale < min_scale ? min_scale : scale;
    for (long start = 0; start < width; start += LINE, lines += stride)
#pragma GCC unroll 8
        for (int i = 0; i < LINE / LANES; i++) {
            /* Adding 1.5 * 2^23 leaves the nearest integer in the lowest bits. */
            vec shifted = ((const vec *)(start < tail_start ? x + start : tail))[i] * (1 / scale) + 12582912.0f;
            ((hvec *)lines)[i] = __builtin_convertvector((uvec)shifted, hvec);
        }
    return scale;
}

/* Returns whether this build multiplies int16 faster than floats, so that 16-bit weights should be stored as INT16. */
int has_fast_int16(void) { return LANES >= 8; }
