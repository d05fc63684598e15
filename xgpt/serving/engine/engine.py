"""A running model: the head with all that looks after it, and what it can say of itself."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import Any

from xgpt.core.errors import Error, Unavailable
from xgpt.core.schedule import Schedule
from xgpt.planning.costs.speed import prices
from xgpt.planning.online.server_stats import PlannerConfig, ServerStats
from xgpt.planning.workloads.workload import Workload
from xgpt.serving.control.pacing import Pacing
from xgpt.serving.control.swaps import Swaps
from xgpt.serving.deployment.choices import choices_of
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.executor.workers import start_workers
from xgpt.serving.hardware import profiling
from xgpt.serving.hardware.profiles import merged
from xgpt.serving.head.admission import Admission
from xgpt.serving.head.head import Head
from xgpt.serving.head.supervisor import Supervisor
from xgpt.serving.host import machine
from xgpt.serving.host.tasks import first_of

log = logging.getLogger(__name__)

_PROFILE_S = 300  # the limit for profiling beside the traffic, and the wait after a failure


class Engine:
    def __init__(self, deployment: Deployment, head: Head, workload: Workload, load_s: float) -> None:
        self.head, self._deployment = head, deployment
        settings, self._workload, self._pacing = deployment.settings, workload, Pacing(head, deployment, workload)
        self._supervisor = Supervisor(head, settings.hang, load_s, deployment.check_files)
        self.swaps = Swaps(self._supervisor, deployment, self._pacing.follow)
        self.admission = Admission(head, settings.max_waiting, settings.max_wait)
        self._profiling, self._profiled_s = asyncio.Lock(), -math.inf  # when it last failed
        self._landed = -1
        self.url: str | None = None  # of its HTTP front

    async def run(self) -> None:
        """Steps until cancelled. Raises `Unavailable` if it cannot go on, once every open request has been told."""
        try:
            await first_of(self._supervisor.run(), self._pacing.run(), self._follow_machines())
        except Unavailable as error:
            self.fail_all(error)
            raise

    async def _follow_machines(self) -> None:
        if self._deployment.settings.ray:
            from xgpt.serving.ray.deployment import RayDeployment
            from xgpt.serving.ray.regrouping import Regrouping

            assert isinstance(self._deployment, RayDeployment)
            await Regrouping(self._deployment, self._supervisor, self.swaps, self._workload).run()
        await asyncio.Event().wait()

    def fail_all(self, error: Unavailable) -> None:
        for generation in list(self.head.generations.values()):
            self.head.fail(generation, error)

    def has_advanced(self) -> bool:
        """Since the last call; or it has nothing to do; or it is loading workers, which has a deadline of its own."""
        before, self._landed = self._landed, self.head.landed
        return before != self._landed or not self.head.generations or self._supervisor.changing.locked()

    def status(self) -> dict[str, Any]:
        deployment, head, workers = self._deployment, self.head, self.head.workers
        lobby, runtime, bound_s = head.batcher.lobby, deployment.runtime, deployment.settings.latency
        pools = [queues.pages for queues in head.batcher.queues]
        processes = [(pid, group.is_ready) for group in workers.groups for pid in group.pids]
        return {
            "model": {
                "name": deployment.checkpoint.path.name,
                "context": runtime.spec.context,
                "vocabulary": runtime.spec.vocabulary,
            },
            "http": self.url,
            "dtype": runtime.dtype,
            "kernels": runtime.kernels.name,
            "latency_bound_s": bound_s if math.isfinite(bound_s) else None,
            "schedule": head.schedule.model_dump(mode="json"),
            "schedule_version": self.swaps.version,
            "swap_pause_s": self.swaps.pause_s,
            "draining": self.admission.draining,
            "running": lobby.running,
            "waiting": len(lobby.waiting),
            "pauses": lobby.pauses,
            "held_back": self._pacing.governor.holds,
            "restarts": self._supervisor.restarts,
            "kv_pages_used": sum(pages.used for pages in pools),
            "kv_pages_resident": sum(pages.extent for pages in pools),
            "kv_pages_total": sum(pages.capacity for pages in pools),
            "workers": [
                {"pid": pid, "role": part.role, "device": device.name}
                | {"replica": part.replica, "stage": part.stage, "ready": is_ready}
                | {"fallbacks": workers.groups[part.replica].fallbacks.get(part.worker, [])}
                for (pid, is_ready), device, part in zip(processes, workers.devices, workers.parts, strict=True)
            ],
        }

    async def planner_config(self) -> PlannerConfig:
        async with self._profiling:
            if not prices(self._deployment.known_costs(), self.head.schedule):
                await self._profile()
        self._pacing.follow()  # the cache may have grown
        return self._deployment.planner_config()

    async def _profile(self) -> None:
        """Beside the traffic, so it is too rough for the cache."""
        deployment, layout = self._deployment, self.head.schedule.layout
        memory = replace(deployment.memory, available_bytes=machine.available_memory())
        no_room = memory.available_bytes < 2 * min(memory.fixed_bytes(layout), layout.workers * 2**30)
        if deployment.settings.ray:
            raise Unavailable("the server has no profile of its layout")
        if deployment.runtime.gpus:
            raise Unavailable(
                "the server has no profile of its layout, and fills its GPUs; stop it and run `xgpt profile`"
            )
        if no_room or time.monotonic() < self._profiled_s + _PROFILE_S:
            raise Unavailable("the server has no profile of its layout, and cannot make one now; run `xgpt profile`")
        log.info("profiling the running layout for the scheduler; `xgpt profile` on an idle machine does it better")
        degrees = choices_of(deployment.memory, [layout]).degrees
        try:
            with self._supervisor.disturbing():
                async with asyncio.timeout(_PROFILE_S):
                    found = await profiling.measure_splits(deployment.runtime, memory, degrees, lambda _: None)
            deployment.rough = merged(deployment.rough, found)
        except (Error, TimeoutError) as error:
            self._profiled_s = time.monotonic()
            raise Unavailable(f"the server could not profile its layout: {str(error) or 'it took too long'}") from None

    def stats(self) -> ServerStats:
        head = self.head
        return ServerStats(
            schedule=head.schedule,
            version=self.swaps.version,
            seen=[course.seen for course in head.history],
            totals=head.clock.speed.totals,
            waiting=len(head.batcher.lobby.waiting),
            longest=head.longest,
            load_s=self._supervisor.load_s,
            regroupings=self.swaps.regroupings,
        )


@asynccontextmanager
async def start_engine(deployment: Deployment, schedule: Schedule, workload: Workload) -> AsyncIterator[Engine]:
    """Starts the workers. The caller runs the engine."""
    pool, vocabulary, runtime = deployment.memory.pool(schedule), deployment.vocabulary, deployment.runtime
    log.info("starting %s; %s kernels, %s", schedule, runtime.kernels.name, runtime.dtype)
    began = time.monotonic()
    async with start_workers(runtime, schedule.layout, pool) as workers:
        head = Head(workers, schedule, pool, vocabulary, deployment.checkpoint.end_tokens)
        try:
            yield Engine(deployment, head, workload, time.monotonic() - began)
        finally:
            head.paused = True
            head.workers.stop()  # those of the latest layout
