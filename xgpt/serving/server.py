"""The head's ZeroMQ front: many clients, none of which can slow another."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import zmq
import zmq.asyncio

from xgpt.core.errors import Error, InvalidRequest, Overloaded
from xgpt.core.request import Request
from xgpt.serving.generation import Generation
from xgpt.serving.head import Head
from xgpt.serving.tasks import first_of
from xgpt.transport.client_messages import (
    AskStatus,
    Cancel,
    Generate,
    Output,
    Ping,
    Refused,
    Status,
    ToClient,
    ToServer,
)
from xgpt.transport.codec import Decoder, encode

log = logging.getLogger(__name__)

MAX_OPEN_REQUESTS = 16384  # waiting, running or not yet read, over all clients
_TEND_S = 0.25


@dataclass(eq=False)
class _Client:
    identity: bytes
    open: dict[int, asyncio.Task[None] | Generation] = field(default_factory=dict)  # a task while it is tokenized
    news: dict[int, Generation] = field(default_factory=dict)  # with output that is not yet a message
    unsent: deque[ToClient] = field(default_factory=deque)


class Server:
    def __init__(self, head: Head, router: zmq.asyncio.Socket, status: Callable[[], dict[str, Any]]) -> None:
        self._head, self._router, self._status = head, router, status
        self._clients: dict[bytes, _Client] = {}  # those with anything open or unsent

    async def run(self) -> None:
        await first_of(self._receive(), self._tend())

    async def _receive(self) -> None:
        decode = Decoder[ToServer](ToServer)
        while True:
            identity, *frames = await self._router.recv_multipart()
            try:
                message = decode(frames)
            except InvalidRequest as error:
                log.debug("dropped a %s", error)
            else:
                self._handle(self._clients.setdefault(identity, _Client(identity)), message)
            await asyncio.sleep(0)  # a flood of messages must not hold up the steps

    async def _tend(self) -> None:
        """Tries full connections again, and finds the clients that have left."""
        while True:
            await asyncio.sleep(_TEND_S)
            for client in list(self._clients.values()):
                if not (client.open or client.unsent):
                    del self._clients[client.identity]
                else:
                    self._flush(client, *([] if client.unsent else [Ping()]))

    def _handle(self, client: _Client, message: ToServer) -> None:
        match message:
            case Cancel():
                self._close(client, message.id)
            case _ if len(client.unsent) >= MAX_OPEN_REQUESTS:
                pass  # it reads nothing, not even refusals
            case AskStatus():
                self._flush(client, Status(id=message.id, status=self._status()))
            case Generate() if message.id in client.open:
                self._refuse(client, message.id, InvalidRequest(f"request {message.id} is already open"))
            case Generate() if sum(len(other.open) for other in self._clients.values()) >= MAX_OPEN_REQUESTS:
                self._refuse(client, message.id, Overloaded(f"{MAX_OPEN_REQUESTS} requests are open; try again later"))
            case Generate():
                client.open[message.id] = asyncio.create_task(self._start(client, message))

    async def _start(self, client: _Client, message: Generate) -> None:
        try:
            generation = await self._head.submit(Request.parse(message.request))
        except Exception as error:  # whatever went wrong, the client must hear of it
            if not isinstance(error, Error):
                log.exception("a request failed")
            del client.open[message.id]
            self._refuse(client, message.id, error)
            return

        def notify() -> None:
            if (message.stream or generation.ended) and message.id in client.open:
                client.news[message.id] = generation
                self._flush(client)

        generation.notify = notify
        client.open[message.id] = generation

    def _close(self, client: _Client, request_id: int) -> None:
        client.news.pop(request_id, None)
        match client.open.pop(request_id, None):
            case Generation() as generation:
                self._head.cancel(generation)
            case asyncio.Task() as task:
                task.cancel()

    def _refuse(self, client: _Client, request_id: int, error: Exception) -> None:
        self._flush(client, _refusal(request_id, error))

    def _flush(self, client: _Client, *messages: ToClient) -> None:
        """Sends what the connection takes. Output that it does not take stays in its request, and merges there."""
        client.unsent.extend(messages)
        while client.unsent or client.news:
            if not client.unsent:
                client.unsent.append(self._next_output(client))
            try:
                sent = self._router.send_multipart([client.identity, *encode(client.unsent[0])], zmq.DONTWAIT)
                asyncio.ensure_future(sent).result()  # with DONTWAIT it is already done
            except zmq.Again:
                return
            except zmq.ZMQError:  # it has left
                for request_id in list(client.open):
                    self._close(client, request_id)
                client.unsent.clear()
                return
            client.unsent.popleft()

    def _next_output(self, client: _Client) -> ToClient:
        request_id = next(iter(client.news))
        generation = client.news.pop(request_id)
        if generation.ended:
            del client.open[request_id]
        if generation.error:
            return _refusal(request_id, generation.error)
        return Output(id=request_id, chunk=generation.take())


def _refusal(request_id: int, error: Exception) -> Refused:
    return Refused(id=request_id, error=type(error).__name__, message=str(error))
