/* The embedding lookup, which reads single outputs' weights back from a packed matrix. */
#include "codes.h"

typedef struct {
    const Linear *layer;
    const int64_t *outputs;
    float *y;
} LookUpJob;

/* Each of these two functions writes the weights of one output, which are one column of a panel, to y, [inputs]. */

static void read_floats(const Matrix *matrix, long output, float *y) {
    const Quantization *q = matrix->quantization;
    long itemsize = bytes_of(matrix->dtype);
    int half = output % PANEL / LANES;
    const char *values = matrix->weights + (output / PANEL * matrix->depth * PANEL + half * LANES) * itemsize;
    for (long i = 0; i < matrix->inputs; i++) {
        vec weights = widen(values + i * PANEL * itemsize, matrix->dtype);
        if (q) weights *= FLOAT8_FACTOR * group_values(q, q->scales, output / PANEL, i / q->group, half);
        y[i] = weights[output % LANES];
    }
}

static void read_int16(const Matrix *matrix, long output, float *y) {
    long row_bytes = PANEL * 4;
    const char *panel = matrix->weights + output / PANEL * matrix->depth * row_bytes;
    long stream_bytes = divide_up(matrix->outputs, PANEL) * matrix->depth * row_bytes;
    for (long i = 0; i < matrix->inputs; i++) {
        const int16_t *pairs = (const int16_t *)(panel + i / 2 % STREAMS * stream_bytes + i / 2 / STREAMS * row_bytes);
        y[i] = pairs[output % PANEL * 2 + i % 2] * matrix->scales[output];
    }
}

static void look_up_item(const void *context, long row, int thread) {
    (void)thread;
    const LookUpJob *job = context;
    const Matrix *matrix = job->layer->matrices;
    float weights[pad_to_line(matrix->inputs)];
    if (matrix->dtype == CODES)
        dequantize_output(matrix, job->outputs[row], weights);
    else if (matrix->dtype == INT16)
        read_int16(matrix, job->outputs[row], weights);
    else
        read_floats(matrix, job->outputs[row], weights);
    for (long i = 0; i < matrix->inputs; i++) {
        long input = matrix->order ? matrix->order[i] : i;
        if (input >= 0) job->y[row * job->layer->inputs + input] = weights[i];
    }
}

/* Writes the weights of `outputs`, [rows], to y, [rows][inputs]. The layer must be one matrix that is not gated. */
void look_up(const Linear *layer, const int64_t *outputs, float *y, long rows) {
    parallel(look_up_item, &(LookUpJob){layer, outputs, y}, rows);
}
