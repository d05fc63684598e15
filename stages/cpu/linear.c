/* The linear layer on packed weights, with its bias, activation and residual; and the norm before it. */
#include <math.h>

#include "kernels.h"

enum { NO_ACTIVATION, SILU, RELU, GELU_TANH, GELU };

/* The weights lie in panels, [panel][input][PANEL], padded with zeros; the bias has the same order.
 * In a gated layer a panel's first half is the gate of its second, and they give LANES outputs. */
typedef struct {
    const char *weights;
    const float *bias;
    int64_t inputs, outputs, dtype, activation, gated;
} Linear;

typedef struct {
    const Linear *layer;
    const float *x, *residual;
    float *y;
    long rows, block_rows, panels;
} Product;

int panel_columns(void) { return PANEL; }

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

INLINE void emit(const Product *p, long row, long column, vec v) {
    long at = row * p->layer->outputs + column, room = p->layer->outputs - column;
    if (room >= LANES) {
        if (p->residual) v += *(const vec *)(p->residual + at);
        *(vec *)(p->y + at) = v;
    } else {
        for (long i = 0; i < room; i++) p->y[at + i] = p->residual ? v[i] + p->residual[at + i] : v[i];
    }
}

/* One panel times one block of rows. The block stays in cache while the panels stream past it. */
static void product_item(const void *context, long item, int thread) {
    (void)thread;
    const Product *p = context;
    const Linear *layer = p->layer;
    long index = item % p->panels, row = item / p->panels * p->block_rows;
    long end = smaller(row + p->block_rows, p->rows), tiles = divide_up(end - row, TILE_ROWS);
    long row_bytes = PANEL * bytes_of(layer->dtype), panel_bytes = row_bytes * layer->inputs;
    const char *values = layer->weights + index * panel_bytes;
    /* Each tile fetches its share of the next panel, so memory and arithmetic are both kept busy. */
    Panel panel = {values, row_bytes, layer->inputs, layer->dtype, values + panel_bytes, divide_up(row_bytes, tiles)};
    for (; tiles; tiles--, panel.ahead += panel.ahead_step * panel.depth) {
        int rows = divide_up(end - row, tiles);
        vec sums[TILE_ROWS][2];
        for (int r = 0; r < rows; r++)
            for (int half = 0; half < 2; half++)
                sums[r][half] = layer->bias ? ((const vec *)layer->bias)[2 * index + half] : splat(0);
        multiply(sums, p->x + row * layer->inputs, layer->inputs, rows, &panel);
        for (int r = 0; r < rows; r++, row++) {
            vec first = activate(sums[r][0], layer->activation);
            if (layer->gated) {
                emit(p, row, index * LANES, first * sums[r][1]);
            } else {
                emit(p, row, index * PANEL, first);
                emit(p, row, index * PANEL + LANES, activate(sums[r][1], layer->activation));
            }
        }
    }
}

/* y = activation(x * weights + bias) + residual, where residual may be null. */
void linear(const Linear *layer, const float *x, const float *residual, float *y, long rows) {
    if (!rows) return;
    long most = layer->inputs <= 1024 ? 96 : 48; /* rows whose inputs fit the second-level cache */
    long block_rows = divide_up(divide_up(rows, divide_up(rows, most)), TILE_ROWS) * TILE_ROWS;
    Product p = {layer, x, residual, y, rows, block_rows, divide_up(layer->outputs, layer->gated ? LANES : PANEL)};
    parallel(product_item, &p, divide_up(rows, block_rows) * p.panels);
}

#define NORM_ROWS 16

typedef struct {
    const float *x, *weight, *bias;
    float *y;
    long rows, width;
    float epsilon;
} Norm;

/* The mean of x - center, or of its square. */
INLINE float mean(const float *x, long width, float center, int squared) {
    vec sums = splat(0);
    long i = 0;
    for (; i + LANES <= width; i += LANES) {
        vec v = *(const vec *)(x + i) - center;
        if (squared) v *= v;
        sums += v;
    }
    float sum = total(sums);
    for (; i < width; i++) sum += squared ? (x[i] - center) * (x[i] - center) : x[i] - center;
    return sum / width;
}

static void norm_item(const void *context, long item, int thread) {
    (void)thread;
    const Norm n = *(const Norm *)context;
    for (long row = item * NORM_ROWS; row < smaller((item + 1) * NORM_ROWS, n.rows); row++) {
        const float *x = n.x + row * n.width;
        float *y = n.y + row * n.width, center = n.bias ? mean(x, n.width, 0, 0) : 0;
        float scale = 1 / sqrtf(mean(x, n.width, center, 1) + n.epsilon);
        for (long i = 0; i < n.width; i++) y[i] = (x[i] - center) * scale * n.weight[i] + (n.bias ? n.bias[i] : 0);
    }
}

/* LayerNorm; or RMSNorm, if bias is null. */
void norm(const float *x, const float *weight, const float *bias, float *y, long rows, long width, float epsilon) {
    Norm n = {x, weight, bias, y, rows, width, epsilon};
    parallel(norm_item, &n, divide_up(rows, NORM_ROWS));
}
