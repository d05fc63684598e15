"""Keeps the head supplied with workers: it replaces those that die or hang."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager

from zmq import ZMQError

from xgpt.batching.steps import Compaction
from xgpt.core.errors import Error, Unavailable
from xgpt.core.request import Request
from xgpt.serving.executor.worker_group import WorkerGroup, WorkerLost
from xgpt.serving.executor.workers import Workers
from xgpt.serving.head.generation import Generation
from xgpt.serving.head.head import Head
from xgpt.serving.head.suspects import CRASH, KILL, SUSPECT, Suspects
from xgpt.serving.host.tasks import first_of

log = logging.getLogger(__name__)

RETRIES_S = (0, 0.25, 0.5, 1, 2)  # the wait before each try at starting a group
SLOW_STEPS = 5  # how many times their expected time steps may take, on top of --hang
_TICK_S = 0.25
_SETTLING_S = 10


class Supervisor:
    """A replica's workers are replaced together: the others would hold the remains of its steps."""

    def __init__(self, head: Head, hang_s: float, load_s: float, check_files: Callable[[], object]) -> None:
        self.head, self.hang_s, self.restarts = head, hang_s, 0
        self.load_s = load_s  # how long workers last took to start
        self.changing = asyncio.Lock()  # held while workers are replaced or swapped
        self.before_restart: Callable[[], Awaitable[object]] = lambda: asyncio.sleep(0)  # it may change the layout
        self._check_files = check_files
        self._suspects, self._lost = Suspects(), asyncio.Queue[WorkerGroup]()
        self._probe: Generation | None = None
        self._needs_probe = False
        self._idle_crashes, self._ready_s = 0, time.monotonic()
        head.on_done = lambda done: self._suspects.review()

    async def run(self) -> None:
        """Steps until cancelled. Raises `Unavailable` if the workers cannot be brought back."""
        await first_of(self._step(), self._watch(), self._replace())

    async def _step(self) -> None:
        while True:
            try:
                await self.head.run()
            except WorkerLost as lost:
                self._lose(lost)

    def _in_flight(self, replica: int) -> list[Generation]:
        flights = self.head.batcher.queues[replica].in_flight.values()
        sequences = dict.fromkeys(
            t for flight in flights if not isinstance(flight, Compaction) for t in flight.sequences
        )
        return [self.head.generations[sequence] for sequence in sequences if sequence in self.head.generations]

    def _lose(self, lost: WorkerLost) -> None:
        group, head = lost.group, self.head
        if group.stopped:
            return
        accused = self._in_flight(group.replica)
        is_stillborn = not (accused or lost.killed) and time.monotonic() < self._ready_s + _SETTLING_S
        self._idle_crashes = self._idle_crashes + 1 if is_stillborn else 0
        if self._idle_crashes == len(RETRIES_S):
            raise Unavailable(f"the workers keep failing as soon as they have started: {lost}")
        guilty = self._suspects.accuse(accused, KILL if lost.killed else CRASH)
        if self._probe in guilty:
            raise Unavailable(f"the workers fail on even the least request: {lost}")
        log.warning(
            "%s; replacing it, and recomputing %d requests", lost, len(head.batcher.queues[group.replica].running)
        )
        self.dismiss(group)
        for generation in guilty:
            log.warning("gave up a request of %d tokens, which stops a worker each time", len(generation.tokens))
            head.fail(generation, Error(f"this request stopped a worker again and again; the last time, {lost}"))
            self._needs_probe = True

    def dismiss(self, group: WorkerGroup) -> None:
        """It will be replaced, unless another layout comes first."""
        self.head.close(group.replica)
        group.stop()
        self._lost.put_nowait(group)

    async def _watch(self) -> None:
        """Counts its own ticks, so that no worker is blamed for a time in which this process stood still too."""
        head, waited_s = self.head, dict[int, float]()
        while True:
            await asyncio.sleep(_TICK_S)
            self._suspects.review()
            oldest = {next(iter(own.in_flight)): at for at, own in enumerate(head.batcher.queues) if own.in_flight}
            waited_s = {flight: waited_s.get(flight, -_TICK_S) + _TICK_S for flight in oldest}
            for flight, replica in oldest.items():
                if waited_s[flight] > self.hang_s and waited_s[flight] > self._patience_s(replica):
                    message = f"a worker of replica {replica} hangs: a step has taken {waited_s[flight]:.0f} s"
                    self._lose(WorkerLost(head.workers.groups[replica], message))

    def _patience_s(self, replica: int) -> float:
        """A step that was only slow gets longer the next time."""
        strikes = max(map(self._suspects.strikes, self._in_flight(replica)), default=0)
        expected_s = self.head.clock.expected_s(self.head.batcher.queues[replica].in_flight)
        return self.hang_s + SLOW_STEPS * (1 + strikes) * expected_s

    @contextmanager
    def disturbing(self) -> Iterator[None]:
        self.head.clock.disturbed += 1
        try:
            yield
        finally:
            self.head.clock.disturbed -= 1

    @asynccontextmanager
    async def loading(self) -> AsyncIterator[None]:
        """Around the start of workers. Whatever keeps them from starting becomes an `Error`."""
        began, limit_s = time.monotonic(), max(6 * self.hang_s, 60 + 10 * self.load_s)
        self._check_files()
        try:
            with self.disturbing():
                async with asyncio.timeout(limit_s if math.isfinite(limit_s) else None):
                    yield
        except TimeoutError:
            raise Unavailable(f"the workers did not start within {limit_s:.0f} s") from None
        except (OSError, ZMQError) as error:
            raise Unavailable(f"cannot start a worker: {error}") from None
        self.load_s = time.monotonic() - began

    async def _replace(self) -> None:
        while True:
            group = await self._lost.get()
            async with self.changing:
                if group in self.head.workers.groups:
                    await self._restart(self.head.workers, group.replica)

    async def _restart(self, workers: Workers, replica: int) -> None:
        for tried, wait_s in enumerate(RETRIES_S, 1):
            await asyncio.sleep(wait_s)
            await self.before_restart()
            if self.head.workers is not workers:
                return
            try:
                async with self.loading():
                    await workers.replace(replica)
                break
            except Error as error:
                if tried == len(RETRIES_S):
                    raise Unavailable(f"the workers could not be replaced in {tried} tries: {error}") from None
                log.warning("%s; trying again", error)
        self.restarts, self._ready_s = self.restarts + 1, time.monotonic()
        log.info("replica %d is back after %.1f s", replica, self.load_s)
        if self._needs_probe:
            await self._send_probe()
        self.head.reopen(replica)

    async def _send_probe(self) -> None:
        """A request was given up. If the least of requests fares no better, the workers are at fault."""
        self._needs_probe = False
        self._probe = await self.head.submit(Request(prompt=[0], ignore_eos=True, max_tokens=2))
        self._suspects.accuse([self._probe], SUSPECT)
        self.head.batcher.lobby.waiting.move_to_end(self._probe.sequence, last=False)
