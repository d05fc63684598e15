/* Attention over paged KV, for prompts and single tokens alike.
 *
 * One layer's part of a page is [kv head][keys, values]. Keys lie as [head_size][PAGE_TOKENS] and
 * values as [PAGE_TOKENS][head_size], so both products are panels for multiply(). A panel of values
 * may reach past its row; those sums are dropped, and the pool ends with room for the read. */
#include <math.h>
#include <stdlib.h>

#include "kernels.h"

/* Chunk c brings counts[c] tokens from position starts[c] on; its pages begin at pages[page_offsets[c]]. */
typedef struct {
    const int64_t *starts, *counts, *page_offsets, *pages;
    const int64_t *slots;   /* [token]: page * PAGE_TOKENS + place in the page */
    /* These may be null. */
    const float *cos, *sin;       /* [token][head_size / 2] */
    const int64_t *firsts, *ends; /* [chunk]: the positions that it sees, if not from 0 to each token itself */
    const float *bias;            /* [head][reach + key's position - query's] */
    int64_t reach, chunks, tokens, heads, kv_heads, head_size, has_queries, has_kv, dtype, page_bytes;
    float scale, epsilon;
} Batch;

/* Up to TILE_ROWS queries of one chunk that share a KV head. Row r is token r / group, head r % group. */
typedef struct {
    long chunk, first_token, first_row, rows;
} Tile;

typedef struct {
    const Batch *batch;
    char *kv;
    float *qkv, *out;
    long window;
    const float *norms;
    Tile *tiles;
    long tile_count;
    float *scratch;
    long scratch_floats; /* for each thread */
} Job;

int page_tokens(void) { return PAGE_TOKENS; }

INLINE long block_bytes(const Batch *b) { return PAGE_TOKENS * b->head_size * bytes_of(b->dtype); }
INLINE long token_floats(const Batch *b) {
    return (b->has_queries * b->heads + b->has_kv * 2 * b->kv_heads) * b->head_size;
}

INLINE char *keys_of(const Job *job, long page, long kv_head) {
    return job->kv + page * job->batch->page_bytes + 2 * kv_head * block_bytes(job->batch);
}

INLINE void norm_head(float *head, const float *weight, long size, float epsilon) {
    float sum = 0;
    for (long i = 0; i < size; i++) sum += head[i] * head[i];
    float scale = 1 / sqrtf(sum / size + epsilon);
    for (long i = 0; i < size; i++) head[i] *= scale * weight[i];
}

/* Norms and rotates one token's queries and keys in place, and writes its keys and values into their page. */
static void store_item(const void *context, long token, int thread) {
    (void)thread;
    const Job *job = context;
    const Batch b = *job->batch;
    long size = b.head_size, half = size / 2, place = b.slots[token] % PAGE_TOKENS;
    float *row = job->qkv + token * token_floats(&b);
    long queries = b.has_queries * b.heads;
    for (long h = 0; h < queries + b.kv_heads; h++) {
        float *head = row + h * size;
        if (job->norms) norm_head(head, job->norms + (h >= queries) * size, size, b.epsilon);
        if (!b.cos) continue;
        const float *cos = b.cos + token * half, *sin = b.sin + token * half;
        for (long i = 0; i < half; i++) {
            float first = head[i], second = head[half + i];
            head[i] = first * cos[i] - second * sin[i];
            head[half + i] = second * cos[i] + first * sin[i];
        }
    }
    for (long h = 0; h < b.kv_heads; h++) {
        const float *key = row + (queries + h) * size, *value = key + b.kv_heads * size;
        char *keys = keys_of(job, b.slots[token] / PAGE_TOKENS, h), *values = keys + block_bytes(&b);
        for (long i = 0; i < size; i++) narrow(keys, i * PAGE_TOKENS + place, key[i], b.dtype);
        for (long i = 0; i < size; i++) narrow(values, place * size + i, value[i], b.dtype);
    }
}

/* Turns the scores from `first` up to `seen` into weights and the rest into zeros; returns the weights' sum. */
INLINE float weigh(float *scores, long first, long seen, long width) {
    long used = divide_up(seen, LANES) * LANES;
    for (long i = 0; i < first; i++) scores[i] = -INFINITY;
    for (long i = seen; i < used; i++) scores[i] = -INFINITY;
    vec peaks = splat(-INFINITY), sums = splat(0);
    for (long i = 0; i < used; i += LANES) peaks = larger(peaks, *(vec *)(scores + i));
    float peak = peaks[0];
    for (int i = 1; i < LANES; i++) peak = peaks[i] > peak ? peaks[i] : peak;
    for (long i = 0; i < used; i += LANES) {
        vec gap = *(vec *)(scores + i) - peak;
        /* Weights below e^-60 cannot show in a float32 sum, and their products would be slow subnormals. */
        sums += *(vec *)(scores + i) = choose(gap < -60.0f, splat(0), exponential(gap));
    }
    for (long i = used; i < width; i += LANES) *(vec *)(scores + i) = splat(0);
    return total(sums);
}

/* The query at `position` sees the keys from first_seen up to end_seen. */
INLINE long first_seen(const Job *job, long chunk, long position) {
    long first = job->batch->firsts ? job->batch->firsts[chunk] : 0;
    return job->window ? greater(first, position + 1 - job->window) : first;
}

INLINE long end_seen(const Batch *b, long chunk, long position) { return b->ends ? b->ends[chunk] : position + 1; }

static void attend_item(const void *context, long item, int thread) {
    const Job *job = context;
    const Batch b = *job->batch;
    const Tile t = job->tiles[item % job->tile_count];
    long kv_head = item / job->tile_count, group = b.heads / b.kv_heads, size = b.head_size;
    /* Scores count from `base`: pages before it lie out of sight. */
    long start = b.starts[t.chunk];
    long base = first_seen(job, t.chunk, start + t.first_row / group) / PAGE_TOKENS * PAGE_TOKENS;
    long seen = end_seen(&b, t.chunk, start + (t.first_row + t.rows - 1) / group) - base;
    const int64_t *pages = b.pages + b.page_offsets[t.chunk] + base / PAGE_TOKENS;
    long page_count = divide_up(seen, PAGE_TOKENS), width = page_count * PAGE_TOKENS, unit = bytes_of(b.dtype);
    float *queries = job->scratch + thread * job->scratch_floats, *scores = queries + TILE_ROWS * size;
    float *outputs[TILE_ROWS], shares[TILE_ROWS];
    vec sums[TILE_ROWS][2];

    for (long r = 0; r < t.rows; r++) {
        long token = t.first_token + (t.first_row + r) / group, head = kv_head * group + (t.first_row + r) % group;
        const float *query = job->qkv + token * token_floats(&b) + head * size;
        for (long i = 0; i < size; i++) queries[r * size + i] = query[i] * b.scale;
        outputs[r] = job->out + (token * b.heads + head) * size;
    }
    for (long at = 0; at < seen; at += PANEL) {
        long page = at / PAGE_TOKENS, place = at % PAGE_TOKENS;
        const char *keys = keys_of(job, pages[page], kv_head);
        const char *next = page + 1 < page_count ? keys_of(job, pages[page + 1], kv_head)
                                                 : keys_of(job, pages[0], kv_head) + block_bytes(&b);
        Panel panel = {keys + place * unit, PAGE_TOKENS * unit, size, b.dtype,
                       next + place * size * unit, PANEL * unit};
        memset(sums, 0, t.rows * sizeof *sums);
        multiply(sums, queries, size, t.rows, &panel);
        for (long r = 0; r < t.rows; r++) memcpy(scores + r * width + at, sums[r], sizeof *sums);
    }
    for (long r = 0; r < t.rows; r++) {
        long position = start + (t.first_row + r) / group, head = kv_head * group + (t.first_row + r) % group;
        long first = first_seen(job, t.chunk, position) - base, end = end_seen(&b, t.chunk, position) - base;
        if (b.bias) {
            const float *bias = b.bias + head * (2 * b.reach + 1) + b.reach + base - position;
            for (long i = first; i < end; i++) scores[r * width + i] += bias[i];
        }
        shares[r] = 1 / weigh(scores + r * width, first, end, width);
    }
    for (long column = 0; column < size; column += PANEL) {
        memset(sums, 0, t.rows * sizeof *sums);
        for (long page = 0; page < page_count; page++) {
            long offset = block_bytes(&b) + column * unit, at = page * PAGE_TOKENS;
            const char *next = keys_of(job, pages[smaller(page + 1, page_count - 1)], kv_head) + offset;
            Panel panel = {keys_of(job, pages[page], kv_head) + offset, size * unit, smaller(PAGE_TOKENS, seen - at),
                           b.dtype, next, size * unit};
            multiply(sums, scores + at, width, t.rows, &panel);
        }
        for (long r = 0; r < t.rows; r++)
            for (long i = 0; i < smaller(PANEL, size - column); i++)
                outputs[r][column + i] = ((const float *)sums[r])[i] * shares[r];
    }
}

/* qkv: [token][queries, keys, values], which it overwrites. kv: this layer's part of page 0.
 * window: 0, or how many of the latest tokens a query sees. norms: null, or [queries, keys][head_size].
 * Returns 0, or -1 if memory ran out. */
int attention(const Batch *b, char *kv, float *qkv, float *out, long window, const float *norms) {
    long group = b->heads / b->kv_heads, longest = 0;
    Tile *tiles = malloc((b->tokens * group / TILE_ROWS + b->chunks) * sizeof(Tile));
    Job job = {b, kv, qkv, out, window, norms, tiles, 0, NULL, 0};
    if (!job.tiles) return -1;
    for (long c = 0, token = 0; c < b->chunks; token += b->counts[c++]) {
        for (long row = 0, rows = b->counts[c] * group; row < rows; row += TILE_ROWS)
            job.tiles[job.tile_count++] = (Tile){c, token, row, smaller(TILE_ROWS, rows - row)};
        longest = greater(longest, end_seen(b, c, b->starts[c] + b->counts[c] - 1));
    }
    job.scratch_floats = divide_up(TILE_ROWS * (b->head_size + longest + PAGE_TOKENS), 16) * 16;
    job.scratch = aligned_alloc(64, thread_count() * job.scratch_floats * sizeof(float));
    int status = job.scratch ? 0 : -1;
    if (job.scratch) {
        if (b->has_kv) parallel(store_item, &job, b->tokens);
        if (b->has_queries) parallel(attend_item, &job, job.tile_count * b->kv_heads);
    }
    free(job.scratch);
    free(job.tiles);
    return status;
}
