"""What the head and the workers say to each other."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator

from xgpt.core.device import Device, Kernels
from xgpt.core.model import DType, ModelSpec
from xgpt.core.record import Record


def _require_array(value: object) -> object:
    if not isinstance(value, np.ndarray):
        raise ValueError("should be an array")
    return value


Array = Annotated[Any, PlainValidator(_require_array)]
Span = tuple[float, float]  # when a stage began and ended its computation, on the machine's monotonic clock


class Setup(Record):
    """The first line of a worker's standard input. When that input ends, the worker exits."""

    stage: int
    spec: ModelSpec
    checkpoint: str | None  # None: random weights, for profiling
    dtype: DType
    first_layer: int
    end_layer: int
    pages: int
    device: Device
    kernels: Kernels
    folder: str  # of the pipeline's sockets

    def address(self, name: int | Literal["head"]) -> str:
        return f"ipc://{self.folder}/{name}"


class Sampling(Record):
    """How one output row is sampled, where that is not plain arg max."""

    row: int
    temperature: float
    top_p: float
    top_k: int
    draw: float  # uniform in [0, 1); the head makes it, so a worker keeps no random state
    logprobs: int | None


class Forward(Record):
    """One step on its way down the pipeline. The lists have one entry a chunk, except `tokens`."""

    step: int
    phase: Literal["encode", "decode"]
    starts: list[int]
    counts: list[int]
    tables: list[list[int]]
    tokens: list[int]  # for the first stage
    outputs: list[int]  # the chunks whose last token gives a new one
    sampling: list[Sampling] = []
    hidden: Array | None = None  # (tokens, hidden), from the stage before
    spans: list[Span] = []


class Compact(Record):
    """Passes down the pipeline like a step: move these pages, then free all from `extent` on."""

    step: int
    moves: list[tuple[int, int]]
    extent: int


class Measure(Record):
    """Asks one worker to time `rows` chunks of `count` tokens that each end at position `context`."""

    part: Literal["layer", "output"]
    rows: int
    count: int = 1
    context: int = 1


class Ready(Record):
    stage: int


class Failed(Record):
    stage: int
    error: str
    message: str


class Logprobs(Record):
    row: int
    chosen: float
    top: list[tuple[int, float]]


class Done(Record):
    step: int
    tokens: list[int] = []  # one for each of the step's outputs; -1 where the logits were not numbers
    logprobs: list[Logprobs] = []
    spans: list[Span] = []


class Measured(Record):
    dense_s: float
    attention_s: float = 0.0


ToWorker = Forward | Compact | Measure
FromWorker = Ready | Failed | Done | Measured
