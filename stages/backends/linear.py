"""The linear layers of the torch reference, for float and for quantized weights."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from xgpt.core.model import Activation
from xgpt.stages.backends.quantized import Weight
from xgpt.stages.backends.sampler import sample

_ACTIVATIONS: dict[Activation | None, Callable[[Tensor], Tensor]] = {
    None: lambda x: x,
    "silu": functional.silu,
    "relu": functional.relu,
    "gelu_tanh": partial(functional.gelu, approximate="tanh"),
    "gelu": functional.gelu,
}

# Returns x @ weight.T in float32, for an x in float32 and a weight in the backend's dtype.
FloatProduct = Callable[[Tensor, Tensor], Tensor]


def float_product(x: Tensor, weight: Tensor) -> Tensor:
    if weight.dtype == torch.float16:
        # Flan-T5's activations exceed float16's range. Scaling each row by a power of two adds no rounding error.
        scale = x.abs().amax(1, keepdim=True).clamp(min=1).log2().ceil().exp2()
        return functional.linear((x / scale).half(), weight).float() * scale
    return functional.linear(x.to(weight.dtype), weight).float()


@dataclass(frozen=True)
class TorchLinear:
    """Implements `Linear` in plain torch. Quantized weights are expanded anew for each product, a piece at a time."""

    weights: list[Weight]  # one below the other; floats are in the backend's dtype
    bias: Tensor | None  # (outputs,), in float32
    activation: Activation | None
    gated: bool
    product: FloatProduct

    def _products(self, x: Tensor, weight: Weight) -> list[Tensor]:
        if isinstance(weight, Tensor):
            return [self.product(x, weight)]
        return [functional.linear(x, chunk.dequantize()) for chunk in weight.chunks()]

    def __call__(self, x: Tensor, residual: Tensor | None = None) -> Tensor:
        products = [product for weight in self.weights for product in self._products(x, weight)]
        y = torch.cat(products, dim=1) if len(products) > 1 else products[0]
        if self.bias is not None:
            y += self.bias
        activate = _ACTIVATIONS[self.activation]
        if self.gated:
            gate, up = y.chunk(2, dim=1)
            y = activate(gate) * up
        else:
            y = activate(y)
        return y if residual is None else y + residual

    def rows(self, indices: Tensor) -> Tensor:
        [weight] = self.weights
        rows = weight[indices]
        return rows.float() if isinstance(rows, Tensor) else rows.dequantize()

    def arg_max(self, x: Tensor) -> Tensor:
        return sample(self(x), [], 0, torch.from_numpy)
