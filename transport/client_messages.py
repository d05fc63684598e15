"""What clients and the server say to each other. An `id` is private to one connection."""

from typing import Any

from xgpt.core.record import Record
from xgpt.core.request import Completion

MAX_MESSAGE_BYTES = 16 * 2**20


class Generate(Record):
    id: int
    request: dict[str, Any]  # checked apart from the message, so that a refusal can carry the id
    stream: bool


class Cancel(Record):
    id: int


class AskStatus(Record):
    id: int


class Output(Record):
    id: int
    chunk: Completion


class Refused(Record):
    id: int
    error: str
    message: str


class Status(Record):
    id: int
    status: dict[str, Any]


class Ping(Record):
    """Needs no answer: that it cannot be sent tells the server that the client has left."""


ToServer = Generate | Cancel | AskStatus
ToClient = Output | Refused | Status | Ping
