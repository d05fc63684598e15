"""A transformer's architecture, described independently of its model family and checkpoint format."""

from typing import Literal, Self

from pydantic import Field, FiniteFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from xgpt.core.formats import Quantization, WeightFormat
from xgpt.core.record import Record

Activation = Literal["silu", "relu", "gelu_tanh", "gelu"]


class Rope(Record):
    """Describes rotary position embeddings, with any context scaling already applied."""

    frequencies: tuple[FiniteFloat, ...]  # in radians per position, one for each pair of a head's values
    amplitude: FiniteFloat = 1.0


class RelativeBias(Record):
    """Describes T5's relative positions: each head biases a score by the bucket of the query-key distance."""

    buckets: int = Field(ge=4, le=4096)
    reach: PositiveInt  # distances beyond this one all share the last bucket

    @model_validator(mode="after")
    def _check_reach(self) -> Self:
        if self.reach <= self.buckets // 2:
            raise ValueError(f"{self.buckets} relative-position buckets need a distance above {self.buckets // 2}")
        return self


class ModelSpec(Record):
    """Describes a model's architecture. The defaults are those of Llama."""

    layers: PositiveInt  # decoder layers only; see `encoder_layers`
    hidden: PositiveInt  # the size of the hidden state
    heads: PositiveInt  # query heads
    kv_heads: PositiveInt
    head_size: PositiveInt
    feed_forward: PositiveInt  # the inner size of the feed-forward block
    vocabulary: PositiveInt
    context: PositiveInt  # the maximum sequence length, in tokens
    norm_epsilon: PositiveFloat
    activation: Activation
    tied_embeddings: bool  # whether the output head reuses the embedding matrix

    rope: Rope | None = None
    position_offset: NonNegativeInt | None = None  # with learned positions, the row of position 0 in their table
    position_rows: PositiveInt | None = None  # the size of that table, if `context` has been shortened
    relative_bias: RelativeBias | None = None
    windows: tuple[NonNegativeInt, ...] = ()  # each layer's sliding attention window in tokens; 0 is full attention

    gated: bool = True  # whether the feed-forward block has a gate matrix
    biased: tuple[Literal["qkv", "attention_out", "feed_forward"], ...] = ()  # the linear layers that have a bias
    centered_norm: bool = False  # whether norms are LayerNorm with a bias, instead of RMSNorm
    norm_after: bool = False  # whether a norm follows each residual addition, instead of preceding each block
    final_norm: bool = True  # whether a norm follows the last decoder layer
    head_norm: bool = False  # whether every query and key is normalized
    scaled_scores: bool = True  # whether attention scores are multiplied by 1 / sqrt(head_size)
    scaled_output: bool = False  # whether the output head's input is multiplied by 1 / sqrt(hidden)
    embedding_size: PositiveInt | None = None  # set if it differs from `hidden`; projections convert between the two

    encoder_layers: NonNegativeInt = 0  # 0 for a decoder-only model
    start_token: NonNegativeInt = 0  # the decoder's first input token, in an encoder-decoder model

    quantization: Quantization | None = None  # None if all matrices hold floats

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if self.heads % self.kv_heads:
            raise ValueError(f"{self.heads} query heads do not divide among {self.kv_heads} KV heads")
        if self.rope and 2 * len(self.rope.frequencies) != self.head_size:
            raise ValueError(f"rotary positions must cover all {self.head_size} values of a head")
        if len(self.windows) not in (0, self.layers):
            raise ValueError(f"{len(self.windows)} layer types are given for {self.layers} layers")
        if self.start_token >= self.vocabulary:
            raise ValueError(f"the decoder's start token {self.start_token} is outside the vocabulary")
        return self

    @property
    def shape(self) -> str:
        """Returns a name made of the sizes that determine speed. Models of one shape share profiles and schedules."""
        encoder = f"e{self.encoder_layers}-" if self.encoder_layers else ""
        attention = f"h{self.heads}x{self.head_size}-kv{self.kv_heads}"
        feed_forward = f"f{self.feed_forward}" if self.gated else f"u{self.feed_forward}"
        embedding = f"x{self.embedding_size}" if self.embedding_size else ""
        return f"{encoder}l{self.layers}-d{self.hidden}-{attention}-{feed_forward}-v{self.vocabulary}{embedding}"

    def shortened(self, context: int) -> Self:
        """Returns the same model with a shorter context."""
        if self.position_offset is None:
            return self.model_copy(update={"context": context})
        return self.model_copy(update={"context": context, "position_rows": self.position_offset + self.context})

    def format_of(self, role: str, layer: int | None) -> WeightFormat | None:
        """Returns the format of a tensor, such as a layer's "query.weight", or None if it holds floats."""
        return self.quantization.format_of(role, layer) if self.quantization else None

    @property
    def max_degree(self) -> int:
        """Returns the maximum tensor-parallel degree. Every worker must get some part of every matrix."""
        return min(self.heads, self.feed_forward, self.vocabulary)
