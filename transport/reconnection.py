"""Carries a client's requests across restarts of the server, which itself keeps nothing of them."""

import asyncio
import math
import secrets
import time
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import AsyncExitStack, aclosing, contextmanager, suppress
from itertools import islice
from typing import Any

from xgpt.core.errors import Error, Overloaded, Unavailable
from xgpt.core.request import Completion, Extras, Request
from xgpt.transport.client_messages import AskStatus
from xgpt.transport.connection import Connection, Connector
from xgpt.transport.progress import Progress

# A request gets a strike each time a server dies while it is open. Its strikes are cleared once it has gained
# `CLEARING_TOKENS` more tokens, since it then does not seem to be what crashes the server.
SUSPECT_STRIKES = 2  # suspects are sent one at a time, so that the others outlive a request that kills servers
GUILTY_STRIKES = 4  # the shipped systemd unit allows the five starts that this takes
CLEARING_TOKENS = 8
# A request with this many unanswered ones ahead of it had most likely not begun, and gets only part of a strike.
FRONT_OF_QUEUE = 32
_STRIKE_WHILE_WAITING = 1 / 8
_RETRY_S = 0.5


class _Patience:
    """Holds how much of its `reconnect_s` a request has left. It counts down only inside `running`."""

    def __init__(self, left_s: float) -> None:
        self.left_s = left_s

    @contextmanager
    def running(self) -> Iterator[None]:
        began_s = time.monotonic()
        try:
            yield
        finally:
            self.left_s -= time.monotonic() - began_s

    async def wait_to_retry(self, failure: Error, wait_s: float) -> None:
        """Raises `failure` if no time is left."""
        if self.left_s <= 0:
            raise failure
        with self.running():
            await asyncio.sleep(min(wait_s, self.left_s))


class _ServerState:
    """Holds what the client knows about the server behind one connection. A restarted server gets a new one."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.turn_of_suspects = asyncio.Lock()
        self.waiting: dict[_Delivery, None] = {}  # the requests that have no output from it yet, the oldest first
        self.has_answered = False  # until it has, even a request far back may have killed it by arriving
        self._asking = asyncio.Lock()
        self._status: dict[str, Any] | None = None

    async def first_status(self) -> dict[str, Any]:
        async with self._asking:
            self._status = self._status or await self.connection.ask(AskStatus)
            return self._status


class Reconnector:
    """Sends requests, and sends each again with its tokens so far whenever its server has gone.

    A request fails once it has looked for a server that takes it for `reconnect_s` in a row.
    """

    def __init__(self, connector: Connector, reconnect_s: float) -> None:
        self.reconnect_s = reconnect_s
        self._connector = connector
        self._server: _ServerState | None = None
        self._turns: dict[asyncio.AbstractEventLoop, asyncio.Lock] = {}  # only the latest loop has an entry

    async def server(self, patience: _Patience) -> tuple[_ServerState, dict[str, Any]]:
        """Returns a server that is ready, and its first status. Waiting for it to load is not counted as an outage."""
        if not self._connector.has_connected:  # a missing server then more likely means a wrong endpoint
            patience = _Patience(self._connector.patience_s)
        while True:
            try:
                with patience.running():
                    connection = await self._connect_in_turn(patience.left_s)
                if not self._server or self._server.connection is not connection:
                    self._server = _ServerState(connection)
                server = self._server
                return server, await server.first_status()
            except Unavailable as error:
                if self._connector.is_closed:
                    raise
                await patience.wait_to_retry(error, _RETRY_S)

    async def _connect_in_turn(self, patience_s: float) -> Connection:
        """Lets one request poll for a server while the others wait behind it, in their order."""
        loop = asyncio.get_running_loop()
        if loop not in self._turns:
            self._turns = {loop: asyncio.Lock()}
        deadline_s = time.monotonic() + patience_s
        async with AsyncExitStack() as turn:
            with suppress(TimeoutError):  # then it still looks once, and so gets the connector's own error
                async with asyncio.timeout(patience_s if math.isfinite(patience_s) else None):
                    await turn.enter_async_context(self._turns[loop])
            return await self._connector.connect(deadline_s - time.monotonic())

    async def status(self) -> dict[str, Any]:
        for _ in range(GUILTY_STRIKES):
            server, _status = await self.server(_Patience(self.reconnect_s))
            try:
                return await server.connection.ask(AskStatus)
            except Unavailable:
                continue
        raise Unavailable(f"the server at {self._connector.endpoint} keeps going away")

    async def chunks(self, request: Request) -> AsyncGenerator[Completion, None]:
        """Yields a request's output. The request advances in a task of its own, so a slow reader holds up no other."""
        outputs = asyncio.Queue[Completion | None]()
        task = asyncio.create_task(_Delivery(self, request, outputs.put_nowait).run())
        task.add_done_callback(lambda _: outputs.put_nowait(None))
        try:
            while chunk := await outputs.get():
                yield chunk
                if chunk.finish_reason:
                    return
            await task
        finally:
            if not task.cancel() and not task.cancelled():
                task.exception()  # or asyncio would log an error that the reader has not waited for


class _Delivery:
    """Sends one request, and resends it with its output so far after each restart, until it has ended."""

    def __init__(self, reconnector: Reconnector, request: Request, deliver: Callable[[Completion], object]) -> None:
        self._reconnector = reconnector
        self._deliver = deliver
        # Every server must make the same random draws.
        self._request = request.model_copy(update={"seed": secrets.randbits(64)}) if request.seed is None else request
        self._progress = Progress()
        self._model: tuple[str, int] | None = None  # the name and the vocabulary of the one that has begun the answer
        self._patience = _Patience(reconnector.reconnect_s)
        self._is_interrupted = False
        self._strikes = 0.0
        self._tokens_at_first_strike = 0

    async def run(self) -> None:
        while True:
            server, status = await self._reconnector.server(self._patience)
            self._check_can_resume(status)
            began_s = time.monotonic()
            try:
                await self._send_in_turn(server)
                return
            except Unavailable as error:
                self._is_interrupted = True
                if not server.connection.closed:  # it is shutting down
                    await self._patience.wait_to_retry(error, _RETRY_S)
            except Overloaded as error:
                if not self._is_interrupted:
                    raise
                self._patience.left_s -= time.monotonic() - began_s  # it may have stood in the queue for long
                await self._patience.wait_to_retry(error, error.retry_after_s)

    def _check_can_resume(self, status: dict[str, Any]) -> None:
        model = (status["model"]["name"], status["model"]["vocabulary"])
        if not self._progress.tokens:
            self._model = model
        elif model != self._model:
            raise Unavailable(f"the server has restarted with another model, {model[0]}, so the answer cannot go on")
        elif not status.get("resumes_requests"):
            raise Unavailable("the server has restarted, and its version of xgpt is too old to resume an answer")

    async def _send_in_turn(self, server: _ServerState) -> None:
        """Sends the request to this server. Requests that are suspected of crashing servers go one at a time."""
        async with AsyncExitStack() as turn:
            if self._strikes >= SUSPECT_STRIKES:
                await turn.enter_async_context(server.turn_of_suspects)
            connection = server.connection
            if connection.closed:
                raise Unavailable("the server has gone before the request was sent")
            server.waiting[self] = None
            try:
                await self._stream(server, turn)
            except Unavailable:
                if connection.closed:
                    self._strike(server)
                raise
            finally:
                if not connection.closed:  # after a death the queue stays as it was, for every request's `_strike`
                    server.waiting.pop(self, None)

    async def _stream(self, server: _ServerState, turn: AsyncExitStack) -> None:
        """Delivers the output. Once the request's strikes are cleared, it closes `turn` to let the next suspect go."""
        progress = self._progress
        extras = Extras(resumed_tokens=progress.tokens)
        progress.sent(time.monotonic())
        async with aclosing(server.connection.generate(self._request, extras, stream=True)) as chunks:
            async for chunk in chunks:
                server.waiting.pop(self, None)
                server.has_answered = True
                self._deliver(progress.add(chunk))
                self._patience.left_s = self._reconnector.reconnect_s
                if self._strikes and len(progress.tokens) >= self._tokens_at_first_strike + CLEARING_TOKENS:
                    self._strikes = 0
                    await turn.aclose()

    def _strike(self, server: _ServerState) -> None:
        if not self._strikes:
            self._tokens_at_first_strike = len(self._progress.tokens)
        is_far_back = self in server.waiting and self not in islice(server.waiting, FRONT_OF_QUEUE)
        self._strikes += _STRIKE_WHILE_WAITING if is_far_back and server.has_answered else 1
        self._patience.left_s = self._reconnector.reconnect_s
        if self._strikes >= GUILTY_STRIKES:
            raise Error("servers have died with this request again and again, so it is not sent again")
