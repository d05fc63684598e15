"""The interface through which every API writes its reply, and the encoding of server-sent events."""

import json
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

from xgpt.serving.http.relay import ChoiceDelta

Json = dict[str, Any]


class ReplyWriter(Protocol):
    """Writes the reply to one request. It must get each delta exactly once, and a choice's deltas in order."""

    def full_response(self, deltas: Sequence[ChoiceDelta]) -> Json:
        """Returns a response that is not streamed. Each delta holds the whole output of its choice."""

    def stream_start(self, first_deltas: Sequence[ChoiceDelta]) -> bytes:
        """Returns the events before any output. The deltas are only looked at, and go to `stream_output` next."""

    def stream_output(self, deltas: Sequence[ChoiceDelta]) -> bytes:
        """Returns the events for more output."""

    def stream_end(self) -> bytes:
        """Returns the events after the last output."""

    def stream_error(self, error: Exception) -> bytes:
        """Returns the events that end a stream which has failed."""


def encode_events(events: Iterable[Json], *, named: bool = False) -> bytes:
    """Returns one server-sent event for each object. With `named`, its field "type" also names the event.

    The JSON is pure ASCII, because some clients end a line at any of Unicode's line breaks.
    """
    lines = []
    for event in events:
        if named:
            lines.append(f"event: {event['type']}\n")
        lines.append(f"data: {json.dumps(event, separators=(',', ':'))}\n\n")
    return "".join(lines).encode()
