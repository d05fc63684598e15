/* Attention over paged KV, for prompts and single tokens alike.
 *
 * One layer's part of a page is [kv_heads][keys, values]. A head's block of keys is [head_size][PAGE_TOKENS] and its
 * block of values is [PAGE_TOKENS][head_size], so both are panels for multiply(). A panel of values may extend past the
 * end of its row. Those sums are dropped, and the pool has room after its last page for such a read. */
#include <math.h>

#include "kernels.h"

#define PREFETCH_BLOCKS 2 /* keys and values are prefetched this many blocks before their use */

/* A unit of work within one chunk, of one of two kinds.
 * A query tile has up to TILE_ROWS queries that share a KV head. With `group` query heads for each KV head, row r of
 * the chunk is head r % group of token r / group.
 * A store tile has tokens whose KV goes into one page. Its rows are tokens. */
typedef struct {
    long chunk;
    long first_token;     /* the index of the chunk's first token in the step */
    long first_row, rows; /* the tile's rows within the chunk */
    /* The other fields are only for query tiles. */
    const int64_t *pages; /* the page table, from the first page with a visible key on */
    long base;            /* the position at which that page begins */
    long key_count;       /* the number of keys from `base` up to the last visible one */
    int stores_kv;        /* set for a chunk of one token, which the tile stores when its page is in cache anyway */
} Tile;

/* What all threads share in one call of attention(). */
typedef struct {
    Batch b;
    Site site;
    const float *qkv;
    float *out;
    Tile *tiles, *stores; /* the query tiles and the store tiles */
    long tile_count, store_count;
    float *scratch; /* [threads][scratch_floats] */
    long scratch_floats;
} AttentionJob;

int page_tokens(void) { return PAGE_TOKENS; }

/* Returns the size of one head's keys, or of its values, in one page. */
INLINE long block_bytes(const Batch *b) { return PAGE_TOKENS * b->head_size * bytes_of(b->dtype); }
INLINE long padded_head_size(const Batch *b) { return divide_up(b->head_size, PANEL) * PANEL; }

/* Returns one head of a token in qkv, [head_size]. `head` counts through the queries, the keys and the values. */
INLINE const float *head_of(const AttentionJob *job, long token, long head) {
    const Batch *b = &job->b;
    return job->qkv + (token * (b->has_queries * b->heads + b->has_kv * 2 * b->kv_heads) + head) * b->head_size;
}

/* Returns a head's block of keys in a page. Its block of values follows directly. */
INLINE char *keys_of(const AttentionJob *job, long page, long kv_head) {
    const Batch *b = &job->b;
    return b->pool + page * b->page_bytes + 2 * (job->site.kv_layer * b->kv_heads + kv_head) * block_bytes(b);
}

/* Norms, scales and rotates a query or a key, [head_size]. It is never inlined, so that all callers round alike. */
static __attribute__((noinline)) void norm_and_rotate(const Batch *b, long token, const float *restrict head,
                                                      const float *norm, float scale, float *restrict to) {
    long size = b->head_size;
    long half = b->rotated_pairs;
    if (norm) {
        norm_row(&(Norm){norm, NULL, size, b->epsilon}, head, to);
        for (long i = 0; i < size; i++) to[i] *= scale;
    } else {
        for (long i = 0; i < size; i++) to[i] = head[i] * scale;
    }
    if (!b->cos) return;
    const float *cos = b->cos + token * half, *sin = b->sin + token * half;
    for (long i = 0; i < half; i++) {
        float first = to[i], second = to[half + i];
        to[i] = first * cos[i] - second * sin[i];
        to[half + i] = second * cos[i] + first * sin[i];
    }
}

/* Writes a token's key and value for one head into their page. The key is a column of its block, the value a row. */
static void store(const AttentionJob *job, long token, long kv_head) {
    const Batch *b = &job->b;
    long size = b->head_size;
    long offset = b->slots[token] % PAGE_TOKENS;
    long itemsize = bytes_of(b->dtype);
    const float *raw_key = head_of(job, token, b->has_queries * b->heads + kv_head);
    const float *value = raw_key + b->kv_heads * size;
    char *keys = keys_of(job, b->slots[token] / PAGE_TOKENS, kv_head);
    char rounded[4 * padded_head_size(b)]; /* the key or the value, in the pool's type */
    float key[size];
    norm_and_rotate(b, token, raw_key, job->site.norms ? job->site.norms + size : NULL, 1, key);
    for (long i = 0; i < size; i += LANES) narrow(rounded + i * itemsize, load_partial(key + i, size - i), b->dtype);
    /* There is a loop for each item size, so that memcpy has a constant size and becomes one move. */
    for (long i = 0; itemsize == 2 && i < size; i++) memcpy(keys + (i * PAGE_TOKENS + offset) * 2, rounded + i * 2, 2);
    for (long i = 0; itemsize == 4 && i < size; i++) memcpy(keys + (i * PAGE_TOKENS + offset) * 4, rounded + i * 4, 4);
    for (long i = 0; i < size; i += LANES) narrow(rounded + i * itemsize, load_partial(value + i, size - i), b->dtype);
    memcpy(keys + block_bytes(b) + offset * size * itemsize, rounded, size * itemsize);
}

/* Stores one store tile for one KV head. */
static void store_item(const void *context, long item, int thread) {
    (void)thread;
    const AttentionJob *job = context;
    const Tile *t = job->stores + item / job->b.kv_heads;
    for (long r = 0; r < t->rows; r++) store(job, t->first_token + t->first_row + r, item % job->b.kv_heads);
}

/* Turns scores, [width], into unnormalized softmax weights, which are zero outside [first, end). Returns their sum,
 * with the weight of the sink if there is one. */
INLINE float softmax_weights(float *scores, long first, long end, long width, const float *sink) {
    long padded_end = divide_up(end, LANES) * LANES;
    for (long i = 0; i < first; i++) scores[i] = -INFINITY;
    for (long i = end; i < padded_end; i++) scores[i] = -INFINITY;
    vec peaks = splat(sink ? *sink : -INFINITY);
    vec sums = splat(0);
    for (long i = 0; i < padded_end; i += LANES) peaks = vec_max(peaks, *(vec *)(scores + i));
    float peak = reduce_max(peaks);
    for (long i = 0; i < padded_end; i += LANES) {
        vec shifted = *(vec *)(scores + i) - peak;
        /* Weights below e^-60 cannot show in a float32 sum, and their products would be slow subnormals. */
        sums += *(vec *)(scores + i) = blend(shifted < -60.0f, splat(0), exponential(shifted));
    }
    for (long i = padded_end; i < width; i += LANES) *(vec *)(scores + i) = splat(0);
    return reduce_sum(sums) + (sink ? exponential(splat(*sink - peak))[0] : 0);
}

/* The query at `position` attends to the keys in [first_visible, visible_end). */
INLINE long first_visible(const AttentionJob *job, long chunk, long position) {
    long first = job->b.firsts ? job->b.firsts[chunk] : 0;
    return job->site.window ? max_long(first, position + 1 - job->site.window) : first;
}

INLINE long visible_end(const Batch *b, long chunk, long position) { return b->ends ? b->ends[chunk] : position + 1; }

/* Returns the nth block that a tile reads: first the keys of all its pages, and then their values.
 * For prefetching, a larger `nth` continues with the next tile, which this thread will probably run next. */
INLINE const char *nth_block(const AttentionJob *job, const Tile *t, long kv_head, long nth) {
    long page_count = divide_up(t->key_count, PAGE_TOKENS);
    if (nth >= 2 * page_count) {
        nth -= 2 * page_count;
        if (++t == job->tiles + job->tile_count) {
            t = job->tiles;
            kv_head = min_long(kv_head + 1, job->b.kv_heads - 1);
        }
        page_count = divide_up(t->key_count, PAGE_TOKENS);
        nth = min_long(nth, 2 * page_count - 1);
    }
    return nth < page_count ? keys_of(job, t->pages[nth], kv_head)
                            : keys_of(job, t->pages[nth - page_count], kv_head) + block_bytes(&job->b);
}

/* Computes the attention of one query tile for one KV head. */
static void attend_item(const void *context, long item, int thread) {
    const AttentionJob *job = context;
    const Batch *b = &job->b;
    const Tile *t = job->tiles + item % job->tile_count;
    long kv_head = item / job->tile_count;
    long group = b->heads / b->kv_heads;
    long size = b->head_size;
    long padded_size = padded_head_size(b);
    long page_count = divide_up(t->key_count, PAGE_TOKENS);
    long padded_keys = page_count * PAGE_TOKENS;
    long itemsize = bytes_of(b->dtype);
    long stride = padded_keys + LANES; /* not a power of two, or the rows would evict each other from the cache */
    float *queries = job->scratch + thread * job->scratch_floats; /* [rows][size] */
    float *sums = queries;                          /* [rows][padded_size], once the queries are no longer needed */
    float *scores = sums + TILE_ROWS * padded_size; /* [rows][stride] */
    long tokens[TILE_ROWS], heads[TILE_ROWS];
    float normalizers[TILE_ROWS];

    /* Prepare the queries. */
    for (long r = 0, token = t->first_row / group, head = t->first_row % group; r < t->rows; r++) {
        tokens[r] = t->first_token + token;
        heads[r] = kv_head * group + head;
        float scale = b->query_scales ? b->scale * b->query_scales[tokens[r]] : b->scale;
        norm_and_rotate(b, tokens[r], head_of(job, tokens[r], heads[r]), job->site.norms, scale, queries + r * size);
        if (++head == group) {
            head = 0;
            token++;
        }
    }
    /* scores = queries * keys */
    for (long page = 0; page < page_count; page++) {
        if (t->stores_kv && page == page_count - 1) store(job, t->first_token, kv_head);
        const char *keys = nth_block(job, t, kv_head, page);
        const char *prefetch = nth_block(job, t, kv_head, page + PREFETCH_BLOCKS);
        for (long column = 0; column < min_long(PAGE_TOKENS, t->key_count - page * PAGE_TOKENS); column += PANEL) {
            Panel panel = {
                .values = keys + column * itemsize,
                .row_bytes = PAGE_TOKENS * itemsize,
                .depth = size,
                .dtype = b->dtype,
                .prefetch = prefetch + column * size * itemsize,
                .prefetch_step = PANEL * itemsize,
            };
            multiply(scores + page * PAGE_TOKENS + column, stride, 1, queries, size, t->rows, &panel);
        }
    }
    /* Cap, add the position bias, mask, and exponentiate. */
    for (long r = 0; r < t->rows; r++) {
        long position = b->starts[t->chunk] + tokens[r] - t->first_token;
        long first = first_visible(job, t->chunk, position) - t->base;
        long end = visible_end(b, t->chunk, position) - t->base;
        for (long i = 0; b->score_cap && i < end; i += LANES) {
            vec *score = (vec *)(scores + r * stride + i);
            *score = b->score_cap * hyperbolic_tangent(*score * (1 / b->score_cap));
        }
        if (b->bias) {
            const float *bias = b->bias + heads[r] * (2 * b->reach + 1) + b->reach + t->base - position;
            for (long i = first; i < end; i++) scores[r * stride + i] += bias[i];
        }
        const float *sink = job->site.sinks ? job->site.sinks + heads[r] : NULL;
        normalizers[r] = 1 / softmax_weights(scores + r * stride, first, end, padded_keys, sink);
    }
    /* sums = weights * values */
    for (long page = 0; page < page_count; page++) {
        const char *values = nth_block(job, t, kv_head, page_count + page);
        const char *prefetch = nth_block(job, t, kv_head, page_count + page + PREFETCH_BLOCKS);
        long depth = min_long(PAGE_TOKENS, t->key_count - page * PAGE_TOKENS);
        for (long column = 0; column < size; column += PANEL) {
            Panel panel = {
                .values = values + column * itemsize,
                .row_bytes = size * itemsize,
                .depth = depth,
                .dtype = b->dtype,
                .prefetch = prefetch + column * PAGE_TOKENS * itemsize,
                .prefetch_step = PANEL * itemsize,
            };
            multiply(sums + column, padded_size, !page, scores + page * PAGE_TOKENS, stride, t->rows, &panel);
        }
    }
    for (long r = 0; r < t->rows; r++) {
        float *restrict out = job->out + (tokens[r] * b->heads + heads[r]) * size;
        for (long i = 0; i < size; i++) out[i] = sums[r * padded_size + i] * normalizers[r];
    }
}

/* Fills the job's lists of tiles, and returns the largest key count of a query tile. */
static long make_tiles(AttentionJob *job, int only_last) {
    const Batch *b = &job->b;
    long group = b->heads / b->kv_heads;
    long max_keys = 0;
    for (long chunk = 0, token = 0; chunk < b->chunks; token += b->counts[chunk++]) {
        long start = b->starts[chunk];
        long count = b->counts[chunk];
        long rows = b->has_queries ? count * group : 0;
        /* A single token with only one query tile for each KV head can be stored by that tile, unless it fills its
         * page: another chunk of this step may share a full page. */
        int fills_page = (start + 1) % PAGE_TOKENS == 0;
        int stores_kv = b->has_kv && b->has_queries && count == 1 && group <= TILE_ROWS && !b->ends && !fills_page;
        for (long row = 0, in_page; b->has_kv && !stores_kv && row < count; row += in_page) {
            in_page = min_long(count - row, PAGE_TOKENS - (start + row) % PAGE_TOKENS);
            job->stores[job->store_count++] = (Tile){.first_token = token, .first_row = row, .rows = in_page};
        }
        for (long row = only_last && rows ? rows - group : 0; row < rows; row += TILE_ROWS) {
            long height = min_long(TILE_ROWS, rows - row);
            long skipped_pages = first_visible(job, chunk, start + row / group) / PAGE_TOKENS;
            long base = skipped_pages * PAGE_TOKENS;
            long key_count = visible_end(b, chunk, start + (row + height - 1) / group) - base;
            const int64_t *pages = b->pages + b->page_offsets[chunk] + skipped_pages;
            job->tiles[job->tile_count++] = (Tile){chunk, token, row, height, pages, base, key_count, stores_kv};
            max_keys = max_long(max_keys, key_count);
        }
    }
    return max_keys;
}

int attention(const Batch *b, const Site *site, const float *qkv, float *out, int only_last) {
    static Workspace lists, scratch;
    long max_tiles = b->tokens * (b->heads / b->kv_heads) / TILE_ROWS + b->chunks;
    AttentionJob job = {.b = *b, .site = *site, .qkv = qkv, .out = out};
    job.tiles = reserve_workspace(&lists, (max_tiles + b->tokens) * sizeof(Tile));
    if (!job.tiles) return -1;
    job.stores = job.tiles + max_tiles;
    long padded_size = padded_head_size(b);
    long max_keys = make_tiles(&job, only_last);
    /* A row of scores is padded to whole pages, and by LANES more. */
    job.scratch_floats = TILE_ROWS * (padded_size + (max_keys / PAGE_TOKENS + 2) * PAGE_TOKENS);
    job.scratch = reserve_workspace(&scratch, thread_count() * job.scratch_floats * sizeof(float));
    if (!job.scratch) return -1;
    parallel(store_item, &job, job.store_count * b->kv_heads);
    parallel(attend_item, &job, job.tile_count * b->kv_heads);
    return 0;
}
