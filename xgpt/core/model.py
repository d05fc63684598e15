"""The shape of a transformer, whatever family or file it came from."""

from typing import Literal, Self

from pydantic import Field, FiniteFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from xgpt.core.record import Record

DType = Literal["float32", "float16", "bfloat16"]
Activation = Literal["silu", "relu", "gelu_tanh", "gelu"]

DTYPE_BYTES: dict[DType, int] = {"float32": 4, "float16": 2, "bfloat16": 2}


class Rope(Record):
    """Rotary positions, with any scaling already applied."""

    frequencies: tuple[FiniteFloat, ...]  # radians a position, one for each pair of a head's values
    amplitude: FiniteFloat = 1.0


class RelativeBias(Record):
    """T5's positions: each head adds to a score by the bucket of the distance between query and key."""

    buckets: int = Field(ge=4, le=4096)
    reach: PositiveInt  # all further distances share the last bucket

    @model_validator(mode="after")
    def _check_reach(self) -> Self:
        if self.reach <= self.buckets // 2:
            raise ValueError(f"{self.buckets} relative-position buckets need a distance above {self.buckets // 2}")
        return self


class ModelSpec(Record):
    """The defaults are a Llama's. With `encoder_layers`, `layers` counts the decoder's alone."""

    layers: PositiveInt
    hidden: PositiveInt
    heads: PositiveInt
    kv_heads: PositiveInt
    head_size: PositiveInt
    feed_forward: PositiveInt
    vocabulary: PositiveInt
    context: PositiveInt
    norm_epsilon: PositiveFloat
    activation: Activation
    tied_embeddings: bool

    rope: Rope | None = None
    position_offset: NonNegativeInt | None = None  # learned positions: the row of position 0 in their table
    relative_bias: RelativeBias | None = None
    windows: tuple[NonNegativeInt, ...] = ()  # for each layer, how many of the latest tokens it sees; 0 for all

    gated: bool = True
    biased: tuple[Literal["qkv", "attention_out", "feed_forward"], ...] = ()
    centered_norm: bool = False  # LayerNorm with a bias, in place of RMSNorm
    norm_after: bool = False  # after each residual, in place of before each block
    final_norm: bool = True
    head_norm: bool = False  # of every query and key
    scaled_scores: bool = True  # by 1 / sqrt(head_size)
    scaled_output: bool = False  # by 1 / sqrt(hidden)
    embedding_size: PositiveInt | None = None  # if it is not `hidden`; projections then lead in and out

    encoder_layers: NonNegativeInt = 0
    start_token: NonNegativeInt = 0  # what the decoder reads first, after an encoder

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
        """Names the sizes that decide speed. Models of one shape share profiles and schedules."""
        return (
            (f"e{self.encoder_layers}-" if self.encoder_layers else "")
            + f"l{self.layers}-d{self.hidden}-h{self.heads}x{self.head_size}-kv{self.kv_heads}"
            + f"-{'f' if self.gated else 'u'}{self.feed_forward}-v{self.vocabulary}"
            + (f"x{self.embedding_size}" if self.embedding_size else "")
        )

    @property
    def most_degree(self) -> int:
        """The most workers that can share a layer: each needs some part of every matrix."""
        return min(self.heads, self.feed_forward, self.vocabulary)
