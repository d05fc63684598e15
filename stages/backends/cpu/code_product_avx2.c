/* The product of quantized rows with one panel of a quantized matrix on AVX2, whose registers cannot hold a line.
 *
 * With few rows, each tile unpacks the weights as it goes: it is "fused". With more, the panel is unpacked a slab of
 * lines at a time, which all tiles then read from the L1 cache. The arithmetic is the same either way, so a row's
 * result does not depend on its batch. */
#include "code_cursor.h"

#if SHORT_SUMS
#define SLAB_LINES 16
#define FUSED_ROWS(bits) (bits == 5 || bits == 6 ? 6 : 8) /* beyond this many rows, a slab was measured to be faster */

/* Two further forms stand for a slab of unpacked codes, and say what is summed as integers. */
enum { SLAB_OF_SPANS = 16, SLAB_OF_LINES };

INLINE int slab_form(const Quantization *q) { return summed_inputs(q) == LINE ? SLAB_OF_LINES : SLAB_OF_SPANS; }
INLINE int is_unpacked(const int form) { return form >= SLAB_OF_SPANS; }

/* Returns the number of integer sums in a line. */
INLINE int spans_of(const int form) { return form == 4 || form == SLAB_OF_LINES ? 1 : SPANS; }

typedef struct {
    _Alignas(64) ivec codes[SLAB_LINES][QUADS][2];
    LineScales scales[SLAB_LINES];
} Slab;

/* One tile of rows, and the lines that it is multiplied by. */
typedef struct {
    vec (*sums)[2], (*offset_sums)[2]; /* [rows][PANEL]: what the codes contribute, and what the offsets do */
    const ByteLine *x;                 /* [line][PAIR_ROWS] */
    int with_offsets;
    long lines;
    const Cursor *cursor; /* at the tile's first line if it is fused, and otherwise at the next slab's */
    const Slab *slab;
    long first_plane, end_plane; /* the planes of the next slab that this tile prefetches */
} CodeTile;

INLINE void unpack_form(Slab *restrict slab, Cursor *moved, long lines, const int form) {
    Cursor cursor = *moved;
    for (long line = 0; line < lines; line++, cursor.codes += WORD_BYTES) {
        LineScales scales = next_scales(&cursor, form);
        for (int half = 0; half < 2; half++) {
            for (int span = 0; span < spans_of(form); span++)
                slab->scales[line].scales[span][half] = scales.scales[span][half];
            slab->scales[line].offsets[half] = scales.offsets[half];
        }
#pragma GCC unroll 8
        for (int nth = 0; nth < QUADS; nth++)
#pragma GCC unroll 2
            for (int half = 0; half < 2; half++) slab->codes[line][nth][half] = load_codes(&cursor, form, nth, half);
    }
    *moved = cursor;
}

/* Fills the slab with the cursor's next lines. */
static void unpack_slab(Slab *slab, Cursor *cursor, long lines) {
    switch (stored_form(cursor->q)) {
        case LEVELS: unpack_form(slab, cursor, lines, LEVELS); break;
        case 4: unpack_form(slab, cursor, lines, 4); break;
        case 5: unpack_form(slab, cursor, lines, 5); break;
        case 6: unpack_form(slab, cursor, lines, 6); break;
        case 8: unpack_form(slab, cursor, lines, 8); break;
    }
}

/* Sums one span's products as integers. `low` and `high` are for the panel's first and last LANES columns. */
INLINE void sum_span(ivec *low, ivec *high, const ByteLine *x, const Cursor *cursor, const ivec (*unpacked)[2],
                     const int span, const int rows, const int form) {
    const int steps = QUADS / spans_of(form);
#pragma GCC unroll 6
    for (int r = 0; r < rows; r++) low[r] = high[r] = splat_word(x[r].starts + span);
#pragma GCC unroll 8
    for (int nth = span * steps; nth < (span + 1) * steps; nth++) {
        ivec left = is_unpacked(form) ? (ivec)unpacked[nth][0] : (ivec)load_codes(cursor, form, nth, 0);
        ivec right = is_unpacked(form) ? (ivec)unpacked[nth][1] : (ivec)load_codes(cursor, form, nth, 1);
#pragma GCC unroll 6
        for (int r = 0; r < rows; r++) {
            ivec inputs = splat_word(x[r].quads + nth);
            low[r] = add_quads(low[r], left, inputs);
            high[r] = add_quads(high[r], right, inputs);
        }
    }
}

/* An offset is the same for all of a line's weights, so it multiplies the sum of the line's inputs. */
INLINE void add_offsets(vec (*restrict sums)[2], const vec *restrict offsets, const ByteLine *restrict x,
                        const int rows) {
#pragma GCC unroll 6
    for (int r = 0; r < rows; r++)
        for (int half = 0; half < 2; half++) sums[r][half] += offsets[half] * x[r].sum;
}

/* Adds the tile's product to its sums. This is inlined with constant `rows` and `form`, so that the integer sums
 * stay in registers. */
INLINE void code_tile(const CodeTile tile, vec (*restrict sums)[2], vec (*restrict offset_sums)[2], const int rows,
                      const int form) {
    const int spans = spans_of(form);
    const ByteLine *x = tile.x;
    Cursor cursor = *tile.cursor;
    for (long line = 0; line < tile.lines; line++, x += PAIR_ROWS, cursor.codes += WORD_BYTES) {
        if (!is_unpacked(form)) prefetch_codes(&cursor, form);
        for (long plane = tile.first_plane; is_unpacked(form) && plane < tile.end_plane; plane++)
            prefetch_word(cursor.codes + plane * cursor.plane_bytes);

        LineScales own_scales;
        const LineScales *scales = is_unpacked(form) ? tile.slab->scales + line : &own_scales;
#pragma GCC unroll 2
        for (int span = 0; span < spans; span++) {
            ivec low[PAIR_ROWS], high[PAIR_ROWS];
            sum_span(low, high, x, &cursor, is_unpacked(form) ? tile.slab->codes[line] : NULL, span, rows, form);
            if (!is_unpacked(form) && !span) own_scales = next_scales(&cursor, form);
#pragma GCC unroll 6
            for (int r = 0; r < rows; r++) {
                ivec factor = splat_word(x[r].factors + span);
                sums[r][0] += scales->scales[span][0] * apply_factor(low[r], factor);
                sums[r][1] += scales->scales[span][1] * apply_factor(high[r], factor);
            }
            if (rows > 1) __asm__("" ::: "memory"); /* keeps the float sums in memory, which leaves the others room */
        }
        if (!is_unpacked(form) && tile.with_offsets) add_offsets(offset_sums, own_scales.offsets, x, rows);
    }
    for (long line = 0; is_unpacked(form) && tile.with_offsets && line < tile.lines; line++)
        add_offsets(offset_sums, tile.slab->scales[line].offsets, tile.x + line * PAIR_ROWS, rows);
}

/* These macros expand to a function for each number of rows, with one code_tile for each form. */
#define CODE_TILE(n, name) \
    if (form == name) code_tile(*tile, tile->sums, tile->offset_sums, n, name);
#define TILE_FUNCTION(n) \
    static __attribute__((noinline)) void tile_of_##n(const CodeTile *tile, int form) { \
        CODE_TILE(n, LEVELS) CODE_TILE(n, 4) CODE_TILE(n, 5) CODE_TILE(n, 6) CODE_TILE(n, 8) \
        CODE_TILE(n, SLAB_OF_SPANS) CODE_TILE(n, SLAB_OF_LINES) \
    }
TILE_FUNCTION(1) TILE_FUNCTION(2) TILE_FUNCTION(3) TILE_FUNCTION(4) TILE_FUNCTION(5) TILE_FUNCTION(6)

static void (*const tile_functions[PAIR_ROWS])(const CodeTile *, int) = {
    tile_of_1, tile_of_2, tile_of_3, tile_of_4, tile_of_5, tile_of_6,
};

/* Multiplies every tile by the same lines. `tile` is the first, and `depth` the number of lines in a whole panel. */
INLINE void multiply_tiles(CodeTile tile, long rows, long height, long depth, int form, long planes_per_tile) {
    for (long r = 0; r < rows; r += height) {
        /* Each tile prefetches its share of the next slab, so that memory and arithmetic are both kept busy. */
        tile.first_plane = tile.end_plane;
        tile.end_plane = min_long(tile.cursor->q->bits, tile.end_plane + planes_per_tile);
        tile_functions[min_long(height, rows - r) - 1](&tile, form);
        tile.sums += height;
        tile.offset_sums += height;
        tile.x += depth * PAIR_ROWS;
    }
}

void multiply_codes(vec sums[][2], const Matrix *matrix, long panel, const ByteLine *lines, long rows, long height) {
    const Quantization *q = matrix->quantization;
    Slab slab;
    Cursor cursor = open_panel(matrix, panel);
    _Alignas(64) vec offset_sums[rows][2];
    CodeTile tile = {sums, offset_sums, lines, has_offsets(q), matrix->depth, &cursor, &slab};
    memset(sums, 0, sizeof offset_sums);
    if (has_offsets(q)) memset(offset_sums, 0, sizeof offset_sums);

    if (rows <= FUSED_ROWS(q->bits)) {
        multiply_tiles(tile, rows, height, matrix->depth, stored_form(q), 0);
    } else {
        long planes_per_tile = divide_up(q->bits, divide_up(rows, height));
        for (long first = 0; first < matrix->depth; first += SLAB_LINES) {
            tile.lines = min_long(SLAB_LINES, matrix->depth - first);
            tile.x = lines + first * PAIR_ROWS;
            unpack_slab(&slab, &cursor, tile.lines);
            multiply_tiles(tile, rows, height, matrix->depth, slab_form(q), planes_per_tile);
        }
    }
    for (long r = 0; has_offsets(q) && r < rows; r++)
        for (int half = 0; half < 2; half++) sums[r][half] += offset_sums[r][half];
}
#endif
