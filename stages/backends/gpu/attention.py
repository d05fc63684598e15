"""One step's attention on a GPU: the norms, the rotation and the storing of KV, around a fast kernel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from xgpt.stages.backends.batch import Batch
from xgpt.stages.backends.gpu.pool import GPUPool
from xgpt.stages.backends.interface import AttentionSite, Heads
from xgpt.stages.backends.staging import Upload

_FLOAT16_MAX = torch.finfo(torch.float16).max

# Takes queries (tokens, heads, head size), one layer of `GPUPool.rows` and that layer's site. The result has the
# shape of the queries.
AttentionKernel = Callable[[Tensor, Tensor, AttentionSite], Tensor]


def rotary_factors(batch: Batch) -> NDArray[np.float32] | None:
    """Returns (tokens, 2, rotated values): the factors of x, and of x with its halves swapped."""
    if batch.cos is None or batch.sin is None:
        return None
    return np.hstack([batch.cos, batch.cos, -batch.sin, batch.sin]).reshape(len(batch.cos), 2, -1)


class TokenInputs(NamedTuple):
    """Holds what attention needs to know of each token, on the device."""

    slots: Tensor
    rotary: Tensor | None  # as `rotary_factors` gives them
    query_scales: Tensor | None

    @classmethod
    def of(cls, batch: Batch, upload: Upload) -> "TokenInputs":
        rotary = rotary_factors(batch)
        scales = batch.query_scales
        return cls(
            upload(batch.slots), None if rotary is None else upload(rotary), None if scales is None else upload(scales)
        )


class GPUAttention:
    """Implements `Attend` for one step. Of `batch`, it reads only whether there are queries and KV."""

    def __init__(self, heads: Heads, pool: GPUPool, batch: Batch, inputs: TokenInputs, kernel: AttentionKernel) -> None:
        self._heads = heads
        self._pool = pool
        self._inputs = inputs
        self._kernel = kernel
        # Along its head axis, the input holds the queries, then the keys, then the values.
        self._queries_end = heads.queries if batch.has_queries else 0
        self._keys_end = self._queries_end + (heads.kv if batch.has_kv else 0)

    def __call__(self, site: AttentionSite, qkv: Tensor) -> Tensor:
        pool = self._pool
        x = qkv.view(len(qkv), -1, self._heads.size)
        self._norm_and_rotate_in_place(x, site.norms)
        if pool.pages.dtype == torch.float16:
            x = x.clamp(-_FLOAT16_MAX, _FLOAT16_MAX)
        x = x.to(pool.pages.dtype)
        if self._keys_end > self._queries_end:
            pool.write(site.kv_layer, self._inputs.slots, x[:, self._queries_end :])
        if not self._queries_end:
            return qkv[:, :0]
        return self._kernel(x[:, : self._queries_end], pool.rows[:, site.kv_layer], site).flatten(1).float()

    def _norm_and_rotate_in_place(self, x: Tensor, norms: Tensor | None) -> None:
        heads = self._heads
        _, rotary, query_scales = self._inputs
        if norms is not None:
            queries = x[:, : self._queries_end]
            keys = x[:, self._queries_end : self._keys_end]
            for part, weight in zip((queries, keys), norms.unbind(), strict=True):
                part.copy_(functional.rms_norm(part, (heads.size,), weight, heads.epsilon))
        if rotary is not None:
            width = rotary.shape[-1]
            rotated = x[:, : self._keys_end, :width]
            torch.addcmul(rotated * rotary[:, :1], rotated.roll(width // 2, 2), rotary[:, 1:], out=rotated)
        if query_scales is not None:
            x[:, : self._queries_end].mul_(query_scales[:, None, None])
