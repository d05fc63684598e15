"""Paged attention for decoding and for verifying proposals, in which each token is a *row* with its own range of keys.

The shapes of its launches depend on the number of rows alone, so a CUDA graph can hold them. The query heads of a KV
head share one read of it, with a sliding window too. If the rows are too few to fill the GPU, each one's keys are
divided into *splits*. FlashAttention, as torch offers it on pages, does neither.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xgpt.core.device import GPU_PAGE_TOKENS
from xgpt.core.schedule import MAX_DRAFT_TOKENS
from xgpt.core.units import ceil_div
from xgpt.stages.backends.batch import Batch, Ints
from xgpt.stages.backends.gpu.triton_launcher import TritonLaunch
from xgpt.stages.backends.interface import AttentionSite, Heads

# Each row reads its keys by itself, so a longer chunk goes to a kernel for prompts.
MAX_ROW_CHUNK = 1 + MAX_DRAFT_TOKENS
SLOT, POSITION, FIRST_KEY, END_KEY, TABLE = range(5)  # the columns of a layout
MAX_HEAD_SIZE = 256

_MAX_SPLITS = 32
_PROGRAMS_PER_PROCESSOR = 4  # so many hide the latency of each other's reads
_MIN_BLOCK = 16  # of each side of a product in Triton
_KEY_BLOCK_BYTES = 2**14


def row_layout(batch: Batch) -> Ints:
    """Returns a row for each token: its slot, its position, the range of keys that it sees, and its page table."""
    chunks = np.repeat(np.arange(len(batch.counts)), batch.counts)
    first_keys = np.zeros_like(chunks) if batch.firsts is None else batch.firsts[chunks]
    end_keys = batch.positions + 1 if batch.ends is None else batch.ends[chunks]
    return np.column_stack([batch.slots, batch.positions, first_keys, end_keys, batch.padded_tables()[chunks]])


def _block_for(size: int) -> int:
    return max(_MIN_BLOCK, 1 << (size - 1).bit_length())


class RowKernels(NamedTuple):
    """Launches the kernels on a GPU with so many multiprocessors."""

    launch: TritonLaunch
    processors: int

    def attend(self, heads: Heads, layout: Tensor, queries: Tensor, stored: Tensor, site: AttentionSite) -> Tensor:
        """Attends with `queries`, (rows, heads, head size), over `stored`, which is one layer of `GPUPool.rows`."""
        assert queries.stride()[1:] == (heads.size, 1) and stored[0].is_contiguous() and layout.stride(1) == 1
        rows = len(queries)
        splits = min(_MAX_SPLITS, ceil_div(_PROGRAMS_PER_PROCESSOR * self.processors, rows * heads.kv))
        partials = queries.new_empty(rows, heads.queries, splits, heads.size, dtype=torch.float32)
        normalizers = partials.new_empty(rows, heads.queries, splits)
        output = partials.new_empty(rows, heads.queries, heads.size)
        head_block = _block_for(heads.size)
        self.launch(
            "attend_rows",
            (rows, heads.kv, splits),
            queries=queries,
            stored=stored,
            layout=layout,
            bias=None if heads.bias is None else heads.bias.contiguous(),
            partials=partials,
            normalizers=normalizers,
            query_stride=queries.stride(0),
            page_stride=stored.stride(0),
            layout_stride=layout.stride(0),
            reach=0 if heads.bias is None else heads.bias.shape[1] // 2,
            window=site.window,
            scale=float(heads.scale),
            CAP=float(heads.score_cap),
            GROUP=heads.queries // heads.kv,
            HEAD_SIZE=heads.size,
            PAGE_TOKENS=GPU_PAGE_TOKENS,
            GROUP_BLOCK=_block_for(heads.queries // heads.kv),
            HEAD_BLOCK=head_block,
            KEY_BLOCK=min(64, _KEY_BLOCK_BYTES // (head_block * stored.element_size())),
            num_stages=2,
        )
        self.launch(
            "join_splits",
            (rows, heads.queries),
            partials=partials,
            normalizers=normalizers,
            sinks=site.sinks,
            output=output,
            splits=splits,
            HEAD_SIZE=heads.size,
            HEAD_BLOCK=head_block,
            SPLIT_BLOCK=_MAX_SPLITS,
        )
        return output
