/* The two multiply loops: in float32, for attention and for weights that are floats; and in whole numbers. */
#include "kernels.h"

/* Both are inlined with constant `rows` and `dtype`, so that the sums live in registers. */
INLINE void tile(float *sums, long sums_stride, int fresh, const float *x, long stride, const int rows,
                 const Panel *panel, const int dtype) {
    vec low[TILE_ROWS], high[TILE_ROWS];
#pragma GCC unroll 8
    for (int r = 0; r < rows; r++) {
        low[r] = fresh ? splat(0) : *(vec *)(sums + r * sums_stride);
        high[r] = fresh ? splat(0) : *(vec *)(sums + r * sums_stride + LANES);
    }
    const char *values = panel->values, *ahead = panel->ahead;
    const long row_bytes = panel->row_bytes, ahead_step = panel->ahead_step;
    for (const float *end = x + panel->depth; x < end; x++, values += row_bytes, ahead += ahead_step) {
        __builtin_prefetch(ahead, 0, 2);
        if (PANEL * bytes_of(dtype) > 64) __builtin_prefetch(ahead + 64, 0, 2);
        vec left = widen(values, dtype), right = widen(values + LANES * bytes_of(dtype), dtype);
#pragma GCC unroll 8
        for (int r = 0; r < rows; r++) {
            vec factor = splat(x[r * stride]);
            low[r] += factor * left;
            high[r] += factor * right;
        }
    }
#pragma GCC unroll 8
    for (int r = 0; r < rows; r++) {
        *(vec *)(sums + r * sums_stride) = low[r];
        *(vec *)(sums + r * sums_stride + LANES) = high[r];
    }
}

#define TILE(n, type) \
    if (n <= TILE_ROWS && panel->dtype == type) tile(sums, sums_stride, fresh, x, stride, n, panel, type);
#define ROWS(n) \
    case n: TILE(n, FLOAT32) TILE(n, FLOAT16) TILE(n, BFLOAT16) break;

void multiply(float *sums, long sums_stride, int fresh, const float *x, long stride, int rows, const Panel *panel) {
    switch (rows) { ROWS(1) ROWS(2) ROWS(3) ROWS(4) ROWS(5) ROWS(6) ROWS(7) ROWS(8) }
}

INLINE void pair_tile(ivec sums[][2], int fresh, const int16_t *x, const int rows, const Panel *panel, long gap) {
    typedef int32_t __attribute__((may_alias)) pair;
    ivec low[PAIR_ROWS], high[PAIR_ROWS];
#pragma GCC unroll 12
    for (int r = 0; r < rows; r++) low[r] = fresh ? (ivec){0} : sums[r][0], high[r] = fresh ? (ivec){0} : sums[r][1];
    const char *values = panel->values, *end = values + panel->depth * PANEL * 4, *ahead = panel->ahead;
    const long ahead_step = panel->ahead_step;
    for (; values < end; x += PAIR_ROWS * LINE) {
#pragma GCC unroll 1
        for (int i = 0; i < LINE / 2; i += STREAMS, values += PANEL * 4, ahead += ahead_step) {
#pragma GCC unroll 4
            for (int stream = 0; stream < STREAMS; stream++) {
                __builtin_prefetch(ahead + stream * gap, 0, 2);
                if (PANEL * 4 > 64) __builtin_prefetch(ahead + stream * gap + 64, 0, 2);
                const ivec *row = (const ivec *)(values + stream * gap), left = row[0], right = row[1];
#pragma GCC unroll 12
                for (int r = 0; r < rows; r++) {
                    ivec factors = ((const pair *)(x + r * LINE))[i + stream] + (ivec){0};
                    low[r] = add_pairs(low[r], left, factors);
                    high[r] = add_pairs(high[r], right, factors);
                }
            }
        }
    }
#pragma GCC unroll 12
    for (int r = 0; r < rows; r++) sums[r][0] = low[r], sums[r][1] = high[r];
}

#define PAIRS(n) \
    case n: if (n <= PAIR_ROWS) pair_tile(sums, fresh, x, n, panel, gap); break;

void multiply_pairs(ivec sums[][2], int fresh, const int16_t *x, int rows, const Panel *panel, long gap) {
    switch (rows) {
        PAIRS(1) PAIRS(2) PAIRS(3) PAIRS(4) PAIRS(5) PAIRS(6) PAIRS(7) PAIRS(8) PAIRS(9) PAIRS(10) PAIRS(11) PAIRS(12)
    }
}
