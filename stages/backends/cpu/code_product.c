/* The product of quantized rows with one panel of a quantized matrix. AVX2 has its own, in code_product_avx2.c.
 *
 * Each line of the panel is unpacked once, into 16 of the 32 vector registers, and all rows then pass by it. Every row
 * goes through the same instructions, so its result does not depend on its batch. */
#include "code_cursor.h"

#if !SHORT_SUMS
/* Adds the product of one row's line with the panel's line to the row's sums. */
INLINE void add_line(vec *restrict sums, const ByteLine *restrict x, const ivec (*codes)[2], const LineScales *scales,
                     const int form, const int with_offsets) {
    const int steps = QUADS / SPANS;
    ivec totals[SPANS][2];
    for (int span = 0; span < SPANS; span++) totals[span][0] = totals[span][1] = splat_word(x->starts + span);
#pragma GCC unroll 4
    for (int step = 0; step < steps; step++)
#pragma GCC unroll 2
        for (int span = 0; span < SPANS; span++) {
            int nth = span * steps + step;
            ivec inputs = splat_word(x->quads + nth);
            totals[span][0] = add_quads(totals[span][0], codes[nth][0], inputs);
            totals[span][1] = add_quads(totals[span][1], codes[nth][1], inputs);
        }
#pragma GCC unroll 2
    for (int half = 0; half < 2; half++) {
        vec sum = sums[half];
        /* An offset is the same for all of a line's weights, so it multiplies the sum of the line's inputs. */
        if (with_offsets) sum += scales->offsets[half] * x->sum;
        vec first = apply_factor(totals[0][half], splat_word(x->factors));
        ivec second_factor = splat_word(x->factors + 1);
        if (form == 6) { /* only this form may have a scale for each span */
            sum += scales->scales[0][half] * first;
            sum += scales->scales[1][half] * apply_factor(totals[1][half], second_factor);
        } else {
            sum += scales->scales[0][half] * (first + apply_factor(totals[1][half], second_factor));
        }
        sums[half] = sum;
    }
}

/* This is inlined with constant `form` and `with_offsets`, so that the loop over the rows has no branch. */
INLINE void multiply_panel(vec (*sums)[2], const Matrix *matrix, long panel, const ByteLine *x, long rows,
                           const int form, const int with_offsets) {
    Cursor cursor = open_panel(matrix, panel);
    for (long line = 0, depth = matrix->depth; line < depth; line++, cursor.codes += WORD_BYTES) {
        prefetch_codes(&cursor, form);
        LineScales scales = next_scales(&cursor, form);
        ivec codes[QUADS][2];
#pragma GCC unroll 8
        for (int nth = 0; nth < QUADS; nth++)
#pragma GCC unroll 2
            for (int half = 0; half < 2; half++) codes[nth][half] = load_codes(&cursor, form, nth, half);
#pragma GCC unroll 1
        for (long r = 0; r < rows; r++) add_line(sums[r], x++, codes, &scales, form, with_offsets);
    }
}

#define FORM_CASE(form) \
    case form: \
        if (has_offsets(q)) \
            multiply_panel(sums, matrix, panel, lines, rows, form, 1); \
        else \
            multiply_panel(sums, matrix, panel, lines, rows, form, 0); \
        break;

void multiply_codes(vec sums[][2], const Matrix *matrix, long panel, const ByteLine *lines, long rows, long height) {
    (void)height; /* all rows are one tile */
    const Quantization *q = matrix->quantization;
    memset(sums, 0, rows * sizeof *sums);
    switch (stored_form(q)) {
        FORM_CASE(LEVELS) FORM_CASE(4) FORM_CASE(5) FORM_CASE(6) FORM_CASE(8)
    }
}
#endif
