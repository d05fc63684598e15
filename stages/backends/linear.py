"""The linear layers of the torch reference, for float and for quantized weights, and its mixture of experts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from xgpt.core.model import Activation
from xgpt.stages.backends.interface import Linear, Routing
from xgpt.stages.backends.quantized import Weight
from xgpt.stages.backends.sampler import sample

_CLAMP = 7.0
_ACTIVATIONS: dict[Activation | None, Callable[[Tensor], Tensor]] = {
    None: lambda x: x,
    "silu": functional.silu,
    "relu": functional.relu,
    "gelu_tanh": partial(functional.gelu, approximate="tanh"),
    "gelu": functional.gelu,
    "clamped_silu": lambda x: functional.silu(1.702 * x.clamp(max=_CLAMP)) / 1.702,
}

# Returns x @ weight.T in float32, for an x in float32 and a weight in the backend's dtype.
FloatProduct = Callable[[Tensor, Tensor], Tensor]


def float_product(x: Tensor, weight: Tensor) -> Tensor:
    if weight.dtype == torch.float16:
        # Flan-T5's activations exceed float16's range. Scaling each row by a power of two adds no rounding error.
        scale = x.abs().amax(1, keepdim=True).clamp(min=1).log2().ceil().exp2()
        return functional.linear((x / scale).half(), weight).float() * scale
    return functional.linear(x.to(weight.dtype), weight).float()


def activated(y: Tensor, activation: Activation | None, gated: bool) -> Tensor:
    """Applies an activation function. If `gated`, it takes the first half of `y`, which then multiplies the second."""
    activate = _ACTIVATIONS[activation]
    if not gated:
        return activate(y)
    gate, up = y.chunk(2, dim=1)
    return activate(gate) * (up.clamp(-_CLAMP, _CLAMP) + 1 if activation == "clamped_silu" else up)


def route(outputs: Tensor, routing: Routing) -> tuple[Tensor, Tensor]:
    """Returns each token's experts and their weights, both (tokens, experts of a token), from a router's outputs."""
    chosen, normalized, has_shared = routing
    routed = outputs[:, :-1] if has_shared else outputs
    experts = routed.sort(dim=1, descending=True, stable=True).indices[:, :chosen]
    weights = routed.gather(1, experts).softmax(1) if normalized else routed.softmax(1).gather(1, experts)
    if not has_shared:
        return experts, weights
    experts = functional.pad(experts, (0, 1), value=routed.shape[1])
    return experts, torch.cat([weights, outputs[:, -1:].sigmoid()], dim=1)


@dataclass(frozen=True)
class TorchLinear:
    """Implements `Linear` in plain torch. Quantized weights are expanded anew for each product, a piece at a time."""

    weights: list[Weight]  # one below the other; floats are in the backend's dtype
    bias: Tensor | None  # (outputs,), in float32
    activation: Activation | None
    gated: bool
    product: FloatProduct

    def products(self, x: Tensor) -> list[Tensor]:
        """Returns x @ weights.T, in pieces that lie side by side."""
        products = []
        for weight in self.weights:
            if isinstance(weight, Tensor):
                products.append(self.product(x, weight))
            else:
                products += [functional.linear(x, chunk.dequantize()) for chunk in weight.chunks()]
        return products

    def __call__(self, x: Tensor, residual: Tensor | None = None) -> Tensor:
        products = self.products(x)
        y = torch.cat(products, dim=1) if len(products) > 1 else products[0]
        if self.bias is not None:
            y += self.bias
        y = activated(y, self.activation, self.gated)
        return y if residual is None else y + residual

    def rows(self, indices: Tensor) -> Tensor:
        [weight] = self.weights
        rows = weight[indices]
        return rows.float() if isinstance(rows, Tensor) else rows.dequantize()

    def arg_max(self, x: Tensor) -> Tensor:
        return sample(self(x), [], 0, torch.from_numpy)


@dataclass(frozen=True)
class TorchMixture:
    """Implements a mixture of experts with one product for each expert. The host must read the router's choices."""

    router: Linear
    ups: Sequence[Linear]
    downs: Sequence[Linear]
    routing: Routing

    def __call__(self, x: Tensor, residual: Tensor | None = None) -> Tensor:
        experts, weights = route(self.router(x), self.routing)
        sorted_experts, order = experts.flatten().sort(stable=True)
        boundaries = torch.searchsorted(sorted_experts, torch.arange(1, len(self.ups), device=x.device))
        y = torch.zeros_like(x) if residual is None else residual.clone()
        for up, down, choices in zip(self.ups, self.downs, order.tensor_split(boundaries.tolist()), strict=True):
            if len(choices):
                rows = choices // experts.shape[1]
                y[rows] += down(up(x[rows])) * weights.flatten()[choices, None]
        return y
