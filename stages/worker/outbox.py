"""What a worker sends, in order. On a GPU a thread waits for each result, while the loops launch the next step."""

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

Later = Callable[[], Record]  # waits for the device

_LINGER_MS = 60_000  # how long a closed socket goes on sending


def send_once(context: zmq.SyncContext, address: str, keys: WorkerKeys | None, messages: Iterable[Record]) -> None:
    """It copies, so that a receiver that is gone holds on to no pinned buffer."""
    with connected(context, address, keys) as socket:
        socket.linger = _LINGER_MS
        for message in messages:
            socket.send_multipart(encode(message))


class Outbox:
    """A send only queues its frames, without a copy. ZeroMQ's own thread moves them."""

    def __init__(self, context: zmq.SyncContext, setup: Setup, staging: Staging) -> None:
        self._context, self._staging, self._keys = context, staging, setup.keys
        self._socket = cache(lambda receiver: connected(context, setup.address(receiver), setup.keys))
        self._thread = ThreadPoolExecutor(1, initializer=staging.enter_thread) if staging.overlaps else None
        self._latest: asyncio.Future[None] | None = None
        self._ended = asyncio.Queue[asyncio.Future[None]]()

    async def post(self, letters: Sequence[tuple[Later, Sequence[Receiver]]]) -> None:
        def send() -> None:
            for message, receivers in letters:
                frames = encode(message()) if receivers else []
                for receiver in receivers:
                    self._socket(receiver).send_multipart(frames, copy=False)

        await self._in_turn(send)

    async def export(self, address: str, messages: Sequence[Later]) -> None:
        await self._in_turn(lambda: send_once(self._context, address, self._keys, (message() for message in messages)))

    async def _in_turn(self, send: Callable[[], None]) -> None:
        """Returns once the one before is done. That bounds what waits in the device's memory."""
        if not self._thread:
            return send()
        reached = self._staging.mark()

        def job() -> None:
            reached()
            send()

        before, self._latest = self._latest, asyncio.wrap_future(self._thread.submit(job))
        self._latest.add_done_callback(self._ended.put_nowait)
        if before:
            await before

    async def watch(self) -> None:
        """Raises what the thread does."""
        while True:
            (await self._ended.get()).result()
