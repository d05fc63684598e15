"""The GPU backend: the torch reference, in which each enabled fast kernel replaces its own operation."""

from collections.abc import Callable
from typing import TypedDict, Unpack

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from xgpt.core.device import GPU_PAGE_TOKENS
from xgpt.core.formats import DType
from xgpt.cuda.pages import PageKernels
from xgpt.cuda.stopwatch import EventStopwatch
from xgpt.stages.backends.batch import Batch
from xgpt.stages.backends.gpu.batched import BatchedAttention
from xgpt.stages.backends.gpu.flash import FlashAttention
from xgpt.stages.backends.gpu.pool import GPUPool
from xgpt.stages.backends.interface import Attend, AttentionSite, Heads
from xgpt.stages.backends.kv import KVPool
from xgpt.stages.backends.reference import TorchBackend
from xgpt.stages.backends.staging import PlainStaging, Staging, Upload
from xgpt.stages.backends.stopwatch import Stopwatch

_FLOAT16_MAX = torch.finfo(torch.float16).max

# Takes queries (tokens, heads, head size), one layer of `GPUPool.rows` and that layer's site. The result has the
# shape of the queries.
_AttentionKernel = Callable[[Tensor, Tensor, AttentionSite], Tensor]


class FastKernels(TypedDict, total=False):
    """Lists the fast kernels that a `GPUBackend` uses. The reference stands in for each missing one."""

    staging: Staging  # transfers through pinned buffers
    pages: PageKernels  # raw CUDA kernels that write and move KV
    linear: bool  # 16-bit matrix products with float32 output
    flash: bool  # FlashAttention
    batched: bool  # batched SDPA


def _widening_product(x: Tensor, weight: Tensor) -> Tensor:
    """Multiplies 16-bit values with float32 output, which cuBLAS sums in anyway. It saves a rounding and a launch."""
    return torch.mm(x.to(weight.dtype), weight.T, out_dtype=torch.float32)


class _GPUAttention:
    """Implements `Attend` for one step: norms, rotates and stores the KV, then calls a fast attention kernel."""

    def __init__(self, heads: Heads, pool: GPUPool, batch: Batch, upload: Upload, kernel: _AttentionKernel) -> None:
        self._heads = heads
        self._pool = pool
        self._batch = batch
        self._kernel = kernel
        # Along its head axis, the input holds the queries, then the keys, then the values.
        self._queries_end = heads.queries if batch.has_queries else 0
        self._keys_end = self._queries_end + (heads.kv if batch.has_kv else 0)
        self._slots = upload(batch.slots)
        self._rotary = None  # (2, tokens, 1, rotated values): the factors of x, and of x with its halves swapped
        if batch.cos is not None and batch.sin is not None:
            factors = np.stack([np.hstack([batch.cos, batch.cos]), np.hstack([-batch.sin, batch.sin])])
            self._rotary = upload(factors)[:, :, None]
        self._query_scales = None if batch.query_scales is None else upload(batch.query_scales)[:, None, None]

    def __call__(self, site: AttentionSite, qkv: Tensor) -> Tensor:
        pool = self._pool
        x = qkv.view(len(qkv), -1, self._heads.size)
        self._norm_and_rotate_in_place(x, site.norms)
        if pool.pages.dtype == torch.float16:
            x = x.clamp(-_FLOAT16_MAX, _FLOAT16_MAX)
        x = x.to(pool.pages.dtype)
        if self._batch.has_kv:
            pool.write(site.kv_layer, self._slots, x[:, self._queries_end :])
        if not self._batch.has_queries:
            return qkv[:, :0]
        return self._kernel(x[:, : self._queries_end], pool.rows[:, site.kv_layer], site).flatten(1).float()

    def _norm_and_rotate_in_place(self, x: Tensor, norms: Tensor | None) -> None:
        heads = self._heads
        if norms is not None:
            queries = x[:, : self._queries_end]
            keys = x[:, self._queries_end : self._keys_end]
            for part, weight in zip((queries, keys), norms.unbind(), strict=True):
                part.copy_(functional.rms_norm(part, (heads.size,), weight, heads.epsilon))
        if self._rotary is not None:
            width = self._rotary.shape[-1]
            rotated = x[:, : self._keys_end, :width]
            torch.addcmul(rotated * self._rotary[0], rotated.roll(width // 2, 2), self._rotary[1], out=rotated)
        if self._query_scales is not None:
            x[:, : self._queries_end].mul_(self._query_scales)


class GPUBackend(TorchBackend):
    """Implements `Backend` on one GPU. The page layout is the same with any choice of fast kernels."""

    page_tokens = GPU_PAGE_TOKENS

    def __init__(self, dtype: DType, device: torch.device, **fast: Unpack[FastKernels]) -> None:
        super().__init__(dtype)
        self._fast = fast
        self.staging = fast.get("staging") or PlainStaging(device)
        if fast.get("linear"):
            self._float_product = _widening_product

    def stopwatch(self) -> Stopwatch:
        return EventStopwatch()

    def pool(self, pages: int, layers: int, kv_heads: int, head_size: int) -> GPUPool:
        return GPUPool(self.dtype, (pages, layers, kv_heads, head_size), self.staging, self._fast.get("pages"))

    def attention(self, heads: Heads, pool: KVPool, batch: Batch) -> Attend:
        """Uses FlashAttention where it applies, otherwise batched SDPA, and the reference if that is not enabled."""
        assert isinstance(pool, GPUPool)
        upload = self.staging.upload
        has_plain_scores = heads.bias is None and not heads.score_cap and not heads.has_sinks
        use_flash = self._fast.get("flash") and has_plain_scores and batch.firsts is None
        if not use_flash and not self._fast.get("batched"):
            return super().attention(heads, pool, batch)
        if use_flash and batch.has_queries:
            return _GPUAttention(heads, pool, batch, upload, FlashAttention(heads, batch, upload))
        # A batch without queries never calls its kernel, and this one prepares nothing until it is called.
        return _GPUAttention(heads, pool, batch, upload, BatchedAttention(heads, batch, upload))
