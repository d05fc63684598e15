"""A schedule: where the layers lie, and how requests are batched."""

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Annotated, Literal

from pydantic import Field, PositiveInt

from xgpt.core.errors import InvalidRequest
from xgpt.core.model import ModelSpec
from xgpt.core.record import Record

Policy = Literal["rra"]
Count = Annotated[int, Field(ge=1, le=8192)]

MAX_STEP_TOKENS = 2048  # bounds a worker's activations; a longer prompt is encoded in several steps


class Stage(Record):
    layers: PositiveInt


class Schedule(Record):
    """`encode_batch`, `decode_batch` and `decode_iterations` are the paper's B_E, B_D and N_D."""

    format: Literal[1] = 1
    model: str | None = None  # the shape that it was planned for
    policy: Policy = "rra"
    stages: tuple[Stage, ...] = Field(min_length=1)
    encode_batch: Count
    encode_tokens: PositiveInt | None = None  # the prompt tokens of an average encode batch
    decode_batch: Count
    decode_iterations: Count
    micro_batches: Count = 1

    @property
    def layer_counts(self) -> tuple[int, ...]:
        return tuple(stage.layers for stage in self.stages)

    def __str__(self) -> str:
        return (
            f"{self.policy} on {'+'.join(map(str, self.layer_counts))} layers, encode batch {self.encode_batch}, "
            f"decode batch {self.decode_batch}, decode iterations {self.decode_iterations}, "
            f"micro-batches {self.micro_batches}"
        )

    def check_model(self, spec: ModelSpec) -> None:
        if self.model not in (None, spec.shape):
            raise InvalidRequest(f"the schedule is for a model of shape {self.model}, not {spec.shape}")
        if (layers := sum(self.layer_counts)) != spec.layers:
            raise InvalidRequest(f"the schedule places {layers} layers, but the model has {spec.layers}")


def layer_ranges(counts: Iterable[int]) -> list[range]:
    return [range(start, stop) for start, stop in pairwise(accumulate(counts, initial=0))]


def even_shares(total: int, parts: int) -> tuple[int, ...]:
    """Whole shares that differ by at most one, the larger ones first."""
    return tuple(total // parts + (part < total % parts) for part in range(parts))
