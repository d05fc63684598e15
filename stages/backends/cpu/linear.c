/* The linear layer on packed weights, with the norm before it and its bias, activation and residual. */
#include <math.h>

#include "kernels.h"

#define BLOCK_ROWS 144      /* the most that share one pass over the weights */
#define BLOCK_BYTES 600000  /* of their inputs, so that these stay in the second-level cache */
#define BUSY_ROWS 48        /* so many take longer to compute than their weights take to read */
#define SLAB 1024           /* rows of a panel that stay in that cache beside them */

enum { NO_ACTIVATION, SILU, RELU, GELU_TANH, GELU };

typedef struct {
    float value;
    int32_t place;
} Best;

/* A thread's own copy of a block's inputs, normed and in the weights' form. Making it twice is cheaper than waiting. */
typedef struct {
    long block;
    float units[BLOCK_ROWS];
    _Alignas(64) float values[]; /* a row of floats, and then the block */
} Inputs;

typedef struct {
    const Linear *layer;
    const Norm *norm;
    const float *x, *residual;
    float *y;
    long rows, block_rows, panels, thread_bytes;
    char *threads; /* for each its Inputs, and at the end a Best for each row */
} Product;

int panel_columns(void) { return PANEL; }

INLINE Inputs *inputs_of(const Product *p, int thread) { return (Inputs *)(p->threads + thread * p->thread_bytes); }
INLINE Best *bests_of(const Product *p, int thread) { return (Best *)inputs_of(p, thread + 1) - p->rows; }
INLINE long padded(long width) { return divide_up(width, LINE) * LINE; }
INLINE long row_bytes(const Linear *layer) { return PANEL * (layer->dtype == FIXED16 ? 4 : bytes_of(layer->dtype)); }

INLINE vec activate(vec v, int activation) {
    switch (activation) {
        case SILU: return v / (1.0f + exponential(-v));
        case RELU: return larger(v, splat(0));
        case GELU_TANH: return v / (1.0f + exponential(-1.59576912f * (v + 0.044715f * v * v * v)));
        case GELU:
            for (int i = 0; i < LANES; i++) v[i] *= 0.5f * (1 + erff(0.70710678f * v[i]));
            return v;
        default: return v;
    }
}

/* Of equals the first wins, and a NaN counts as infinite. */
INLINE void keep_best(Best *best, float value, long place) {
    value = value == value ? value : INFINITY;
    if (value > best->value || (value == best->value && place < best->place)) *best = (Best){value, place};
}

/* Without y, only the row's best output is kept. */
INLINE void emit(const Product *p, long outputs, Best *bests, long row, long column, vec v) {
    long at = row * outputs + column, room = outputs - column;
    if (p->y && room >= LANES) {
        if (p->residual) v += *(const vec *)(p->residual + at);
        *(vec *)(p->y + at) = v;
    } else if (p->y) {
        for (long i = 0; i < room; i++) p->y[at + i] = p->residual ? v[i] + p->residual[at + i] : v[i];
    } else if (!all_below(v, bests[row].value)) {
        for (long i = 0; i < smaller(room, LANES); i++) keep_best(bests + row, v[i], column + i);
    }
}

static void take_inputs(const Product *p, Inputs *own, long first, long rows, long height) {
    long width = p->layer->inputs;
    float *normed = own->values, *block = normed + padded(width);
    for (long r = 0; r < rows; r++) {
        const float *x = p->x + (first + r) * width;
        if (p->layer->dtype == FIXED16) {
            if (p->norm) norm_row(p->norm, x, normed);
            int16_t *lines = (int16_t *)block + r / height * PAIR_ROWS * padded(width) + r % height * LINE;
            own->units[r] = to_fixed(p->norm ? normed : x, width, lines, PAIR_ROWS * LINE);
        } else if (p->norm) {
            norm_row(p->norm, x, block + r * width);
        }
    }
}

/* One panel times one block of rows, in tiles of equal height. The block stays in cache while the panels pass it. */
static void product_item(const void *context, long item, int thread) {
    const Product p = *(const Product *)context;
    const Linear layer = *p.layer;
    const int is_fixed = layer.dtype == FIXED16;
    long block = item / p.panels, index = item % p.panels, first = block * p.block_rows;
    long rows = smaller(p.block_rows, p.rows - first), tiles = divide_up(rows, is_fixed ? PAIR_ROWS : TILE_ROWS);
    long height = divide_up(rows, tiles), bytes = row_bytes(&layer);
    Inputs *own = inputs_of(&p, thread);
    if (own->block != block) take_inputs(context, own, first, rows, height);
    own->block = block;
    const float *taken = own->values + padded(layer.inputs), *x = p.norm ? taken : p.x + first * layer.inputs;

    _Alignas(64) vec sums[BLOCK_ROWS][2];
    for (long at = 0, slab = is_fixed ? SLAB / STREAMS : SLAB; at < layer.depth; at += slab) {
        const char *values = layer.weights + (index * layer.depth + at) * bytes;
        long depth = smaller(slab, layer.depth - at);
        /* Each tile fetches its share of what comes next, so memory and arithmetic are both kept busy. */
        Panel panel = {values, bytes, depth, layer.dtype, values + depth * bytes, divide_up(bytes, tiles)};
        for (long r = 0, tile = 0; r < rows; r += height, tile++, panel.ahead += panel.ahead_step * depth) {
            int count = smaller(height, rows - r);
            if (is_fixed) {
                const int16_t *lines = (const int16_t *)taken + (tile * layer.depth + at) * 2 * STREAMS * PAIR_ROWS;
                multiply_pairs((ivec(*)[2])sums + r, !at, lines, count, &panel, p.panels * layer.depth * bytes);
            } else {
                multiply((float *)(sums + r), PANEL, !at, x + r * layer.inputs + at, layer.inputs, count, &panel);
            }
        }
    }

    vec units[2], bias[2];
    for (int half = 0; half < 2; half++) {
        units[half] = is_fixed ? ((const vec *)layer.units)[2 * index + half] : splat(1);
        bias[half] = layer.bias ? ((const vec *)layer.bias)[2 * index + half] : splat(0);
    }
    Best *bests = bests_of(&p, thread);
    for (long r = 0; r < rows; r++) {
        vec v[2];
        for (int half = 0; half < 2; half++) {
            vec sum = sums[r][half];
            if (is_fixed) sum = __builtin_convertvector((ivec)sum, vec) * own->units[r];
            v[half] = sum * units[half] + bias[half];
        }
        if (layer.gated) {
            emit(&p, layer.outputs, bests, first + r, index * LANES, activate(v[0], layer.activation) * v[1]);
        } else {
            emit(&p, layer.outputs, bests, first + r, index * PANEL, activate(v[0], layer.activation));
            emit(&p, layer.outputs, bests, first + r, index * PANEL + LANES, activate(v[1], layer.activation));
        }
    }
}

/* Where there are enough rows, each thread gets its own, which then stay in its cache from layer to layer. */
static int run(Product *p) {
    static Workspace workspace;
    const Linear *layer = p->layer;
    if (!p->rows) return 0;
    long threads = thread_count(), width = padded(layer->inputs), unit = layer->dtype == FIXED16 ? 2 : 4;
    long blocks = divide_up(p->rows, smaller(BLOCK_ROWS, greater(BUSY_ROWS, BLOCK_BYTES / (width * unit))));
    if (p->rows >= BUSY_ROWS * threads) blocks = divide_up(blocks, threads) * threads;
    p->block_rows = divide_up(p->rows, blocks);
    p->panels = divide_up(layer->outputs, layer->gated ? LANES : PANEL);
    p->thread_bytes = sizeof(Inputs) + width * (4 + unit * (p->block_rows + PAIR_ROWS)) + padded(p->rows) * sizeof(Best);
    if (!(p->threads = at_least(&workspace, threads * p->thread_bytes))) return -1;
    for (int thread = 0; thread < threads; thread++) {
        inputs_of(p, thread)->block = -1;
        for (long row = 0; !p->y && row < p->rows; row++) bests_of(p, thread)[row] = (Best){-INFINITY, 0};
    }
    parallel(product_item, p, divide_up(p->rows, p->block_rows) * p->panels);
    return 0;
}

int linear(const Linear *layer, const Norm *norm, const float *x, const float *residual, float *y, long rows) {
    return run(&(Product){.layer = layer, .norm = norm, .x = x, .residual = residual, .y = y, .rows = rows});
}

/* The place of each row's largest output, or -1 if that is not finite. The outputs are never stored. */
int arg_max(const Linear *layer, const float *x, double *places, long rows) {
    Product p = {.layer = layer, .x = x, .rows = rows};
    if (run(&p)) return -1;
    for (long row = 0; row < rows; row++) {
        Best best = bests_of(&p, 0)[row];
        for (int t = 1; t < thread_count(); t++) keep_best(&best, bests_of(&p, t)[row].value, bests_of(&p, t)[row].place);
        places[row] = isfinite(best.value) ? best.place : -1;
    }
    return 0;
}

typedef struct {
    const Linear *layer;
    const int64_t *outputs;
    float *y;
} Lookup;

static void look_up_item(const void *context, long row, int thread) {
    (void)thread;
    const Lookup *job = context;
    const Linear layer = *job->layer;
    long output = job->outputs[row], column = output % PANEL, bytes = row_bytes(&layer);
    const char *panel = layer.weights + output / PANEL * layer.depth * bytes;
    long gap = divide_up(layer.outputs, PANEL) * layer.depth * bytes;
    for (long i = 0; i < layer.inputs; i++) {
        const int16_t *pairs = (const int16_t *)(panel + i / 2 % STREAMS * gap + i / 2 / STREAMS * bytes);
        job->y[row * layer.inputs + i] =
            layer.dtype == FIXED16 ? pairs[2 * column + i % 2] * layer.units[output]
                                   : widen(panel + i * bytes + column / LANES * bytes / 2, layer.dtype)[column % LANES];
    }
}

/* The weights of some outputs, of a layer that is not gated. */
void look_up(const Linear *layer, const int64_t *outputs, float *y, long rows) {
    parallel(look_up_item, &(Lookup){layer, outputs, y}, rows);
}
