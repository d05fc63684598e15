"""One worker's shard of one transformer layer."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from xgpt.core.model import Activation, ModelSpec
from xgpt.core.tensors import CROSS, ENCODER
from xgpt.stages.backends.interface import Attend, AttentionSite, Backend, Block, Linear, Norm
from xgpt.stages.backends.quantized import Weight
from xgpt.stages.model.weights import WeightShard
from xgpt.transport.collectives import Group

# Indices into a step's `attends`.
_SELF_ATTENTION = 0
_CROSS_ATTENTION = 1


class OperationLoader:
    """Builds a backend's operations from weights, which it finds by their roles in `xgpt.core.tensors`.

    With `layer=None` it loads the weights that belong to no layer, such as the embedding.
    """

    def __init__(
        self, spec: ModelSpec, backend: Backend, weights: WeightShard, group: Group, layer: int | None = None
    ) -> None:
        self.spec = spec
        self.backend = backend
        self.weights = weights
        self.group = group
        self.layer = layer

    def _matrices(self, *roles: str) -> list[Weight]:
        return [self.weights.read(f"{role}.weight", self.layer) for role in roles]

    def _bias(self, *roles: str) -> Tensor | None:
        if not self.weights.has(f"{roles[0]}.bias", self.layer):
            return None
        return torch.cat([self.weights.read_floats(f"{role}.bias", self.layer) for role in roles])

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

    def row_parallel_linear(self, role: str) -> Callable[[Tensor, Tensor], Tensor]:
        """Returns a block's last linear layer, as a function of its input and the residual.

        Under tensor parallelism each worker computes a part of the sum. Only rank 0 adds the bias and the residual.
        """
        group = self.group
        is_first_rank = group.rank == 0
        bias = self._bias(role)
        linear = self.backend.linear(self._matrices(role), bias if is_first_rank else None)
        if group.size == 1:
            return linear
        return lambda x, residual: group.sum(linear(x, residual if is_first_rank else None))

    def norm(self, role: str, scale: float = 1.0) -> Norm:
        """Returns a norm whose weight is multiplied by `scale`."""
        return self.backend.norm(self.weight(role).float() * scale, self.spec.norm_epsilon, self._bias(role))


class Layer:
    """Holds a layer's residual blocks: self-attention, cross-attention if it follows an encoder, and feed-forward."""

    def __init__(self, loader: OperationLoader, prefix: str, kv_layer: int) -> None:
        """`prefix` begins the layer's roles: `ENCODER`, or "" in the decoder. `kv_layer` is its index in a KV page."""
        spec = loader.spec
        self.site = _attention_site(loader, kv_layer)
        self._norm_after = spec.norm_after
        self.blocks: list[Block] = []

        def add_block(name: str, first: Linear, last_role: str, attention: int | None) -> None:
            norm = loader.norm(f"{name}_norm")
            self.blocks.append(Block(norm, first, loader.row_parallel_linear(last_role), self.site, attention))

        qkv = loader.linear(f"{prefix}query", f"{prefix}key", f"{prefix}value")
        add_block(f"{prefix}attention", qkv, f"{prefix}attention_out", _SELF_ATTENTION)

        if spec.encoder_layers and prefix != ENCODER:
            add_block(f"{CROSS}attention", loader.linear(f"{CROSS}query"), f"{CROSS}attention_out", _CROSS_ATTENTION)
            # Applied to the encoder's output when that arrives, not in a decode step.
            self.cross_kv = loader.linear(f"{CROSS}key", f"{CROSS}value")

        up_roles = [f"{prefix}gate", f"{prefix}up"] if spec.gated else [f"{prefix}up"]
        up = loader.linear(*up_roles, activation=spec.activation)
        add_block(f"{prefix}feed_forward", up, f"{prefix}down", None)

    def __call__(self, x: Tensor, attends: Sequence[Attend]) -> Tensor:
        """Maps (tokens, hidden) to (tokens, hidden). `attends` holds self-attention, and then any cross-attention."""
        for block in self.blocks:
            y = block.first(x if self._norm_after else block.norm(x))
            if block.attention is not None:
                y = attends[block.attention](block.site, y)
            x = block.last(y, x)
            if self._norm_after:
                x = block.norm(x)
        return x


def _attention_site(loader: OperationLoader, kv_layer: int) -> AttentionSite:
    spec = loader.spec
    norms = None
    if spec.head_norm:
        norms = torch.stack([loader.weight("query_norm"), loader.weight("key_norm")])
        norms = norms.to(loader.backend.staging.device, torch.float32)
    window = spec.windows[loader.layer or 0] if spec.windows else 0
    return AttentionSite(kv_layer, window, norms)
