"""Runs an ask's choices on the head, and gathers what comes back."""

import asyncio
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

from xgpt.core.errors import Error
from xgpt.core.request import FinishReason, Score
from xgpt.serving.http.schemas import ApiRequest
from xgpt.transport.client_messages import Answer, Generate, Output
from xgpt.transport.connection import Connection


@dataclass
class ChoiceDelta:
    """One choice's output since the last piece. A slow reader gets fewer, larger ones."""

    choice: int
    texts: list[str] = field(default_factory=list)
    tokens: list[int] = field(default_factory=list)
    scores: list[Score] = field(default_factory=list)
    prompt_scores: list[Score] = field(default_factory=list)
    finish_reason: FinishReason | None = None

    def add(self, output: Output) -> None:
        chunk = output.chunk
        self.texts.append(chunk.text)
        self.tokens += chunk.token_ids
        self.prompt_scores += output.prompt_scores
        self.finish_reason = chunk.finish_reason
        for place, chosen in enumerate(chunk.logprobs or ()):
            self.scores.append(Score(chosen=chosen, top=chunk.top_logprobs[place] if chunk.top_logprobs else []))


class Relay:
    def __init__(self, ask: ApiRequest, connection: Connection, calls: ExitStack) -> None:
        self.open = len(ask.prompts) * ask.manner.n  # choices whose last piece has not been taken
        self._ask, self._connection, self._calls = ask, connection, calls
        self._choices: dict[int, int] = {}  # by call
        self._pieces: dict[int, ChoiceDelta] = {}
        self._error: Error | None = None
        self._news = asyncio.Event()

    async def start(self) -> None:
        ask = self._ask
        for choice in range(self.open):
            call = self._calls.enter_context(self._connection.call())
            call.deliver, self._choices[call.id] = self._deliver, choice
            message = Generate(id=call.id, request=ask.fields(choice), stream=ask.manner.stream, extras=ask.extras)
            self._connection.send(message)
            await asyncio.sleep(0)  # thousands of them must not hold up other streams

    def _deliver(self, reply: Output | Answer | Error) -> None:
        if isinstance(reply, Output):
            choice = self._choices[reply.id]
            self._pieces.setdefault(choice, ChoiceDelta(choice)).add(reply)
        elif isinstance(reply, Error):
            self._error = self._error or reply
        self._news.set()

    async def take(self) -> list[ChoiceDelta]:
        """Waits for at least one. Raises the first error of any choice."""
        await self._news.wait()
        self._news.clear()
        if self._error:
            raise self._error
        pieces, self._pieces = list(self._pieces.values()), {}
        self.open -= sum(piece.finish_reason is not None for piece in pieces)
        return pieces


@contextmanager
def relay(ask: ApiRequest, connection: Connection) -> Iterator[Relay]:
    """Leaving it cancels the choices that are still open."""
    with ExitStack() as calls:
        yield Relay(ask, connection, calls)
