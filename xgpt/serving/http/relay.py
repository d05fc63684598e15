"""Submits the choices of an API request to the head and collects their output."""

import asyncio
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

from xgpt.core.chat.tools import ToolCall
from xgpt.core.errors import Error
from xgpt.core.request import FinishReason, Score
from xgpt.serving.http.schemas import ApiRequest
from xgpt.transport.client_messages import Answer, Generate, Output, OutputDetails
from xgpt.transport.connection import Connection


@dataclass
class ChoiceDelta:
    """Accumulates the output of one choice since its previous delta. A slow client gets fewer, larger deltas."""

    choice: int  # the choice's index in the response
    texts: list[str] = field(default_factory=list)
    tokens: list[int] = field(default_factory=list)
    scores: list[Score] = field(default_factory=list)  # one for each of `tokens`, if logprobs were requested
    prompt_scores: list[Score] = field(default_factory=list)  # only in the first delta, for echo with logprobs
    finish_reason: FinishReason | None = None  # only in the last delta
    cached_tokens: int | None = None  # of the prompt; None in a delta without output
    reasoning: str = ""
    calls: list[ToolCall] = field(default_factory=list)
    details: OutputDetails | None = None

    def add(self, output: Output) -> None:
        chunk = output.chunk
        self.texts.append(chunk.text)
        self.reasoning += chunk.reasoning or ""
        self.calls += chunk.tool_calls or ()
        self.details = output.details
        self.tokens += chunk.token_ids
        self.prompt_scores += output.prompt_scores
        self.finish_reason = chunk.finish_reason
        self.cached_tokens = chunk.cached_tokens
        for position, logprob in enumerate(chunk.logprobs or ()):
            top_logprobs = chunk.top_logprobs[position] if chunk.top_logprobs else []
            self.scores.append(Score(chosen=logprob, top=top_logprobs))


class Relay:
    """Runs each choice of an API request as a separate request on the head. Create one with `open_relay`."""

    def __init__(self, request: ApiRequest, connection: Connection, calls: ExitStack) -> None:
        self.unfinished_choices = request.choice_count  # choices whose last delta `next_deltas` has yet to return
        self._request = request
        self._connection = connection
        self._calls = calls
        self._choice_by_call_id: dict[int, int] = {}
        self._delta_by_choice: dict[int, ChoiceDelta] = {}
        self._first_error: Error | None = None
        self._reply_arrived = asyncio.Event()

    async def submit(self) -> None:
        """Sends every choice to the head."""
        request = self._request
        for choice in range(request.choice_count):
            call = self._calls.enter_context(self._connection.call())
            call.deliver = self._on_reply
            self._choice_by_call_id[call.id] = choice
            message = Generate(
                id=call.id,
                request=request.head_request(choice),
                stream=request.response_options.stream,
                extras=request.extras,
            )
            self._connection.send(message)
            await asyncio.sleep(0)  # a request with thousands of choices must not hold up other streams

    def _on_reply(self, reply: Output | Answer | Error) -> None:
        if isinstance(reply, Output):
            choice = self._choice_by_call_id[reply.id]
            self._delta_by_choice.setdefault(choice, ChoiceDelta(choice)).add(reply)
        elif isinstance(reply, Error):
            self._first_error = self._first_error or reply
        self._reply_arrived.set()

    async def next_deltas(self) -> list[ChoiceDelta]:
        """Waits for output and returns a delta for each choice that has some. Raises the first error of any choice."""
        await self._reply_arrived.wait()
        self._reply_arrived.clear()
        if self._first_error:
            raise self._first_error
        deltas = list(self._delta_by_choice.values())
        self._delta_by_choice = {}
        for delta in deltas:
            if delta.finish_reason is not None:
                self.unfinished_choices -= 1
        return deltas


@contextmanager
def open_relay(request: ApiRequest, connection: Connection) -> Iterator[Relay]:
    """Yields a relay for the request. Leaving the context cancels the choices that have not finished."""
    with ExitStack() as calls:
        yield Relay(request, connection, calls)
