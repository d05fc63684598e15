"""The one transformer: a stage's range of layers, on any backend."""

import torch
from torch import Tensor

from xgpt.core.model import Activation, ModelSpec
from xgpt.stages.backend import Attend, Backend, Linear
from xgpt.stages.weights import Weights


class Layer:
    """Two residual blocks, attention and feed-forward. `slot` is its place in the stage's KV pages."""

    def __init__(self, spec: ModelSpec, backend: Backend, weights: Weights, index: int, slot: int) -> None:
        def stack(roles: tuple[str, ...], kind: str) -> Tensor:
            return torch.cat([weights(f"{role}.{kind}", index) for role in roles])

        def linear(*roles: str, activation: Activation | None = None) -> Linear:
            """Matrices with one input are joined, and cost one pass."""
            bias = stack(roles, "bias") if f"{roles[0]}.bias" in spec.layer_tensors() else None
            return backend.linear(stack(roles, "weight"), bias, activation, gated="gate" in roles)

        self.slot = slot
        self.attention_norm = backend.norm(weights("attention_norm.weight", index), spec.norm_epsilon)
        self.qkv = linear("query", "key", "value")
        self.attention_out = linear("attention_out")
        self.feed_forward_norm = backend.norm(weights("feed_forward_norm.weight", index), spec.norm_epsilon)
        self.up = linear("gate", "up", activation=spec.activation)
        self.down = linear("down")

    def __call__(self, x: Tensor, attend: Attend) -> Tensor:
        x = self.attention_out(attend(self.slot, self.qkv(self.attention_norm(x))), x)
        return self.down(self.up(self.feed_forward_norm(x)), x)


class Transformer:
    """The first stage also holds the embedding, and the last one the output head."""

    def __init__(self, spec: ModelSpec, backend: Backend, weights: Weights, layers: range) -> None:
        self.is_first, self.is_last = layers.start == 0, layers.stop == spec.layers
        # The largest tensors first, while there is room for the copies that loading makes.
        if self.is_last:
            self._final_norm = backend.norm(weights("final_norm.weight", None), spec.norm_epsilon)
            self._output = backend.linear(weights(f"{spec.output_role}.weight", None))
        if self.is_first:
            shared = self.is_last and spec.tied_embeddings
            self._embedding = self._output if shared else backend.linear(weights("embedding.weight", None))
        self.layers = [Layer(spec, backend, weights, index, slot) for slot, index in enumerate(layers)]

    def embed(self, tokens: Tensor) -> Tensor:
        return self._embedding.rows(tokens)

    def __call__(self, x: Tensor, attend: Attend) -> Tensor:
        for layer in self.layers:
            x = layer(x, attend)
        return x

    def logits(self, x: Tensor) -> Tensor:
        return self._output(self._final_norm(x))
