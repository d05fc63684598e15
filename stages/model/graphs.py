"""Runs a stage's decoder layers from CUDA graphs, for steps that decode or verify proposals.

There is a graph for each size of a ladder, and a step takes the smallest that holds its tokens. All read the same fixed
buffers. Unused rows keep their KV in the pool's last page, which no request gets.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from xgpt.core.device import GPU_PAGE_TOKENS
from xgpt.core.gpu_memory import MAX_GRAPH_TOKENS
from xgpt.core.model import ModelSpec
from xgpt.core.units import ceil_div
from xgpt.cuda.graphs import GraphPool
from xgpt.stages.backends.batch import Batch, Ints
from xgpt.stages.backends.gpu.attention import GPUAttention, TokenInputs, rotary_factors
from xgpt.stages.backends.gpu.backend import GPUBackend
from xgpt.stages.backends.gpu.pool import GPUPool
from xgpt.stages.backends.gpu.rows import END_KEY, MAX_ROW_CHUNK, SLOT, TABLE, row_layout
from xgpt.stages.backends.interface import Attend, AttentionPlan
from xgpt.stages.model.transformer import Stack
from xgpt.transport.stage_messages import Forward

SIZES = (1, 2, 4, *range(8, 64, 8), *range(64, 128, 16), *range(128, MAX_GRAPH_TOKENS + 1, 32))


class _AttentionBuffers:
    """Holds the inputs of one kind of attention at fixed addresses."""

    def __init__(self, backend: GPUBackend, sample: AttentionPlan, max_pages: int) -> None:
        """`sample` is of any step. It shows which inputs there are."""
        self._backend = backend
        self._sample = sample
        device = backend.staging.device

        def buffer_like(array: NDArray[Any] | None) -> Tensor | None:
            return None if array is None else torch.zeros(SIZES[-1], *array.shape[1:], device=device)

        self._layout = torch.zeros(SIZES[-1], TABLE + max_pages, dtype=torch.int64, device=device)
        self._rotary = buffer_like(rotary_factors(sample.batch))
        self._query_scales = buffer_like(sample.batch.query_scales)

    def fill(self, batch: Batch, size: int) -> None:
        """Writes a step's inputs. Each further row up to `size` stores and sees one key, in the padding page."""
        upload = self._backend.staging.upload
        own = row_layout(batch)[:, : self._layout.shape[1]]
        padding_page = len(self._sample.pool.pages) - 1
        layout = np.zeros((size, own.shape[1]), np.int64)
        layout[len(own) :, [SLOT, END_KEY, TABLE]] = padding_page * GPU_PAGE_TOKENS, 1, padding_page
        layout[: len(own)] = own
        self._layout[:size, : own.shape[1]].copy_(upload(layout))
        for buffer, array in ((self._rotary, rotary_factors(batch)), (self._query_scales, batch.query_scales)):
            if buffer is not None and array is not None:
                buffer[: len(array)].copy_(upload(array))

    def attention(self, size: int) -> Attend:
        heads, pool, batch = self._sample
        row_kernels = self._backend.row_kernels
        assert row_kernels and isinstance(pool, GPUPool)
        layout = self._layout[:size]
        rotary, scales = (None if buffer is None else buffer[:size] for buffer in (self._rotary, self._query_scales))
        inputs = TokenInputs(layout[:, SLOT].contiguous(), rotary, scales)
        return GPUAttention(heads, pool, batch, inputs, partial(row_kernels.attend, heads, layout))


class StepGraphs:
    """Holds the graphs of one stack of layers, and their buffers.

    They hold the address of the KV pool and none of a page, so they outlast any change of schedule or of page tables.
    """

    def __init__(self, spec: ModelSpec, backend: GPUBackend, stack: Stack, sample: Sequence[AttentionPlan]) -> None:
        """`sample` are the plans of any decode step."""
        self._stack = stack
        self._upload = backend.staging.upload
        max_pages = ceil_div(spec.context, GPU_PAGE_TOKENS)
        self._buffers = [_AttentionBuffers(backend, plan, max_pages) for plan in sample]
        self._input = torch.zeros(SIZES[-1], spec.hidden, device=backend.staging.device)
        self._output = torch.zeros_like(self._input)
        self._replays: dict[int, Callable[[], None]] = {}

    @staticmethod
    def can_run(step: Forward) -> bool:
        is_decoding = step.phase == "decode" and max(step.counts) <= MAX_ROW_CHUNK
        return is_decoding and sum(step.counts) + step.padding <= SIZES[-1]

    def _fill(self, plans: Sequence[AttentionPlan], x: Tensor) -> int:
        """Writes a step's inputs into the buffers, and returns the size of its graph."""
        size = SIZES[bisect_left(SIZES, len(x))]
        for buffers, plan in zip(self._buffers, plans, strict=True):
            buffers.fill(plan.batch, size)
        self._input[: len(x)].copy_(x)
        return size

    def _run_layers(self, size: int) -> None:
        attends = [buffers.attention(size) for buffers in self._buffers]
        self._output[:size].copy_(self._stack(self._input[:size], attends))

    def warm_up(self, plans: Sequence[AttentionPlan], x: Tensor) -> None:
        """Runs a step on the buffers without a graph, as `capture` needs it for that size."""
        self._run_layers(self._fill(plans, x))

    def capture(self, size: int, pool: GraphPool) -> None:
        self._replays[size] = pool.capture(partial(self._run_layers, size))

    def run(self, plans: Sequence[AttentionPlan], x: Tensor, kept: Ints | None = None) -> Tensor:
        """Returns what `Stack` does. The result is a copy, since the next step may start before it has been read."""
        self._replays[self._fill(plans, x)]()
        return self._output[: len(x)].clone() if kept is None else self._output[self._upload(kept)]
