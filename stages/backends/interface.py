"""The operations that a transformer needs from a device. Activations are float32, (tokens, width)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

from xgpt.core.model import Activation, DType
from xgpt.stages.backends.batch import Batch, Ints
from xgpt.stages.backends.kv import KVPool
from xgpt.stages.backends.staging import Staging
from xgpt.stages.backends.stopwatch import Stopwatch

Norm = Callable[[Tensor], Tensor]


class Sizes(NamedTuple):
    """What decides which of a device's kernels a model can use."""

    hidden: int
    head_size: int
    has_encoder: bool


@dataclass(frozen=True)
class Heads:
    """The attention heads that one worker has, in every layer of a stack."""

    queries: int
    kv: int
    size: int
    scale: float
    epsilon: float = 0.0  # of the heads' own norms
    # (queries, 2 * reach + 1), added to a score at [head, reach + key's position - query's]. No distance is further.
    bias: Tensor | None = None


@dataclass(frozen=True)
class AttentionSite:
    """What sets one layer's attention apart."""

    slot: int  # its place in a page
    window: int = 0  # a token sees only this many of the latest; 0 for all
    norms: Tensor | None = None  # (2, head size): the weights of an RMS norm for queries and one for keys


# Takes (tokens, queries + keys + values), which it may overwrite, without the parts that the batch has no use for.
# Norms, rotates, stores the keys and values, and returns each token's attention over its request, (tokens, queries).
Attend = Callable[[AttentionSite, Tensor], Tensor]


class Linear(Protocol):
    def __call__(self, x: Tensor, residual: Tensor | None = None) -> Tensor:
        """activation(x @ weight.T + bias) + residual"""

    def rows(self, indices: Tensor) -> Tensor:
        """weight[indices], so that a tied embedding is held once."""

    def arg_max(self, x: Tensor) -> Tensor:
        """(rows, 1) in float64: the place of each row's largest output, or -1 if that is not finite."""


class Block(NamedTuple):
    """A residual block: last(attention(first(norm(x))), x)."""

    norm: Norm
    first: Linear
    last: Callable[[Tensor, Tensor], Tensor]
    site: AttentionSite
    attention: int | None  # which of the step's kinds; None in a feed-forward block


class Fused(Protocol):
    def __call__(self, layers: range, x: Tensor, attends: Sequence[Attend], kept: Ints | None = None) -> Tensor:
        """Rows past the batch's tokens are padding. `kept` picks rows, in rising order, that each end a chunk."""

    def read(self) -> tuple[float, float]:
        """The seconds since the last reading: in all, and in attention."""


class Backend(Protocol):
    dtype: DType  # of weights and KV
    page_tokens: int
    kv_order: str  # names the order of the numbers in a page
    staging: Staging

    def stopwatch(self) -> Stopwatch: ...

    def pool(self, pages: int, layers: int, kv_heads: int, head_size: int) -> KVPool: ...

    def linear(
        self,
        weight: Tensor,
        bias: Tensor | None = None,
        activation: Activation | None = None,
        gated: bool = False,
    ) -> Linear:
        """From host memory. If `gated`, the first half of the outputs is activated and multiplies the second."""

    def norm(self, weight: Tensor, epsilon: float, bias: Tensor | None = None) -> Norm:
        """RMSNorm; with a bias, LayerNorm."""

    def attention(self, heads: Heads, pool: KVPool, batch: Batch) -> Attend:
        """Does once what all layers of a step share."""

    def fuse(self, layers: Sequence[Sequence[Block]]) -> Fused | None:
        """Runs layers of this backend's own operations in one call, with the same results. None if it cannot."""
