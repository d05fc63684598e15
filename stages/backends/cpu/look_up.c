/* The embedding lookup, which reads single outputs' weights back from a packed matrix. */
#include "code_cursor.h"

typedef struct {
    const Linear *layer;
    const int64_t *outputs;
    float *y;
} LookUpJob;

/* Each of these three functions writes the weights of one output, which are one column of a panel, to y. */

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

static void read_codes(const Matrix *matrix, long output, float *y) {
    const Quantization *q = matrix->quantization;
    int half = output % PANEL / LANES;
    int lane = output % LANES;
    Cursor cursor = open_panel(matrix, output / PANEL);
    for (long line = 0; line < matrix->depth; line++, cursor.codes += WORD_BYTES) {
        LineScales scales = next_scales(&cursor, stored_form(q));
        float offset = has_offsets(q) ? scales.offsets[half][lane] : 0;
        for (int nth = 0; nth < QUADS; nth++) {
            uint32_t quad = load_codes(&cursor, stored_form(q), nth, half)[lane];
            float scale = scales.scales[nth * 4 / SPAN][half][lane];
            for (int i = 0; i < 4; i++) *y++ = scale * (int8_t)((quad >> i * 8) - unpacked_middle(q)) + offset;
        }
    }
}

static void look_up_item(const void *context, long row, int thread) {
    (void)thread;
    const LookUpJob *job = context;
    const Matrix *matrix = job->layer->matrices;
    float weights[pad_to_line(matrix->inputs)];
    if (matrix->dtype == CODES)
        read_codes(matrix, job->outputs[row], weights);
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
