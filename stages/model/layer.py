"""One worker's shard of one transformer layer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from xgpt.core.formats import DType
from xgpt.core.layout import Shard, shards
from xgpt.core.model import Activation, Experts, ModelSpec
from xgpt.core.tensors import CROSS, ENCODER, EXPERT, SHARED
from xgpt.stages.backends.interface import Attend, AttentionSite, Backend, Block, Linear, Norm, Projection, Routing
from xgpt.stages.backends.quantized import Weight
from xgpt.stages.model.weights import WeightShard
from xgpt.transport.collectives import Group


def sum_dtype(spec: ModelSpec, backend: Backend) -> DType:
    """Returns the type in which tensor-parallel workers add up a block's output."""
    return "float32" if backend.sum_dtype == "float16" and spec.has_large_activations else backend.sum_dtype


@dataclass(frozen=True)
class OperationLoader:
    """Builds a backend's operations from weights, which it finds by their roles in `xgpt.core.tensors`.

    With `layer=None` it loads the weights that belong to no layer, such as the embedding.
    """

    spec: ModelSpec
    backend: Backend
    weights: WeightShard
    group: Group
    layer: int | None = None
    expert: int = 0

    def _matrices(self, *roles: str) -> list[Weight]:
        return [self.weights.read(f"{role}.weight", self.layer, self.expert) for role in roles]

    def _bias(self, *roles: str) -> Tensor | None:
        if not self.weights.has(f"{roles[0]}.bias", self.layer):
            return None
        return torch.cat([self.weights.read_floats(f"{role}.bias", self.layer, self.expert) for role in roles])

    def has(self, role: str) -> bool:
        """Returns whether this worker holds a weight with this role."""
        return self.weights.has(f"{role}.weight", self.layer)

    def weight(self, role: str) -> Tensor:
        return self.weights.read_floats(f"{role}.weight", self.layer)

    def linear(self, *roles: str, activation: Activation | None = None) -> Linear:
        """Returns one linear layer for matrices that share their input, so that they cost a single product.

        Two roles with an activation are the gate and the up projection of a gated feed-forward block.
        """
        gated = activation is not None and len(roles) == 2
        return self.backend.linear(self._matrices(*roles), self._bias(*roles), activation, gated)

    def up(self, prefix: str) -> Linear:
        """Returns the first linear layer of a feed-forward block, with its activation."""
        roles = [f"{prefix}gate", f"{prefix}up"] if self.spec.gated else [f"{prefix}up"]
        return self.linear(*roles, activation=self.spec.activation)

    def partial_linear(self, role: str) -> Linear:
        """Returns a block's last linear layer, whose output is this worker's part of a sum. Rank 0 adds the bias."""
        bias = self._bias(role)
        return self.backend.linear(self._matrices(role), bias if self.group.rank == 0 else None)

    def summed(self, part: Projection) -> Projection:
        """Returns a function that adds up `part` over the workers that share the layer. The residual keeps 32 bits."""
        group = self.group
        if group.size == 1:
            return part
        dtype = sum_dtype(self.spec, self.backend)
        if dtype == "float32":
            return lambda x, residual: group.sum(part(x, residual if group.rank == 0 else None))

        def sum_in_16_bits(x: Tensor, residual: Tensor | None) -> Tensor:
            total = group.sum(part(x, None).to(getattr(torch, dtype)))
            return total.float() if residual is None else residual + total

        return sum_in_16_bits

    def mixture(self, experts: Experts) -> Projection:
        """Returns this worker's part of a mixture of experts."""
        loaders = [(replace(self, expert=expert), EXPERT) for expert in range(experts.count)]
        routers = ["router"]
        if experts.shared_width:
            loaders.append((self, SHARED))
            routers.append(f"{SHARED}router")
        router = self.linear(*routers)
        ups = [loader.up(prefix) for loader, prefix in loaders]
        downs = [loader.partial_linear(f"{prefix}down") for loader, prefix in loaders]
        routing = Routing(experts.chosen, experts.normalized, has_shared=experts.shared_width > 0)
        return self.backend.mixture(router, ups, downs, routing)

    def norm(self, role: str, scale: float = 1.0) -> Norm | None:
        """Returns a norm whose weight is multiplied by `scale`, or None if the model has none in this role."""
        if not self.has(role):
            return None
        return self.backend.norm(self.weight(role).float() * scale, self.spec.norm_epsilon, self._bias(role))

    def on_device(self, values: Tensor) -> Tensor:
        return values.to(self.backend.staging.device, torch.float32, copy=True)


class LayerPlace(NamedTuple):
    """Says where a layer finds its KV and its attention."""

    kv_layer: int  # its index in a KV page
    self_attention: int  # an index into a step's `attends`
    cross_attention: int


class Layer:
    """Holds a layer's residual blocks: self-attention, cross-attention if it follows an encoder, and feed-forward."""

    def __init__(self, loader: OperationLoader, prefix: str, place: LayerPlace, shard: Shard) -> None:
        """`prefix` begins the layer's roles: `ENCODER`, or "" in the decoder."""
        spec = loader.spec
        self.site = _attention_site(loader, place.kv_layer)
        self._norm_after = spec.norm_after
        self.blocks: list[Block] = []

        def add_block(
            name: str, first: Callable[[Tensor], Tensor] | None, last: Projection, attention: int | None
        ) -> None:
            norm, output_norm = loader.norm(f"{name}_norm"), loader.norm(f"{name}_output_norm")
            self.blocks.append(Block(norm, first, loader.summed(last), self.site, attention, output_norm))

        qkv: Callable[[Tensor], Tensor] = loader.linear(f"{prefix}query", f"{prefix}key", f"{prefix}value")
        if spec.joint_head_norm:
            qkv = _with_joint_norm(qkv, loader, shard)
        add_block(f"{prefix}attention", qkv, loader.partial_linear(f"{prefix}attention_out"), place.self_attention)

        if spec.encoder_layers and prefix != ENCODER:
            query = loader.linear(f"{CROSS}query")
            add_block(f"{CROSS}attention", query, loader.partial_linear(f"{CROSS}attention_out"), place.cross_attention)
            # Applied to the encoder's output when that arrives, not in a decode step.
            self.cross_kv = loader.linear(f"{CROSS}key", f"{CROSS}value")

        if experts := spec.experts_of(loader.layer or 0):
            add_block("feed_forward", None, loader.mixture(experts), None)
        else:
            add_block(f"{prefix}feed_forward", loader.up(prefix), loader.partial_linear(f"{prefix}down"), None)

    def __call__(self, x: Tensor, attends: Sequence[Attend]) -> Tensor:
        """Maps (tokens, hidden) to (tokens, hidden)."""
        for block in self.blocks:
            y = block.norm(x) if block.norm and not self._norm_after else x
            if block.first:
                y = block.first(y)
            if block.attention is not None:
                y = attends[block.attention](block.site, y)
            x = x + block.output_norm(block.last(y, None)) if block.output_norm else block.last(y, x)
            if block.norm and self._norm_after:
                x = block.norm(x)
        return x


def _attention_site(loader: OperationLoader, kv_layer: int) -> AttentionSite:
    spec = loader.spec
    norms = None
    if spec.head_norm and not spec.joint_head_norm:
        norms = loader.on_device(torch.stack([loader.weight("query_norm"), loader.weight("key_norm")]))
    sinks = loader.on_device(loader.weight("sinks")) if spec.sinks else None
    return AttentionSite(kv_layer, spec.window_of(loader.layer or 0), norms, sinks)


def _with_joint_norm(
    qkv: Callable[[Tensor], Tensor], loader: OperationLoader, shard: Shard
) -> Callable[[Tensor], Tensor]:
    """Follows `qkv` with an RMS norm over all of a token's queries, and one over all its keys.

    Under tensor parallelism these lie in several workers, which add up their squares.
    """
    spec = loader.spec
    group = loader.group
    weights = [loader.on_device(loader.weight(role)) for role in ("query_norm", "key_norm")]
    copies = sum(other.kv_heads == shard.kv_heads for other in shards(spec, group.size))  # of this worker's KV heads
    counts = loader.on_device(torch.tensor([spec.heads, spec.kv_heads * copies]) * spec.head_size)

    def project_and_norm(x: Tensor) -> Tensor:
        y = qkv(x)
        parts = y.tensor_split([len(weights[0]), len(weights[0]) + len(weights[1])], dim=1)[:2]
        means = torch.stack([part.square().sum(1) for part in parts], dim=1) / counts
        scales = ((group.sum(means) if group.size > 1 else means) + spec.norm_epsilon).rsqrt()
        for part, scale, weight in zip(parts, scales.chunk(2, dim=1), weights, strict=True):
            part.mul_(scale).mul_(weight)
        return y

    return project_and_norm
