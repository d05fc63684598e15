"""What the head and the workers say to each other."""

from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import PlainValidator

from xgpt.core.device import GPU, Device, Finding, Kernels
from xgpt.core.layout import Layout
from xgpt.core.memory import Pool
from xgpt.core.model import DType, ModelSpec
from xgpt.core.record import Record
from xgpt.core.request import Score
from xgpt.transport.wires import WorkerKeys


def _require_array(value: object) -> object:
    if not isinstance(value, np.ndarray):
        raise ValueError("should be an array")
    return value


Array = Annotated[Any, PlainValidator(_require_array)]
Receiver = int | Literal["head"]
TimeSpan = tuple[float, float]  # when a stage began and ended its computation, on the head's monotonic clock


class Setup(Record):
    """The first line of a worker's standard input. When that input ends, the worker exits."""

    worker: int  # its place among the layout's parts
    spec: ModelSpec
    layout: Layout
    checkpoint: str | None  # None: random weights, for profiling
    dtype: DType
    pool: Pool
    device: Device
    kernels: Kernels
    folder: str = ""  # of its replica's sockets, on its own machine
    # Where there are several machines:
    addresses: dict[str, str] = {}
    keys: WorkerKeys | None = None
    clock_offset_s: float = 0.0  # how far its clock is ahead of the head's

    def address(self, name: Receiver) -> str:
        return self.addresses[str(name)] if self.addresses else f"ipc://{self.folder}/{name}"


class Sampling(Record):
    """How one output row is sampled, where that is not plain arg max."""

    row: int
    temperature: float
    top_p: float
    top_k: int
    draw: int  # 64 random bits; the head makes them, so a worker keeps no random state
    logprobs: int | None
    penalized: list[int] = []  # distinct tokens, and what is taken from the logit of each
    penalties: list[float] = []
    given: int | None = None  # the token is known, and only its log-probability is asked for


class Forward(Record):
    """One step on its way down the pipeline. The lists have one entry a chunk, except `tokens`."""

    step: int
    phase: Literal["encode", "decode"]  # "encode" if any chunk is a prompt's
    starts: list[int]
    counts: list[int]
    tables: list[list[int]]  # in the decoding workers
    tokens: list[int]  # for the first stage
    outputs: list[int]  # the chunks whose last token gives a new one
    scored: list[int] = []  # the tokens whose successor in the prompt is scored; their rows follow the outputs'
    sampling: list[Sampling] = []
    sources: list[int] = []  # for a decoder after an encoder: the positions that each request's prompt takes
    padding: int = 0  # further rows, which belong to no request
    handover: int | None = None
    # A burst: a worker that holds the whole model goes on with its own tokens, once for each entry, or to a stop.
    repeats: list[list[Sampling]] = []
    stops: list[int] = []
    hidden: Array | None = None  # (tokens, hidden), from the stage before
    spans: list[TimeSpan] = []


class KVTransfer(Record):
    """From an encoding worker straight to a decoding one, which answers the last with `Done(handover)`."""

    handover: int
    places: list[int]  # pages, or on a GPU the slots of single tokens
    order: str  # the sender's, of the numbers in a page
    is_last: bool
    layer: int
    kv_head: int
    values: Array  # (places, layers from `layer` on, KV heads from `kv_head` on, 16-bit words)


class EncoderOutput(Record):
    """The parcel of a model's own encoder. Each decoding worker makes its cross-attention KV from it."""

    handover: int
    counts: list[int]
    tables: list[list[int]]
    hidden: Array  # (tokens, hidden)
    is_last: ClassVar[bool] = True


class Compact(Record):
    """Passes down the pipeline like a step: move these pages, then free all from `extent` on."""

    step: int
    moves: list[tuple[int, int]]
    extent: int


class Export(Record):
    """Asks for some layers' and heads' part of `pages`, as a `KVTransfer` to a worker of another layout."""

    handover: int
    address: str
    pages: list[int]
    target_pages: list[int]
    layers: tuple[int, int]  # the first, and how many
    kv_heads: tuple[int, int]


class Measure(Record):
    """Asks the workers of one stage to time `rows` chunks of `count` tokens that each end at position `context`."""

    part: Literal["encode", "decode", "output", "handover"]
    rows: int
    count: int = 1
    context: int = 1


class Ready(Record):
    worker: int
    failed: list[Finding] = []  # the kernels that the reference stands in for


class Failed(Record):
    worker: int
    error: str
    message: str


class Logprobs(Score):
    row: int


class Done(Record):
    step: int
    tokens: list[int] = []  # one for each of the step's outputs; -1 where the logits were not numbers
    logprobs: list[Logprobs] = []
    iterations: int = 1  # of a burst, whose rows follow each other
    spans: list[TimeSpan] = []


class Measured(Record):
    dense_s: float
    attention_s: float = 0.0
    sync_s: float = 0.0


class Inquiry(Record):
    """Asks for a look at these GPUs, or at all; or else for the self-check of one device."""

    gpus: tuple[int, ...] = ()
    check: tuple[Device, Kernels] | None = None


class Survey(Record):
    versions: dict[str, str] = {}
    gpus: list[GPU] = []
    findings: dict[DType, list[Finding]] = {}
    problem: str | None = None

    @property
    def problems(self) -> list[str]:
        """Why no GPU can be used, or else why some cannot."""
        return [self.problem] if self.problem else [f"cuda:{g.index}: {g.problem}" for g in self.gpus if g.problem]


ToWorker = Forward | KVTransfer | EncoderOutput | Compact | Export | Measure
FromWorker = Ready | Failed | Done | Measured
