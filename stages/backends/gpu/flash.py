"""Paged attention through torch's variable-length FlashAttention."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xgpt.core.device import GPU_PAGE_TOKENS
from xgpt.core.formats import DType
from xgpt.stages.backends.batch import Batch
from xgpt.stages.backends.interface import AttentionSite, Heads
from xgpt.stages.backends.staging import Upload

assert GPU_PAGE_TOKENS % 256 == 0  # FlashAttention 2 accepts no other page size


def unsupported_reason(capability_major: int, dtype: DType, head_size: int) -> str | None:
    """Returns why FlashAttention 2 cannot run this model on this GPU, or None if it can."""
    if capability_major < 8:
        return "it needs compute capability 8.0"
    if dtype == "float32":
        return "it needs 16 bits"
    if head_size % 8 or head_size > 256:
        return "it needs a head size of 8, 16, ... or 256"
    return None


class _FlashCall(NamedTuple):
    """Holds the arguments of one FlashAttention call, for a run of consecutive chunks."""

    rows: slice  # the step's rows that these chunks hold
    query_offsets: Tensor  # (chunks + 1,) the cumulative numbers of queries
    key_offsets: Tensor  # (chunks + 1,) the cumulative numbers of keys
    key_counts: Tensor  # (chunks,)
    max_queries: int
    max_keys: int
    tables: Tensor  # (chunks, pages)


def _plan_calls(batch: Batch, upload: Upload) -> list[_FlashCall]:
    """Returns one call for the chunks up to the last prompt, and one for the single tokens after it.

    A call's grid is as wide as its longest chunk, for every chunk, so single tokens should not share a prompt's call.
    """
    counts = batch.counts
    key_counts = batch.starts + counts if batch.ends is None else batch.ends
    tables = batch.padded_tables().astype(np.int32)
    prompts_end = int(np.flatnonzero(counts > 1).max(initial=-1)) + 1
    calls = []
    for start, stop in pairwise(sorted({0, prompts_end, len(counts)})):
        queries = counts[start:stop]
        keys = key_counts[start:stop]
        first_row = int(counts[:start].sum())
        # One upload carries all three arrays, each with a leading zero.
        lengths = upload(np.pad([queries.cumsum(), keys.cumsum(), keys], ((0, 0), (1, 0))).astype(np.int32))
        calls.append(
            _FlashCall(
                rows=slice(first_row, first_row + int(queries.sum())),
                query_offsets=lengths[0],
                key_offsets=lengths[1],
                key_counts=lengths[2, 1:],
                max_queries=int(queries.max()),
                max_keys=int(keys.max()),
                tables=upload(tables[start:stop]),
            )
        )
    return calls


class FlashAttention:
    """Computes one step's attention directly on the pages, in at most two calls for each layer."""

    def __init__(self, heads: Heads, batch: Batch, upload: Upload) -> None:
        # Imported late, because it imports torch's compiler, which is slow to load and which no CPU worker needs.
        from torch.nn.attention.varlen import varlen_attn

        self._varlen_attn = varlen_attn
        self._scale = heads.scale
        self._is_causal = batch.ends is None
        self._calls = _plan_calls(batch, upload)

    def __call__(self, queries: Tensor, stored: Tensor, site: AttentionSite) -> Tensor:
        """Attends with `queries`, (tokens, heads, head size), over `stored`, which is one layer of `GPUPool.rows`."""
        # FlashAttention needs only the last axis to be contiguous, so these views of the pool are not copied.
        keys, values = stored.transpose(1, 3).unbind(2)  # each (page, token, KV head, head size)
        outputs = []
        for call in self._calls:
            # The last query is aligned with the last key, so a single query needs no causal mask. That matters
            # because only without a mask do the query heads of a group share one read of their KV.
            needs_mask = self._is_causal and call.max_queries > 1
            output = self._varlen_attn(
                queries[call.rows],
                keys,
                values,
                call.query_offsets,
                call.key_offsets,  # useless with page tables, but torch requires it
                call.max_queries,
                call.max_keys,
                scale=self._scale,
                window_size=(site.window - 1, 0 if needs_mask else -1),  # keys before and after a query; -1 means all
                enable_gqa=True,
                seqused_k=call.key_counts,
                block_table=call.tables,
                # With pages, any other value can leave rows unwritten: github.com/pytorch/pytorch/issues/194167
                num_splits=1,
            )
            assert isinstance(output, Tensor)
            outputs.append(output)
        return torch.cat(outputs) if len(outputs) > 1 else outputs[0]
