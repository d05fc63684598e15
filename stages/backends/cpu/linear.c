/* The linear layer on packed weights, fused with the norm before it and with its bias, activation and residual.
 *
 * The input rows are cut into blocks, and one work item multiplies one block by one panel of weights. Within an item,
 * the block is cut into tiles, whose sums fit the registers. */
#include <math.h>

#include "kernels.h"

#define BLOCK_ROWS 144        /* the maximum number of rows that share one pass over the weights */
#define BLOCK_BYTES 600000    /* the target size of a block's inputs, so that they stay in the L2 cache */
#define COMPUTE_BOUND_ROWS 48 /* this many rows take longer to compute than their weights take to read */
#define SLAB_DEPTH 1024       /* a panel is used in slabs of this many rows, which fit the L2 cache beside the block */

/* The largest output of a row so far. */
typedef struct {
    float value;
    int32_t index;
} Best;

/* A thread's own copy of one block of inputs, normed and, for INT16 weights, quantized.
 * Letting each thread make its copy is cheaper than making the threads wait for a shared one. */
typedef struct {
    long block;               /* which block this is, or -1 */
    float scales[BLOCK_ROWS]; /* each row's scale, for INT16 */
    /* One scratch row of floats, and then the block: [rows][inputs] floats, or [tile][line][PAIR_ROWS][LINE] int16. */
    _Alignas(64) float values[];
} Inputs;

/* What all threads share in one call of linear() or arg_max(). */
typedef struct {
    const Linear *layer;
    const Norm *norm;
    const float *x, *residual;
    float *y; /* null for arg_max() */
    long rows, block_rows, panels, thread_bytes;
    char *per_thread; /* [threads][thread_bytes]: each thread's Inputs, and at the end its Best for each row */
} Product;

int panel_columns(void) { return PANEL; }

INLINE Inputs *input_files(const Product *p, int thread) { return (Inputs *)(p->per_thread + thread * p->thread_bytes); }
INLINE Best *bests_of(const Product *p, int thread) { return (Best *)input_files(p, thread + 1) - p->rows; }
INLINE long pad_to_line(long width) { return divide_up(width, LINE) * LINE; }
INLINE long panel_row_bytes(const Linear *layer) { return PANEL * (layer->dtype == INT16 ? 4 : bytes_of(layer->dtype)); }

INLINE vec activate(vec v, int activation) {
    switch (activation) {
        case SILU: return v / (1.0f + exponential(-v));
        case RELU: return vec_max(v, splat(0));
        case GELU_TANH: return v / (1.0f + exponential(-1.59576912f * (v + 0.044715f * v * v * v)));
        case GELU:
            for (int i = 0; i < LANES; i++) v[i] *= 0.5f * (1 + erff(0.70710678f * v[i]));
            return v;
        default: return v;
    }
}

/* Updates `best` with a candidate. The lower index wins a tie, and a NaN counts as infinity. */
INLINE void keep_best(Best *best, float value, long index) {
    value = value == value ? value : INFINITY;
    if (value > best->value || (value == best->value && index < best->index)) *best = (Best){value, index};
}

/* Writes up to LANES outputs of a row, from `column` on, and adds the residual. Without y, it updates the row's Best. */
INLINE void emit(const Product *p, long outputs, Best *bests, long row, long column, vec v) {
    long start = row * outputs + column;
    long remaining = outputs - column;
    if (p->y && remaining >= LANES) {
        if (p->residual) v += *(const vec *)(p->residual + start);
        *(vec *)(p->y + start) = v;
    } else if (p->y) {
        for (long i = 0; i < remaining; i++) p->y[start + i] = p->residual ? v[i] + p->residual[start + i] : v[i];
    } else if (!all_below(v, bests[row].value)) {
        for (long i = 0; i < min_long(remaining, LANES); i++) keep_best(bests + row, v[i], column + i);
    }
}

/* Fills a thread's Inputs with `rows` rows, in tiles of `height`. Float inputs without a norm are not copied. */
static void prepare_inputs(const Product *p, Inputs *inputs, long first_row, long rows, long height) {
    long width = p->layer->inputs;
    float *normed = inputs->values;
    float *block = normed + pad_to_line(width);
    for (long r = 0; r < rows; r++) {
        const float *x = p->x + (first_row + r) * width;
        if (p->layer->dtype == INT16) {
            if (p->norm) norm_row(p->norm, x, normed);
            int16_t *lines = (int16_t *)block + r / height * PAIR_ROWS * pad_to_line(width) + r % height * LINE;
            inputs->scales[r] = quantize_row(p->norm ? normed : x, width, lines, PAIR_ROWS * LINE);
        } else if (p->norm) {
            norm_row(p->norm, x, block + r * width);
        }
    }
}

/* Multiplies one block of rows by one panel, in tiles of equal height.
 * Consecutive items share their block, which therefore stays in cache while the panels stream past it. */
static void product_item(const void *context, long item, int thread) {
    const Product p = *(const Product *)context;
    const Linear layer = *p.layer;
    const int is_int16 = layer.dtype == INT16;
    long block = item / p.panels;
    long panel_index = item % p.panels;
    long first_row = block * p.block_rows;
    long rows = min_long(p.block_rows, p.rows - first_row);
    long tiles = divide_up(rows, is_int16 ? PAIR_ROWS : TILE_ROWS);
    long height = divide_up(rows, tiles);
    long row_bytes = panel_row_bytes(&layer);
    Inputs *inputs = input_files(&p, thread);
    if (inputs->block != block) prepare_inputs(context, inputs, first_row, rows, height);
    inputs->block = block;
    const float *prepared = inputs->values + pad_to_line(layer.inputs);
    const float *x = p.norm ? prepared : p.x + first_row * layer.inputs;

    _Alignas(64) vec sums[BLOCK_ROWS][2]; /* [row][PANEL]; for INT16 these hold int32 values */
    for (long start = 0, slab = is_int16 ? SLAB_DEPTH / STREAMS : SLAB_DEPTH; start < layer.depth; start += slab) {
        const char *values = layer.weights + (panel_index * layer.depth + start) * row_bytes;
        long depth = min_long(slab, layer.depth - start);
        /* Each tile prefetches its share of the next slab, so that memory and arithmetic are both kept busy. */
        Panel panel = {values, row_bytes, depth, layer.dtype, values + depth * row_bytes, divide_up(row_bytes, tiles)};
        for (long r = 0, tile = 0; r < rows; r += height, tile++, panel.prefetch += panel.prefetch_step * depth) {
            int count = min_long(height, rows - r);
            if (is_int16) {
                const int16_t *lines = (const int16_t *)prepared + (tile * layer.depth + start) * 2 * STREAMS * PAIR_ROWS;
                multiply_int16((ivec(*)[2])sums + r, !start, lines, count, &panel, p.panels * layer.depth * row_bytes);
            } else {
                multiply((float *)(sums + r), PANEL, !start, x + r * layer.inputs + start, layer.inputs, count, &panel);
            }
        }
    }

    /* Scale the sums, add the bias, activate, and write the outputs. */
    vec scales[2], bias[2];
    for (int half = 0; half < 2; half++) {
        scales[half] = is_int16 ? ((const vec *)layer.scales)[2 * panel_index + half] : splat(1);
        bias[half] = layer.bias ? ((const vec *)layer.bias)[2 * panel_index + half] : splat(0);
    }
    Best *bests = bests_of(&p, thread);
    for (long r = 0; r < rows; r++) {
        vec v[2];
        for (int half = 0; half < 2; half++) {
            vec sum = sums[r][half];
            if (is_int16) sum = __builtin_convertvector((ivec)sum, vec) * inputs->scales[r];
            v[half] = sum * scales[half] + bias[half];
        }
        if (layer.gated) {
            emit(&p, layer.outputs, bests, first_row + r, panel_index * LANES, activate(v[0], layer.activation) * v[1]);
        } else {
            emit(&p, layer.outputs, bests, first_row + r, panel_index * PANEL, activate(v[0], layer.activation));
            emit(&p, layer.outputs, bests, first_row + r, panel_index * PANEL + LANES, activate(v[1], layer.activation));
        }
    }
}

/* Chooses the blocks, runs all items, and returns a status. */
static int run_product(Product *p) {
    static Workspace workspace;
    const Linear *layer = p->layer;
    if (!p->rows) return 0;
    long threads = thread_count();
    long width = pad_to_line(layer->inputs);
    long itemsize = layer->dtype == INT16 ? 2 : 4; /* of the prepared inputs */
    long max_block_rows = min_long(BLOCK_ROWS, max_long(COMPUTE_BOUND_ROWS, BLOCK_BYTES / (width * itemsize)));
    long blocks = divide_up(p->rows, max_block_rows);
    /* With enough rows, each thread gets blocks of its own, whose rows then stay in its cache from layer to layer. */
    if (p->rows >= COMPUTE_BOUND_ROWS * threads) blocks = divide_up(blocks, threads) * threads;
    p->block_rows = divide_up(p->rows, blocks);
    p->panels = divide_up(layer->outputs, layer->gated ? LANES : PANEL);
    p->thread_bytes =
        sizeof(Inputs) + width * (4 + itemsize * (p->block_rows + PAIR_ROWS)) + pad_to_line(p->rows) * sizeof(Best);
    p->per_thread = reserve_workspace(&workspace, threads * p->thread_bytes);
    if (!p->per_thread) return -1;
    for (int thread = 0; thread < threads; thread++) {
        input_files(p, thread)->block = -1;
        for (long row = 0; !p->y && row < p->rows; row++) bests_of(p, thread)[row] = (Best){-INFINITY, 0};
    }
    parallel(product_item, p, divide_up(p->rows, p->block_rows) * p->panels);
    return 0;
}

int linear(const Linear *layer, const Norm *norm, const float *x, const float *residual, float *y, long rows) {
    return run_product(&(Product){.layer = layer, .norm = norm, .x = x, .residual = residual, .y = y, .rows = rows});
}

/* Writes the index of each row's largest output, or -1 if that output is not finite, and returns a status.
 * x is [rows][inputs] and indices is [rows]. The outputs themselves are never stored. */
int arg_max(const Linear *layer, const float *x, double *indices, long rows) {
    Product p = {.layer = layer, .x = x, .rows = rows};
    if (run_product(&p)) return -1;
    for (long row = 0; row < rows; row++) {
        Best best = bests_of(&p, 0)[row];
        for (int t = 1; t < thread_count(); t++) keep_best(&best, bests_of(&p, t)[row].value, bests_of(&p, t)[row].index);
        indices[row] = isfinite(best.value) ? best.index : -1;
    }
    return 0;
}

typedef struct {
    const Linear *layer;
    const int64_t *outputs;
    float *y;
} LookUpJob;

/* Unpacks the weights of one output, which are one column of a panel. */
static void look_up_item(const void *context, long row, int thread) {
    (void)thread;
    const LookUpJob *job = context;
    const Linear layer = *job->layer;
    long output = job->outputs[row];
    long column = output % PANEL;
    long row_bytes = panel_row_bytes(&layer);
    const char *panel = layer.weights + output / PANEL * layer.depth * row_bytes;
    long stream_bytes = divide_up(layer.outputs, PANEL) * layer.depth * row_bytes;
    for (long i = 0; i < layer.inputs; i++) {
        const int16_t *pairs = (const int16_t *)(panel + i / 2 % STREAMS * stream_bytes + i / 2 / STREAMS * row_bytes);
        job->y[row * layer.inputs + i] =
            layer.dtype == INT16
                ? pairs[2 * column + i % 2] * layer.scales[output]
                : widen(panel + i * row_bytes + column / LANES * row_bytes / 2, layer.dtype)[column % LANES];
    }
}

/* The embedding lookup: writes the weights of `outputs`, [rows], to y, [rows][inputs]. The layer must not be gated. */
void look_up(const Linear *layer, const int64_t *outputs, float *y, long rows) {
    parallel(look_up_item, &(LookUpJob){layer, outputs, y}, rows);
}
