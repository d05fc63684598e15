"""Serves clients over ZeroMQ, in such a way that no client can slow another."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import zmq

from xgpt.core.errors import Error, InvalidRequest, Overloaded, name_of
from xgpt.core.request import Request
from xgpt.core.schedule import Schedule
from xgpt.serving.engine.engine import Engine
from xgpt.serving.head.generation import Generation
from xgpt.serving.host.tasks import first_of
from xgpt.serving.tokenization.prompts import check_size
from xgpt.transport.client_messages import (
    PLANNER_CONFIG,
    Answer,
    Apply,
    AskMetrics,
    AskStatus,
    Cancel,
    Generate,
    Observe,
    Output,
    Ping,
    Refused,
    ToClient,
    ToServer,
)
from xgpt.transport.codec import Decoder, encode
from xgpt.transport.keys import KeyRole
from xgpt.transport.listener import Listener

log = logging.getLogger(__name__)

MAX_UNREAD = 16384  # replies that may wait for one client
MAX_OPERATIONS = 16  # swaps and queries of operators that may be open at once
_CHECK_S = 0.25


@dataclass(eq=False)
class _ClientState:
    """One client's open requests, by their ids, and the replies that its connection has not yet taken."""

    identity: bytes
    open: dict[int, asyncio.Task[None] | Generation] = field(default_factory=dict)  # a task while it is tokenized
    # The requests with output that is not yet a message, and whether that is to have details.
    outputs: dict[int, tuple[Generation, bool]] = field(default_factory=dict)
    unsent: deque[ToClient] = field(default_factory=deque)


class Server:
    """Answers the messages that come in on one listener. `metrics` returns the text for `AskMetrics`."""

    def __init__(self, engine: Engine, listener: Listener, metrics: Callable[[], str] = str) -> None:
        self._metrics = metrics
        self._engine = engine
        self._listener = listener
        self._router = listener.router
        self._clients: dict[bytes, _ClientState] = {}  # those with anything open or unsent
        self._operations: set[asyncio.Task[None]] = set()  # they run to their end, even if their sender leaves
        self._daemon: bytes | None = None  # the identity of the latest scheduler daemon

    async def run(self) -> None:
        try:
            await first_of(self._receive(), self._check_clients())
        finally:
            for operation in self._operations:
                operation.cancel()
            await asyncio.gather(*self._operations, return_exceptions=True)

    async def quiet(self) -> None:
        """Returns once every reply has been sent."""
        while any(client.open or client.unsent for client in self._clients.values()):
            await asyncio.sleep(0.02)

    async def _receive(self) -> None:
        decode = Decoder[ToServer](ToServer)
        while True:
            identity, *frames = await self._router.recv_multipart(copy=False)
            try:
                message = decode([frame.buffer for frame in frames[:1]])  # no client's message has arrays
            except InvalidRequest as error:
                log.debug("dropped a %s", error)
            else:
                client = self._clients.setdefault(identity.bytes, _ClientState(identity.bytes))
                self._handle(client, message, self._listener.role(frames[0]))
            await asyncio.sleep(0)  # a flood of messages must not hold up the steps

    async def _check_clients(self) -> None:
        """Retries connections that were full, and pings the others to find the clients that have left."""
        while True:
            await asyncio.sleep(_CHECK_S)
            for client in list(self._clients.values()):
                if client.unsent:
                    self._flush(client)
                elif client.open:
                    self._flush(client, Ping())
                else:
                    del self._clients[client.identity]

    def _handle(self, client: _ClientState, message: ToServer, role: KeyRole | None) -> None:
        match message:
            case Cancel():
                self._close(client, message.id)
            case _ if len(client.unsent) >= MAX_UNREAD:
                pass  # the client reads nothing, so a refusal would only take more memory
            case _ if role is None:
                self._refuse(client, message.id, InvalidRequest("the server no longer allows this key"))
            case AskStatus():
                self._flush(client, Answer(id=message.id, fields=self._engine.status()))
            case AskMetrics():
                self._flush(client, Answer(id=message.id, fields={"text": self._metrics()}))
            case Apply() | Observe() if role != "operator":
                self._refuse(client, message.id, InvalidRequest("only an operator may change or plan schedules"))
            case Observe() if not self._claim_for_daemon(client):
                self._refuse(client, message.id, Overloaded("another scheduler daemon is following this server"))
            case Apply() | Observe() if len(self._operations) >= MAX_OPERATIONS:
                self._refuse(client, message.id, Overloaded(f"{MAX_OPERATIONS} swaps are waiting; try again later"))
            case Apply() | Observe():
                operation = asyncio.create_task(self._operate(client.identity, message))
                self._operations.add(operation)
                operation.add_done_callback(self._operations.discard)
            case Generate() if message.id in client.open:
                self._refuse(client, message.id, InvalidRequest(f"request {message.id} is already open"))
            case Generate() if len(client.outputs) >= MAX_UNREAD:
                self._refuse(client, message.id, Overloaded(f"this client has {MAX_UNREAD} answers yet to read"))
            case Generate():
                client.open[message.id] = asyncio.create_task(self._start(client, message))

    def _claim_for_daemon(self, client: _ClientState) -> bool:
        """Makes a client the scheduler daemon, unless another is still connected. Two would undo each other's swaps."""
        if self._daemon not in (None, client.identity) and self._is_connected(self._daemon):
            return False
        self._daemon = client.identity
        return True

    def _is_connected(self, identity: bytes) -> bool:
        try:
            self._send(identity, Ping())
        except zmq.ZMQError as error:
            return isinstance(error, zmq.Again)
        return True

    def _send(self, identity: bytes, message: ToClient) -> None:
        """Raises `zmq.Again` if the connection is full, and another `ZMQError` if the client has left."""
        sent = self._router.send_multipart([identity, *encode(message)], zmq.DONTWAIT)
        asyncio.ensure_future(sent).result()  # with DONTWAIT it is already done

    async def _operate(self, identity: bytes, message: Apply | Observe) -> None:
        """Carries out an operator's message, and replies."""
        engine = self._engine
        reply: ToClient
        try:
            if isinstance(message, Apply):
                schedule = Schedule.parse(message.schedule, "the schedule")
                await engine.swaps.apply(schedule, message.version, message.forecast)
                fields = engine.status()
            elif message.topic == PLANNER_CONFIG:
                fields = (await engine.planner_config()).model_dump(mode="json")
            else:
                fields = engine.stats().model_dump(mode="json")
            reply = Answer(id=message.id, fields=fields)
        except Exception as error:
            reply = _refusal(message.id, error)
        self._flush(self._clients.setdefault(identity, _ClientState(identity)), reply)

    async def _start(self, client: _ClientState, message: Generate) -> None:
        """Submits a request, and arranges for its output to be sent."""
        try:
            check_size(message.request.get("prompt"), self._engine.head.spec)
            generation = await self._engine.admission.submit(Request.parse(message.request), message.extras)
        except Exception as error:  # whatever went wrong, the client must hear of it
            del client.open[message.id]
            self._refuse(client, message.id, error)
            return

        def on_update() -> None:
            if (message.stream or generation.ended) and message.id in client.open:
                client.outputs[message.id] = (generation, message.extras.wants_details)
                self._flush(client)

        generation.updated.subscribe(on_update)
        client.open[message.id] = generation

    def _close(self, client: _ClientState, request_id: int) -> None:
        client.outputs.pop(request_id, None)
        match client.open.pop(request_id, None):
            case Generation() as generation:
                self._engine.head.cancel(generation)
            case asyncio.Task() as task:
                task.cancel()

    def _refuse(self, client: _ClientState, request_id: int, error: Exception) -> None:
        self._flush(client, _refusal(request_id, error))

    def _flush(self, client: _ClientState, *messages: ToClient) -> None:
        """Sends these messages and new output, as far as the connection takes them without waiting.

        Output that it does not take stays in its request, where later output is merged with it.
        """
        client.unsent.extend(messages)
        while client.unsent or client.outputs:
            if not client.unsent:
                client.unsent.append(self._next_output(client))
            try:
                self._send(client.identity, client.unsent[0])
            except zmq.Again:
                return
            except zmq.ZMQError:  # the client has left
                for request_id in list(client.open):
                    self._close(client, request_id)
                client.unsent.clear()
                return
            client.unsent.popleft()

    def _next_output(self, client: _ClientState) -> ToClient:
        request_id = next(iter(client.outputs))
        generation, wants_details = client.outputs.pop(request_id)
        if generation.ended:
            del client.open[request_id]
        if generation.error:
            return _refusal(request_id, generation.error)
        details = generation.details if wants_details else None
        return Output(id=request_id, chunk=generation.take(), prompt_scores=generation.take_scores(), details=details)


def _refusal(request_id: int, error: Exception) -> Refused:
    if not isinstance(error, Error):
        log.error("a request failed", exc_info=error)
    retry_after_s = error.retry_after_s if isinstance(error, Overloaded) else None
    message = str(error).encode(errors="replace").decode()  # a path in it need not be Unicode
    return Refused(id=request_id, error=name_of(error), message=message, retry_after_s=retry_after_s)
