"""The messages between clients and the server. An `id` pairs a message with its replies, within one connection."""

from typing import Annotated, Any, Final, Literal

from pydantic import Field

from xgpt.core.record import Record
from xgpt.core.request import NO_EXTRAS, Completion, Extras, Score

MAX_MESSAGE_BYTES = 16 * 2**20  # the limit for a message to the server
MAX_REPLY_BYTES = 256 * 2**20

# The topics of `Observe`, as released daemons spell them.
PLANNER_CONFIG: Final = "brief"
SERVER_STATS: Final = "news"

Id = Annotated[int, Field(strict=True, ge=0, lt=2**64)]


class Generate(Record):
    """Starts a request. The replies are one `Output`, or with `stream` several, or a `Refused`."""

    id: Id
    request: dict[str, Any]  # checked apart from the message, so that a refusal can carry the id
    stream: bool
    extras: Extras = NO_EXTRAS


class Cancel(Record):
    """Ends the request with this id. There is no reply."""

    id: Id


class AskStatus(Record):
    """Asks for the fields that `xgpt status --json` prints."""

    id: Id


class AskMetrics(Record):
    """Asks for the metrics. The answer's field `text` has them in Prometheus's format."""

    id: Id


class Forecast(Record):
    """The throughput and latency that the planner predicts for a schedule."""

    capacity_rps: float
    latency_s: float


class Apply(Record):
    """Swaps a schedule in. The answer is the status, once the schedule runs."""

    id: Id
    schedule: dict[str, Any]
    version: int | None = Field(None, ge=1, lt=2**53)  # None takes the next number
    forecast: Forecast | None = None


class Observe(Record):
    """Asks for the planner config or the server stats. The scheduler daemon sends it."""

    id: Id
    topic: Literal["brief", "news"]


class OutputDetails(Record):
    """Holds what some HTTP APIs report about a request so far, beyond its `Completion`."""

    stop_string: str | None = None  # the one that has ended it
    reasoning_tokens: int = 0


class Output(Record):
    """A request's output since the last such message."""

    id: Id
    chunk: Completion
    prompt_scores: list[Score] = []  # they come with the first chunk, one for each prompt token but the first
    details: OutputDetails | None = None  # only if the request's extras ask for them


class Refused(Record):
    """The reply to a message that failed."""

    id: Id
    error: str  # the name of the error's public type
    message: str
    retry_after_s: float | None = None


class Answer(Record):
    """The reply to any message but `Generate`."""

    id: Id
    fields: dict[str, Any]


class Ping(Record):
    """Checks a connection, and needs no answer. If it cannot be sent, the client has left."""


ToServer = Generate | Cancel | AskStatus | AskMetrics | Apply | Observe
ToClient = Output | Refused | Answer | Ping
