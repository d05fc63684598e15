"""The operations that a transformer needs from a device. Activations are float32, with shape (tokens, width)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

from xgpt.core.formats import DType, WeightFormat
from xgpt.core.model import Activation, ModelSpec
from xgpt.stages.backends.batch import Batch, Ints
from xgpt.stages.backends.kv import KVPool
from xgpt.stages.backends.quantized import QuantizedMatrix, Weight
from xgpt.stages.backends.staging import Staging
from xgpt.stages.backends.stopwatch import Stopwatch

Norm = Callable[[Tensor], Tensor]


class ModelSizes(NamedTuple):
    """Holds the properties of a model that decide which of a device's kernels it can use."""

    hidden: int
    head_size: int
    has_large_activations: bool
    formats: tuple[WeightFormat, ...] = ()  # of its quantized weights
    has_experts: bool = False

    @classmethod
    def of(cls, spec: ModelSpec) -> "ModelSizes":
        formats = spec.quantization.formats if spec.quantization else ()
        return cls(spec.hidden, spec.head_size, spec.has_large_activations, formats, spec.experts is not None)


@dataclass(frozen=True)
class Heads:
    """Describes one worker's attention heads, which are the same in every layer of a stack."""

    queries: int  # the number of query heads
    kv: int  # the number of KV heads
    size: int  # the width of one head
    scale: float  # the factor on the attention scores
    epsilon: float = 0.0  # for the RMS norms of queries and keys, in models that have them
    # T5's position bias, (queries, 2 * reach + 1). Entry [head, reach + key position - query position] is added to the
    # score. No key may be further than `reach` from its query.
    bias: Tensor | None = None
    score_cap: float = 0.0  # a score s becomes score_cap * tanh(s / score_cap); 0 means no cap
    has_sinks: bool = False


@dataclass(frozen=True)
class AttentionSite:
    """Holds the attention parameters that differ from layer to layer."""

    kv_layer: int  # the layer's index in a KV page
    window: int = 0  # the sliding window: a token attends to only this many of the latest tokens; 0 means all
    norms: Tensor | None = None  # (2, head size): the RMS norm weights for queries and for keys
    sinks: Tensor | None = None  # (query heads,): a score that takes part in each softmax, and has no value


# Runs one layer's attention: norms and rotates, stores the keys and values, and attends over each token's request.
# The input is (tokens, queries + keys + values) and may be overwritten. It lacks the queries if `Batch.has_queries` is
# False, and the keys and values if `Batch.has_kv` is False. The output is (tokens, queries).
Attend = Callable[[AttentionSite, Tensor], Tensor]


class AttentionPlan(NamedTuple):
    """Holds the arguments of `Backend.attention`, for one kind of layer in one step."""

    heads: Heads
    pool: KVPool
    batch: Batch


class Linear(Protocol):
    """A linear layer, together with its bias and activation."""

    def __call__(self, x: Tensor, residual: Tensor | None = None) -> Tensor:
        """Returns activation(x @ weight.T + bias) + residual."""

    def rows(self, indices: Tensor) -> Tensor:
        """Returns weight[indices]. An embedding is such a lookup, so tied weights are stored only once."""

    def arg_max(self, x: Tensor) -> Tensor:
        """Returns the index of each row's largest output, or -1 if that is not finite, as (rows, 1) in float64."""


# Takes a block's last input and the residual, if there is one, and returns the block's output plus that residual.
Projection = Callable[[Tensor, Tensor | None], Tensor]


class Routing(NamedTuple):
    """Says how a router's outputs, one for each expert, choose and weigh a token's experts.

    The largest outputs win, and of equal ones the first. Their weights are their shares in the softmax over all.
    """

    chosen: int
    normalized: bool  # the softmax is over the chosen ones alone
    has_shared: bool  # the last expert stands apart: it is always used, with the sigmoid of its output as its weight


class Block(NamedTuple):
    """A residual block, which computes x + output_norm(last(attention(first(norm(x))))), without any part that is None.

    In a mixture of experts, `last` is the whole mixture.
    """

    norm: Norm | None
    first: Callable[[Tensor], Tensor] | None
    last: Projection
    site: AttentionSite
    attention: int | None  # an index into the step's `attends`
    output_norm: Norm | None = None


class FusedLayers(Protocol):
    """Runs several layers in one call, without returning to Python between their kernels."""

    def __call__(self, layers: range, x: Tensor, attends: Sequence[Attend], kept: Ints | None = None) -> Tensor:
        """Returns the output of `layers`. Rows of `x` beyond the batch's tokens are padding.

        If `kept` is given, only those rows are returned. They must be in ascending order, and each must end a chunk.
        """

    def read(self) -> tuple[float, float]:
        """Returns the seconds spent since the last call of `read`: in total, and in attention."""


class Backend(Protocol):
    """Creates a transformer's operations and its KV pool on one device."""

    dtype: DType  # the type in which weights and KV are stored
    sum_dtype: DType  # the type in which tensor-parallel workers add up a block's output
    page_tokens: int  # the number of tokens in a KV page
    padding_pages: int  # a pool has so many last pages that no request gets, for the unused rows of a CUDA graph
    kv_order: str  # names the memory layout of a page; only backends with the same layout can exchange KV
    staging: Staging

    def stopwatch(self) -> Stopwatch: ...

    def pool(self, pages: int, layers: int, kv_heads: int, head_size: int) -> KVPool: ...

    def linear(
        self,
        weight: Tensor | Sequence[Weight],
        bias: Tensor | None = None,
        activation: Activation | None = None,
        gated: bool = False,
    ) -> Linear:
        """Returns a linear layer for a (outputs, inputs) weight in host memory, or for several, one below the other.

        If `gated`, the first half of the outputs is activated and then multiplies the second half. Several weights must
        then be these two halves. Only a layer of one weight has `rows` and `arg_max`.
        """

    def mixture(self, router: Linear, ups: Sequence[Linear], downs: Sequence[Linear], routing: Routing) -> Projection:
        """Returns a mixture of experts, each of which is down(up(x)). An expert that no token chooses is not read."""

    def quantize(self, weight: Tensor, format: WeightFormat) -> QuantizedMatrix:
        """Rounds (outputs, inputs) floats to a `rounded_format`. Both are in host memory."""

    def norm(self, weight: Tensor, epsilon: float, bias: Tensor | None = None) -> Norm:
        """Returns an RMSNorm, or a LayerNorm if there is a bias."""

    def attention(self, heads: Heads, pool: KVPool, batch: Batch) -> Attend:
        """Returns the attention of one step. The preparation that all layers share is done here, once."""

    def fuse(self, layers: Sequence[Sequence[Block]]) -> FusedLayers | None:
        """Returns the layers as one call with the same results, or None if this backend cannot fuse layers.

        The blocks must consist of this backend's own operations.
        """
