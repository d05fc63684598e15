// Kernels that move KV within a pool, and between a pool and contiguous buffers.
//
// Values are copied as raw words of WORD_BYTES, so one build serves every dtype. This file includes no header, because
// NVRTC provides none.
//
// A pool has the shape (page, layer, head, keys or values, token, word). A row is one token's keys or values in one
// head. A slot is page * page_tokens + token. Adjacent threads copy adjacent words, and no word is written twice.

#if WORD_BYTES == 16
struct alignas(16) Word { unsigned int parts[4]; };
#else
typedef unsigned short Word;
#endif

typedef long long Offset;

// Returns the offset of the first row of this block's token and layer. There is one block for each token (x) and
// layer (y). Offsets count from `pool`, which points at the first layer and head to copy.
__device__ inline Offset token_offset(const Offset* slots, Offset page_words, Offset layer_words, int page_tokens,
                                      int row_words) {
    Offset slot = slots[blockIdx.x];
    return slot / page_tokens * page_words + blockIdx.y * layer_words + slot % page_tokens * row_words;
}

// Returns the offset of a word from its token's first row. `row` is 2 * head for keys, and 2 * head + 1 for values.
__device__ inline Offset word_offset(int row, int word, int page_tokens, int row_words) {
    return (Offset)row * page_tokens * row_words + word;
}

// Gathers the KV at `slots` into `buffer`, which has the shape (token, layer, head, keys or values, word).
extern "C" __global__ void pack_tokens(const Word* pool, Word* buffer, const Offset* slots, Offset page_words,
                                       Offset layer_words, int page_tokens, int row_words, int heads) {
    int words = 2 * heads * row_words;
    pool += token_offset(slots, page_words, layer_words, page_tokens, row_words);
    buffer += ((Offset)blockIdx.x * gridDim.y + blockIdx.y) * words;
    for (int i = threadIdx.x; i < words; i += blockDim.x)
        buffer[i] = pool[word_offset(i / row_words, i % row_words, page_tokens, row_words)];
}

// Scatters a buffer that pack_tokens filled to `slots`.
extern "C" __global__ void unpack_tokens(Word* pool, const Word* buffer, const Offset* slots, Offset page_words,
                                         Offset layer_words, int page_tokens, int row_words, int heads) {
    int words = 2 * heads * row_words;
    pool += token_offset(slots, page_words, layer_words, page_tokens, row_words);
    buffer += ((Offset)blockIdx.x * gridDim.y + blockIdx.y) * words;
    for (int i = threadIdx.x; i < words; i += blockDim.x)
        pool[word_offset(i / row_words, i % row_words, page_tokens, row_words)] = buffer[i];
}

// Stores one layer's new KV at `slots`. `kv` has the shape (token, keys or values, head, word), as the QKV projection
// leaves it. Its tokens are `token_words` apart, because the queries lie between them.
extern "C" __global__ void write_kv(Word* pool, const Word* kv, const Offset* slots, Offset page_words,
                                    Offset token_words, int page_tokens, int row_words, int heads) {
    pool += token_offset(slots, page_words, 0, page_tokens, row_words);
    kv += blockIdx.x * token_words;
    for (int i = threadIdx.x; i < 2 * heads * row_words; i += blockDim.x) {
        int row = i / row_words;
        pool[word_offset(row % heads * 2 + row / heads, i % row_words, page_tokens, row_words)] = kv[i];
    }
}

// Copies whole pages. `moves` has the shape (move, source or target), and no page is both a target and a source.
// A block's x selects the move, and the blocks along y divide that page among them.
extern "C" __global__ void move_pages(Word* pool, const Offset* moves, Offset page_words) {
    const Word* source = pool + moves[2 * (Offset)blockIdx.x] * page_words;
    Word* target = pool + moves[2 * (Offset)blockIdx.x + 1] * page_words;
    for (Offset i = (Offset)blockIdx.y * blockDim.x + threadIdx.x; i < page_words; i += (Offset)gridDim.y * blockDim.x)
        target[i] = source[i];
}
