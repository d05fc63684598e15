/* Runs quantized products for a test that cannot load the kernels, because they are built for another processor.
 *
 * Standard input holds cases, each a list of arrays as test_neon.py writes them: a size in bytes, and the bytes.
 * For each case, standard output gets the product of all rows, that of each row alone, and every output's weights. */
#include <stdio.h>
#include <stdlib.h>

#include "kernels.h"

int repack_codes(const Matrix *, long, const char *const *, long, const BitField *, long, int);
void look_up(const Linear *, const int64_t *, float *, long);

/* Returns the next array, or null if it is empty. */
static void *next_array(void) {
    int64_t bytes;
    if (fread(&bytes, sizeof bytes, 1, stdin) != 1) exit(0);
    void *array = bytes ? malloc(bytes) : NULL;
    if (bytes && fread(array, bytes, 1, stdin) != 1) exit(1);
    return array;
}

int main(void) {
    for (;;) {
        const struct {
            int64_t rows, outputs, inputs, row_bytes, is_signed, low_bits, bits, group, subgroup, scale_type, dtype;
        } *sizes = next_array();
        long rows = sizes->rows, outputs = sizes->outputs, inputs = sizes->inputs, lines = divide_up(inputs, LINE);
        Quantization q = {.bits = sizes->bits, .group = sizes->group, .subgroup = sizes->subgroup};
        q.scale_type = sizes->scale_type;
        q.groups = divide_up(inputs, q.group);
        q.subgroups = q.subgroup ? divide_up(inputs, q.subgroup) : 0;
        q.plane_bytes = outputs * lines * 4;
        q.scales = next_array();
        q.mins = next_array();
        q.zeros = next_array();
        q.sub_scales = next_array();
        q.sub_mins = next_array();
        q.levels = next_array();
        BitField fields[2];
        fields[0] = (BitField){next_array(), sizes->low_bits};
        fields[1] = (BitField){next_array(), sizes->bits - sizes->low_bits};
        const char *data = next_array();
        const float *x = next_array();

        /* FLOAT8 codes arrive in panels. */
        Matrix matrix = {data, .quantization = &q, .inputs = inputs, .outputs = outputs, inputs, .dtype = sizes->dtype};
        const char *stored_rows[outputs];
        int64_t every_output[outputs];
        for (long i = 0; i < outputs; i++) {
            stored_rows[i] = data + i * sizes->row_bytes;
            every_output[i] = i;
        }
        if (matrix.dtype == CODES) {
            matrix.weights = malloc(q.bits * q.plane_bytes);
            matrix.depth = lines;
            long count = fields[1].width ? 2 : 1;
            repack_codes(&matrix, outputs / PANEL, stored_rows, sizes->row_bytes, fields, count, sizes->is_signed);
        }

        Linear layer = {&matrix, 1, inputs, outputs};
        long count = (2 * rows + inputs) * outputs;
        float *y = malloc(count * sizeof(float));
        linear(&layer, NULL, x, NULL, y, rows);
        for (long r = 0; r < rows; r++) linear(&layer, NULL, x + r * inputs, NULL, y + (rows + r) * outputs, 1);
        look_up(&layer, every_output, y + 2 * rows * outputs, outputs);
        fwrite(y, sizeof(float), count, stdout);
    }
}
