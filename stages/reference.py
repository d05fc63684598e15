"""The plain torch backend: what fast kernels are tested against, and the fallback without them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from xgpt.core.device import PAGE_TOKENS
from xgpt.core.model import Activation, DType, ModelSpec
from xgpt.stages.backend import Attend, Linear, Norm
from xgpt.stages.batch import Batch
from xgpt.stages.kv import KVPool

_ACTIVATIONS: dict[Activation | None, Callable[[Tensor], Tensor]] = {
    None: lambda x: x,
    "silu": functional.silu,
    "relu": functional.relu,
    "gelu_tanh": partial(functional.gelu, approximate="tanh"),
}


@dataclass(frozen=True)
class TorchLinear:
    weight: Tensor
    bias: Tensor | None
    activate: Callable[[Tensor], Tensor]
    gated: bool

    def __call__(self, x: Tensor, residual: Tensor | None = None) -> Tensor:
        y = functional.linear(x.to(self.weight.dtype), self.weight).float()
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


class TorchBackend:
    page_tokens = PAGE_TOKENS

    def __init__(self, dtype: DType) -> None:
        self.dtype = dtype

    def linear(
        self,
        weight: Tensor,
        bias: Tensor | None = None,
        activation: Activation | None = None,
        gated: bool = False,
    ) -> Linear:
        stored = weight.to(getattr(torch, self.dtype), copy=True)
        return TorchLinear(stored, bias, _ACTIVATIONS[activation], gated)

    def norm(self, weight: Tensor, epsilon: float) -> Norm:
        scale = weight.to(torch.float32, copy=True)
        return lambda x: functional.rms_norm(x, scale.shape, scale, epsilon)

    def attention(self, spec: ModelSpec, pool: KVPool, batch: Batch) -> Attend:
        cos, sin = (torch.from_numpy(part)[:, None] for part in (batch.cos, batch.sin))
        slots = torch.from_numpy(batch.slots)
        pages, places = slots // self.page_tokens, slots % self.page_tokens
        counts = batch.counts.tolist()
        tables = torch.from_numpy(batch.pages).tensor_split(batch.page_offsets[1:-1].tolist())
        masks = [
            torch.ones(count, start + count, dtype=torch.bool).tril(start)
            for start, count in zip(batch.starts.tolist(), counts, strict=True)
        ]

        def rotate(x: Tensor) -> Tensor:
            first, second = x.chunk(2, dim=-1)
            return torch.cat([first * cos - second * sin, second * cos + first * sin], dim=-1)

        def attend(layer: int, qkv: Tensor) -> Tensor:
            heads = qkv.view(len(qkv), -1, spec.head_size)
            queries, keys, values = heads.tensor_split([spec.heads, spec.heads + spec.kv_heads], dim=1)
            cache = pool.pages[:, layer].view(-1, self.page_tokens, 2, spec.kv_heads, spec.head_size)
            limit = torch.finfo(cache.dtype).max
            cache[pages, places] = torch.stack([rotate(keys), values], 1).clamp(-limit, limit).to(cache.dtype)
            outputs = []
            for query, table, mask in zip(torch.split(rotate(queries), counts), tables, masks, strict=True):
                # (keys and values, 1, kv heads, tokens seen, head size)
                seen = cache[table].flatten(0, 1)[: mask.shape[1]].float().permute(1, 2, 0, 3)[:, None]
                output = functional.scaled_dot_product_attention(
                    query.transpose(0, 1)[None], seen[0], seen[1], mask, enable_gqa=True
                )
                outputs.append(output[0].transpose(0, 1).flatten(1))
            return torch.cat(outputs)

        return attend
