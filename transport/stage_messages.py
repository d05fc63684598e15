"""The messages that the head and the workers exchange."""

from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import PlainValidator

from xgpt.core.device import GPU, Device, Finding, Kernels
from xgpt.core.formats import DType
from xgpt.core.layout import Layout
from xgpt.core.memory import Pool
from xgpt.core.model import ModelSpec
from xgpt.core.record import Record
from xgpt.core.request import Score
from xgpt.transport.wires import WorkerKeys


def _require_array(value: object) -> object:
    if not isinstance(value, np.ndarray):
        raise ValueError("should be an array")
    return value


Array = Annotated[Any, PlainValidator(_require_array)]
Receiver = int | Literal["head"]  # a worker's number, or the head
TimeSpan = tuple[float, float]  # when a stage began and ended its computation, on the head's monotonic clock


class DraftModel(Record):
    """Names the small model that proposes tokens, in the formats in which it is held."""

    spec: ModelSpec
    checkpoint: str | None  # None gives random weights, for profiling


class Setup(Record):
    """Configures a worker. It is the first line of the worker's standard input; the worker exits when that ends."""

    worker: int  # the worker's index among the layout's parts
    spec: ModelSpec
    layout: Layout
    checkpoint: str | None  # the checkpoint's path; None gives random weights, for profiling
    dtype: DType
    pool: Pool
    device: Device
    kernels: Kernels
    draft: DraftModel | None = None
    folder: str = ""  # the folder of the replica's sockets, on the worker's own machine

    # The remaining fields are set only if the deployment has several machines.
    addresses: dict[str, str] = {}  # the inbox address of each `Receiver`
    keys: WorkerKeys | None = None
    clock_offset_s: float = 0.0  # how far the worker's clock is ahead of the head's

    def address(self, name: Receiver) -> str:
        """Returns the address of a worker's inbox, or of the head's."""
        return self.addresses[str(name)] if self.addresses else f"ipc://{self.folder}/{name}"


class Sampling(Record):
    """Says how to sample one output row. A row without a `Sampling` takes the plain arg max."""

    row: int
    temperature: float
    top_p: float
    top_k: int
    draw: int  # 64 random bits; the head draws them, so a worker keeps no random state
    logprobs: int | None  # how many top tokens to report; None reports no log-probabilities
    min_p: float = 0.0
    presence_penalty: float = 0.0
    frequency_penalty: float = 0.0
    repetition_penalty: float = 1.0
    seen: list[tuple[int, int]] = []  # only with a penalty: each distinct token of the output so far, and its count
    prompt: list[int] = []  # only with a repetition penalty: the prompt's distinct tokens
    biases: list[tuple[int, float]] = []  # distinct tokens, and what to add to the logit of each
    banned: list[int] = []  # tokens that must not be sampled yet, such as end tokens before `min_tokens`
    banned_positions: int = 0  # for how many positions the ban holds, starting with this one
    given: int | None = None  # set if the token is already known, and only its log-probability is needed
    later_draws: list[int] = []  # for the positions after each of the row's proposals
    mask: bytes | None = None  # the tokens that a grammar allows; see `mask_allows`
    later_masks: list[bytes] = []  # for the positions after the first few proposals

    @property
    def has_penalties(self) -> bool:
        return bool(self.presence_penalty or self.frequency_penalty or self.repetition_penalty != 1)


def mask_allows(mask: bytes, token: int) -> bool:
    """A mask has one bit for each token, beginning with the lowest bit of its first byte."""
    return bool(mask[token // 8] >> token % 8 & 1)


class DraftOrder(Record):
    """Asks the draft model to read some of a chunk's sequence, and then to propose the tokens that follow."""

    chunk: int
    start: int  # the position of the first of `tokens`
    tokens: list[int]
    limit: int  # the maximum number of proposals
    min_confidence: float  # it stops once the chance that all its tokens are right is lower
    doubt: float  # a token of probability p is taken to be wrong with a chance of doubt * (1 - p)


class Forward(Record):
    """Carries one step down the pipeline. A step is a batch of chunks, each a run of one sequence's tokens."""

    step: int  # the step's id, which `Done` repeats
    phase: Literal["encode", "decode"]  # "encode" if any chunk is part of a prompt
    starts: list[int]  # the position of each chunk's first token in its sequence
    counts: list[int]  # the number of tokens in each chunk
    tables: list[list[int]]  # the page table of each chunk's sequence, in the decoding workers' pool; see `PageGroups`
    tokens: list[int]  # the token ids of all chunks, concatenated; only the first stage gets them
    outputs: list[int]  # the indices of the chunks whose last token produces a new token
    # Tokens that the head has not seen yet: an index into `tokens`, and the output row of the step before that has it.
    fed: list[tuple[int, int]] = []
    # The indices of the tokens whose successor in the prompt is scored. Their output rows follow those of `outputs`.
    scored: list[int] = []
    sampling: list[Sampling] = []
    # For an encoder-decoder model: how many positions the prompt takes at the start of each chunk's pages.
    sources: list[int] = []
    is_long: list[bool] = []  # only with LongRoPE: whether each chunk's sequence has outgrown the trained context
    padding: int = 0  # the number of extra rows that belong to no request
    handover: int | None = None  # the id of the hand-over to the decoding workers that follows this step, if any
    # Only for the encoding workers of a model without an encoder: each chunk's page table in their own pool, and the
    # position from which its KV is handed over.
    encoder_tables: list[list[int]] = []
    handover_starts: list[int] = []
    # In a multi-step decode, a worker that holds the whole model feeds its own tokens back. It runs one more iteration
    # for each entry of `repeats`, which is that iteration's `sampling`, and ends early at any token in `stops`.
    repeats: list[list[Sampling]] = []
    stops: list[int] = []
    # Only in a decode step that speculates: the proposals that follow each chunk's one token. The first stage adds
    # those of the draft model, and then makes all of them part of their chunks. Every token gets an output row.
    proposals: list[list[int]] = []
    drafts: list[DraftOrder] = []
    probabilities: list[list[float]] = []  # for each chunk, those that the draft model has given its proposals
    hidden: Array | None = None  # the previous stage's activations, of shape (tokens, hidden)
    spans: list[TimeSpan] = []  # one for each stage that the step has passed


class KVTransfer(Record):
    """Carries KV directly from one worker to a decoding worker, which reports the last message with a `Done`."""

    handover: int  # the id that the receiver reports as `Done.step`
    places: list[int]  # where the receiver stores the KV: pages, or on a GPU the slots of single tokens
    order: str  # names the order of the values within the sender's pages, which the receiver's must match
    is_last: bool  # a large transfer is split into several messages
    layer: int  # the first layer in `values`; the others follow it in its page group
    kv_head: int  # the first KV head in `values`
    values: Array  # of shape (places, layers, KV heads, 16-bit words)


class EncoderOutput(Record):
    """Carries an encoder-decoder model's encoder output, from which a decoding worker computes cross-attention KV."""

    handover: int  # the id that the receiver reports as `Done.step`
    counts: list[int]  # the number of tokens in each prompt
    tables: list[list[int]]  # the page table of each prompt's sequence
    hidden: Array  # of shape (tokens, hidden)
    is_last: ClassVar[bool] = True  # unlike a `KVTransfer`, it is never split


class Compact(Record):
    """Asks each stage to move pages and then free all from `extent` on. It passes down the pipeline like a step."""

    step: int
    moves: list[tuple[int, int]]  # (source page, target page)
    extent: int


class Export(Record):
    """Asks a worker to send some layers and heads of `pages`, as a `KVTransfer`, to a worker of another layout."""

    handover: int
    address: str  # the receiving worker's inbox
    pages: list[int]
    target_pages: list[int]  # where the receiver stores each of `pages`
    groups: list[int]  # the page group of each
    layers: tuple[int, int]  # (first, count)
    kv_heads: tuple[int, int]  # (first, count)


class Measure(Record):
    """Asks the workers of one stage to time `rows` chunks of `count` tokens that each end at position `context`."""

    # "output" is the output head, and "draft" is a whole forward pass of the draft model.
    part: Literal["encode", "decode", "output", "handover", "draft"]
    rows: int
    count: int = 1
    context: int = 1
    only_attention: bool = False  # the rest of a layer is left out


class Ready(Record):
    """Reports that a worker has loaded its weights and can take steps."""

    worker: int
    failed: list[Finding] = []  # the kernels that failed their self-check, and that the reference replaces


class Failed(Record):
    """Reports the exception that stopped a worker."""

    worker: int
    error: str  # the name of the error's public type
    message: str


class Logprobs(Score):
    """Holds the log-probabilities of one output row."""

    row: int


class Done(Record):
    """Reports to the head that a step, a compaction or one worker's transfer in a hand-over is complete."""

    step: int
    tokens: list[int] = []  # one for each of the step's outputs; -1 where the logits were not numbers
    logprobs: list[Logprobs] = []
    proposals: list[list[int]] = []  # those that the step verified, for each chunk
    probabilities: list[list[float]] = []  # as in `Forward`
    iterations: int = 1  # how many iterations a multi-step decode ran; their rows are concatenated in order
    spans: list[TimeSpan] = []  # one for each stage


class Measured(Record):
    """Answers a `Measure` with the mean time of one layer, or of the output head."""

    dense_s: float  # everything but attention and all-reduces
    attention_s: float = 0.0
    sync_s: float = 0.0  # the tensor-parallel all-reduces
    launch_s: float = 0.0  # if the others are times of CUDA graphs: the host's time to launch a layer without one


class Inquiry(Record):
    """Asks the survey process to describe GPUs or, if `check` is set, to run the kernels' self-check on one device."""

    gpus: tuple[int, ...] = ()  # the indices of the GPUs to describe; empty means all
    check: tuple[Device, Kernels] | None = None


class Survey(Record):
    """Answers an `Inquiry`."""

    versions: dict[str, str] = {}  # the versions of CUDA and NCCL, by display name
    gpus: list[GPU] = []
    findings: dict[DType, list[Finding]] = {}  # the results of the self-check
    problem: str | None = None  # why the inquiry failed as a whole

    @property
    def problems(self) -> list[str]:
        """Returns the reason why no GPU can be used, or else the reason for each GPU that cannot."""
        if self.problem:
            return [self.problem]
        return [f"cuda:{gpu.index}: {gpu.problem}" for gpu in self.gpus if gpu.problem]


ToWorker = Forward | KVTransfer | EncoderOutput | Compact | Export | Measure
FromWorker = Ready | Failed | Done | Measured
