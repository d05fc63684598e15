/* How the codes of quantized weights are packed, and the integer instructions that multiply them on each processor.
 *
 * The weights of LINE inputs are a line, and those of four adjacent inputs a quad. The processor multiplies a vector
 * that has one quad for each of LANES outputs, a byte for each code. Packed, an output's line takes one 32-bit word in
 * each of `bits` planes. The planes lie far apart, because a core reads several streams faster than one.
 *
 *   8 bits: plane j is quad j.
 *   4 bits: plane j has quad 2j in the low half of each byte, and quad 2j + 1 in the high half.
 *   5 bits: as with 4, and bit j of each byte of plane 4 is the fifth bit of quad j.
 *   6 bits: as with 4, and each byte of planes 4 and 5 has the top two bits of four quads, from the lowest on. */
#pragma once
#include "kernels.h"

#define QUADS (LINE / 4)
#define SPAN 16 /* A span is half a line. Its products are added up as integers, and then scaled as one float. */
#define SPANS (LINE / SPAN)

/* AVX2 adds products of bytes in 16 bits. code_inputs.c keeps the inputs small enough for that. */
#if defined(__AVX2__) && !defined(__AVX512F__)
#define SHORT_SUMS 1
#else
#define SHORT_SUMS 0
#endif

/* On x86 the codes must be unsigned. Elsewhere an 8-bit code is stored signed, with its middle already subtracted. */
#if defined(__AVX2__) || defined(__AVX512F__)
#define SIGNED_BYTES 0
#else
#define SIGNED_BYTES 1
#endif

typedef int16_t svec __attribute__((vector_size(4 * LANES), aligned(2), may_alias));
typedef uint16_t usvec __attribute__((vector_size(4 * LANES), aligned(2), may_alias));

/* Holds LINE inputs of one row, rounded to int8 as code_inputs.c describes. It has the size of LINE int16 values, so
 * that both kinds of product share one layout of their inputs. */
typedef struct __attribute__((may_alias)) {
    int32_t quads[QUADS];
    /* Each span's integer sum begins at this value, which is minus the codes' middle times the sum of the inputs. The
     * result is the same as if the middle had been subtracted from every code. */
    int32_t starts[SPANS];
    int32_t factors[SPANS]; /* each span's step, as a multiple of the row's scale */
    float sum;              /* of the rounded inputs, in units of the row's scale */
    int32_t unused[3];
} ByteLine;

/* Quantizes x, [width], for a product with a matrix's codes, and returns the scale. Its lines lie `stride` apart. */
INTERNAL float quantize_for_codes(const Quantization *q, const float *x, long width, ByteLine *lines, long stride);

/* Multiplies `rows` rows by one panel of a matrix of CODES, and stores the results in sums, [rows][PANEL].
 * `lines` is [line][rows]. With SHORT_SUMS it is [tile][line][PAIR_ROWS], in tiles of `height` rows. */
INTERNAL void multiply_codes(vec sums[][2], const Matrix *matrix, long panel, const ByteLine *lines, long rows,
                             long height);

INLINE int fills_byte(const Quantization *q) { return q->bits == 8 || q->levels; }
INLINE int has_offsets(const Quantization *q) { return q->mins || q->zeros; }

/* Returns the number of inputs whose products are added up as integers before they are scaled. */
INLINE int summed_inputs(const Quantization *q) { return SHORT_SUMS && q->bits == 4 && !q->levels ? LINE : SPAN; }

/* Returns the value of an unpacked code that stands for zero, unless the matrix has offsets. */
INLINE int unpacked_middle(const Quantization *q) {
    if (fills_byte(q)) return SIGNED_BYTES ? 0 : 128;
    return 1 << (q->bits - 1);
}

/* Returns a group's scales or mins, for the first or the second half of a panel. */
INLINE vec group_values(const Quantization *q, const char *values, long panel, long group, int half) {
    long index = (panel * q->groups + group) * PANEL + half * LANES;
    return widen(values + index * bytes_of(q->scale_type), q->scale_type);
}

/* Returns quad `j` of a line, whose word in plane 0 is at `line`. */
INLINE uvec unpack_quad(const char *line, long plane_bytes, const int bits, const int j) {
    if (bits == 8) return *(const uvec *)(line + j * plane_bytes);
    uvec quad = *(const uvec *)(line + j / 2 * plane_bytes) >> j % 2 * 4 & 0x0f0f0f0f;
    if (bits == 4) return quad;
    uvec high = *(const uvec *)(line + (bits == 5 ? 4 : 4 + j / 4) * plane_bytes);
    int shift = bits == 5 ? j : j % 4 * 2;
    return quad | ((shift < 4 ? high << (4 - shift) : high >> (shift - 4)) & (bits == 5 ? 0x10101010 : 0x30303030));
}

/* The inverse of unpack_quad(): adds quad `j` to a line's words, [bits]. */
INLINE void pack_quad(uvec *words, int bits, int j, uvec quad) {
    if (bits == 8) {
        words[j] = quad ^ (SIGNED_BYTES ? 0x80808080 : 0);
        return;
    }
    words[j / 2] |= (quad & 0x0f0f0f0f) << j % 2 * 4;
    if (bits == 5) words[4] |= (quad >> 4 & 0x01010101) << j;
    if (bits == 6) words[4 + j / 4] |= (quad >> 4 & 0x03030303) << j % 4 * 2;
}

/* Replaces each byte, which is below 16, with its entry of `levels`, stored like an 8-bit code. */
INLINE uvec look_up_levels(uvec quad, const int8_t *levels) {
#if defined(__AVX512F__)
    __m512i table = _mm512_broadcast_i32x4(_mm_loadu_si128((const __m128i *)levels));
    return (uvec)_mm512_shuffle_epi8(table, (__m512i)quad) ^ 0x80808080;
#elif defined(__AVX2__)
    __m256i table = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)levels));
    return (uvec)_mm256_shuffle_epi8(table, (__m256i)quad) ^ 0x80808080;
#elif defined(__aarch64__)
    return (uvec)vqtbl1q_s8(vld1q_s8(levels), (uint8x16_t)quad);
#else
    int8_t bytes[4 * LANES];
    memcpy(bytes, &quad, sizeof bytes);
    for (int i = 0; i < 4 * LANES; i++) bytes[i] = levels[bytes[i]];
    return *(uvec *)bytes;
#endif
}

/* Returns the even or the odd bytes, as int16. */
INLINE ivec split_bytes(uvec bytes, const int odd) { return (ivec)((svec)((usvec)bytes << (odd ? 0 : 8)) >> 8); }

/* Each lane of `codes` and `inputs` holds a quad. Adds their four products to that lane of `sum`.
 * With SHORT_SUMS a lane is two 16-bit sums of two products each. They may wrap around, as long as the total fits. */
INLINE ivec add_quads(ivec sum, ivec codes, ivec inputs) {
#if defined(__AVX512F__)
    return DOT_PRODUCT("vpdpbusd", _mm512_dpbusd_epi32, sum, codes, inputs);
#elif defined(__AVX2__)
    ivec products = (ivec)_mm256_maddubs_epi16((__m256i)codes, (__m256i)inputs);
    __asm__("vpaddw %1, %0, %0" : "+x"(sum) : "x"(products));
    return sum;
#elif defined(__ARM_FEATURE_DOTPROD)
    return (ivec)vdotq_s32((int32x4_t)sum, (int8x16_t)codes, (int8x16_t)inputs);
#else
    /* An input is never -128, so two products fit 16 bits. */
    svec pairs = (svec)split_bytes((uvec)codes, 0) * (svec)split_bytes((uvec)inputs, 0) +
                 (svec)split_bytes((uvec)codes, 1) * (svec)split_bytes((uvec)inputs, 1);
    return sum + ((ivec)pairs >> 16) + ((ivec)((uvec)pairs << 16) >> 16);
#endif
}

/* Multiplies a result of add_quads() by a ByteLine's factor. With SHORT_SUMS that is two int16 values, else a float. */
INLINE vec apply_factor(ivec sum, ivec factor) {
#if SHORT_SUMS
    return to_floats(multiply_pairs(sum, factor));
#else
    return to_floats(sum) * (vec)factor;
#endif
}
