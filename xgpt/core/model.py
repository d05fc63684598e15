"""The shape of a transformer, whatever family or file it came from."""

from collections.abc import Iterator
from typing import Literal, Self

from pydantic import FiniteFloat, PositiveFloat, PositiveInt, model_validator

from xgpt.core.record import Record

DType = Literal["float32", "float16", "bfloat16"]
Activation = Literal["silu", "relu", "gelu_tanh"]
Shapes = dict[str, tuple[int, ...]]

DTYPE_BYTES: dict[DType, int] = {"float32": 4, "float16": 2, "bfloat16": 2}


class Rope(Record):
    """Rotary positions, with any scaling already applied."""

    frequencies: tuple[FiniteFloat, ...]  # radians a position, one for each pair of a head's values
    amplitude: FiniteFloat = 1.0


class ModelSpec(Record):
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
    attention_bias: bool
    feed_forward_bias: bool
    tied_embeddings: bool
    rope: Rope

    @model_validator(mode="after")
    def _check_heads(self) -> Self:
        if self.heads % self.kv_heads:
            raise ValueError(f"{self.heads} query heads do not divide among {self.kv_heads} KV heads")
        if 2 * len(self.rope.frequencies) != self.head_size:
            raise ValueError(f"rotary positions must cover all {self.head_size} values of a head")
        return self

    @property
    def shape(self) -> str:
        """Names the sizes that decide speed. Models of one shape share profiles and schedules."""
        return (
            f"l{self.layers}-d{self.hidden}-h{self.heads}x{self.head_size}-kv{self.kv_heads}"
            f"-f{self.feed_forward}-v{self.vocabulary}"
        )

    def layer_tensors(self) -> Shapes:
        """The tensors of one layer, by role. A matrix is (outputs, inputs)."""
        queries, keys = self.heads * self.head_size, self.kv_heads * self.head_size
        attention = {
            "query": (queries, self.hidden),
            "key": (keys, self.hidden),
            "value": (keys, self.hidden),
            "attention_out": (self.hidden, queries),
        }
        feed_forward = {
            "gate": (self.feed_forward, self.hidden),
            "up": (self.feed_forward, self.hidden),
            "down": (self.hidden, self.feed_forward),
        }
        shapes: Shapes = {"attention_norm.weight": (self.hidden,), "feed_forward_norm.weight": (self.hidden,)}
        for matrices, bias in ((attention, self.attention_bias), (feed_forward, self.feed_forward_bias)):
            for role, shape in matrices.items():
                shapes[f"{role}.weight"] = shape
                if bias:
                    shapes[f"{role}.bias"] = shape[:1]
        return shapes

    @property
    def output_role(self) -> str:
        return "embedding" if self.tied_embeddings else "output"

    def tensors(self, layers: range) -> Iterator[tuple[str, int | None, tuple[int, ...]]]:
        """Role, layer and shape of every tensor that the stage with these layers holds."""
        ends: Shapes = {}
        if layers.start == 0:
            ends["embedding.weight"] = (self.vocabulary, self.hidden)
        if layers.stop == self.layers:
            ends["final_norm.weight"] = (self.hidden,)
            ends[f"{self.output_role}.weight"] = (self.vocabulary, self.hidden)
        yield from ((role, None, shape) for role, shape in ends.items())
        shapes = self.layer_tensors()
        yield from ((role, layer, shape) for layer in layers for role, shape in shapes.items())
