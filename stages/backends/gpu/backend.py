"""The reference on a GPU, with each fast kernel in place of its part where that is switched on."""

from dataclasses import dataclass
from typing import TypedDict, Unpack

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from xgpt.core.device import GPU_PAGE_TOKENS
from xgpt.core.model import DType
from xgpt.cuda.pages import PageKernels
from xgpt.cuda.stopwatch import EventStopwatch
from xgpt.stages.backends.batch import Batch
from xgpt.stages.backends.gpu.batched import Batched
from xgpt.stages.backends.gpu.flash import Flash
from xgpt.stages.backends.gpu.pool import GPUPool
from xgpt.stages.backends.interface import Attend, AttentionSite, Heads
from xgpt.stages.backends.kv import KVPool
from xgpt.stages.backends.reference import TorchBackend, TorchLinear
from xgpt.stages.backends.staging import PlainStaging, Staging
from xgpt.stages.backends.stopwatch import Stopwatch

_MOST_HALF = torch.finfo(torch.float16).max


class Fast(TypedDict, total=False):
    staging: Staging
    pages: PageKernels
    linear: bool
    flash: bool
    batched: bool


@dataclass(frozen=True)
class _WideningLinear(TorchLinear):
    def product(self, x: Tensor) -> Tensor:
        """cuBLAS sums in float32 anyway. Taking that saves a rounding and a kernel."""
        return torch.mm(x.to(self.weight.dtype), self.weight.T, out_dtype=torch.float32)


class GPUBackend(TorchBackend):
    page_tokens = GPU_PAGE_TOKENS

    def __init__(self, dtype: DType, device: torch.device, **fast: Unpack[Fast]) -> None:
        super().__init__(dtype)
        self.staging, self._fast = fast.get("staging") or PlainStaging(device), fast
        self._linear = _WideningLinear if fast.get("linear") else TorchLinear

    def stopwatch(self) -> Stopwatch:
        return EventStopwatch()

    def pool(self, pages: int, layers: int, kv_heads: int, head_size: int) -> GPUPool:
        return GPUPool(self.dtype, (pages, layers, kv_heads, head_size), self.staging, self._fast.get("pages"))

    def attention(self, heads: Heads, pool: KVPool, batch: Batch) -> Attend:
        assert isinstance(pool, GPUPool)
        upload, read = self.staging.upload, None
        if self._fast.get("flash") and heads.bias is None and batch.firsts is None:
            read = Flash(heads, batch, upload) if batch.has_queries else None
        elif not self._fast.get("batched"):
            return super().attention(heads, pool, batch)
        attend_to = read or Batched(heads, batch, upload)
        queries = heads.queries * batch.has_queries
        placed, slots, turns = queries + heads.kv * batch.has_kv, upload(batch.slots), None
        if batch.cos is not None and batch.sin is not None:
            turns = upload(np.stack([np.hstack([batch.cos] * 2), np.hstack([-batch.sin, batch.sin])]))[:, :, None]

        def attend(site: AttentionSite, qkv: Tensor) -> Tensor:
            x = qkv.view(len(qkv), -1, heads.size)
            if site.norms is not None:
                for part, weight in zip((x[:, :queries], x[:, queries:placed]), site.norms.unbind(), strict=True):
                    part.copy_(functional.rms_norm(part, (heads.size,), weight, heads.epsilon))
            if turns is not None:
                part = x[:, :placed]
                torch.addcmul(part * turns[0], part.roll(heads.size // 2, 2), turns[1], out=part)
            x = (x.clamp(-_MOST_HALF, _MOST_HALF) if self.dtype == "float16" else x).to(pool.pages.dtype)
            if batch.has_kv:
                pool.write(site.slot, slots, x[:, queries:])
            if not batch.has_queries:
                return qkv[:, :0]
            return attend_to(x[:, :queries], pool.rows[:, site.slot], site.window).flatten(1).float()

        return attend
