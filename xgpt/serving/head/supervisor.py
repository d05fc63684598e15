"""Keeps the head supplied with workers, by replacing those that die or hang."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from zmq import ZMQError

from xgpt.core.errors import Error, Unavailable
from xgpt.core.request import Request
from xgpt.serving.executor.worker_group import WorkerGroup, WorkerLost
from xgpt.serving.executor.workers import Workers
from xgpt.serving.head.generation import Generation
from xgpt.serving.head.head import Head
from xgpt.serving.head.stats import ReplicaWork
from xgpt.serving.head.suspects import CRASH_STRIKES, KILL_STRIKES, SUSPECT_STRIKES, Suspects
from xgpt.serving.host.tasks import first_of

log = logging.getLogger(__name__)

RETRIES_S = (0, 0.25, 0.5, 1, 2)  # the wait before each try at starting a worker group
SLOW_STEPS = 5  # on top of --hang, steps may take this many times their expected time
_TICK_S = 0.25
IDLE_STRIKES = 10  # the server gives up when a replica's workers get this many without finishing a step
SETTLED_S = 600  # workers that have lived this long start with no strikes again


class Supervisor:
    """Runs the head, and replaces a replica's worker group when any worker in it fails.

    The whole group goes, because the other workers would still hold parts of the lost steps.
    """

    def __init__(self, head: Head, hang_s: float, load_s: float, check_files: Callable[[], object]) -> None:
        self.head = head
        self.hang_s = hang_s
        self.load_s = load_s  # how long workers last took to start
        self.restarts = 0
        self.changing = asyncio.Lock()  # held while workers are replaced or swapped
        self._check_files = check_files
        self._restart_hooks: list[Callable[[], Awaitable[object]]] = []
        self._suspects = Suspects()
        self._lost_groups = asyncio.Queue[WorkerGroup]()
        self._probe: Generation | None = None
        self._needs_probe = False
        self._idle_strikes = Counter[int]()  # by replica, for workers that ended while they had nothing to do
        self._ready_s: dict[int, float] = {}  # when each replica was last replaced
        head.step_landed.subscribe(lambda done: self._suspects.review())

    def before_restart(self, hook: Callable[[], Awaitable[object]]) -> None:
        """Adds a hook that is awaited, under `changing`, before each try at a restart. It may change the layout."""
        self._restart_hooks.append(hook)

    async def run(self) -> None:
        """Steps until cancelled. Raises `Unavailable` if the workers cannot be brought back."""
        await first_of(self._run_head(), self._watch_for_hangs(), self._replace_lost_groups())

    async def _run_head(self) -> None:
        while True:
            try:
                await self.head.run()
            except WorkerLost as lost:
                self._handle_loss(lost)

    def _handle_loss(self, lost: WorkerLost) -> None:
        group = lost.group
        if group.stopped:
            return
        work = self.head.replica_work(group.replica)
        if group.has_worked:
            del self._idle_strikes[group.replica]
        if not work.requests_in_flight:  # otherwise the strikes of those requests set the limit
            self._count_idle_loss(lost)
        guilty = self._suspects.accuse(work.requests_in_flight, KILL_STRIKES if lost.killed else CRASH_STRIKES)
        if self._probe in guilty:
            raise Unavailable(f"the workers fail on even the smallest request: {lost}")
        log.warning("%s; replacing it, and recomputing %d requests", lost, work.running)
        self.dismiss(group)
        for generation in guilty:
            log.warning("gave up a request of %d tokens, which stops a worker each time", len(generation.tokens))
            self.head.fail(generation, Error(f"this request stopped a worker again and again; the last time, {lost}"))
            self._needs_probe = True

    def _count_idle_loss(self, lost: WorkerLost) -> None:
        """Raises `Unavailable` if a replica's workers keep ending before they are of any use."""
        replica = lost.group.replica
        if time.monotonic() > self._ready_s.get(replica, 0) + SETTLED_S:
            del self._idle_strikes[replica]
        self._idle_strikes[replica] += KILL_STRIKES if lost.killed else CRASH_STRIKES
        if self._idle_strikes[replica] >= IDLE_STRIKES:
            raise Unavailable(f"the workers keep failing as soon as they have started: {lost}")

    def dismiss(self, group: WorkerGroup) -> None:
        """Stops a worker group. It will be replaced, unless the layout changes first."""
        self.head.close_replica(group.replica)
        group.stop()
        self._lost_groups.put_nowait(group)

    async def _watch_for_hangs(self) -> None:
        """Times each replica's oldest work in flight.

        It counts its own ticks and reads no clock, so no worker is blamed for a time in which this process stood still.
        """
        ages_s: dict[int, float] = {}  # by flight id
        while True:
            await asyncio.sleep(_TICK_S)
            self._suspects.review()
            earlier_ages_s = ages_s
            ages_s = {}
            for replica, group in enumerate(self.head.workers.groups):
                work = self.head.replica_work(replica)
                if not work.flight_ids:
                    continue
                oldest = work.flight_ids[0]
                age_s = earlier_ages_s[oldest] + _TICK_S if oldest in earlier_ages_s else 0.0
                ages_s[oldest] = age_s
                if age_s > self.hang_s and age_s > self._patience_s(work):
                    message = f"a worker of replica {replica} hangs: a step has taken {age_s:.0f} s"
                    self._handle_loss(WorkerLost(group, message))

    def _patience_s(self, work: ReplicaWork) -> float:
        """Returns how long work may take. It grows with the strikes, in case the last step was only slow."""
        strikes = max(map(self._suspects.strikes, work.requests_in_flight), default=0)
        return self.hang_s + SLOW_STEPS * (1 + strikes) * self.head.clock.expected_s(work.flight_ids)

    @asynccontextmanager
    async def loading(self) -> AsyncIterator[None]:
        """Wraps the start of workers: it sets a deadline, and turns whatever stops them into an `Error`."""
        began_s = time.monotonic()
        limit_s = max(6 * self.hang_s, 60 + 10 * self.load_s)
        self._check_files()
        try:
            with self.head.clock.disturbed():
                async with asyncio.timeout(limit_s if math.isfinite(limit_s) else None):
                    yield
        except TimeoutError:
            raise Unavailable(f"the workers did not start within {limit_s:.0f} s") from None
        except (OSError, ZMQError) as error:
            raise Unavailable(f"cannot start a worker: {error}") from None
        self.load_s = time.monotonic() - began_s

    async def _replace_lost_groups(self) -> None:
        while True:
            group = await self._lost_groups.get()
            async with self.changing:
                if group in self.head.workers.groups:
                    await self._restart(self.head.workers, group.replica)

    async def _restart(self, workers: Workers, replica: int) -> None:
        for tries, wait_s in enumerate(RETRIES_S, 1):
            await asyncio.sleep(wait_s)
            for hook in self._restart_hooks:
                await hook()
            if self.head.workers is not workers:  # a hook has changed the layout
                return
            try:
                async with self.loading():
                    await workers.replace(replica)
                break
            except Error as error:
                if tries == len(RETRIES_S):
                    raise Unavailable(f"the workers could not be replaced in {tries} tries: {error}") from None
                log.warning("%s; trying again", error)
        self.restarts += 1
        self._ready_s[replica] = time.monotonic()
        log.info("replica %d is back after %.1f s", replica, self.load_s)
        if self._needs_probe:
            await self._send_probe()
        self.head.reopen_replica(replica)

    async def _send_probe(self) -> None:
        """Runs the smallest possible request after one was given up. If that crashes too, the workers are at fault."""
        self._needs_probe = False
        self._probe = await self.head.submit(Request(prompt=[0], temperature=0, ignore_eos=True, max_tokens=2))
        self._suspects.accuse([self._probe], SUSPECT_STRIKES)
        self.head.prioritize(self._probe)
