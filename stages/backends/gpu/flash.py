"""Paged attention through torch's variable-length FlashAttention."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from xgpt.core.device import GPU_PAGE_TOKENS
from xgpt.core.model import DType
from xgpt.stages.backends.batch import Batch
from xgpt.stages.backends.interface import Heads
from xgpt.stages.backends.staging import Upload

assert GPU_PAGE_TOKENS % 256 == 0  # FlashAttention 2 takes no other pages


def obstacle(major: int, dtype: DType, head_size: int) -> str | None:
    """What FlashAttention 2 would refuse."""
    if major < 8:
        return "it needs compute capability 8.0"
    if dtype == "float32":
        return "it needs 16 bits"
    return "it needs a head size of 8, 16, ... or 256" if head_size % 8 or head_size > 256 else None


class Flash:
    """Prompts and decoding rows get a call each: a call's grid is as wide as its longest chunk, for every chunk."""

    def __init__(self, heads: Heads, batch: Batch, upload: Upload) -> None:
        # Imported late: it brings torch's compiler, which is slow to load and no CPU worker needs.
        from torch.nn.attention.varlen import varlen_attn

        self._attention, self._heads, self._causal = varlen_attn, heads, batch.ends is None
        counts, tables = batch.counts, batch.padded_tables().astype(np.int32)
        seen = batch.starts + counts if batch.ends is None else batch.ends
        border, self._calls = int(np.flatnonzero(counts > 1).max(initial=-1)) + 1, []
        for first, last in pairwise(sorted({0, border, len(counts)})):
            own, row = slice(first, last), int(counts[:first].sum())
            offsets = [np.pad(lengths[own].cumsum(), (1, 0)) for lengths in (counts, seen)]
            lengths = upload(np.stack([*offsets, np.pad(seen[own], (1, 0))]).astype(np.int32))
            longest = int(counts[own].max()), int(seen[own].max())
            self._calls.append((slice(row, row + int(offsets[0][-1])), lengths, longest, upload(tables[own])))

    def __call__(self, queries: Tensor, stored: Tensor, window: int) -> Tensor:
        """It takes any strides but the last, so it reads the pool as it lies."""
        keys, values = stored.transpose(1, 3).unbind(2)  # (page, token, head, number)
        outputs = []
        for rows, lengths, longest, tables in self._calls:
            output = self._attention(
                queries[rows],
                keys,
                values,
                lengths[0],
                lengths[1],  # pages make it useless, but torch insists on it
                *longest,
                scale=self._heads.scale,
                # The last query lies at the last key. Only without a mask do a group's heads share one reading.
                window_size=(window - 1, 0 if self._causal and longest[0] > 1 else -1),
                enable_gqa=True,
                seqused_k=lengths[2, 1:],
                block_table=tables,
                # With pages, any other value can leave rows unwritten: github.com/pytorch/pytorch/issues/194167
                num_splits=1,
            )
            assert isinstance(output, Tensor)
            outputs.append(output)
        return torch.cat(outputs) if len(outputs) > 1 else outputs[0]
