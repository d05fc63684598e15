"""The plain torch backend: what fast kernels are tested against, and the fallback without them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import torch
from torch import Tensor
from torch.nn import functional

from xgpt.core.device import PAGE_TOKENS
from xgpt.core.model import Activation, DType
from xgpt.stages.backends.batch import Batch
from xgpt.stages.backends.interface import Attend, AttentionSite, Block, Fused, Heads, Linear, Norm
from xgpt.stages.backends.kv import KVPool
from xgpt.stages.backends.sampler import sample
from xgpt.stages.backends.staging import PlainStaging, Staging
from xgpt.stages.backends.stopwatch import HostStopwatch, Stopwatch

_ACTIVATIONS: dict[Activation | None, Callable[[Tensor], Tensor]] = {
    None: lambda x: x,
    "silu": functional.silu,
    "relu": functional.relu,
    "gelu_tanh": partial(functional.gelu, approximate="tanh"),
    "gelu": functional.gelu,
}


@dataclass(frozen=True)
class TorchLinear:
    weight: Tensor
    bias: Tensor | None
    activate: Callable[[Tensor], Tensor]
    gated: bool

    def product(self, x: Tensor) -> Tensor:
        if self.weight.dtype == torch.float16:  # Flan-T5's activations pass its range; a power of two scales exactly
            scale = x.abs().amax(1, keepdim=True).clamp(min=1).log2().ceil().exp2()
            return functional.linear((x / scale).half(), self.weight).float() * scale
        return functional.linear(x.to(self.weight.dtype), self.weight).float()

    def __call__(self, x: Tensor, residual: Tensor | None = None) -> Tensor:
        y = self.product(x)
        if self.bias is not None:
            y += self.bias
        if self.gated:
            gate, up = y.chunk(2, dim=1)
            y = self.activate(gate) * up
        else:
            y = self.activate(y)
        return y if residual is None else y + residual

    def rows(self, indices: Tensor) -> Tensor:
        return self.weight[indices].float()

    def arg_max(self, x: Tensor) -> Tensor:
        return sample(self(x), [], 0, torch.from_numpy)


class TorchBackend:
    page_tokens = PAGE_TOKENS
    kv_order = "torch"

    def __init__(self, dtype: DType) -> None:
        self.dtype, self._linear = dtype, TorchLinear
        self.staging: Staging = PlainStaging(torch.device("cpu"))

    def _kept(self, tensor: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        return tensor.to(self.staging.device, dtype, copy=True)

    def stopwatch(self) -> Stopwatch:
        return HostStopwatch()

    def pool(self, pages: int, layers: int, kv_heads: int, head_size: int) -> KVPool:
        return KVPool(self.dtype, pages, layers, kv_heads, self.page_tokens * head_size)

    def linear(
        self,
        weight: Tensor,
        bias: Tensor | None = None,
        activation: Activation | None = None,
        gated: bool = False,
    ) -> Linear:
        stored = self._kept(weight, getattr(torch, self.dtype))
        return self._linear(stored, None if bias is None else self._kept(bias), _ACTIVATIONS[activation], gated)

    def norm(self, weight: Tensor, epsilon: float, bias: Tensor | None = None) -> Norm:
        scale = self._kept(weight)
        if bias is None:
            return lambda x: functional.rms_norm(x, scale.shape, scale, epsilon)
        shift = self._kept(bias)
        return lambda x: functional.layer_norm(x, scale.shape, scale, shift, epsilon)

    def attention(self, heads: Heads, pool: KVPool, batch: Batch) -> Attend:
        upload = self.staging.upload
        slots, turns = (
            upload(batch.slots),
            [upload(part)[:, None] for part in (batch.cos, batch.sin) if part is not None],
        )
        pages, places = slots // self.page_tokens, slots % self.page_tokens
        counts = batch.counts.tolist()
        tables = upload(batch.pages).tensor_split(batch.page_offsets[1:-1].tolist())

        @cache
        def masks(window: int) -> list[Tensor]:
            return [_mask(heads, batch, chunk, window, slots.device) for chunk in range(len(counts))]

        def place(x: Tensor, norms: Tensor | None, kind: int) -> Tensor:
            if norms is not None:
                x = functional.rms_norm(x, (heads.size,), norms[kind], heads.epsilon)
            if not turns:
                return x
            (cos, sin), (first, second) = turns, x.chunk(2, dim=-1)
            return torch.cat([first * cos - second * sin, second * cos + first * sin], dim=-1)

        def attend(site: AttentionSite, qkv: Tensor) -> Tensor:
            queries, kv = qkv.view(len(qkv), -1, heads.size).tensor_split([heads.queries * batch.has_queries], dim=1)
            stored = pool.pages[:, site.slot].view(-1, heads.kv, 2, self.page_tokens, heads.size)
            if batch.has_kv:
                (keys, values), limit = kv.chunk(2, dim=1), torch.finfo(stored.dtype).max
                both = torch.stack([place(keys, site.norms, 1), values], 2)
                stored[pages, :, :, places] = both.clamp(-limit, limit).to(stored.dtype)
            if not batch.has_queries:
                return queries
            outputs, chunks = [], torch.split(place(queries, site.norms, 0), counts)
            for query, table, mask in zip(chunks, tables, masks(site.window), strict=True):
                # (keys and values, 1, kv heads, tokens seen, head size)
                seen = stored[table].permute(2, 1, 0, 3, 4).flatten(2, 3)[:, None, :, : mask.shape[-1]].float()
                if not seen.is_cpu:  # on a GPU, only the kernel that stores all scores takes grouped heads with a mask
                    seen = seen[:, :, :, None].expand(-1, -1, -1, heads.queries // heads.kv, -1, -1).flatten(2, 3)
                output = functional.scaled_dot_product_attention(
                    query.transpose(0, 1)[None], seen[0], seen[1], mask, scale=heads.scale, enable_gqa=seen.is_cpu
                )
                outputs.append(output[0].transpose(0, 1).flatten(1))
            return torch.cat(outputs)

        return attend

    def fuse(self, layers: Sequence[Sequence[Block]]) -> Fused | None:
        return None


def _mask(heads: Heads, batch: Batch, chunk: int, window: int, device: torch.device) -> Tensor:
    """Which keys each of a chunk's queries sees; with a bias, what is added to each score."""
    start, end = int(batch.starts[chunk]), int(batch.starts[chunk] + batch.counts[chunk])
    queries = torch.arange(start, end, device=device)[:, None]
    keys = torch.arange(end if batch.ends is None else int(batch.ends[chunk]), device=device)
    sees = keys <= (queries if batch.ends is None else torch.full_like(queries, len(keys)))
    if batch.firsts is not None:
        sees &= keys >= int(batch.firsts[chunk])
    if window:
        sees &= keys > queries - window
    if heads.bias is None:
        return sees
    return heads.bias[None, :, keys - queries + heads.bias.shape[1] // 2].where(sees, -torch.inf)
