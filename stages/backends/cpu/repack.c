/* Packs a checkpoint's rows into panels: floats as INT16, and codes into the planes that codes.h describes.
 *
 * The rows of LANES outputs are first laid side by side, so that one vector instruction moves a value of each. */
#include "codes.h"

typedef struct {
    const Matrix *matrix;
    const char *const *rows;
    long row_bytes;
    const BitField *fields;
    long field_count;
    uint32_t flipped_bit;
    uvec *scratch; /* [threads][row_words] */
    long row_words;
} RepackJob;

/* Copies the rows of LANES outputs to `words`, [row_words][LANES]. A missing row counts as zeros. */
INLINE void lay_side_by_side(const RepackJob *job, const char *const *rows, uint32_t (*restrict words)[LANES]) {
    long whole_words = job->row_bytes / 4;
    for (int lane = 0; lane < LANES; lane++) {
        const char *row = rows[lane];
        for (long i = row ? whole_words : 0; i < job->row_words; i++) words[i][lane] = 0;
        if (!row) continue;
#pragma GCC unroll 8
        for (long i = 0; i < whole_words; i++) memcpy(&words[i][lane], row + 4 * i, 4);
        if (job->row_bytes % 4) memcpy(&words[whole_words][lane], row + 4 * whole_words, job->row_bytes % 4);
    }
}

/* Returns one input's code for each lane. */
INLINE uvec read_code(const RepackJob *job, const uvec *words, long input) {
    uvec code = {0};
    for (long i = 0, shift = 0; i < job->field_count; shift += job->fields[i++].width) {
        uint32_t position = job->fields[i].positions[input];
        code |= (words[position / 32] >> position % 32 & ((1u << job->fields[i].width) - 1)) << shift;
    }
    return code ^ job->flipped_bit;
}

static void repack_panel(const void *context, long panel, int thread) {
    const RepackJob job = *(const RepackJob *)context;
    const Matrix matrix = *job.matrix;
    const Quantization q = *matrix.quantization;
    uvec *words = job.scratch + thread * job.row_words;
    for (int half = 0; half < 2; half++) {
        lay_side_by_side(&job, job.rows + panel * PANEL + half * LANES, (uint32_t(*)[LANES])words);
        for (long line = 0; line < matrix.depth; line++) {
            uvec planes[8] = {0};
            for (int j = 0; j < QUADS; j++) {
                uvec quad = {0};
                for (long nth = 0, input = line * LINE + 4 * j; nth < 4 && input < matrix.inputs; nth++, input++)
                    quad |= read_code(&job, words, input) << 8 * nth;
                pack_quad(planes, q.bits, j, quad);
            }
            char *target = (char *)matrix.weights + ((panel * matrix.depth + line) * PANEL + half * LANES) * 4;
            for (int plane = 0; plane < q.bits; plane++) *(uvec *)(target + plane * q.plane_bytes) = planes[plane];
        }
    }
}

/* Fills the matrix's weights, and returns a status. `rows`, [panels][PANEL], has the address of each column's stored
 * row, or null. `fields` are the parts of a code, from the lowest on. `is_signed` codes are in two's complement. */
int repack_codes(const Matrix *matrix, long panels, const char *const *rows, long row_bytes, const BitField *fields,
                 long field_count, int is_signed) {
    static Workspace workspace;
    uint32_t flipped_bit = is_signed ? 1u << (matrix->quantization->bits - 1) : 0;
    RepackJob job = {matrix, rows, row_bytes, fields, field_count, flipped_bit, .row_words = divide_up(row_bytes, 4)};
    job.scratch = reserve_workspace(&workspace, thread_count() * job.row_words * sizeof(uvec));
    if (!job.scratch) return -1;
    parallel(repack_panel, &job, panels);
    return 0;
}

typedef struct {
    const Matrix *matrix;
    long panels;
    const char *const *rows;
    int dtype;
} Int16Job;

static void quantize_panel(const void *context, long panel, int thread) {
    (void)thread;
    const Int16Job *job = context;
    const Matrix matrix = *job->matrix;
    long itemsize = bytes_of(job->dtype);
    long whole = matrix.inputs / LANES * LANES;
    float weights[whole + LANES];
    int16_t quantized[pad_to_line(matrix.inputs)];
    for (long column = 0; column < PANEL; column++) {
        const char *row = job->rows[panel * PANEL + column];
        if (!row) continue;
        char tail[LANES * 4] = {0};
        memcpy(tail, row + whole * itemsize, (matrix.inputs - whole) * itemsize);
        for (long i = 0; i <= whole; i += LANES)
            *(vec *)(weights + i) = widen(i < whole ? row + i * itemsize : tail, job->dtype);
        ((float *)matrix.scales)[panel * PANEL + column] = quantize_row(weights, matrix.inputs, quantized, LINE);
        for (long stream = 0; stream < STREAMS; stream++) {
            char *pairs = (char *)matrix.weights + ((stream * job->panels + panel) * matrix.depth * PANEL + column) * 4;
            for (long i = 0; i < matrix.depth; i++)
                memcpy(pairs + i * PANEL * 4, quantized + 2 * (i * STREAMS + stream), 4);
        }
    }
}

/* Fills the zeroed weights and scales of an INT16 matrix. `rows` is as in repack_codes(), and has floats of `dtype`. */
void repack_as_int16(const Matrix *matrix, long panels, const char *const *rows, int dtype) {
    parallel(quantize_panel, &(Int16Job){matrix, panels, rows, dtype}, panels);
}
