"""The stored form of a profile: the measured times of one model shape on one machine."""

from typing import Annotated, Literal

from pydantic import Field, PositiveInt

from xgpt.core.formats import DType
from xgpt.core.record import Record

MeasuredSeconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
TimeTable = Annotated[dict[PositiveInt, MeasuredSeconds], Field(min_length=2)]  # seconds by size
AttentionTimes = Annotated[list[tuple[PositiveInt, PositiveInt, MeasuredSeconds]], Field(min_length=1)]


class DraftTimes(Record):
    """Holds the times of a whole pass of the draft model, on a stage's first worker."""

    pass_s: TimeTable  # at a short context, by tokens
    # What each further pair of a query and a key adds, when it decodes and when it reads a context.
    row_pair_s: float = Field(ge=0, allow_inf_nan=False)
    prompt_pair_s: float = Field(ge=0, allow_inf_nan=False)


class Times(Record):
    """Holds the times of one stage, measured while all the workers that share the machine were computing.

    A *sum* is a tensor-parallel all-reduce.
    """

    dense_s: TimeTable  # one layer without its attention and its sums, by tokens
    encoder_dense_s: TimeTable | None = None  # the same for an encoder-decoder model's encoder
    sum_s: TimeTable | None = None  # one sum, including the wait for the slowest worker, by tokens
    encode_attention_s: AttentionTimes  # one layer's attention: (requests, prompt length, seconds)
    # The same for the end of one long prompt, as after a cached prefix: (tokens, context length, seconds)
    chunk_attention_s: AttentionTimes | None = None
    decode_attention_s: AttentionTimes  # one layer's attention: (requests, context length, seconds)
    # The same for one request's token and its proposals: (tokens, context length, seconds)
    verify_attention_s: AttentionTimes | None = None
    output_s: TimeTable  # the output head and greedy sampling, by rows
    handover_s: TimeTable  # one layer, by tokens: packing and unpacking KV, or making it from an encoder's output
    turn_s: TimeTable  # from the last stage through the head to the first stage, by requests
    transfer_s: TimeTable | None = None  # sending activations to the next stage, by tokens
    draft: DraftTimes | None = None
    # Only with CUDA graphs, whose times the others are: the host's time to launch one layer of a step that has none.
    launch_s: MeasuredSeconds | None = None


# The times for one way of splitting the machine among workers, by tensor-parallel degree.
Split = Annotated[dict[PositiveInt, Times], Field(min_length=1)]


class Profile(Record):
    """Holds all the times that were measured, and names the model, device and kernels that they are valid for."""

    format: Literal[1] = 1
    model: str  # the model's shape, `ModelSpec.shape`
    dtype: DType
    quantization: str | None = None  # the formats of quantized weights, as `describe_weights` names them
    draft: str | None = None  # the shape and formats of the draft model that was timed, as `describe_draft` names them
    device: str
    kernels: str
    splits: dict[PositiveInt, Split] = Field(min_length=1)  # by the number of workers
