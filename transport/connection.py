"""A client's connection to a server: many requests at once over one socket."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import zmq
import zmq.asyncio

from xgpt.core.errors import Error, InvalidRequest, Unavailable, error_named
from xgpt.transport.client_messages import (
    MAX_MESSAGE_BYTES,
    Cancel,
    Output,
    Ping,
    Refused,
    Status,
    ToClient,
    ToServer,
)
from xgpt.transport.codec import Decoder, encode
from xgpt.transport.sockets import open_socket

_LOST = zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED


class Call:
    """One request's replies."""

    def __init__(self, call_id: int) -> None:
        self.id = call_id
        self.replies = asyncio.Queue[Output | Status | Error]()
        self.answered = False  # its last reply has come

    async def reply(self) -> Output | Status:
        reply = await self.replies.get()
        if isinstance(reply, Error):
            raise reply
        return reply


class Connection:
    """Once the server is lost it stays closed: a new server would know none of its requests."""

    def __init__(self, path: Path) -> None:
        self.closed = False
        self.loop = asyncio.get_running_loop()
        self._path = path
        self._calls: dict[int, Call] = {}
        self._ids = count()
        self._socket = open_socket(zmq.asyncio.Context.instance(), zmq.DEALER)
        self._monitor = self._socket.get_monitor_socket(_LOST)
        self._socket.connect(f"ipc://{path}")
        self._tasks = [asyncio.create_task(self._read()), asyncio.create_task(self._watch())]
        self._tasks[0].add_done_callback(lambda _: self.close("the client's event loop has ended"))

    async def _read(self) -> None:
        decode = Decoder[ToClient](ToClient)
        try:
            while True:
                message = decode(await self._socket.recv_multipart())
                if not isinstance(message, Ping) and (call := self._calls.get(message.id)):
                    call.answered = not isinstance(message, Output) or message.chunk.finish_reason is not None
                    reply = error_named(message.error, message.message) if isinstance(message, Refused) else message
                    call.replies.put_nowait(reply)
        except InvalidRequest as error:
            self.close(f"the server at ipc://{self._path} sent a {error}; is it another version of xgpt?")

    async def _watch(self) -> None:
        await self._monitor.recv_multipart()
        await asyncio.sleep(0.05)  # replies that came before the end are still delivered
        self.close(f"the server at ipc://{self._path} has gone away")

    @contextmanager
    def call(self) -> Iterator[Call]:
        """Leaving it before the last reply cancels the request."""
        call = Call(next(self._ids))
        self._calls[call.id] = call
        try:
            yield call
        finally:
            del self._calls[call.id]
            if not (call.answered or self.closed):
                self.send(Cancel(id=call.id))

    def send(self, message: ToServer) -> None:
        frames = encode(message)
        if len(frames[0]) > MAX_MESSAGE_BYTES:  # the server would drop the whole connection
            raise InvalidRequest(f"the request takes {len(frames[0])} bytes, and the limit is {MAX_MESSAGE_BYTES}")
        self._socket.send_multipart(frames)

    def close(self, reason: str) -> None:
        if self.closed:
            return
        self.closed = True
        for task in self._tasks:
            task.cancel()
        self._socket.disable_monitor()
        self._monitor.close(linger=0)
        self._socket.close()
        for call in self._calls.values():
            call.replies.put_nowait(Unavailable(reason))
