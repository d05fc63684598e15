/* Reads a panel of a quantized matrix line by line: its codes as bytes, and its scales as floats. */
#pragma once
#include "codes.h"

#define WORD_BYTES (PANEL * 4)                  /* the size of a panel's line in one plane */
#define PREFETCH_BYTES 1024                     /* scales are prefetched this far ahead */
#define PREFETCH_LINES (NEAR_PREFETCH ? 8 : 24) /* and codes this many lines before their use */

/* A form says where codes come from. It is a constant wherever speed matters, so that each form gets code of its own.
 * 4, 5, 6 and 8 stand for that many packed bits, and LEVELS for packed indices. */
enum { LEVELS = 1 };

INLINE int stored_form(const Quantization *q) { return q->levels ? LEVELS : q->bits; }
INLINE int planes_of(const int form) { return form == LEVELS ? 4 : form; }

/* The floats that turn one line's centered codes into weights, for both halves of a panel. */
typedef struct {
    vec scales[SPANS][2], offsets[2];
} LineScales;

typedef struct {
    const Quantization *q;
    const char *codes; /* the current line in plane 0, which the cursor's user moves on */
    long plane_bytes;
    long next_group, next_subgroup;
    long lines_left;           /* in the current group */
    vec scales[2], offsets[2]; /* the current group's scales, and what it subtracts */
} Cursor;

INLINE Cursor open_panel(const Matrix *matrix, long panel) {
    const Quantization *q = matrix->quantization;
    const char *codes = matrix->weights + panel * matrix->depth * WORD_BYTES;
    return (Cursor){q, codes, q->plane_bytes, panel * q->groups, panel * q->subgroups};
}

INLINE void prefetch_word(const char *word) {
    prefetch_at(word);
    if (WORD_BYTES > 64) prefetch_at(word + 64);
}

INLINE void prefetch_codes(const Cursor *cursor, const int form) {
#pragma GCC unroll 8
    for (int plane = 0; plane < planes_of(form); plane++)
        prefetch_word(cursor->codes + plane * cursor->plane_bytes + PREFETCH_LINES * WORD_BYTES);
}

/* Returns the nth quad of the cursor's line, for one half of the panel. */
INLINE ivec load_codes(const Cursor *cursor, const int form, const int nth, const int half) {
    const char *words = cursor->codes + half * LANES * 4;
    uvec quad = unpack_quad(words, cursor->plane_bytes, planes_of(form), nth);
    if (form == LEVELS) quad = look_up_levels(quad, cursor->q->levels);
    return (ivec)quad;
}

/* The next three functions read a group's or a subgroup's values from one of a Quantization's arrays. */

INLINE void read_typed(vec to[2], const char *array, long index, const int dtype) {
    const char *values = array + index * PANEL * bytes_of(dtype);
    prefetch_at(values + PREFETCH_BYTES);
    for (int half = 0; half < 2; half++) to[half] = widen(values + half * LANES * bytes_of(dtype), dtype);
}

INLINE void read_scales(vec to[2], const char *array, long index, int dtype) {
    if (dtype == FLOAT16)
        read_typed(to, array, index, FLOAT16);
    else if (dtype == BFLOAT16)
        read_typed(to, array, index, BFLOAT16);
    else if (dtype == UINT8)
        read_typed(to, array, index, UINT8);
    else
        read_typed(to, array, index, FLOAT32);
}

INLINE void read_bytes(vec to[2], const void *array, long index, const int is_signed) {
    const char *values = (const char *)array + index * PANEL;
    prefetch_at(values + PREFETCH_BYTES);
    for (int half = 0; half < 2; half++) to[half] = widen_bytes(values + half * LANES, is_signed);
}

INLINE void enter_group(Cursor *cursor) {
    const Quantization *q = cursor->q;
    read_scales(cursor->scales, q->scales, cursor->next_group, q->scale_type);
    if (q->mins) read_scales(cursor->offsets, q->mins, cursor->next_group, q->scale_type);
    if (q->zeros) {
        read_bytes(cursor->offsets, q->zeros, cursor->next_group, 0);
        for (int half = 0; half < 2; half++) cursor->offsets[half] *= cursor->scales[half];
    }
    cursor->next_group++;
    cursor->lines_left = (unsigned long)q->group / LINE;
}

/* Returns the scales of the next line. Only a format of 6 bits may have two subgroups in a line. */
INLINE LineScales next_scales(Cursor *cursor, const int form) {
    const Quantization *q = cursor->q;
    if (!cursor->lines_left) enter_group(cursor);
    cursor->lines_left--;
    LineScales line;
    for (int half = 0; half < 2; half++) {
        line.scales[0][half] = line.scales[1][half] = cursor->scales[half];
        line.offsets[half] = cursor->offsets[half];
    }
    if (q->subgroup) {
        vec factors[2];
        if (q->sub_mins) {
            read_bytes(factors, q->sub_mins, cursor->next_subgroup, 0);
            for (int half = 0; half < 2; half++) line.offsets[half] *= factors[half];
        }
        read_bytes(factors, q->sub_scales, cursor->next_subgroup++, 1);
        for (int half = 0; half < 2; half++) line.scales[0][half] = line.scales[1][half] *= factors[half];
        if (form == 6 && q->subgroup == SPAN) {
            read_bytes(factors, q->sub_scales, cursor->next_subgroup++, 1);
            for (int half = 0; half < 2; half++) line.scales[1][half] = cursor->scales[half] * factors[half];
        }
    }
    const float middle = 1 << (planes_of(form) - 1);
    for (int half = 0; half < 2; half++) line.offsets[half] = line.scales[0][half] * middle - line.offsets[half];
    return line;
}
