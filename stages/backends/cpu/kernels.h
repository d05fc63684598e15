/* What the kernels share, and what Python hands to them. They are compiled once for each instruction set. */
#pragma once
#include "vectors.h"

#define PAGE_TOKENS 32
#define INTERNAL __attribute__((visibility("hidden")))

/* threads.c */

/* Calls work(context, item, thread) for every item below `count`, on all threads. Not reentrant. */
INTERNAL void parallel(void (*work)(const void *, long, int), const void *context, long count);
INTERNAL int thread_count(void);
INTERNAL long now_ns(void);

/* Memory that is kept between calls, with arbitrary contents. Null if there is none. */
typedef struct {
    char *start;
    long bytes;
} Workspace;
INTERNAL void *at_least(Workspace *workspace, long bytes);

/* multiply.c */

/* A `depth` x PANEL block of stored numbers, and memory to fetch while it is being used. */
typedef struct {
    const char *values;
    long row_bytes, depth;
    int dtype;
    const char *ahead;
    long ahead_step; /* how far `ahead` moves with each row */
} Panel;

/* sums[r] += x[r] * panel, or = if `fresh`, for at most TILE_ROWS rows. Strides are in floats.
 * A row's result never depends on the other rows, so no batch can change a request's tokens. */
INTERNAL void multiply(float *sums, long sums_stride, int fresh, const float *x, long stride, int rows,
                       const Panel *panel);

/* The same in whole numbers, for at most PAIR_ROWS rows that lie as [line][PAIR_ROWS][LINE]. A row of the panel holds
 * two neighbouring inputs for each column. Its rows are dealt out in turn to STREAMS places that lie `gap` bytes apart,
 * since a core reads several streams faster than one. `depth` and `ahead` are those of the first. */
#define STREAMS 4
INTERNAL void multiply_pairs(ivec sums[][2], int fresh, const int16_t *x, int rows, const Panel *panel, long gap);

/* rows.c */

/* LayerNorm; or RMSNorm, if bias is null. */
typedef struct {
    const float *weight, *bias;
    int64_t width;
    float epsilon;
} Norm;

INTERNAL void norm_row(const Norm *norm, const float *x, float *y);

/* Writes a row as whole multiples of the unit that it returns, in lines that lie `stride` numbers apart. */
INTERNAL float to_fixed(const float *x, long width, int16_t *lines, long stride);

/* linear.c */

/* The weights lie in panels, [panel][depth][PANEL], padded with zeros; units and bias have the same order.
 * FIXED16 weights have STREAMS such arrays, and `depth` is that of one.
 * In a gated layer a panel's first half is the gate of its second, and they give LANES outputs. */
typedef struct {
    const char *weights;
    const float *units; /* of FIXED16 weights */
    const float *bias;  /* may be null */
    int64_t inputs, outputs, depth, dtype, activation, gated;
} Linear;

/* y = activation(norm(x) * weights + bias) + residual. Norm and residual may be null, and y may be the residual.
 * Like all that return a status: 0, or -1 if memory ran out. */
int linear(const Linear *layer, const Norm *norm, const float *x, const float *residual, float *y, long rows);

/* attention.c */

/* Chunk c brings counts[c] tokens from position starts[c] on; its pages begin at pages[page_offsets[c]]. */
typedef struct {
    const int64_t *starts, *counts, *page_offsets, *pages;
    const int64_t *slots; /* [token]: page * PAGE_TOKENS + place in the page */
    /* These may be null. */
    const float *cos, *sin;       /* [token][head_size / 2] */
    const int64_t *firsts, *ends; /* [chunk]: the positions that it sees, if not from 0 to each token itself */
    const float *bias;            /* [head][reach + key's position - query's] */
    char *pool;
    int64_t reach, chunks, tokens, heads, kv_heads, head_size, has_queries, has_kv, dtype, page_bytes;
    float scale, epsilon;
} Batch;

typedef struct {
    const float *norms; /* null, or [queries, keys][head_size] */
    int64_t slot;       /* the layer's place in a page */
    int64_t window;     /* 0, or how many of the latest tokens a query sees */
} Site;

/* qkv: [token][queries, keys, values]. With `only_last`, just each chunk's last token is sure to get its output. */
int attention(const Batch *batch, const Site *site, const float *qkv, float *out, int only_last);
