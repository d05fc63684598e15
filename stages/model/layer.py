"""One transformer layer, as far as one worker holds it."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from xgpt.core.model import Activation, ModelSpec
from xgpt.core.tensors import CROSS, ENCODER
from xgpt.stages.backends.interface import Attend, AttentionSite, Backend, Block, Linear, Norm
from xgpt.stages.model.weights import Held
from xgpt.transport.collectives import Group


class Loader:
    """Makes a backend's operations from the weights of one layer, or of none."""

    def __init__(self, spec: ModelSpec, backend: Backend, held: Held, group: Group, layer: int | None = None) -> None:
        self.spec, self.backend, self.held, self.group, self.layer = spec, backend, held, group, layer

    def _joined(self, roles: tuple[str, ...], kind: str) -> Tensor:
        parts = [self.held(f"{role}.{kind}", self.layer) for role in roles]
        return torch.cat(parts) if len(parts) > 1 else parts[0]

    def _bias(self, *roles: str) -> Tensor | None:
        return self._joined(roles, "bias") if self.held.has(f"{roles[0]}.bias", self.layer) else None

    def linear(self, *roles: str, activation: Activation | None = None) -> Linear:
        """Matrices with one input are joined, and cost one pass."""
        gated = activation is not None and len(roles) == 2
        return self.backend.linear(self._joined(roles, "weight"), self._bias(*roles), activation, gated)

    def summed(self, role: str) -> Callable[[Tensor, Tensor], Tensor]:
        """A block's last matrix, with its residual. Each worker has a part of the sum; the first adds the rest."""
        group, bias = self.group, self._bias(role)
        linear = self.backend.linear(self._joined((role,), "weight"), None if group.rank else bias)
        if group.size == 1:
            return linear
        return lambda x, residual: group.sum(linear(x, None if group.rank else residual))

    def norm(self, role: str, scale: float = 1.0) -> Norm:
        weight = self.held(f"{role}.weight", self.layer).float() * scale
        return self.backend.norm(weight, self.spec.norm_epsilon, self._bias(role))


class Layer:
    """Residual blocks: attention, attention over an encoder's output if there is one, and feed-forward."""

    def __init__(self, load: Loader, stack: str, slot: int) -> None:
        spec, norms = load.spec, None
        if spec.head_norm:
            norms = torch.stack([load.held(f"{role}_norm.weight", load.layer) for role in ("query", "key")])
            norms = norms.to(load.backend.staging.device, torch.float32)
        self.site = AttentionSite(slot, spec.windows[load.layer or 0] if spec.windows else 0, norms)
        self._norm_after = spec.norm_after

        def block(name: str, first: Linear, last: str, attention: int | None) -> Block:
            return Block(load.norm(f"{name}_norm"), first, load.summed(last), self.site, attention)

        qkv = load.linear(f"{stack}query", f"{stack}key", f"{stack}value")
        self.blocks = [block(f"{stack}attention", qkv, f"{stack}attention_out", 0)]
        if spec.encoder_layers and stack != ENCODER:
            self.blocks.append(block(f"{CROSS}attention", load.linear(f"{CROSS}query"), f"{CROSS}attention_out", 1))
            self.cross_kv = load.linear(f"{CROSS}key", f"{CROSS}value")
        up = load.linear(*[f"{stack}gate"] * spec.gated, f"{stack}up", activation=spec.activation)
        self.blocks.append(block(f"{stack}feed_forward", up, f"{stack}down", None))

    def __call__(self, x: Tensor, attends: Sequence[Attend]) -> Tensor:
        for norm, first, last, site, attention in self.blocks:
            y = first(x if self._norm_after else norm(x))
            x = last(y if attention is None else attends[attention](site, y), x)
            x = norm(x) if self._norm_after else x
        return x
