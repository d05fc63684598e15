"""A client's connection to a server, which carries many requests at once over one socket."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import zmq
import zmq.asyncio
from zmq.utils.monitor import parse_monitor_message

from xgpt.core.errors import Error, InvalidRequest, Overloaded, Unavailable, error_named
from xgpt.core.request import NO_EXTRAS, Completion, Extras, Request
from xgpt.files.stored import file_errors
from xgpt.transport.client_messages import (
    MAX_MESSAGE_BYTES,
    MAX_REPLY_BYTES,
    Answer,
    Cancel,
    Generate,
    Output,
    Ping,
    Refused,
    ToClient,
    ToServer,
)
from xgpt.transport.codec import Decoder, encode
from xgpt.transport.endpoints import Endpoint, Local, Remote
from xgpt.transport.keys import read_keys
from xgpt.transport.sockets import open_socket

CLOSED = "the client is closed"

_LOST = zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
_HANDSHAKE = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH
_SILENT_MS = 5000  # a server on another machine that is silent for this long counts as gone


class Call:
    """Receives the replies to one message. They are queued, unless the caller sets `deliver` to take them itself."""

    def __init__(self, call_id: int) -> None:
        self.id = call_id
        self.replies = asyncio.Queue[Output | Answer | Error]()
        self.deliver: Callable[[Output | Answer | Error], object] = self.replies.put_nowait
        self.answered = False  # the last reply has come

    async def reply(self) -> Output | Answer:
        reply = await self.replies.get()
        if isinstance(reply, Error):
            raise reply
        return reply


def _error_of(refusal: Refused) -> Error:
    if refusal.retry_after_s is None:
        return error_named(refusal.error, refusal.message)
    return Overloaded(refusal.message, refusal.retry_after_s)


def _dealer(endpoint: Endpoint) -> zmq.asyncio.Socket:
    keys = read_keys(endpoint.key) if isinstance(endpoint, Remote) else None
    dealer = open_socket(zmq.asyncio.Context.instance(), zmq.DEALER)
    dealer.maxmsgsize = MAX_REPLY_BYTES
    if keys:
        dealer.curve_secretkey = keys.secret.encode()
        dealer.curve_publickey = keys.public.encode()
        dealer.curve_serverkey = (keys.server or keys.public).encode()
        dealer.ipv6 = "[" in str(endpoint)
        dealer.heartbeat_ivl = 1000  # a slow reader cannot miss heartbeats, as the receiving queue has no limit
        dealer.heartbeat_timeout = dealer.handshake_ivl = dealer.connect_timeout = _SILENT_MS
    return dealer


class Connection:
    """One connection. Once the server is lost it stays closed, because a new server would not know its requests."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.closed = False
        self.loop = asyncio.get_running_loop()
        self._endpoint = endpoint
        self._calls: dict[int, Call] = {}
        self._ids = count()
        self._handshake_over = asyncio.Event()
        self._refusal: Error | None = None  # why the handshake failed
        self._socket = _dealer(endpoint)
        self._monitor = self._socket.get_monitor_socket(_LOST | _HANDSHAKE)
        self._socket.connect(endpoint.target if isinstance(endpoint, Remote) else str(endpoint))
        self._tasks = [asyncio.create_task(self._read()), asyncio.create_task(self._watch())]
        self._tasks[0].add_done_callback(lambda _: self.close("the client's event loop has ended"))

    async def established(self) -> bool:
        """Waits for the handshake. Returns False if nothing listens there, and raises if the server refuses the key."""
        await self._handshake_over.wait()
        if self._refusal:
            raise self._refusal
        return not self.closed

    async def _read(self) -> None:
        decode = Decoder[ToClient](ToClient)
        try:
            while True:
                message = decode(await self._socket.recv_multipart())
                if not isinstance(message, Ping) and (call := self._calls.get(message.id)):
                    call.answered = not isinstance(message, Output) or message.chunk.finish_reason is not None
                    call.deliver(_error_of(message) if isinstance(message, Refused) else message)
        except InvalidRequest as error:
            self.close(f"the server at {self._endpoint} sent a {error}; is it another version of xgpt?")

    async def _event(self) -> int:
        return int(parse_monitor_message(await self._monitor.recv_multipart())["event"])

    async def _watch(self) -> None:
        """Follows the socket's events, and closes the connection when the handshake fails or the server goes."""
        endpoint = self._endpoint
        event = await self._event()
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._handshake_over.set()
            await self._event()
            await asyncio.sleep(0.05)  # replies that came before the end are still delivered
            while await self._socket.poll(0):
                await asyncio.sleep(0)
        elif isinstance(endpoint, Remote) and event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self._refusal = InvalidRequest(f"the server at {endpoint} does not allow the key {endpoint.key}")
        elif isinstance(endpoint, Remote) and event == zmq.EVENT_DISCONNECTED:
            self._refusal = Unavailable(f"{endpoint} does not answer as the server of the key {endpoint.key}")
        self.close(f"the server at {endpoint} has gone away")

    async def ask(self, question: Callable[..., ToServer], **fields: Any) -> dict[str, Any]:
        """Sends a message of this type, and returns the fields of its answer."""
        with self.call() as call:
            self.send(question(id=call.id, **fields))
            reply = await call.reply()
        assert isinstance(reply, Answer)
        return reply.fields

    async def generate(
        self, request: Request, extras: Extras = NO_EXTRAS, *, stream: bool
    ) -> AsyncGenerator[Completion, None]:
        """Sends a request, and yields its output. Closing the generator cancels the request."""
        with self.call() as call:
            self.send(
                Generate(id=call.id, request=request.model_dump(exclude_unset=True), stream=stream, extras=extras)
            )
            while True:
                reply = await call.reply()
                assert isinstance(reply, Output)
                yield reply.chunk
                if reply.chunk.finish_reason:
                    return

    @contextmanager
    def call(self) -> Iterator[Call]:
        """Yields a call with a new id. Leaving the block before the last reply cancels the request."""
        call = Call(next(self._ids))
        self._calls[call.id] = call
        try:
            yield call
        finally:
            del self._calls[call.id]
            if not (call.answered or self.closed):
                self.send(Cancel(id=call.id))

    def send(self, message: ToServer) -> None:
        if self.closed:
            raise Unavailable(f"the server at {self._endpoint} has gone away")
        frames = encode(message)
        if len(frames[0]) > MAX_MESSAGE_BYTES:  # the server would drop the whole connection
            raise InvalidRequest(f"the request takes {len(frames[0])} bytes, and the limit is {MAX_MESSAGE_BYTES}")
        self._socket.send_multipart(frames)

    def close(self, reason: str) -> None:
        if self.closed:
            return
        self.closed = True
        self._handshake_over.set()
        for task in self._tasks:
            task.cancel()
        self._socket.disable_monitor()
        self._monitor.close(linger=0)
        self._socket.close()
        for call in self._calls.values():
            if not call.answered:
                call.deliver(Unavailable(reason))


class Connector:
    """Connects on first use, and again after a server has gone away."""

    def __init__(self, endpoint: Endpoint, patience_s: float) -> None:
        self.endpoint = endpoint
        self.patience_s = patience_s
        self._connection: Connection | None = None
        self.is_closed = False
        self.has_connected = False

    def _may_be_served(self, deadline_s: float) -> bool:
        with file_errors("connect to", self.endpoint):
            try:
                return not isinstance(self.endpoint, Local) or self.endpoint.is_served()
            except PermissionError:  # a server that restarts binds its socket before it opens that to a group
                if self.has_connected and time.monotonic() < deadline_s:
                    return False
                raise

    async def connect(self, patience_s: float | None = None) -> Connection:
        """Returns an established connection. Raises `Unavailable` if no server listens within the patience."""
        deadline_s = time.monotonic() + (self.patience_s if patience_s is None else patience_s)
        while not self.is_closed:
            if not self._connection or self._connection.closed:
                self._connection = Connection(self.endpoint) if self._may_be_served(deadline_s) else None
            if connection := self._connection:
                if connection.loop is not asyncio.get_running_loop():
                    raise InvalidRequest("an AsyncClient belongs to one event loop at a time")
                if await connection.established():
                    self.has_connected = True
                    return connection
            if not self.is_closed and time.monotonic() >= deadline_s:
                raise Unavailable(f"no server is listening on {self.endpoint}")
            await asyncio.sleep(0.05)
        raise Unavailable(CLOSED)

    def close(self) -> None:
        self.is_closed = True
        if self._connection:
            self._connection.close(CLOSED)
