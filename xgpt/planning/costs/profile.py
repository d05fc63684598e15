"""A profile: measured times of one model shape on one machine, as it is stored."""

from typing import Annotated, Literal

from pydantic import Field, PositiveInt

from xgpt.core.model import DType
from xgpt.core.record import Record

MeasuredSeconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
TimeTable = Annotated[dict[PositiveInt, MeasuredSeconds], Field(min_length=2)]
AttentionTimes = Annotated[list[tuple[PositiveInt, PositiveInt, MeasuredSeconds]], Field(min_length=1)]


class Times(Record):
    """Of one stage, while the cores are shared among several workers that all compute."""

    dense_s: TimeTable  # one layer without its attention and its sums, by tokens
    encoder_dense_s: TimeTable | None = None  # the same for a model's own encoder
    sum_s: TimeTable | None = None  # one tensor-parallel sum, with the wait for the slowest worker, by tokens
    encode_attention_s: AttentionTimes  # one layer: requests, prompt length, time
    decode_attention_s: AttentionTimes  # one layer: requests, context length, time
    output_s: TimeTable  # the output head and greedy sampling, by rows
    handover_s: TimeTable  # one layer, by tokens: packing and unpacking KV, or making it from an encoder's output
    turn_s: TimeTable  # from the last stage through the head to the first, by requests
    transfer_s: TimeTable | None = None  # from one stage to the next, by tokens


Split = Annotated[dict[PositiveInt, Times], Field(min_length=1)]  # by tensor-parallel degree


class Profile(Record):
    format: Literal[1] = 1
    model: str  # its shape
    dtype: DType
    device: str
    kernels: str
    splits: dict[PositiveInt, Split] = Field(min_length=1)  # by the number of workers
