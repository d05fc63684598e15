"""Sends a worker's messages in order. On a GPU, a thread waits for each result while the loops launch the next step."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import zmq

from xgpt.core.record import Record
from xgpt.stages.backends.staging import Staging
from xgpt.transport.codec import encode
from xgpt.transport.stage_messages import Receiver, Setup
from xgpt.transport.wires import WorkerKeys, connected

PendingMessage = Callable[[], Record]  # waits for the device, and returns the message

_LINGER_MS = 60_000  # how long a closed socket keeps trying to deliver its messages


def send_once(context: zmq.SyncContext, address: str, keys: WorkerKeys | None, messages: Iterable[Record]) -> None:
    """Sends messages on a temporary socket. They are copied, so that a dead receiver cannot tie up a pinned buffer."""
    with connected(context, address, keys) as socket:
        socket.linger = _LINGER_MS
        for message in messages:
            socket.send_multipart(encode(message))


class Outbox:
    """Owns a worker's outgoing sockets. A send only queues its frames, and ZeroMQ's own thread transmits them."""

    def __init__(self, context: zmq.SyncContext, setup: Setup, staging: Staging) -> None:
        self._context = context
        self._staging = staging
        self._keys = setup.keys
        self._socket_to = cache(lambda receiver: connected(context, setup.address(receiver), setup.keys))
        self._thread = ThreadPoolExecutor(1, initializer=staging.enter_thread) if staging.overlaps else None
        self._latest_send: asyncio.Future[None] | None = None
        self._finished_sends = asyncio.Queue[asyncio.Future[None]]()

    async def post(self, messages: Sequence[tuple[PendingMessage, Sequence[Receiver]]]) -> None:
        """Sends each message to its receivers, without copying its arrays. One without receivers is never built."""

        def send() -> None:
            for message, receivers in messages:
                if not receivers:
                    continue
                frames = encode(message())
                for receiver in receivers:
                    self._socket_to(receiver).send_multipart(frames, copy=False)

        await self._run_in_order(send)

    async def export(self, address: str, messages: Sequence[PendingMessage]) -> None:
        """Sends messages to a worker of another layout, on a temporary socket."""

        def send() -> None:
            send_once(self._context, address, self._keys, (message() for message in messages))

        await self._run_in_order(send)

    async def _run_in_order(self, send: Callable[[], None]) -> None:
        """Runs `send` after the device's queued work and all earlier sends.

        With a sending thread, this returns once the previous send is done. That bounds the results that wait in the
        device's memory.
        """
        if not self._thread:
            send()
            return
        wait_for_device = self._staging.mark()

        def wait_and_send() -> None:
            wait_for_device()
            send()

        previous_send = self._latest_send
        self._latest_send = asyncio.wrap_future(self._thread.submit(wait_and_send))
        self._latest_send.add_done_callback(self._finished_sends.put_nowait)
        if previous_send:
            await previous_send

    async def watch(self) -> None:
        """Raises the first exception of the sending thread, and otherwise never returns."""
        while True:
            finished = await self._finished_sends.get()
            finished.result()
