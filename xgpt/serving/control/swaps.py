"""Swaps a schedule into a running server."""

import asyncio
import logging
import time
from collections.abc import Callable

from xgpt.batching.steps import Move
from xgpt.core.errors import Error, InvalidRequest, Unavailable
from xgpt.core.memory import GPUMemory
from xgpt.core.schedule import Schedule
from xgpt.core.tensors import whole
from xgpt.core.topology import SpreadMemory
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.executor.kv_transfer import move_kv
from xgpt.serving.executor.workers import Workers
from xgpt.serving.head.supervisor import Supervisor
from xgpt.serving.host import machine
from xgpt.serving.host.tasks import first_of
from xgpt.transport.client_messages import Forecast

log = logging.getLogger(__name__)

_POLL_S = 0.002


class Swaps:
    """New workers load while the old ones serve, and the old ones end only when the new ones hold all the KV.

    So a failure needs no undoing. Where the memory cannot hold both, the old ones end first, and all is recomputed.
    """

    def __init__(self, supervisor: Supervisor, deployment: Deployment, on_swap: Callable[[], object]) -> None:
        self.version, self.regroupings = 1, 0
        self.pause_s = 0.0  # of the last swap
        self.forecast: Forecast | None = None  # for the running schedule, if a planner chose it
        self._supervisor, self._head, self._deployment, self._on_swap = supervisor, supervisor.head, deployment, on_swap
        self._page_bytes = deployment.memory.page_bytes(whole(deployment.memory.spec))

    async def apply(self, schedule: Schedule, version: int | None = None, forecast: Forecast | None = None) -> None:
        """Raises `InvalidRequest` for a schedule that is refused, and `Unavailable` for one that was rolled back."""
        deployment = self._deployment
        schedule.check_model(deployment.memory.spec)
        async with self._supervisor.changing:
            if schedule.workers > (deployment.most_workers or schedule.workers):
                needs, has = map(deployment.runtime.name, (schedule.workers, deployment.most_workers or 0))
                raise InvalidRequest(f"the schedule needs {needs}, and the server has {has}")
            if version is not None and version <= self.version:
                raise InvalidRequest(f"the number {version} is stale: the server has already given out {self.version}")
            await self._swap(schedule, version, is_in_place=schedule.layout == self._head.schedule.layout)
            self.forecast = forecast

    async def regroup(self, schedule: Schedule, *, is_forced: bool) -> None:
        """For a deployment whose machines have changed. The caller holds the supervisor's `changing`."""
        head, pool = self._head, self._deployment.memory.pool(schedule)
        for one in [one for one in head.generations.values() if is_forced and one.most_tokens > pool.longest]:
            head.fail(one, Unavailable(f"the machines that are left hold only {pool.longest} tokens of a request"))
        is_in_place = (
            schedule.layout == head.schedule.layout
            and self._deployment.runtime.devices(schedule.workers) == head.workers.devices
            and all(group.is_ready for group in head.workers.groups)
        )
        await self._swap(schedule, None, is_in_place=is_in_place, may_move=not is_forced)
        self.forecast, self.regroupings = None, self.regroupings + 1

    async def _swap(self, schedule: Schedule, version: int | None, *, is_in_place: bool, may_move: bool = True) -> None:
        if is_in_place:
            self.pause_s, how = 0.0, "no pause"
            self._head.reschedule(schedule)
            self._count(version)
        else:
            how = await self._change_layout(schedule, version, may_move and self._has_room(schedule))
        log.info("schedule %d runs, after %s: %s", self.version, how, schedule)

    def _count(self, version: int | None) -> None:
        self.version = version or self.version + 1
        self._on_swap()

    async def _change_layout(self, schedule: Schedule, version: int | None, overlaps: bool) -> str:
        head, pool = self._head, self._deployment.memory.pool(schedule)
        if (longest := max((one.most_tokens for one in head.generations.values()), default=0)) > pool.longest:
            raise InvalidRequest(
                f"the schedule does not fit: an open request may need {longest} tokens, "
                f"and its KV pool holds {pool.longest}"
            )
        old, new = head.workers, Workers(self._deployment.runtime, schedule.layout, pool)
        head.longest = min(head.longest, pool.longest)
        try:
            moved = await (self._overlap if overlaps else self._take_turns)(schedule, new)
            self._count(version)
        except Error as error:
            log.warning("a swap failed, and schedule %d stays: %s", self.version, error)
            raise Unavailable(f"the swap failed and was rolled back: {error}") from None
        finally:
            head.longest = head.pool.longest
            head.resume()
            await (old if head.workers is new else new).retire()
        return f"a pause of {self.pause_s:.2f} s, in which {moved} requests moved"

    def _has_room(self, schedule: Schedule) -> bool:
        """For the new workers, a copy of the KV, and as much again for what it grows by meanwhile."""
        memory, old = self._deployment.memory, self._head.schedule.layout
        pages = sum(queues.pages.used for queues in self._head.batcher.queues)
        if isinstance(memory, GPUMemory):
            return memory.holds(old, schedule.layout)
        if isinstance(memory, SpreadMemory):
            return memory.holds(old, schedule.layout, pages)
        return memory.fixed_bytes(schedule) + 2 * self._page_bytes * pages < 0.9 * machine.available_memory()

    async def _overlap(self, schedule: Schedule, new: Workers) -> int:
        head, supervisor = self._head, self._supervisor
        async with supervisor.loading():
            await new.start()
        began, head.paused = time.monotonic(), True
        while any(queues.in_flight for queues in head.batcher.queues):
            await asyncio.sleep(_POLL_S)
        moves = head.batcher.plan_moves(schedule.replicas, new.pool)
        await first_of(move_kv(head.workers, new, moves, self._page_bytes), self._guard(moves))
        head.relayout(new, schedule, moves)
        self.pause_s = time.monotonic() - began
        return len(moves)

    async def _guard(self, moves: list[Move]) -> None:
        groups = {self._head.workers.groups[move.from_replica] for move in moves}
        while not any(group.stopped for group in groups):
            await asyncio.sleep(_POLL_S)
        raise Unavailable("a worker was lost while its KV was moving")

    async def _take_turns(self, schedule: Schedule, new: Workers) -> int:
        """If the new workers fail, the supervisor replaces the old ones."""
        began = time.monotonic()
        async with self._supervisor.loading():
            for group in self._head.workers.groups:
                if not group.stopped:
                    self._supervisor.dismiss(group)
            await new.start()
        self._head.relayout(new, schedule, [])
        self.pause_s = time.monotonic() - began
        return 0
