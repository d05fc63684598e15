/* The structs and enums that Python passes to the kernels.
 *
 * binding.py mirrors each of them, and tests/stages/backends/test_binding.py checks that the two sides agree. */
#pragma once
#include <stdint.h>

/* How weights or KV are stored. INT16, FLOAT8 and CODES are only for weights. In INT16, each output's row is int16
 * values times one float scale. FLOAT8 (e4m3) and CODES (integers of 4 to 8 bits) are described by a Quantization.
 * UINT8 is only for scales: e stands for 2^(e - 128). */
enum StorageType { FLOAT32, FLOAT16, BFLOAT16, INT16, FLOAT8, CODES, UINT8 };

/* CLAMPED_UP is what happens to the up projection whose gate has CLAMPED_SILU. */
enum ActivationCode { NO_ACTIVATION, SILU, RELU, GELU_TANH, GELU, CLAMPED_SILU, CLAMPED_UP };

/* A LayerNorm, or an RMSNorm if `bias` is null. */
typedef struct {
    const float *weight, *bias; /* [width] */
    int64_t width;
    float epsilon;
} Norm;

/* What turns a matrix's codes into weights. `QuantizedMatrix` in quantized.py gives the formula.
 * Each array is [panel][group or subgroup][PANEL]. All but `scales` may be null. */
typedef struct {
    const char *scales, *mins; /* for each group, of `scale_type` */
    const uint8_t *zeros;      /* for each group */
    const int8_t *sub_scales;  /* for each subgroup */
    const uint8_t *sub_mins;   /* for each subgroup */
    const int8_t *levels;      /* the values that 4-bit codes stand for, if they are not evenly spaced */
    int64_t bits;
    int64_t group, subgroup; /* in inputs */
    int64_t groups, subgroups;
    int64_t scale_type;  /* a StorageType */
    int64_t plane_bytes; /* the distance between two planes of codes */
} Quantization;

/* A matrix, with its bias and activation. Its weights are cut into panels of PANEL outputs, and padded with zeros.
 * In a gated matrix, the first half of each panel is the gate of the second half, so a panel gives LANES outputs. */
typedef struct {
    /* Floats are [panel][depth][PANEL], where depth is the number of inputs.
     * INT16 is [STREAMS][panel][depth][PANEL][2]: the pairs of adjacent inputs are dealt to the streams in turn.
     * CODES are [bits][panel][depth][PANEL] 32-bit words, where depth is the number of lines; codes.h says more. */
    const char *weights;
    const float *scales;              /* [panel][PANEL], for INT16 weights only */
    const Quantization *quantization; /* for FLOAT8 and CODES only */
    const float *bias;                /* [panel][PANEL], or null */
    const int64_t *order; /* [inputs]: the layer's input that each one is, or -1 for a zero; null if the same */
    int64_t inputs, outputs, depth;
    int64_t first_output; /* where its outputs begin among the layer's */
    int64_t dtype;        /* a StorageType */
    int64_t activation;   /* an ActivationCode */
    int64_t gated;
    int64_t follows_gate; /* the matrix before it is its gate, whose outputs it multiplies in place */
} Matrix;

/* A linear layer. It has several matrices only if its parts, such as query, key and value, are stored differently. */
typedef struct {
    const Matrix *matrices;
    int64_t count, inputs, outputs;
} Linear;

/* A mixture of experts. `Routing` in interface.py says how they are chosen. */
typedef struct {
    const Linear *router;
    const Linear *const *ups, *const *downs; /* [router->outputs] */
    int64_t chosen, normalized, has_shared;
} Mixture;

/* Some adjacent bits of each code, in the rows of a checkpoint's matrix. */
typedef struct {
    const int64_t *positions; /* [inputs]: the index of the lowest of these bits within a row */
    int64_t width;
} BitField;

/* What the attention of all layers shares in one step. `Batch` in batch.py and `Heads` in interface.py say more. */
typedef struct {
    const int64_t *starts;        /* [chunks]: the position of each chunk's first token */
    const int64_t *counts;        /* [chunks]: the number of tokens in each chunk */
    const int64_t *page_offsets;  /* [chunks + 1]: where each chunk's page table begins in `pages` */
    const int64_t *pages;         /* the page tables of all chunks, end to end */
    const int64_t *slots;         /* [tokens]: page * PAGE_TOKENS + offset in the page */
    const float *cos, *sin;       /* [tokens][rotated_pairs], or null without rotary embeddings */
    const float *query_scales;    /* [tokens]: a further factor on a token's queries; or null */
    const int64_t *firsts, *ends; /* [chunks]: the range of visible keys; null means from 0, and causal */
    const float *bias;            /* [heads][2 * reach + 1], by reach + key position - query position; or null */
    char *pool;                   /* the KV pages, each of `page_bytes` */
    int64_t reach, chunks, tokens, heads, kv_heads, head_size, rotated_pairs, has_queries, has_kv;
    int64_t dtype; /* the StorageType of the KV */
    int64_t page_bytes;
    float scale;     /* the factor on the attention scores */
    float epsilon;   /* for the RMS norms of queries and keys */
    float score_cap; /* a score s becomes score_cap * tanh(s / score_cap); 0 means no cap */
} Batch;

/* The attention parameters that differ from layer to layer. */
typedef struct {
    const float *norms; /* [2][head_size]: the RMS norm weights for queries and for keys; or null */
    const float *sinks; /* [heads]: a score that takes part in each softmax, and has no value; or null */
    int64_t kv_layer;   /* the layer's index in a KV page */
    int64_t window;     /* a query attends to only this many of the latest tokens; 0 means all */
} Site;

/* A residual block: x += output_norm(last(attention(first(norm(x))))), or x += mixture(norm(x)). */
typedef struct {
    const Norm *norm, *output_norm; /* either may be null */
    const Linear *first, *last;     /* null if there is a mixture */
    const Mixture *mixture;
    const Site *site;
    int64_t batch; /* the index of the Batch that it attends with, or -1 in a block without attention */
} Block;

/* Timers to which run_blocks adds its time. */
typedef struct {
    int64_t total_ns, attention_ns;
} Timers;
