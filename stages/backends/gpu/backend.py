"""The GPU backend: the torch reference, in which each enabled fast kernel replaces its own operation."""

from collections.abc import Sequence
from functools import partial
from typing import TypedDict, Unpack

import numpy as np
import torch
from torch import Tensor

from xgpt.core.device import GPU_PAGE_TOKENS
from xgpt.core.formats import DType
from xgpt.core.model import Activation
from xgpt.cuda.pages import PageKernels
from xgpt.cuda.stopwatch import EventStopwatch
from xgpt.stages.backends.batch import Batch
from xgpt.stages.backends.gpu.attention import AttentionKernel, GPUAttention, TokenInputs
from xgpt.stages.backends.gpu.batched import BatchedAttention
from xgpt.stages.backends.gpu.experts import GroupedMixture, can_be_grouped
from xgpt.stages.backends.gpu.flash import FlashAttention
from xgpt.stages.backends.gpu.pool import GPUPool
from xgpt.stages.backends.gpu.products import KernelMatrix, ProductKernels, QuantizedLinear
from xgpt.stages.backends.gpu.rows import MAX_ROW_CHUNK, RowKernels, row_layout
from xgpt.stages.backends.interface import Attend, AttentionSite, Heads, Linear, Projection, Routing
from xgpt.stages.backends.kv import KVPool
from xgpt.stages.backends.linear import TorchLinear
from xgpt.stages.backends.quantized import Weight
from xgpt.stages.backends.reference import TorchBackend
from xgpt.stages.backends.staging import PlainStaging, Staging
from xgpt.stages.backends.stopwatch import Stopwatch


class FastKernels(TypedDict, total=False):
    """Lists the fast kernels that a `GPUBackend` uses. The reference stands in for each missing one."""

    staging: Staging  # transfers through pinned buffers
    pages: PageKernels  # raw CUDA kernels that write and move KV
    linear: bool  # 16-bit matrix products with float32 output
    flash: bool  # FlashAttention
    batched: bool  # batched SDPA
    rows: RowKernels  # attention for decoding
    quantized: ProductKernels  # products with quantized weights
    experts: ProductKernels  # grouped products


def _widening_product(x: Tensor, weight: Tensor) -> Tensor:
    """Multiplies 16-bit values with float32 output, which cuBLAS sums in anyway. It saves a rounding and a launch."""
    return torch.mm(x.to(weight.dtype), weight.T, out_dtype=torch.float32)


def _in_two_parts(first: AttentionKernel, tokens: int, second: AttentionKernel) -> AttentionKernel:
    """Returns a kernel that gives so many tokens to one kernel, and the others to another."""

    def attend(queries: Tensor, stored: Tensor, site: AttentionSite) -> Tensor:
        return torch.cat([first(queries[:tokens], stored, site), second(queries[tokens:], stored, site)])

    return attend


class GPUBackend(TorchBackend):
    """Implements `Backend` on one GPU. The page layout is the same with any choice of fast kernels."""

    page_tokens = GPU_PAGE_TOKENS
    padding_pages = 1

    def __init__(self, dtype: DType, device: torch.device, **fast: Unpack[FastKernels]) -> None:
        super().__init__(dtype)
        self._fast = fast
        self.sum_dtype = dtype
        self.staging = fast.get("staging") or PlainStaging(device)
        self.row_kernels = fast.get("rows")
        # Why a step cannot be captured in a CUDA graph, if it cannot.
        self.capture_obstacle = None if self.row_kernels else "they need the kernel for row attention"
        if fast.get("linear"):
            self._float_product = _widening_product

    def stopwatch(self) -> Stopwatch:
        return EventStopwatch()

    def pool(self, pages: int, layers: int, kv_heads: int, head_size: int) -> GPUPool:
        return GPUPool(self.dtype, (pages, layers, kv_heads, head_size), self.staging, self._fast.get("pages"))

    def linear(
        self,
        weight: Tensor | Sequence[Weight],
        bias: Tensor | None = None,
        activation: Activation | None = None,
        gated: bool = False,
    ) -> Linear:
        plain = super().linear(weight, bias, activation, gated)
        assert isinstance(plain, TorchLinear)
        if all(isinstance(part, Tensor) for part in plain.weights):
            return plain
        kernels = self._fast.get("quantized")
        if not kernels:
            self.capture_obstacle = "they need the kernel for quantized weights"
            return plain
        matrices = [None if isinstance(part, Tensor) else KernelMatrix(kernels, [part]) for part in plain.weights]
        return QuantizedLinear(plain.weights, plain.bias, activation, gated, plain.product, matrices)

    def mixture(self, router: Linear, ups: Sequence[Linear], downs: Sequence[Linear], routing: Routing) -> Projection:
        own_ups, own_downs = ([layer for layer in layers if isinstance(layer, TorchLinear)] for layers in (ups, downs))
        routed = slice(len(ups) - routing.has_shared)
        kernels = self._fast.get("experts")
        if kernels and can_be_grouped(own_ups[routed]) and can_be_grouped(own_downs[routed]):
            return GroupedMixture(kernels, router, own_ups, own_downs, routing)
        self.capture_obstacle = "the experts cannot be grouped, so the host must read the router's choices"
        return super().mixture(router, ups, downs, routing)

    def attention(self, heads: Heads, pool: KVPool, batch: Batch) -> Attend:
        """Gives the chunks up to the last prompt to a kernel for prompts, and those after it to the one for rows."""
        assert isinstance(pool, GPUPool)
        upload = self.staging.upload
        chunks = len(batch.counts)
        rows = self.row_kernels if batch.has_queries else None
        prompts = int(np.flatnonzero(batch.counts > MAX_ROW_CHUNK).max(initial=-1)) + 1 if rows else chunks
        kernel = None
        if prompts:
            kernel = self._prompt_kernel(heads, batch.part(0, prompts))
            if not kernel:
                return super().attention(heads, pool, batch)
        if rows and prompts < chunks:
            row_kernel = partial(rows.attend, heads, upload(row_layout(batch.part(prompts, chunks))))
            kernel = _in_two_parts(kernel, int(batch.counts[:prompts].sum()), row_kernel) if kernel else row_kernel
        assert kernel
        return GPUAttention(heads, pool, batch, TokenInputs.of(batch, upload), kernel)

    def _prompt_kernel(self, heads: Heads, batch: Batch) -> AttentionKernel | None:
        """Returns FlashAttention where it applies, otherwise batched SDPA, or None if that is not enabled."""
        has_plain_scores = heads.bias is None and not heads.score_cap and not heads.has_sinks
        if self._fast.get("flash") and has_plain_scores and batch.firsts is None and batch.has_queries:
            return FlashAttention(heads, batch, self.staging.upload)
        # It prepares nothing until it is called, which a batch without queries never does.
        return BatchedAttention(heads, batch, self.staging.upload) if self._fast.get("batched") else None
