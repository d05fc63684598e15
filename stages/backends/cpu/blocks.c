/* Runs many residual blocks in one call, so that no Python runs between their kernels. */
#include "kernels.h"

/* Computes y from x, both [rows][hidden], and returns a status. Rows beyond a batch's tokens are padding.
 *
 * `kept` is null, or lists the only `kept_rows` rows that are needed. Each must be the last of its chunk, and they must
 * be in ascending order. They become the first rows of y, and from the last attention on no other row is computed. */
int run_blocks(const Block *blocks, long count, const Batch *const *batches, const float *x, float *y, long rows,
               const int64_t *kept, long kept_rows, Timers *timers) {
    static Workspace workspace;
    long began_ns = now_ns();
    long hidden = blocks->first->inputs;
    long max_width = hidden;
    long last_attention = 0;
    for (long i = 0; i < count; i++) {
        if (blocks[i].first) max_width = max_long(max_width, blocks[i].first->outputs);
        if (blocks[i].batch >= 0) last_attention = i;
    }
    long buffer_floats = pad_to_line(rows * max_width);
    float *projected = reserve_workspace(&workspace, 2 * buffer_floats * sizeof(float)); /* [rows][first->outputs] */
    float *attended = projected + buffer_floats;                                         /* [rows][last->inputs] */
    if (!projected) return -1;
    for (long i = 0; i < count; i++, x = y) {
        const Block *block = blocks + i;
        if (block->mixture) {
            if (mix_experts(block->mixture, block->norm, x, x, y, rows)) return -1;
            continue;
        }
        if (linear(block->first, block->norm, x, NULL, projected, rows)) return -1;
        if (block->batch >= 0) {
            const Batch *batch = batches[block->batch];
            long width = block->last->inputs;
            long drops_rows = kept && i == last_attention;
            timers->attention_ns -= now_ns();
            int failed = attention(batch, block->site, projected, attended, drops_rows);
            timers->attention_ns += now_ns();
            if (failed) return -1;
            memset(attended + batch->tokens * width, 0, (rows - batch->tokens) * width * sizeof(float));
            for (long r = 0; drops_rows && r < kept_rows; r++) {
                memmove(attended + r * width, attended + kept[r] * width, width * sizeof(float));
                memmove(y + r * hidden, x + kept[r] * hidden, hidden * sizeof(float));
            }
            if (drops_rows) {
                x = y;
                rows = kept_rows;
            }
        }
        const float *input = block->batch >= 0 ? attended : projected;
        if (block->output_norm) {
            float *output = input == attended ? projected : attended;
            if (linear(block->last, NULL, input, NULL, output, rows)) return -1;
            add_normed(block->output_norm, output, x, y, rows);
        } else if (linear(block->last, NULL, input, x, y, rows)) {
            return -1;
        }
    }
    timers->total_ns += now_ns() - began_ns;
    return 0;
}
