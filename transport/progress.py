"""Follows one request's answer across servers, so that its reader gets each part of it exactly once."""

from collections.abc import Sequence
from itertools import chain

from xgpt.core.request import Completion


class _Cutter:
    """Cuts from a growing text or list what an earlier server has already sent."""

    def __init__(self) -> None:
        self._delivered = 0
        self._received = 0  # from the present server

    def restart(self) -> None:
        self._received = 0

    def repeated(self, length: int) -> int:
        """Takes note of the next piece, and returns how much of its start is not new."""
        repeated = self._delivered - self._received
        self._received += length
        self._delivered = max(self._delivered, self._received)
        return repeated


class Progress:
    """Holds the part of an answer that the client has received, and removes what a new server sends again.

    A server that resumes the request is given `tokens`, and sends only later ones. But it sends the text, reasoning and
    calls from their start, since only the client knows how much of them the last server had still held back.
    """

    def __init__(self) -> None:
        self.tokens: list[int] = []
        self._text = _Cutter()
        self._reasoning = _Cutter()
        self._calls = _Cutter()
        self._first_chunk: Completion | None = None
        self._first_sent_s: float | None = None
        self._resent_after_s = 0.0  # from the first sending to the latest

    def sent(self, now_s: float) -> None:
        """Notes that the request has been sent to a server."""
        if self._first_sent_s is None:
            self._first_sent_s = now_s
        self._resent_after_s = now_s - self._first_sent_s
        for cutter in (self._text, self._reasoning, self._calls):
            cutter.restart()

    def add(self, chunk: Completion) -> Completion:
        """Returns what is new in a chunk. Its times count from the first sending, and so include every outage."""
        queue_s = self._resent_after_s + chunk.queue_s
        if not self._first_chunk:
            self._first_chunk = chunk.model_copy(update={"queue_s": queue_s})
        self.tokens += chunk.token_ids
        reasoning = chunk.reasoning or ""
        calls = chunk.tool_calls or []
        changes = {
            "text": chunk.text[self._text.repeated(len(chunk.text)) :],
            "reasoning": reasoning[self._reasoning.repeated(len(reasoning)) :] or None,
            "tool_calls": calls[self._calls.repeated(len(calls)) :] or None,
            "queue_s": self._first_chunk.queue_s,
            "latency_s": queue_s - self._first_chunk.queue_s + chunk.latency_s,
            "cached_tokens": self._first_chunk.cached_tokens,
        }
        return chunk.model_copy(update=changes)


def joined(chunks: Sequence[Completion]) -> Completion:
    """Returns the completion that a whole stream adds up to."""
    last = chunks[-1]
    changes: dict[str, object] = {
        "text": "".join(chunk.text for chunk in chunks),
        "reasoning": "".join(chunk.reasoning or "" for chunk in chunks) or None,
    }
    for name in ("token_ids", "logprobs", "top_logprobs", "tool_calls"):
        lists = [getattr(chunk, name) for chunk in chunks if getattr(chunk, name) is not None]
        changes[name] = list(chain.from_iterable(lists)) if lists else None
    return last.model_copy(update=changes)
