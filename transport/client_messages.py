"""What clients and the server say to each other. An `id` is private to one connection."""

from typing import Annotated, Any, Literal

from pydantic import Field

from xgpt.core.record import Record
from xgpt.core.request import NO_EXTRAS, Completion, Extras, Score

MAX_MESSAGE_BYTES = 16 * 2**20  # to the server
MAX_REPLY_BYTES = 256 * 2**20

Id = Annotated[int, Field(strict=True, ge=0, lt=2**64)]


class Generate(Record):
    id: Id
    request: dict[str, Any]  # checked apart from the message, so that a refusal can carry the id
    stream: bool
    extras: Extras = NO_EXTRAS


class Cancel(Record):
    id: Id


class AskStatus(Record):
    id: Id


class AskMetrics(Record):
    """Answered with `text`, in the format of Prometheus."""

    id: Id


class Forecast(Record):
    """What the planner expects of a schedule."""

    capacity_rps: float
    latency_s: float


class Apply(Record):
    """Answered with the status, once the schedule runs."""

    id: Id
    schedule: dict[str, Any]
    version: int | None = Field(None, ge=1, lt=2**53)  # None: the next one
    forecast: Forecast | None = None


class Observe(Record):
    """The scheduler daemon asks what to plan for, or what has happened lately."""

    id: Id
    topic: Literal["brief", "news"]


class Output(Record):
    id: Id
    chunk: Completion
    prompt_scores: list[Score] = []  # with the first chunk, for each token but the first


class Refused(Record):
    id: Id
    error: str
    message: str
    retry_after_s: float | None = None


class Answer(Record):
    id: Id
    fields: dict[str, Any]


class Ping(Record):
    """Needs no answer: that it cannot be sent tells the server that the client has left."""


ToServer = Generate | Cancel | AskStatus | AskMetrics | Apply | Observe
ToClient = Output | Refused | Answer | Ping
