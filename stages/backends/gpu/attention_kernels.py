"""Triton kernels for paged attention in which each token is a row by itself. `rows.py` describes their arguments."""

import triton
import triton.language as tl


@triton.jit(do_not_specialize=["layout_stride", "window"])
def attend_rows(
    queries: tl.tensor,  # (rows, query heads, head size)
    stored: tl.tensor,  # (page, KV head, keys or values, token, head size)
    layout: tl.tensor,  # (rows, 4 + pages): the slot, the position, the range of keys, and the page table
    bias: tl.tensor,  # (query heads, 2 * reach + 1), or None
    partials: tl.tensor,  # the result of each split, (rows, query heads, splits, head size)
    normalizers: tl.tensor,  # the log of the sum of each split's weights, (rows, query heads, splits)
    query_stride: tl.tensor,
    page_stride: tl.tensor,
    layout_stride: tl.tensor,
    reach: tl.tensor,
    window: tl.tensor,
    scale: tl.tensor,
    CAP: tl.constexpr,
    GROUP: tl.constexpr,  # the query heads of one KV head
    HEAD_SIZE: tl.constexpr,
    PAGE_TOKENS: tl.constexpr,
    GROUP_BLOCK: tl.constexpr,
    HEAD_BLOCK: tl.constexpr,
    KEY_BLOCK: tl.constexpr,  # it divides a page
) -> None:
    """Attends with one row's query heads of one KV head, over one split of that row's keys."""
    row = tl.program_id(0).to(tl.int64)
    kv_head = tl.program_id(1)
    split = tl.program_id(2)
    splits = tl.num_programs(2)
    own_layout = layout + row * layout_stride
    position = tl.load(own_layout + 1).to(tl.int32)
    first_key = tl.load(own_layout + 2).to(tl.int32)
    end_key = tl.load(own_layout + 3).to(tl.int32)
    first_key = tl.where(window > 0, tl.maximum(first_key, position + 1 - window), first_key)

    first_block = first_key // KEY_BLOCK
    end_block = (end_key + KEY_BLOCK - 1) // KEY_BLOCK
    split_blocks = (end_block - first_block + splits - 1) // splits
    first_block += split * split_blocks
    end_block = tl.minimum(end_block, first_block + split_blocks)

    heads = kv_head * GROUP + tl.arange(0, GROUP_BLOCK)
    is_head = tl.arange(0, GROUP_BLOCK) < GROUP
    columns = tl.arange(0, HEAD_BLOCK)[None, :]
    in_query = is_head[:, None] & (columns < HEAD_SIZE)
    query = tl.load(queries + row * query_stride + heads[:, None] * HEAD_SIZE + columns, in_query, 0.0)

    peak = tl.full((GROUP_BLOCK,), float("-inf"), tl.float32)
    total = tl.full((GROUP_BLOCK,), 0.0, tl.float32)
    output = tl.full((GROUP_BLOCK, HEAD_BLOCK), 0.0, tl.float32)
    for block in range(first_block, end_block):
        positions = block * KEY_BLOCK + tl.arange(0, KEY_BLOCK)
        is_visible = (positions >= first_key) & (positions < end_key)  # every block has such a key
        page = tl.load(own_layout + 4 + block * KEY_BLOCK // PAGE_TOKENS)
        tokens = 2 * kv_head * PAGE_TOKENS + positions % PAGE_TOKENS
        addresses = stored + page * page_stride + tokens[:, None] * HEAD_SIZE + columns
        in_keys = is_visible[:, None] & (columns < HEAD_SIZE)  # other slots may hold a stale NaN

        scores = scale * tl.dot(query, tl.trans(tl.load(addresses, in_keys, 0.0)), input_precision="ieee")
        if CAP > 0:  # CAP * tanh(scores / CAP), in a form that cannot overflow
            decay = tl.exp(-2 * tl.abs(scores) / CAP)
            scores = tl.where(scores < 0, -CAP, CAP) * (1 - decay) / (1 + decay)
        if bias is not None:
            entries = heads[:, None] * (2 * reach + 1) + (reach + positions - position)[None, :]
            scores += tl.load(bias + entries, is_head[:, None] & is_visible[None, :], 0.0)
        scores = tl.where(is_visible[None, :], scores, float("-inf"))

        new_peak = tl.maximum(peak, tl.max(scores, 1))
        weights = tl.exp(scores - new_peak[:, None])
        kept = tl.exp(peak - new_peak)
        values = tl.load(addresses + PAGE_TOKENS * HEAD_SIZE, in_keys, 0.0)
        output = tl.dot(weights.to(values.dtype), values, output * kept[:, None], input_precision="ieee")
        total = total * kept + tl.sum(weights, 1)
        peak = new_peak

    total = tl.where(total == 0, 1.0, total)  # a split without keys gives zeros, and a normalizer of -inf
    places = (row * tl.num_programs(1) * GROUP + heads) * splits + split
    tl.store(partials + places[:, None] * HEAD_SIZE + columns, output / total[:, None], in_query)
    tl.store(normalizers + places, peak + tl.log(total), is_head)


@triton.jit(do_not_specialize=["splits"])
def join_splits(
    partials: tl.tensor,
    normalizers: tl.tensor,
    sinks: tl.tensor,  # (query heads,), or None
    output: tl.tensor,  # (rows, query heads, head size)
    splits: tl.tensor,
    HEAD_SIZE: tl.constexpr,
    HEAD_BLOCK: tl.constexpr,
    SPLIT_BLOCK: tl.constexpr,
) -> None:
    """Weighs the splits of one row's query head by their shares in the whole softmax."""
    head = tl.program_id(1)
    place = tl.program_id(0).to(tl.int64) * tl.num_programs(1) + head
    own_splits = place * splits + tl.arange(0, SPLIT_BLOCK)
    is_split = tl.arange(0, SPLIT_BLOCK) < splits
    columns = tl.arange(0, HEAD_BLOCK)
    logs = tl.load(normalizers + own_splits, is_split, float("-inf"))
    peak = tl.max(logs, 0)
    weights = tl.exp(logs - peak)
    total = tl.sum(weights, 0)
    if sinks is not None:
        total += tl.exp(tl.load(sinks + head) - peak)
    in_partials = is_split[:, None] & (columns < HEAD_SIZE)[None, :]
    parts = tl.load(partials + own_splits[:, None] * HEAD_SIZE + columns[None, :], in_partials, 0.0)
    tl.store(output + place * HEAD_SIZE + columns, tl.sum(parts * weights[:, None], 0) / total, columns < HEAD_SIZE)
