/* The two inner loops of every matrix product: one in float32, for attention and float weights, and one in int16.
 * kernels.h describes their arguments. */
#include "kernels.h"

/* This is inlined with constant `rows` and `dtype`, so that the sums stay in registers.
 * `low` and `high` are the sums of the panel's first and last LANES columns. */
INLINE void float_tile(float *sums, long sums_stride, int overwrite, const float *x, long x_stride, const int rows,
                       const Panel *panel, const int dtype) {
    vec low[TILE_ROWS], high[TILE_ROWS];
#pragma GCC unroll 8
    for (int r = 0; r < rows; r++) {
        low[r] = overwrite ? splat(0) : *(vec *)(sums + r * sums_stride);
        high[r] = overwrite ? splat(0) : *(vec *)(sums + r * sums_stride + LANES);
    }
    const char *values = panel->values, *prefetch = panel->prefetch;
    const long row_bytes = panel->row_bytes, prefetch_step = panel->prefetch_step;
    for (const float *end = x + panel->depth; x < end; x++, values += row_bytes, prefetch += prefetch_step) {
        prefetch_at(prefetch);
        if (PANEL * bytes_of(dtype) > 64) prefetch_at(prefetch + 64);
        vec left = widen(values, dtype), right = widen(values + LANES * bytes_of(dtype), dtype);
#pragma GCC unroll 8
        for (int r = 0; r < rows; r++) {
            vec factor = splat(x[r * x_stride]);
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

/* These macros expand to one specialized float_tile for each number of rows and each dtype. */
#define FLOAT_TILE(n, type) \
    if (n <= TILE_ROWS && panel->dtype == type) float_tile(sums, sums_stride, overwrite, x, x_stride, n, panel, type);
#define FLOAT_CASE(n) \
    case n: FLOAT_TILE(n, FLOAT32) FLOAT_TILE(n, FLOAT16) FLOAT_TILE(n, BFLOAT16) FLOAT_TILE(n, FLOAT8) break;

void multiply(float *sums, long sums_stride, int overwrite, const float *x, long x_stride, int rows,
              const Panel *panel) {
    switch (rows) {
        FLOAT_CASE(1) FLOAT_CASE(2) FLOAT_CASE(3) FLOAT_CASE(4) FLOAT_CASE(5) FLOAT_CASE(6) FLOAT_CASE(7) FLOAT_CASE(8)
    }
}

/* This is inlined with constant `rows`, like float_tile. Each pass of the outer loop consumes one line of each row. */
INLINE void int16_tile(ivec sums[][2], int overwrite, const int16_t *x, const int rows, const Panel *panel,
                       long stream_bytes) {
    ivec low[PAIR_ROWS], high[PAIR_ROWS];
#pragma GCC unroll 12
    for (int r = 0; r < rows; r++) {
        low[r] = overwrite ? (ivec){0} : sums[r][0];
        high[r] = overwrite ? (ivec){0} : sums[r][1];
    }
    const char *values = panel->values, *end = values + panel->depth * PANEL * 4, *prefetch = panel->prefetch;
    const long prefetch_step = panel->prefetch_step;
    for (; values < end; x += PAIR_ROWS * LINE) {
#pragma GCC unroll 1
        for (int i = 0; i < LINE / 2; i += STREAMS, values += PANEL * 4, prefetch += prefetch_step) {
#pragma GCC unroll 4
            for (int stream = 0; stream < STREAMS; stream++) {
                prefetch_at(prefetch + stream * stream_bytes);
                if (PANEL * 4 > 64) prefetch_at(prefetch + stream * stream_bytes + 64);
                const ivec *row = (const ivec *)(values + stream * stream_bytes);
                const ivec left = row[0], right = row[1];
#pragma GCC unroll 12
                for (int r = 0; r < rows; r++) {
                    ivec factors = splat_word(x + r * LINE + 2 * (i + stream)); /* two adjacent inputs */
                    low[r] = add_pairs(low[r], left, factors);
                    high[r] = add_pairs(high[r], right, factors);
                }
            }
        }
    }
#pragma GCC unroll 12
    for (int r = 0; r < rows; r++) {
        sums[r][0] = low[r];
        sums[r][1] = high[r];
    }
}

#define INT16_CASE(n) \
    case n: if (n <= PAIR_ROWS) int16_tile(sums, overwrite, x, n, panel, stream_bytes); break;

void multiply_int16(ivec sums[][2], int overwrite, const int16_t *x, int rows, const Panel *panel, long stream_bytes) {
    switch (rows) {
        INT16_CASE(1) INT16_CASE(2) INT16_CASE(3) INT16_CASE(4) INT16_CASE(5) INT16_CASE(6)
        INT16_CASE(7) INT16_CASE(8) INT16_CASE(9) INT16_CASE(10) INT16_CASE(11) INT16_CASE(12)
    }
}
