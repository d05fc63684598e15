/* Attention over paged KV, for prompts and single tokens alike.
 *
 * One layer's part of a page is [kv head][keys, values]. Keys lie as [head_size][PAGE_TOKENS] and
 * values as [PAGE_TOKENS][head_size], so both products are panels for multiply(). A panel of values
 * may reach past its row; those sums are dropped, and the pool ends with room for the read. */
#include <math.h>

#include "kernels.h"

#define AHEAD 2 /* how many pages before their use keys and values are fetched */

/* Rows of one chunk: up to TILE_ROWS queries that share a KV head, where row r is token r / group, head r % group.
 * Or else tokens to store, all in one page. */
typedef struct {
    long chunk, first_token, first_row, rows;
    /* Of queries: the pages in sight, the position at which they begin, and the keys from there on. */
    const int64_t *pages;
    long base, seen;
    int stores; /* a lone token's tile stores it too, once its page is in cache anyway */
} Tile;

typedef struct {
    Batch b;
    Site site;
    const float *qkv;
    float *out;
    Tile *tiles, *stores;
    long tile_count, store_count;
    float *scratch;
    long scratch_floats; /* for each thread */
} Job;

int page_tokens(void) { return PAGE_TOKENS; }

INLINE long block_bytes(const Batch *b) { return PAGE_TOKENS * b->head_size * bytes_of(b->dtype); }
INLINE long padded_size(const Batch *b) { return divide_up(b->head_size, PANEL) * PANEL; }

INLINE const float *head_of(const Job *job, long token, long head) {
    const Batch *b = &job->b;
    return job->qkv + (token * (b->has_queries * b->heads + b->has_kv * 2 * b->kv_heads) + head) * b->head_size;
}

INLINE char *keys_of(const Job *job, long page, long kv_head) {
    const Batch *b = &job->b;
    return b->pool + page * b->page_bytes + 2 * (job->site.slot * b->kv_heads + kv_head) * block_bytes(b);
}

/* Norms, scales and rotates a query or a key. Never inlined: every caller must get the same roundings. */
static __attribute__((noinline)) void place_head(const Batch *b, long token, const float *restrict head,
                                                 const float *norm, float scale, float *restrict to) {
    long size = b->head_size, half = size / 2;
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

/* Writes a token's key and value into their page. */
static void store(const Job *job, long token, long kv_head) {
    const Batch *b = &job->b;
    long size = b->head_size, place = b->slots[token] % PAGE_TOKENS, unit = bytes_of(b->dtype);
    const float *given = head_of(job, token, b->has_queries * b->heads + kv_head), *value = given + b->kv_heads * size;
    char *keys = keys_of(job, b->slots[token] / PAGE_TOKENS, kv_head), narrowed[4 * padded_size(b)];
    float key[size];
    place_head(b, token, given, job->site.norms ? job->site.norms + size : NULL, 1, key);
    for (long i = 0; i < size; i += LANES) narrow(narrowed + i * unit, some(key + i, size - i), b->dtype);
    for (long i = 0; unit == 2 && i < size; i++) memcpy(keys + (i * PAGE_TOKENS + place) * 2, narrowed + i * 2, 2);
    for (long i = 0; unit == 4 && i < size; i++) memcpy(keys + (i * PAGE_TOKENS + place) * 4, narrowed + i * 4, 4);
    for (long i = 0; i < size; i += LANES) narrow(narrowed + i * unit, some(value + i, size - i), b->dtype);
    memcpy(keys + block_bytes(b) + place * size * unit, narrowed, size * unit);
}

static void store_item(const void *context, long item, int thread) {
    (void)thread;
    const Job *job = context;
    const Tile *t = job->stores + item / job->b.kv_heads;
    for (long r = 0; r < t->rows; r++) store(job, t->first_token + t->first_row + r, item % job->b.kv_heads);
}

/* Turns the scores from `first` up to `seen` into weights and the rest into zeros; returns the weights' sum. */
INLINE float weigh(float *scores, long first, long seen, long width) {
    long used = divide_up(seen, LANES) * LANES;
    for (long i = 0; i < first; i++) scores[i] = -INFINITY;
    for (long i = seen; i < used; i++) scores[i] = -INFINITY;
    vec peaks = splat(-INFINITY), sums = splat(0);
    for (long i = 0; i < used; i += LANES) peaks = larger(peaks, *(vec *)(scores + i));
    float peak = largest(peaks);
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
    long first = job->b.firsts ? job->b.firsts[chunk] : 0;
    return job->site.window ? greater(first, position + 1 - job->site.window) : first;
}

INLINE long end_seen(const Batch *b, long chunk, long position) { return b->ends ? b->ends[chunk] : position + 1; }

/* A tile reads its pages' keys, and then their values. Then it is likely the next tile's turn. */
INLINE const char *block_of(const Job *job, const Tile *t, long kv_head, long nth) {
    long count = divide_up(t->seen, PAGE_TOKENS);
    if (nth >= 2 * count) {
        nth -= 2 * count;
        if (++t == job->tiles + job->tile_count) t = job->tiles, kv_head = smaller(kv_head + 1, job->b.kv_heads - 1);
        count = divide_up(t->seen, PAGE_TOKENS);
        nth = smaller(nth, 2 * count - 1);
    }
    return nth < count ? keys_of(job, t->pages[nth], kv_head)
                       : keys_of(job, t->pages[nth - count], kv_head) + block_bytes(&job->b);
}

static void attend_item(const void *context, long item, int thread) {
    const Job *job = context;
    const Batch *b = &job->b;
    const Tile *t = job->tiles + item % job->tile_count;
    long kv_head = item / job->tile_count, group = b->heads / b->kv_heads, size = b->head_size, wide = padded_size(b);
    long count = divide_up(t->seen, PAGE_TOKENS), width = count * PAGE_TOKENS, unit = bytes_of(b->dtype);
    long stride = width + LANES; /* not a power of two, or the rows would evict each other */
    float *queries = job->scratch + thread * job->scratch_floats, *sums = queries, *scores = sums + TILE_ROWS * wide;
    long tokens[TILE_ROWS], heads[TILE_ROWS];
    float shares[TILE_ROWS];

    for (long r = 0, token = t->first_row / group, head = t->first_row % group; r < t->rows; r++) {
        tokens[r] = t->first_token + token, heads[r] = kv_head * group + head;
        place_head(b, tokens[r], head_of(job, tokens[r], heads[r]), job->site.norms, b->scale, queries + r * size);
        if (++head == group) head = 0, token++;
    }
    for (long page = 0; page < count; page++) {
        if (t->stores && page == count - 1) store(job, t->first_token, kv_head);
        const char *keys = block_of(job, t, kv_head, page), *ahead = block_of(job, t, kv_head, page + AHEAD);
        for (long at = 0; at < smaller(PAGE_TOKENS, t->seen - page * PAGE_TOKENS); at += PANEL) {
            Panel panel = {keys + at * unit, PAGE_TOKENS * unit, size, b->dtype, ahead + at * size * unit, PANEL * unit};
            multiply(scores + page * PAGE_TOKENS + at, stride, 1, queries, size, t->rows, &panel);
        }
    }
    for (long r = 0; r < t->rows; r++) {
        long position = b->starts[t->chunk] + tokens[r] - t->first_token;
        long first = first_seen(job, t->chunk, position) - t->base, end = end_seen(b, t->chunk, position) - t->base;
        if (b->bias) {
            const float *bias = b->bias + heads[r] * (2 * b->reach + 1) + b->reach + t->base - position;
            for (long i = first; i < end; i++) scores[r * stride + i] += bias[i];
        }
        shares[r] = 1 / weigh(scores + r * stride, first, end, width);
    }
    for (long page = 0; page < count; page++) {
        const char *values = block_of(job, t, kv_head, count + page);
        const char *ahead = block_of(job, t, kv_head, count + page + AHEAD);
        long depth = smaller(PAGE_TOKENS, t->seen - page * PAGE_TOKENS);
        for (long at = 0; at < size; at += PANEL) {
            Panel panel = {values + at * unit, size * unit, depth, b->dtype, ahead + at * PAGE_TOKENS * unit, PANEL * unit};
            multiply(sums + at, wide, !page, scores + page * PAGE_TOKENS, stride, t->rows, &panel);
        }
    }
    for (long r = 0; r < t->rows; r++) {
        float *restrict out = job->out + (tokens[r] * b->heads + heads[r]) * size;
        for (long i = 0; i < size; i++) out[i] = sums[r * wide + i] * shares[r];
    }
}

/* Fills the job's lists, and returns the most keys that a tile sees. */
static long make_tiles(Job *job, int only_last) {
    const Batch *b = &job->b;
    long group = b->heads / b->kv_heads, longest = 0;
    for (long c = 0, token = 0; c < b->chunks; token += b->counts[c++]) {
        long start = b->starts[c], count = b->counts[c], rows = b->has_queries ? count * group : 0;
        int is_lone = b->has_kv && b->has_queries && count == 1 && group <= TILE_ROWS && !b->ends;
        for (long at = 0, some; b->has_kv && !is_lone && at < count; at += some) {
            some = smaller(count - at, PAGE_TOKENS - (start + at) % PAGE_TOKENS);
            job->stores[job->store_count++] = (Tile){.first_token = token, .first_row = at, .rows = some};
        }
        for (long row = only_last && rows ? rows - group : 0; row < rows; row += TILE_ROWS) {
            long height = smaller(TILE_ROWS, rows - row), skipped = first_seen(job, c, start + row / group) / PAGE_TOKENS;
            long base = skipped * PAGE_TOKENS, seen = end_seen(b, c, start + (row + height - 1) / group) - base;
            const int64_t *pages = b->pages + b->page_offsets[c] + skipped;
            job->tiles[job->tile_count++] = (Tile){c, token, row, height, pages, base, seen, is_lone};
            longest = greater(longest, seen);
        }
    }
    return longest;
}

int attention(const Batch *b, const Site *site, const float *qkv, float *out, int only_last) {
    static Workspace lists, scratch;
    long most_tiles = b->tokens * (b->heads / b->kv_heads) / TILE_ROWS + b->chunks;
    Job job = {.b = *b, .site = *site, .qkv = qkv, .out = out};
    if (!(job.tiles = at_least(&lists, (most_tiles + b->tokens) * sizeof(Tile)))) return -1;
    job.stores = job.tiles + most_tiles;
    job.scratch_floats = TILE_ROWS * (padded_size(b) + (make_tiles(&job, only_last) / PAGE_TOKENS + 2) * PAGE_TOKENS);
    if (!(job.scratch = at_least(&scratch, thread_count() * job.scratch_floats * sizeof(float)))) return -1;
    parallel(store_item, &job, job.store_count * b->kv_heads);
    parallel(attend_item, &job, job.tile_count * b->kv_heads);
    return 0;
}
