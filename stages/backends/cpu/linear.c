/* The linear layer on packed weights, fused with the norm before it and with its bias, activation and residual.
 *
 * The input rows are cut into blocks, and one work item multiplies one block by one panel of weights. Within an item,
 * the block is cut into tiles, whose sums fit the registers. */
#include <math.h>

#include "codes.h"

#define BLOCK_ROWS 144        /* the maximum number of rows that share one pass over the weights */
#define BLOCK_BYTES 600000    /* the target size of a block's inputs, so that they stay in the L2 cache */
#define COMPUTE_BOUND_ROWS 48 /* this many rows take longer to compute than their weights take to read */
#define SLAB_DEPTH 1024       /* a panel is used in slabs of this many rows, which fit the L2 cache beside the block */
#define NEAR_BYTES 1024       /* with NEAR_PREFETCH, a single tile prefetches this far ahead, and not a whole slab */

/* The largest output of a row so far. */
typedef struct {
    float value;
    int32_t index;
} Best;

/* A thread's own copy of one block of inputs, normed and, for integer weights, quantized.
 * Letting each thread make its copy is cheaper than making the threads wait for a shared one. */
typedef struct {
    long block;               /* the first item that uses this block, or -1 */
    float scales[BLOCK_ROWS]; /* each quantized row's scale */
    /* Two scratch rows of floats, and then the block itself: [rows][inputs] floats, or [tile][line][tile_capacity()]
     * lines of quantized inputs. */
    _Alignas(64) float values[];
} Inputs;

/* What all threads share in the product with one matrix of a layer. */
typedef struct {
    const Linear *layer;
    const Matrix *matrix;
    const Norm *norm;
    const float *x, *residual;
    float *y; /* null for arg_max() */
    const int32_t *sources; /* as in a RowGroup */
    long rows, block_rows, panels, thread_bytes;
    long first_item; /* where its items begin, among those of the products that run together */
    long scratch_floats; /* the size of one scratch row, in Inputs */
    char *per_thread; /* [threads][thread_bytes]: each thread's Inputs, and at the end its Best for each row */
} Product;

int panel_columns(void) { return PANEL; }

INLINE Inputs *inputs_of(const Product *p, int thread) { return (Inputs *)(p->per_thread + thread * p->thread_bytes); }
INLINE Best *bests_of(const Product *p, int thread) { return (Best *)inputs_of(p, thread + 1) - p->rows; }
INLINE float *block_of(const Product *p, Inputs *inputs) { return inputs->values + 2 * p->scratch_floats; }
INLINE int is_integer(const Matrix *matrix) { return matrix->dtype == INT16 || matrix->dtype == CODES; }

/* Returns the most rows that a tile can have, in a block of `rows`. */
INLINE long tile_capacity(const Matrix *matrix, long rows) {
    if (matrix->dtype == CODES && !SHORT_SUMS) return rows;
    return is_integer(matrix) ? PAIR_ROWS : TILE_ROWS;
}

/* Returns the standard normal distribution function within 2e-7, by Abramowitz and Stegun's formula 7.1.26 for erf. */
INLINE vec normal_distribution(vec v) {
    vec t = 1 / (1 + 0.3275911f * 0.70710678f * magnitude(v));
    vec series = t * (0.254829592f + t * (-0.284496736f + t * (1.421413741f + t * (-1.453152027f + t * 1.061405429f))));
    vec tail = 0.5f * series * exponential(vec_max(-0.5f * v * v, splat(-60)));
    return blend(v < 0, tail, 1 - tail);
}

INLINE vec activate(vec v, int activation) {
    switch (activation) {
        case SILU: return v / (1.0f + exponential(-v));
        case RELU: return vec_max(v, splat(0));
        case GELU_TANH: return v / (1.0f + exponential(-1.59576912f * (v + 0.044715f * v * v * v)));
        case GELU: return v * normal_distribution(v);
        case CLAMPED_SILU: v = vec_min(v, splat(7)); return v / (1.0f + exponential(-1.702f * v));
        case CLAMPED_UP: return vec_min(vec_max(v, splat(-7)), splat(7)) + 1;
        default: return v;
    }
}

/* Updates `best` with a candidate. The lower index wins a tie, and a NaN counts as infinity. */
INLINE void keep_best(Best *best, float value, long index) {
    value = value == value ? value : INFINITY;
    if (value > best->value || (value == best->value && index < best->index)) *best = (Best){value, index};
}

/* Writes up to LANES outputs of a row, from the matrix's `column` on. Without y, it updates the row's Best. */
INLINE void emit(const Product *p, Best *bests, long row, long column, vec v) {
    long start = row * p->layer->outputs + p->matrix->first_output + column;
    long remaining = p->matrix->outputs - column;
    if (!p->y) {
        if (all_below(v, bests[row].value)) return;
        for (long i = 0; i < min_long(remaining, LANES); i++) keep_best(bests + row, v[i], column + i);
        return;
    }
    if (p->matrix->follows_gate) v *= load_partial(p->y + start, remaining);
    if (p->residual) v += load_partial(p->residual + start, remaining);
    if (remaining >= LANES)
        *(vec *)(p->y + start) = v;
    else
        for (long i = 0; i < remaining; i++) p->y[start + i] = v[i];
}

/* Fills a thread's Inputs with `rows` rows, in tiles of `height`. Floats that need no change are not copied. */
static void prepare_inputs(const Product *p, Inputs *inputs, long first_row, long rows, long height) {
    const Matrix *matrix = p->matrix;
    long width = matrix->inputs;
    long capacity = tile_capacity(matrix, rows);
    float *block = block_of(p, inputs);
    for (long r = 0; r < rows; r++) {
        const float *x = p->x + (p->sources ? p->sources[first_row + r] : first_row + r) * p->layer->inputs;
        float *finished = is_integer(matrix) ? inputs->values : block + r * width;
        if (p->norm) {
            float *normed = matrix->order ? inputs->values + p->scratch_floats : finished;
            norm_row(p->norm, x, normed);
            x = normed;
        }
        if (matrix->order) {
            for (long i = 0; i < width; i++) finished[i] = matrix->order[i] < 0 ? 0 : x[matrix->order[i]];
            x = finished;
        }
        if (p->sources && !is_integer(matrix) && x != finished) memcpy(finished, x, width * sizeof(float));
        int16_t *lines = (int16_t *)block + r / height * capacity * pad_to_line(width) + r % height * LINE;
        if (matrix->dtype == INT16)
            inputs->scales[r] = quantize_row(x, width, lines, capacity * LINE);
        else if (matrix->dtype == CODES)
            inputs->scales[r] = quantize_for_codes(matrix->quantization, x, width, (ByteLine *)lines, capacity);
    }
}

/* Multiplies x, [rows][inputs], by one panel of floats. A slab of FLOAT8 weights is one group, which shares a scale. */
static void multiply_float_panel(vec sums[][2], const Matrix *matrix, long panel_index, const float *x, long rows,
                                 long height) {
    const Quantization *q = matrix->quantization;
    long row_bytes = PANEL * bytes_of(matrix->dtype);
    long slab = q ? q->group : SLAB_DEPTH;
    long prefetch_step = divide_up(row_bytes, divide_up(rows, height));
    for (long start = 0, group = 0; start < matrix->depth; start += slab, group++) {
        const char *values = matrix->weights + (panel_index * matrix->depth + start) * row_bytes;
        long depth = min_long(slab, matrix->depth - start);
        /* Each tile prefetches its share of the next slab, so that memory and arithmetic are both kept busy. */
        Panel panel = {values, row_bytes, depth, matrix->dtype, values + depth * row_bytes, prefetch_step};
        for (long r = 0; r < rows; r += height, panel.prefetch += prefetch_step * depth) {
            int count = min_long(height, rows - r);
            const float *tile = x + r * matrix->inputs + start;
            if (!q) {
                multiply((float *)(sums + r), PANEL, !start, tile, matrix->inputs, count, &panel);
                continue;
            }
            vec unscaled[TILE_ROWS][2];
            multiply((float *)unscaled, PANEL, 1, tile, matrix->inputs, count, &panel);
            for (int half = 0; half < 2; half++) {
                vec scale = FLOAT8_FACTOR * group_values(q, q->scales, panel_index, group, half);
                for (int i = 0; i < count; i++)
                    sums[r + i][half] = (start ? sums[r + i][half] : splat(0)) + scale * unscaled[i][half];
            }
        }
    }
}

/* Multiplies quantized rows by one panel of INT16 weights. The results still lack the rows' scales. */
static void multiply_int16_panel(vec sums[][2], const Matrix *matrix, long panel_index, long panels,
                                 const int16_t *lines, long rows, long height) {
    long row_bytes = PANEL * 4;
    long slab = SLAB_DEPTH / STREAMS;
    long prefetch_step = divide_up(row_bytes, divide_up(rows, height));
    long stream_bytes = panels * matrix->depth * row_bytes;
    for (long start = 0; start < matrix->depth; start += slab) {
        const char *values = matrix->weights + (panel_index * matrix->depth + start) * row_bytes;
        long depth = min_long(slab, matrix->depth - start);
        long ahead_bytes = NEAR_PREFETCH && rows == height ? NEAR_BYTES : depth * row_bytes;
        Panel panel = {values, row_bytes, depth, INT16, values + ahead_bytes, prefetch_step};
        for (long r = 0, tile = 0; r < rows; r += height, tile++, panel.prefetch += prefetch_step * depth) {
            const int16_t *x = lines + (tile * matrix->depth + start) * 2 * STREAMS * PAIR_ROWS;
            multiply_int16((ivec(*)[2])sums + r, !start, x, min_long(height, rows - r), &panel, stream_bytes);
        }
    }
    for (long r = 0; r < rows; r++)
        for (int half = 0; half < 2; half++) sums[r][half] = to_floats((ivec)sums[r][half]);
}

/* Multiplies one block of rows by one panel, in tiles of equal height.
 * Consecutive items share their block, which therefore stays in cache while the panels stream past it. */
static void product_item(const void *context, long item, int thread) {
    const Product p = *(const Product *)context;
    const Matrix *matrix = p.matrix;
    long block = item / p.panels;
    long panel = item % p.panels;
    long first_row = block * p.block_rows;
    long rows = min_long(p.block_rows, p.rows - first_row);
    long height = divide_up(rows, divide_up(rows, tile_capacity(matrix, rows)));
    Inputs *inputs = inputs_of(&p, thread);
    long block_item = p.first_item + item - panel;
    if (inputs->block != block_item) prepare_inputs(context, inputs, first_row, rows, height);
    inputs->block = block_item;

    _Alignas(64) vec sums[BLOCK_ROWS][2]; /* [row][PANEL] */
    const float *prepared = block_of(&p, inputs);
    if (matrix->dtype == CODES) {
        multiply_codes(sums, matrix, panel, (const ByteLine *)prepared, rows, height);
    } else if (matrix->dtype == INT16) {
        multiply_int16_panel(sums, matrix, panel, p.panels, (const int16_t *)prepared, rows, height);
    } else {
        const float *x = p.norm || p.sources || matrix->order ? prepared : p.x + first_row * matrix->inputs;
        multiply_float_panel(sums, matrix, panel, x, rows, height);
    }

    /* Scale the sums, add the bias, activate, and write the outputs. */
    vec scales[2], bias[2];
    for (int half = 0; half < 2; half++) {
        scales[half] = matrix->scales ? ((const vec *)matrix->scales)[2 * panel + half] : splat(1);
        bias[half] = matrix->bias ? ((const vec *)matrix->bias)[2 * panel + half] : splat(0);
    }
    Best *bests = bests_of(&p, thread);
    for (long r = 0; r < rows; r++) {
        float row_scale = is_integer(matrix) ? inputs->scales[r] : 1;
        vec v[2];
        for (int half = 0; half < 2; half++) v[half] = sums[r][half] * row_scale * scales[half] + bias[half];
        if (matrix->gated) {
            vec up = matrix->activation == CLAMPED_SILU ? activate(v[1], CLAMPED_UP) : v[1];
            emit(&p, bests, first_row + r, panel * LANES, activate(v[0], matrix->activation) * up);
        } else {
            emit(&p, bests, first_row + r, panel * PANEL, activate(v[0], matrix->activation));
            emit(&p, bests, first_row + r, panel * PANEL + LANES, activate(v[1], matrix->activation));
        }
    }
}

/* Chooses a product's blocks for the `threads` that it has to itself, and returns the size of a thread's Inputs. */
static long plan_product(Product *p, long threads) {
    const Matrix *matrix = p->matrix;
    long width = pad_to_line(matrix->inputs);
    long itemsize = is_integer(matrix) ? 2 : 4; /* of the prepared inputs */
    long max_block_rows = min_long(BLOCK_ROWS, max_long(COMPUTE_BOUND_ROWS, BLOCK_BYTES / (width * itemsize)));
    long blocks = divide_up(p->rows, max_block_rows);
    /* With enough rows, each thread gets blocks of its own, whose rows then stay in its cache from layer to layer. */
    if (p->rows >= COMPUTE_BOUND_ROWS * threads) blocks = divide_up(blocks, threads) * threads;
    p->block_rows = divide_up(p->rows, blocks);
    p->panels = divide_up(matrix->outputs, matrix->gated ? LANES : PANEL);
    p->scratch_floats = max_long(width, pad_to_line(p->layer->inputs));
    return sizeof(Inputs) + 2 * p->scratch_floats * sizeof(float) + width * itemsize * (p->block_rows + PAIR_ROWS) +
           pad_to_line(p->rows) * sizeof(Best);
}

typedef struct {
    const Product *products;
    long count;
} Products;

/* Finds the product that an item belongs to, and runs the item. */
static void item_of_several(const void *context, long item, int thread) {
    const Products *all = context;
    long low = 0;
    for (long high = all->count; high - low > 1;) {
        long middle = (low + high) / 2;
        if (all->products[middle].first_item <= item)
            low = middle;
        else
            high = middle;
    }
    product_item(all->products + low, item - all->products[low].first_item, thread);
}

/* Runs the items of all the products, and returns a status. Only a single product may lack rows, or y. */
static int run_products(Product *products, long count) {
    static Workspace workspace;
    if (!products->rows) return 0;
    long threads = thread_count();
    long thread_bytes = 0, items = 0;
    for (Product *p = products; p < products + count; p++) {
        thread_bytes = max_long(thread_bytes, plan_product(p, divide_up(threads, count)));
        p->first_item = items;
        items += divide_up(p->rows, p->block_rows) * p->panels;
    }
    char *per_thread = reserve_workspace(&workspace, threads * thread_bytes);
    if (!per_thread) return -1;
    for (Product *p = products; p < products + count; p++) {
        p->per_thread = per_thread;
        p->thread_bytes = thread_bytes;
    }
    for (int thread = 0; thread < threads; thread++) {
        inputs_of(products, thread)->block = -1;
        for (long row = 0; !products->y && row < products->rows; row++)
            bests_of(products, thread)[row] = (Best){-INFINITY, 0};
    }
    if (count == 1)
        parallel(product_item, products, items);
    else
        parallel(item_of_several, &(Products){products, count}, items);
    return 0;
}

int linear(const Linear *layer, const Norm *norm, const float *x, const float *residual, float *y, long rows) {
    for (long i = 0; i < layer->count; i++) {
        int is_gate = i + 1 < layer->count && layer->matrices[i + 1].follows_gate;
        Product p = {layer, layer->matrices + i, norm, x, is_gate ? NULL : residual, y, .rows = rows};
        if (run_products(&p, 1)) return -1;
    }
    return 0;
}

int grouped_linear(const RowGroup *groups, long count) {
    static Workspace workspace;
    Product *products = reserve_workspace(&workspace, count * sizeof(Product));
    if (!products) return -1;
    for (long i = 0;; i++) {
        long found = 0;
        for (const RowGroup *g = groups; g < groups + count; g++)
            if (i < g->layer->count)
                products[found++] = (Product){
                    g->layer, g->layer->matrices + i, .x = g->x, .y = g->y, .sources = g->sources, .rows = g->rows};
        if (!found) return 0;
        if (run_products(products, found)) return -1;
    }
}

/* Writes the index of each row's largest output, or -1 if that output is not finite, and returns a status.
 * x is [rows][inputs] and indices is [rows]. The layer must have one matrix. Its outputs are never stored. */
int arg_max(const Linear *layer, const float *x, double *indices, long rows) {
    Product p = {.layer = layer, .matrix = layer->matrices, .x = x, .rows = rows};
    if (run_products(&p, 1)) return -1;
    for (long row = 0; row < rows; row++) {
        Best best = bests_of(&p, 0)[row];
        for (int t = 1; t < thread_count(); t++)
            keep_best(&best, bests_of(&p, t)[row].value, bests_of(&p, t)[row].index);
        indices[row] = isfinite(best.value) ? best.index : -1;
    }
    return 0;
}
