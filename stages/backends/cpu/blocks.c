/* A run of residual blocks in one call, so that Python is not between its kernels. */
#include "kernels.h"

/* x += last(attention(first(norm(x)))) */
typedef struct {
    const Norm *norm;
    const Linear *first, *last;
    const Site *site;
    int64_t batch; /* which one it attends over, or -1 for no attention */
} Block;

typedef struct {
    int64_t all_ns, attention_ns;
} Spent;

/* Rows past a batch's tokens are padding. `kept` is null, or lists the only rows that are wanted in y: each the last of
 * its chunk, in rising order. From the last attention on, no others are computed. */
int run_blocks(const Block *blocks, long count, const Batch *const *batches, const float *x, float *y, long rows,
               const int64_t *kept, long kept_rows, Spent *spent) {
    static Workspace workspace;
    long began_ns = now_ns(), widest = 0, last_attention = 0, hidden = blocks->norm->width;
    for (long i = 0; i < count; i++) {
        widest = greater(widest, blocks[i].first->outputs);
        if (blocks[i].batch >= 0) last_attention = i;
    }
    long floats = divide_up(rows * widest, LINE) * LINE;
    float *wide = at_least(&workspace, 2 * floats * sizeof(float)), *attended = wide + floats;
    if (!wide) return -1;
    for (long i = 0; i < count; i++, x = y) {
        const Block *block = blocks + i;
        if (linear(block->first, block->norm, x, NULL, wide, rows)) return -1;
        if (block->batch >= 0) {
            const Batch *batch = batches[block->batch];
            long width = block->last->inputs, narrows = kept && i == last_attention;
            spent->attention_ns -= now_ns();
            int failed = attention(batch, block->site, wide, attended, narrows);
            spent->attention_ns += now_ns();
            if (failed) return -1;
            memset(attended + batch->tokens * width, 0, (rows - batch->tokens) * width * sizeof(float));
            for (long r = 0; narrows && r < kept_rows; r++) {
                memmove(attended + r * width, attended + kept[r] * width, width * sizeof(float));
                memmove(y + r * hidden, x + kept[r] * hidden, hidden * sizeof(float));
            }
            if (narrows) x = y, rows = kept_rows;
        }
        if (linear(block->last, NULL, block->batch >= 0 ? attended : wide, x, y, rows)) return -1;
    }
    spent->all_ns += now_ns() - began_ns;
    return 0;
}
