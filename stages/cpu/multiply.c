/* The multiply loop of both the linear layers and attention. */
#include "kernels.h"

/* Inlined with constant `rows` and `dtype`, so that the sums live in registers. */
INLINE void tile(vec sums[][2], const float *x, long stride, const int rows, const Panel *panel, const int dtype) {
    vec low[TILE_ROWS], high[TILE_ROWS];
    for (int r = 0; r < rows; r++) low[r] = sums[r][0], high[r] = sums[r][1];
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
    for (int r = 0; r < rows; r++) sums[r][0] = low[r], sums[r][1] = high[r];
}

#define ROWS(n)                                                                    \
    case n:                                                                        \
        if (panel->dtype == FLOAT32) tile(sums, x, stride, n, panel, FLOAT32);     \
        if (panel->dtype == FLOAT16) tile(sums, x, stride, n, panel, FLOAT16);     \
        if (panel->dtype == BFLOAT16) tile(sums, x, stride, n, panel, BFLOAT16);   \
        break;

void multiply(vec sums[][2], const float *x, long stride, int rows, const Panel *panel) {
    switch (rows) {
        ROWS(1) ROWS(2) ROWS(3) ROWS(4) ROWS(5) ROWS(6)
#if TILE_ROWS > 6
        ROWS(7) ROWS(8)
#endif
    }
}
