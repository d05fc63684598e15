"""The plain torch backend, which is the reference for the fast kernels and the fallback without them."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from xgpt.core.device import PAGE_TOKENS
from xgpt.core.formats import DType, WeightFormat
from xgpt.core.model import Activation
from xgpt.stages.backends.batch import Batch
from xgpt.stages.backends.interface import (
    Attend,
    AttentionSite,
    Block,
    FusedLayers,
    Heads,
    Linear,
    Norm,
    Projection,
    Routing,
)
from xgpt.stages.backends.kv import KVPool
from xgpt.stages.backends.linear import FloatProduct, TorchLinear, TorchMixture, float_product
from xgpt.stages.backends.quantized import QuantizedMatrix, Weight
from xgpt.stages.backends.rounding import round_weights
from xgpt.stages.backends.staging import PlainStaging, Staging, Upload
from xgpt.stages.backends.stopwatch import HostStopwatch, Stopwatch


def explicit_attention(
    queries: Tensor, keys: Tensor, values: Tensor, visible: Tensor, heads: Heads, sinks: Tensor | None
) -> Tensor:
    """Computes attention step by step, for a cap on the scores and for sinks, which SDPA lacks.

    The first three are (..., tokens, head size), `visible` is (..., queries, keys) and `sinks` is (..., queries, 1).
    """
    scores = queries @ keys.transpose(-1, -2) * heads.scale
    if heads.score_cap:
        scores = (scores / heads.score_cap).tanh() * heads.score_cap
    scores = scores.where(visible, -torch.inf)
    normalizer = scores.logsumexp(-1, keepdim=True)
    if sinks is not None:
        normalizer = normalizer.logaddexp(sinks)
    return (scores - normalizer).exp() @ values


class _TorchAttention:
    """Implements `Attend` for one step, with one SDPA call for each chunk.

    One layer of a page is laid out as (KV head, keys or values, token, head size).
    """

    def __init__(self, heads: Heads, pool: KVPool, batch: Batch, page_tokens: int, upload: Upload) -> None:
        self._heads = heads
        self._pool = pool
        self._batch = batch
        self._page_tokens = page_tokens
        slots = upload(batch.slots)
        self._rotary = None  # cos and sin, each (tokens, 1, rotated pairs)
        if batch.cos is not None and batch.sin is not None:
            self._rotary = upload(batch.cos)[:, None], upload(batch.sin)[:, None]
        self._query_scales = None if batch.query_scales is None else upload(batch.query_scales)[:, None, None]
        self._token_pages = slots // page_tokens
        self._token_offsets = slots % page_tokens
        self._tables = upload(batch.pages).tensor_split(batch.page_offsets[1:-1].tolist())
        self._masks_by_window: dict[int, list[Tensor]] = {}

    def __call__(self, site: AttentionSite, qkv: Tensor) -> Tensor:
        heads = self._heads
        query_heads = heads.queries if self._batch.has_queries else 0
        queries, kv = qkv.view(len(qkv), -1, heads.size).tensor_split([query_heads], dim=1)
        query_norm, key_norm = (None, None) if site.norms is None else site.norms.unbind()
        stored = self._pool.pages[:, site.kv_layer].view(-1, heads.kv, 2, self._page_tokens, heads.size)
        if self._batch.has_kv:
            keys, values = kv.chunk(2, dim=1)
            self._store(stored, self._norm_and_rotate(keys, key_norm), values)
        if not self._batch.has_queries:
            return queries  # an empty tensor
        queries = self._norm_and_rotate(queries, query_norm)
        if self._query_scales is not None:
            queries = queries * self._query_scales
        chunks = torch.split(queries, self._batch.counts.tolist())
        first_keys = [self._first_key(chunk, site.window) for chunk in range(len(chunks))]
        outputs = [
            self._attend_chunk(chunk, stored[table[first // self._page_tokens :]], first, mask, site.sinks)
            for chunk, table, first, mask in zip(
                chunks, self._tables, first_keys, self._masks(site.window), strict=True
            )
        ]
        return torch.cat(outputs)

    def _norm_and_rotate(self, x: Tensor, norm_weight: Tensor | None) -> Tensor:
        """Applies the optional RMS norm and rotary embedding to queries or keys, (tokens, heads, head size)."""
        if norm_weight is not None:
            x = functional.rms_norm(x, (self._heads.size,), norm_weight, self._heads.epsilon)
        if self._rotary is None:
            return x
        cos, sin = self._rotary
        first, second, rest = x.tensor_split([cos.shape[-1], 2 * cos.shape[-1]], dim=-1)
        return torch.cat([first * cos - second * sin, second * cos + first * sin, rest], dim=-1)

    def _store(self, stored: Tensor, keys: Tensor, values: Tensor) -> None:
        """Writes each token's KV into its slot. Values beyond the range of the pool's type saturate."""
        limit = torch.finfo(stored.dtype).max
        kv = torch.stack([keys, values], 2).clamp(-limit, limit)
        stored[self._token_pages, :, :, self._token_offsets] = kv.to(stored.dtype)

    def _first_key(self, chunk: int, window: int) -> int:
        """Returns the first position in the window of a chunk's first token. Earlier pages may have been freed."""
        return max(0, int(self._batch.starts[chunk]) + 1 - window) if window else 0

    def _attend_chunk(self, queries: Tensor, pages: Tensor, first: int, mask: Tensor, sinks: Tensor | None) -> Tensor:
        """Returns the attention of one chunk's queries, as (tokens, heads * head size).

        `pages` begins with the page that holds position `first`.
        """
        heads = self._heads
        keys = slice(first % self._page_tokens, first % self._page_tokens + mask.shape[-1])
        # (keys or values, 1, KV heads, keys, head size)
        kv = pages.permute(2, 1, 0, 3, 4).flatten(2, 3)[:, None, :, keys].float()
        if heads.score_cap or sinks is not None:
            grouped = queries.transpose(0, 1).reshape(heads.kv, -1, len(queries), heads.size)
            sinks = None if sinks is None else sinks.view(heads.kv, -1, 1, 1)
            output = explicit_attention(grouped, kv[0, 0, :, None], kv[1, 0, :, None], mask, heads, sinks)
            return output.flatten(0, 1).transpose(0, 1).flatten(1)
        if not kv.is_cpu:
            # On a GPU, the only SDPA kernel that takes grouped heads with a mask is the one that stores all scores.
            # Repeating the KV heads avoids that kernel. They are copied, since the others may refuse a stride of 0.
            kv = kv[:, :, :, None].repeat(1, 1, 1, heads.queries // heads.kv, 1, 1).flatten(2, 3)
        output = functional.scaled_dot_product_attention(
            queries.transpose(0, 1)[None], kv[0], kv[1], mask, scale=heads.scale, enable_gqa=kv.is_cpu
        )
        return output[0].transpose(0, 1).flatten(1)

    def _masks(self, window: int) -> list[Tensor]:
        if window not in self._masks_by_window:
            self._masks_by_window[window] = [self._mask(chunk, window) for chunk in range(len(self._batch.counts))]
        return self._masks_by_window[window]

    def _mask(self, chunk: int, window: int) -> Tensor:
        """Returns a chunk's SDPA mask: (queries, keys) of booleans, or with a bias (1, heads, queries, keys) to add."""
        batch = self._batch
        device = self._token_pages.device
        start = int(batch.starts[chunk])
        end = start + int(batch.counts[chunk])
        query_positions = torch.arange(start, end, device=device)[:, None]
        if batch.ends is None:
            key_positions = torch.arange(self._first_key(chunk, window), end, device=device)
            visible = key_positions <= query_positions
        else:
            key_positions = torch.arange(self._first_key(chunk, window), int(batch.ends[chunk]), device=device)
            visible = torch.ones(end - start, len(key_positions), dtype=torch.bool, device=device)
        if batch.firsts is not None:
            visible &= key_positions >= int(batch.firsts[chunk])
        if window:
            visible &= key_positions > query_positions - window
        bias = self._heads.bias
        if bias is None:
            return visible
        reach = bias.shape[1] // 2
        return bias[None, :, key_positions - query_positions + reach].where(visible, -torch.inf)


class TorchBackend:
    """Implements `Backend` in plain torch. The other backends inherit from it and replace single operations."""

    page_tokens = PAGE_TOKENS
    padding_pages = 0
    kv_order = "torch"
    sum_dtype: DType = "float32"

    def __init__(self, dtype: DType) -> None:
        self.dtype = dtype
        self.staging: Staging = PlainStaging(torch.device("cpu"))
        self._float_product: FloatProduct = float_product

    def _copy_to_device(self, tensor: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        return tensor.to(self.staging.device, dtype, copy=True)

    def stopwatch(self) -> Stopwatch:
        return HostStopwatch()

    def pool(self, pages: int, layers: int, kv_heads: int, head_size: int) -> KVPool:
        return KVPool(self.dtype, pages, layers, kv_heads, self.page_tokens * head_size)

    def linear(
        self,
        weight: Tensor | Sequence[Weight],
        bias: Tensor | None = None,
        activation: Activation | None = None,
        gated: bool = False,
    ) -> Linear:
        weights = [weight] if isinstance(weight, Tensor) else list(weight)
        floats = [part for part in weights if isinstance(part, Tensor)]
        if len(floats) == len(weights) > 1:
            weights = [torch.cat(floats)]  # so that they cost a single product
        stored_weights = [
            self._copy_to_device(part, getattr(torch, self.dtype))
            if isinstance(part, Tensor)
            else part.compact_copy(self.staging.device)
            for part in weights
        ]
        stored_bias = None if bias is None else self._copy_to_device(bias)
        return TorchLinear(stored_weights, stored_bias, activation, gated, self._float_product)

    def mixture(self, router: Linear, ups: Sequence[Linear], downs: Sequence[Linear], routing: Routing) -> Projection:
        return TorchMixture(router, ups, downs, routing)

    def quantize(self, weight: Tensor, format: WeightFormat) -> QuantizedMatrix:
        return round_weights(weight, format, self.staging.device)

    def norm(self, weight: Tensor, epsilon: float, bias: Tensor | None = None) -> Norm:
        scale = self._copy_to_device(weight)
        if bias is None:
            return lambda x: functional.rms_norm(x, scale.shape, scale, epsilon)
        shift = self._copy_to_device(bias)
        return lambda x: functional.layer_norm(x, scale.shape, scale, shift, epsilon)

    def attention(self, heads: Heads, pool: KVPool, batch: Batch) -> Attend:
        return _TorchAttention(heads, pool, batch, self.page_tokens, self.staging.upload)

    def fuse(self, layers: Sequence[Sequence[Block]]) -> FusedLayers | None:
        return None
