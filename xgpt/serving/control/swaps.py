"""Swaps a new schedule into a running server."""

import asyncio
import logging
import time
from contextlib import suppress

from xgpt.batching.steps import Move
from xgpt.core.errors import Error, InvalidRequest, Unavailable
from xgpt.core.gpu_memory import GPUMemory
from xgpt.core.memory import USABLE_SHARE
from xgpt.core.schedule import Schedule
from xgpt.core.tensors import whole
from xgpt.planning.costs.topology import SpreadMemory
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.executor.kv_transfer import move_kv
from xgpt.serving.executor.workers import Workers
from xgpt.serving.head.events import EventSource
from xgpt.serving.head.supervisor import Supervisor
from xgpt.serving.host import machine
from xgpt.serving.host.tasks import first_of
from xgpt.transport.client_messages import Forecast

log = logging.getLogger(__name__)

_POLL_S = 0.002
_SHRINK_S = 30  # how long a swap waits for the prefix cache's memory


class Swaps:
    """Changes the schedule without losing a request.

    A schedule with the same layout takes effect at once. For another layout, new workers load while the old ones
    serve, and the old ones end only when the new ones hold all the KV, so a failure needs no undoing. Where memory
    cannot hold both, the old workers end first, and the running requests are recomputed.
    """

    def __init__(self, supervisor: Supervisor, deployment: Deployment) -> None:
        self.version = 1  # the number of the running schedule
        self.regroupings = 0  # swaps that followed a change of machines
        self.pause_s = 0.0  # for how long the last swap stopped the steps
        self.forecast: Forecast | None = None  # for the running schedule, if a planner chose it
        self.swapped = EventSource[[]]()
        self._supervisor = supervisor
        self._head = supervisor.head
        self._deployment = deployment
        self._page_bytes = deployment.memory.page_bytes(whole(deployment.memory.spec))

    async def apply(self, schedule: Schedule, version: int | None = None, forecast: Forecast | None = None) -> None:
        """Returns once the schedule runs.

        Raises `InvalidRequest` if it is refused, and `Unavailable` if the swap failed and was rolled back.
        """
        deployment = self._deployment
        schedule.check_model(deployment.memory.spec)
        async with self._supervisor.changing:
            if deployment.max_workers and schedule.workers > deployment.max_workers:
                needs = deployment.runtime.name(schedule.workers)
                has = deployment.runtime.name(deployment.max_workers)
                raise InvalidRequest(f"the schedule needs {needs}, and the server has {has}")
            if version is not None and version <= self.version:
                raise InvalidRequest(f"the number {version} is stale: the server has already given out {self.version}")
            await self._swap(schedule, version, keeps_workers=schedule.layout == self._head.schedule.layout)
            self.forecast = forecast

    async def regroup(self, schedule: Schedule, *, is_forced: bool) -> None:
        """Swaps in a schedule after the deployment's machines have changed.

        A swap is forced if a machine was lost. Then requests that no longer fit are failed, and no KV is moved.
        The caller holds the supervisor's `changing`.
        """
        head = self._head
        if is_forced:
            max_tokens = self._deployment.memory.pool(schedule).max_request_tokens
            for generation in list(head.open_requests):
                if generation.needed_kv_tokens > max_tokens:
                    message = f"the machines that are left hold only {max_tokens} tokens of a request"
                    head.fail(generation, Unavailable(message))
        keeps_workers = (
            schedule.layout == head.schedule.layout
            and self._deployment.runtime.devices(schedule.workers) == head.workers.devices
            and all(group.is_ready for group in head.workers.groups)
        )
        await self._swap(schedule, None, keeps_workers=keeps_workers, may_move_kv=not is_forced)
        self.forecast = None
        self.regroupings += 1

    async def _swap(
        self, schedule: Schedule, version: int | None, *, keeps_workers: bool, may_move_kv: bool = True
    ) -> None:
        if keeps_workers:
            self.pause_s = 0.0
            self._head.reschedule(schedule)
            self._announce(version)
            outcome = "no pause"
        else:
            moved = await self._change_layout(schedule, version, may_move_kv=may_move_kv)
            outcome = f"a pause of {self.pause_s:.2f} s, in which {moved} requests moved"
        log.info("schedule %d runs, after %s: %s", self.version, outcome, schedule)

    def _announce(self, version: int | None) -> None:
        self.version = version or self.version + 1
        self.swapped.emit()

    async def _change_layout(self, schedule: Schedule, version: int | None, *, may_move_kv: bool) -> int:
        """Replaces all workers, and returns how many requests kept their KV."""
        head = self._head
        pool = self._deployment.memory.pool(schedule)
        needed_tokens = max((generation.needed_kv_tokens for generation in head.open_requests), default=0)
        if needed_tokens > pool.max_request_tokens:
            raise InvalidRequest(
                f"the schedule does not fit: an open request may need {needed_tokens} tokens, "
                f"and its KV pool holds {pool.max_request_tokens}"
            )
        old = head.workers
        new = Workers(self._deployment.runtime, schedule.layout, pool)
        # A newcomer must fit both pools.
        head.max_request_tokens = min(head.max_request_tokens, pool.max_request_tokens)
        try:
            moved = 0
            if may_move_kv and await self._make_room(schedule):
                moved = await self._load_beside_old_workers(schedule, new)
            else:
                await self._load_after_old_workers(schedule, new)
            self._announce(version)
        except Error as error:
            log.warning("a swap failed, and schedule %d stays: %s", self.version, error)
            raise Unavailable(f"the swap failed and was rolled back: {error}") from None
        finally:
            head.max_request_tokens = head.pool.max_request_tokens
            head.resume()
            unused = old if head.workers is new else new
            await unused.retire()
        return moved

    async def _make_room(self, schedule: Schedule) -> bool:
        """Returns whether both layouts fit in memory. If they do not at first, it empties the prefix cache."""
        if not (self._has_room(schedule) or self._deployment.memory.has_gpus):
            with suppress(TimeoutError):
                await asyncio.wait_for(self._head.shrink_cache(1), _SHRINK_S)
        return self._has_room(schedule)

    def _has_room(self, schedule: Schedule) -> bool:
        """Returns whether memory holds the new workers beside the old, with a copy of the KV and its growth."""
        memory = self._deployment.memory
        old_layout = self._head.schedule.layout
        stats = self._head.stats()
        pages = stats.kv_pages_used
        if isinstance(memory, GPUMemory):
            return memory.fits_together(old_layout, schedule.layout)
        if isinstance(memory, SpreadMemory):
            return memory.fits_together(old_layout, schedule.layout, pages + stats.kv_pages_cached)
        return memory.fixed_bytes(schedule) + 2 * self._page_bytes * pages < USABLE_SHARE * machine.available_memory()

    async def _load_beside_old_workers(self, schedule: Schedule, new: Workers) -> int:
        """Starts the new workers, pauses the steps, and moves the KV. Returns how many requests moved."""
        head = self._head
        async with self._supervisor.loading():
            await new.start()
        began_s = time.monotonic()
        head.pause()
        await head.drained()
        moves = head.plan_moves(new)
        await first_of(move_kv(head.workers, new, moves, self._page_bytes), self._watch_senders(moves))
        head.relayout(new, schedule, moves)
        self.pause_s = time.monotonic() - began_s
        return len(moves)

    async def _watch_senders(self, moves: list[Move]) -> None:
        """Raises `Unavailable` once an old worker group that has KV to send is lost."""
        senders = {self._head.workers.groups[move.from_replica] for move in moves}
        while not any(group.stopped for group in senders):
            await asyncio.sleep(_POLL_S)
        raise Unavailable("a worker was lost while its KV was moving")

    async def _load_after_old_workers(self, schedule: Schedule, new: Workers) -> None:
        """Stops the old workers, and starts the new ones. If these fail, the supervisor brings the old layout back."""
        began_s = time.monotonic()
        async with self._supervisor.loading():
            for group in self._head.workers.groups:
                if not group.stopped:
                    self._supervisor.dismiss(group)
            await new.start()
        self._head.relayout(new, schedule, [])
        self.pause_s = time.monotonic() - began_s
