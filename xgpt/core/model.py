"""A transformer's architecture, described independently of its model family and checkpoint format."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, FiniteFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from xgpt.core.formats import Quantization, WeightFormat
from xgpt.core.record import Record

# gpt-oss's "clamped_silu" is gate * sigmoid(1.702 * gate) * (up + 1), with both limited to 7.
Activation = Literal["silu", "relu", "gelu_tanh", "gelu", "clamped_silu"]
Scale = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Rope(Record):
    """Describes rotary position embeddings, with any context scaling already applied."""

    frequencies: tuple[FiniteFloat, ...]  # in radians per position, one for each rotated pair of a head's values
    amplitude: FiniteFloat = 1.0
    trained_context: PositiveInt | None = None  # the context before scaling; set only for the next two fields
    # LongRoPE: once a sequence is longer than `trained_context`, all its tokens rotate at these frequencies instead.
    long_frequencies: tuple[FiniteFloat, ...] = ()
    query_growth: FiniteFloat = 0.0  # a query is scaled by 1 + query_growth * log(1 + position // trained_context)


class Experts(Record):
    """Describes a mixture of experts: many feed-forward blocks, of which a router chooses a few for each token."""

    count: int = Field(ge=1, le=4096)
    chosen: PositiveInt  # for each token
    width: PositiveInt  # the inner size of one expert
    normalized: bool = True  # whether the weights of the chosen experts are scaled to a sum of 1
    shared_width: NonNegativeInt = 0  # the inner size of a further expert that every token uses; 0 means none
    dense_layers: tuple[NonNegativeInt, ...] = ()  # the layers that have a plain feed-forward block instead

    @model_validator(mode="after")
    def _check_chosen(self) -> Self:
        if self.chosen > self.count:
            raise ValueError(f"a token cannot use {self.chosen} of {self.count} experts")
        return self

    def touched(self, tokens: float) -> float:
        """Returns how many experts a step of so many tokens uses on average, if the router favours none."""
        return self.count * (1 - math.pow(1 - self.chosen / self.count, max(1, tokens)))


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

    experts: Experts | None = None

    rope: Rope | None = None
    window_rope: Rope | None = None  # replaces `rope` in the layers that have a window
    unrotated_layers: tuple[NonNegativeInt, ...] = ()  # the layers without RoPE
    position_offset: NonNegativeInt | None = None  # with learned positions, the row of position 0 in their table
    position_rows: PositiveInt | None = None  # the size of that table, if it does not follow from `context`
    relative_bias: RelativeBias | None = None
    windows: tuple[NonNegativeInt, ...] = ()  # each layer's sliding attention window in tokens; 0 is full attention

    gated: bool = True  # whether the feed-forward block has a gate matrix
    # The linear layers that have a bias. "feed_forward" includes any experts, and their router.
    biased: tuple[Literal["qkv", "attention_out", "feed_forward", "logits"], ...] = ()
    centered_norm: bool = False  # whether norms are LayerNorm with a bias, instead of RMSNorm
    norm_after: bool = False  # whether a norm follows each residual addition, instead of preceding each block
    input_norms: bool = True  # whether a block has that norm at all
    output_norms: bool = False  # whether a block's output is normalized before the residual is added
    embedding_norm: bool = False  # whether a norm precedes the first layer
    final_norm: bool = True  # whether a norm follows the last layer
    head_norm: bool = False  # whether every query and key is normalized
    joint_head_norm: bool = False  # whether that norm spans all of a token's queries, and all of its keys
    sinks: bool = False  # whether each head has a learned score that takes part in its softmax, and has no value
    score_scale: Scale | None = None  # the factor on attention scores; None means 1 / sqrt(head_size)
    embedding_scale: Scale = 1.0  # the factor on a token's embedding
    output_scale: Scale = 1.0  # the factor on the output head's input
    score_cap: Scale | None = None  # an attention score s becomes cap * tanh(s / cap)
    logit_cap: Scale | None = None  # the same for the logits
    has_large_activations: bool = False  # whether a matrix's inputs are known to exceed float16's range
    embedding_size: PositiveInt | None = None  # set if it differs from `hidden`; projections convert between the two

    encoder_layers: NonNegativeInt = 0  # 0 for a decoder-only model
    start_token: NonNegativeInt = 0  # the decoder's first input token, in an encoder-decoder model
    first_token: NonNegativeInt | None = None  # set if every answer must begin with this token

    quantization: Quantization | None = None  # None if all matrices hold floats

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if self.heads % self.kv_heads:
            raise ValueError(f"{self.heads} query heads do not divide among {self.kv_heads} KV heads")
        if any(rope and 2 * len(rope.frequencies) > self.head_size for rope in (self.rope, self.window_rope)):
            raise ValueError(f"rotary positions must cover at most the {self.head_size} values of a head, in pairs")
        if len(self.windows) not in (0, self.layers):
            raise ValueError(f"{len(self.windows)} layer types are given for {self.layers} layers")
        if self.start_token >= self.vocabulary:
            raise ValueError(f"the decoder's start token {self.start_token} is outside the vocabulary")
        if (self.first_token or 0) >= self.vocabulary:
            raise ValueError(f"the forced first token {self.first_token} is outside the vocabulary")
        return self

    @property
    def shape(self) -> str:
        """Returns a name made of the sizes that determine speed. Models of one shape share profiles and schedules."""
        encoder = f"e{self.encoder_layers}-" if self.encoder_layers else ""
        attention = f"h{self.heads}x{self.head_size}-kv{self.kv_heads}"
        feed_forward = f"f{self.feed_forward}" if self.gated else f"u{self.feed_forward}"
        if experts := self.experts:
            feed_forward = f"{feed_forward}in{len(experts.dense_layers)}-" if experts.dense_layers else ""
            feed_forward += f"{experts.chosen}of{experts.count}x{experts.width}"
            feed_forward += f"s{experts.shared_width}" if experts.shared_width else ""
        embedding = f"x{self.embedding_size}" if self.embedding_size else ""
        return f"{encoder}l{self.layers}-d{self.hidden}-{attention}-{feed_forward}-v{self.vocabulary}{embedding}"

    def shortened(self, context: int) -> Self:
        """Returns the same model with a shorter context."""
        if self.position_offset is None or self.position_rows:
            return self.model_copy(update={"context": context})
        return self.model_copy(update={"context": context, "position_rows": self.position_offset + self.context})

    @property
    def positions(self) -> int:
        """Returns how many positions the model has. An encoder and a decoder each have so many."""
        return self.position_rows - (self.position_offset or 0) if self.position_rows else self.context

    def context_for(self, prompt_tokens: int) -> int:
        """Returns the maximum length of a sequence that begins with such a prompt."""
        return min(self.context, prompt_tokens + self.positions)

    def experts_of(self, layer: int) -> Experts | None:
        return self.experts if self.experts and layer not in self.experts.dense_layers else None

    def window_of(self, layer: int) -> int:
        return self.windows[layer] if self.windows else 0

    def rope_of(self, layer: int) -> Rope | None:
        if layer in self.unrotated_layers:
            return None
        return self.window_rope if self.window_rope and self.window_of(layer) else self.rope

    @property
    def long_rope_tokens(self) -> int | None:
        """Returns the length beyond which a sequence's KV must be computed anew, for LongRoPE. None means never."""
        return self.rope.trained_context if self.rope and self.rope.long_frequencies else None

    def format_of(self, role: str, layer: int | None) -> WeightFormat | None:
        """Returns the format of a tensor, such as a layer's "query.weight", or None if it holds floats."""
        return self.quantization.format_of(role, layer) if self.quantization else None

    @property
    def max_degree(self) -> int:
        """Returns the maximum tensor-parallel degree. Every worker must get some part of every matrix."""
        expert_widths = [self.experts.width, self.experts.shared_width or self.heads] if self.experts else []
        return min(self.heads, self.feed_forward, self.vocabulary, *expert_widths)
