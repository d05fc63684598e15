/* The functions that the C files share. All files are compiled once for each instruction set.
 *
 * A function that returns a status returns 0, or -1 if memory ran out. */
#pragma once
#include "binding.h"
#include "vectors.h"

#define PAGE_TOKENS 32
#define INTERNAL __attribute__((visibility("hidden"))) /* not exported from the shared library */

/* threads.c */

/* Calls work(context, item, thread) for every item below `count`, spread over all threads. It is not reentrant. */
INTERNAL void parallel(void (*work)(const void *, long, int), const void *context, long count);
INTERNAL int thread_count(void);
INTERNAL long now_ns(void);

/* Scratch memory that is kept between calls. */
typedef struct {
    char *start;
    long bytes;
} Workspace;

/* Returns at least `bytes` of the workspace, with arbitrary contents, or null if memory ran out. */
INTERNAL void *reserve_workspace(Workspace *workspace, long bytes);

/* multiply.c */

/* The right-hand side of a product: [depth][PANEL] stored values, and memory to prefetch while they are used. */
typedef struct {
    const char *values;
    long row_bytes, depth;
    int dtype;
    const char *prefetch;
    long prefetch_step; /* how many bytes `prefetch` advances with each row of the panel */
} Panel;

/* Multiplies x, [rows][depth], by the panel, and adds the result to sums, [rows][PANEL], or stores it if `overwrite`.
 * `rows` is at most TILE_ROWS, and the strides are in floats.
 * A row's result never depends on the other rows, so batching cannot change a request's tokens. */
INTERNAL void multiply(float *sums, long sums_stride, int overwrite, const float *x, long x_stride, int rows,
                       const Panel *panel);

/* The same product in int16, with int32 sums. x is [line][PAIR_ROWS][LINE], and `rows` is at most PAIR_ROWS.
 * A row of the panel holds two adjacent inputs for each column. These rows are dealt in turn to STREAMS arrays that lie
 * `stream_bytes` apart, because a core reads several streams faster than one. `panel` describes the first array. */
#define STREAMS 4
INTERNAL void multiply_int16(ivec sums[][2], int overwrite, const int16_t *x, int rows, const Panel *panel,
                             long stream_bytes);

/* rows.c */

/* Norms one row. x and y are [norm->width]. */
INTERNAL void norm_row(const Norm *norm, const float *x, float *y);

/* Norms each row. x and y are [rows][norm->width]. */
void norm(const Norm *norm, const float *x, float *y, long rows);

/* Computes y = norm(x) + residual. All are [rows][norm->width], and y may be the residual. */
INTERNAL void add_normed(const Norm *norm, const float *x, const float *residual, float *y, long rows);

/* Quantizes x, [width], to int16 and returns the scale. It writes lines of LINE values, `stride` values apart. */
INTERNAL float quantize_row(const float *x, long width, int16_t *lines, long stride);

/* linear.c */

/* Computes y = activation(norm(x) * weights + bias) + residual, and returns a status.
 * x is [rows][inputs]; y and residual are [rows][outputs]. Norm and residual may be null, and y may be the residual. */
int linear(const Linear *layer, const Norm *norm, const float *x, const float *residual, float *y, long rows);

/* Some rows, and the layer that they go through. */
typedef struct {
    const Linear *layer;
    const float *x;
    const int32_t *sources; /* [rows]: the row of x that each one is; null if they are its first */
    float *y;               /* [rows][layer->outputs] */
    long rows;
} RowGroup;

/* Runs each group's layer as linear() does, but all as one job for the threads. Returns a status. */
INTERNAL int grouped_linear(const RowGroup *groups, long count);

/* experts.c */

/* Computes y = mixture(norm(x)) + residual, and returns a status. All are [rows][hidden]. Norm and residual may be
 * null, and y may be the residual. */
int mix_experts(const Mixture *mixture, const Norm *norm, const float *x, const float *residual, float *y, long rows);

/* attention.c */

/* Stores the keys and values, computes the attention, and returns a status.
 * qkv is [tokens][heads + 2 * kv_heads][head_size], without the parts that has_queries and has_kv rule out.
 * out is [tokens][heads][head_size]. With `only_last`, only each chunk's last token is sure to get its output. */
int attention(const Batch *batch, const Site *site, const float *qkv, float *out, int only_last);
