"""Stand-ins for torch operations that run only on a GPU.

Each rejects the inputs that the real operation rejects, according to its source or manual.
"""

import torch


def flash(major, q, k, v, offsets, key_offsets, max_q, max_k, _, scale, window, gqa, used, tables, splits):
    """Imitates paged FlashAttention, following mha_varlen_fwd and _flash_attention_forward."""
    assert major >= 8 and q.dtype == k.dtype == v.dtype in (torch.float16, torch.bfloat16)
    assert q.shape[2] % 8 == 0 and q.shape[2] <= 256 and k.shape == v.shape and k.shape[3] == q.shape[2]
    assert k.shape[1] % 256 == 0 and q.shape[1] % k.shape[2] == 0 and splits == 1
    for one in (q, k, v):  # it loads 16 bytes at a time
        assert one.stride(-1) == 1 and not any(size % 8 for size in (one.storage_offset(), *one.stride()[:-1]))
    for one, size in ((offsets, len(tables) + 1), (key_offsets, len(tables) + 1), (used, len(tables))):
        assert one.dtype == torch.int32 and one.is_contiguous() and one.shape == (size,)
    assert tables.dtype == torch.int32 and tables.stride(1) == 1 and len(tables) > 0
    assert offsets[0] == 0 and offsets[-1] == len(q) and offsets.diff().max() <= max_q and used.max() <= max_k
    outputs, (left, right) = [], window
    for queries, table, count in zip(q.tensor_split(offsets[1:-1].tolist()), tables, used.tolist(), strict=True):
        keys, values = (
            one[table].flatten(0, 1)[:count].repeat_interleave(q.shape[1] // k.shape[2], 1) for one in (k, v)
        )
        distances = torch.arange(count) - torch.arange(count - len(queries), count)[:, None]
        hidden = ((distances < -left) & (left >= 0)) | ((distances > right) & (right >= 0))
        scores = (scale * torch.einsum("qhd,khd->hqk", queries.float(), keys.float())).masked_fill(hidden, -torch.inf)
        outputs.append(torch.einsum("hqk,khd->qhd", scores.softmax(2).to(q.dtype).float(), values.float()))
    return torch.cat(outputs).to(q.dtype), torch.empty(0), torch.empty(0)


def widening_product(major, left, right, out_dtype):
    assert out_dtype == torch.float32 and left.dtype == right.dtype in (torch.float16, torch.bfloat16)
    assert major >= 8 or left.dtype == torch.float16
    return left.float() @ right.float()


def check_fused_attention(queries, keys, values):
    """SDPA's fused kernels read whole rows, and are not promised to take a stride of 0."""
    for one in (queries, keys, values):
        assert one.stride(-1) == 1 and all(
            stride or size == 1 for size, stride in zip(one.shape, one.stride(), strict=True)
        )


def attend_rows(queries, stored, layout, bias, partials, normalizers, reach, window, scale, CAP, GROUP, **_):
    """Gives what the Triton kernel of this name does, far sooner than its interpreter. All keys go to one split."""
    partials.zero_()
    normalizers.fill_(-torch.inf)
    page_tokens = stored.shape[3]
    for row, (_, position, first, end) in enumerate(layout[:, :4].tolist()):
        positions = torch.arange(max(first, position + 1 - window) if window else first, end)
        kv = stored[layout[row, 4 + positions // page_tokens], :, :, positions % page_tokens]
        keys, values = kv.float().repeat_interleave(GROUP, 1).unbind(2)
        scores = scale * torch.einsum("hd,khd->hk", queries[row].float(), keys)
        scores = CAP * (scores / CAP).tanh() if CAP else scores
        scores = scores if bias is None else scores + bias[:, reach + positions - position]
        partials[row, :, 0] = torch.einsum("hk,khd->hd", scores.softmax(1), values)
        normalizers[row, :, 0] = scores.logsumexp(1)


def join_splits(partials, normalizers, sinks, output, **_):
    total = normalizers.logsumexp(2)
    total = total if sinks is None else total.logaddexp(sinks)
    output.copy_(((normalizers - total[..., None]).exp()[..., None] * partials).sum(2))
