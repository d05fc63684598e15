"""The operations that a transformer needs from a device. Activations are float32, (tokens, width)."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

from xgpt.core.model import Activation, DType, ModelSpec
from xgpt.stages.batch import Batch
from xgpt.stages.kv import KVPool

Norm = Callable[[Tensor], Tensor]

# Takes a layer of the pool and (tokens, queries + keys + values), which it may overwrite. Rotates,
# stores the keys and values, and returns each token's attention over its request, (tokens, queries).
Attend = Callable[[int, Tensor], Tensor]


class Linear(Protocol):
    def __call__(self, x: Tensor, residual: Tensor | None = None) -> Tensor:
        """activation(x @ weight.T + bias) + residual"""

    def rows(self, indices: Tensor) -> Tensor:
        """weight[indices], so that a tied embedding is held once."""


class Backend(Protocol):
    dtype: DType  # of weights and KV
    page_tokens: int

    def linear(
        self,
        weight: Tensor,
        bias: Tensor | None = None,
        activation: Activation | None = None,
        gated: bool = False,
    ) -> Linear:
        """If `gated`, the first half of the outputs is activated and multiplies the second half."""

    def norm(self, weight: Tensor, epsilon: float) -> Norm: ...

    def attention(self, spec: ModelSpec, pool: KVPool, batch: Batch) -> Attend:
        """Does once what all layers of a step share."""
