"""A running model: the head, the parts that look after it, and its status."""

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
from xgpt.core.tensors import describe_weights
from xgpt.planning.costs.speed import has_costs_for
from xgpt.planning.online.server_stats import PlannerConfig, ServerStats
from xgpt.planning.workloads.workload import Workload
from xgpt.serving.control.low_memory import shrink_cache_when_memory_is_low
from xgpt.serving.control.pacing import Pacing
from xgpt.serving.control.swaps import Swaps
from xgpt.serving.deployment.choices import choices_of
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.executor.workers import start_workers
from xgpt.serving.hardware import profiling
from xgpt.serving.hardware.profiles import merge_splits
from xgpt.serving.head.admission import Admission
from xgpt.serving.head.head import Head
from xgpt.serving.head.supervisor import Supervisor
from xgpt.serving.host import machine
from xgpt.serving.host.tasks import first_of

log = logging.getLogger(__name__)

_PROFILE_S = 300  # the limit for profiling beside the traffic, and the wait after a failure


class Engine:
    """Holds the head and the parts around it: the supervisor, swaps, pacing and admission."""

    def __init__(self, deployment: Deployment, head: Head, workload: Workload, load_s: float) -> None:
        settings = deployment.settings
        self.head = head
        self.url: str | None = None  # of the API server, if there is one
        self.admission = Admission(head, settings.max_waiting, settings.max_wait)
        self._deployment = deployment
        self._quantization = describe_weights(deployment.runtime.spec)
        self._workload = workload
        self._pacing = Pacing(head, deployment, workload)
        self._supervisor = Supervisor(head, settings.hang, load_s, deployment.check_files)
        self.swaps = Swaps(self._supervisor, deployment)
        self.swaps.swapped.subscribe(self._pacing.update_prices)
        self._profiling = asyncio.Lock()
        self._profile_failed_s = -math.inf
        self._landings_seen = -1

    async def run(self) -> None:
        """Steps until cancelled. If it cannot go on, it fails every open request and raises `Unavailable`."""
        try:
            watch_memory = shrink_cache_when_memory_is_low(self.head, self._deployment.memory)
            await first_of(self._supervisor.run(), self._pacing.run(), self._follow_machines(), watch_memory)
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
        for generation in list(self.head.open_requests):
            self.head.fail(generation, error)

    def is_healthy(self) -> bool:
        """Returns whether a step has landed since the last call, or none was due.

        None is due while the server is idle, or while it loads workers, which has a deadline of its own.
        """
        landings = self.head.stats().landings
        has_advanced = landings != self._landings_seen
        self._landings_seen = landings
        return has_advanced or not self.head.open_requests or self._supervisor.changing.locked()

    def status(self) -> dict[str, Any]:
        """Returns what `xgpt status --json` prints."""
        deployment = self._deployment
        runtime = deployment.runtime
        bound_s = deployment.settings.latency
        stats = self.head.stats()
        return {
            "model": {
                "name": deployment.checkpoint.path.name,
                "context": runtime.spec.context,
                "vocabulary": runtime.spec.vocabulary,
            },
            "http": self.url,
            "dtype": runtime.dtype,
            "quantization": self._quantization,
            "kernels": runtime.kernels.name,
            "latency_bound_s": bound_s if math.isfinite(bound_s) else None,
            "schedule": self.head.schedule.model_dump(mode="json"),
            "schedule_version": self.swaps.version,
            "swap_pause_s": self.swaps.pause_s,
            "draining": self.admission.draining,
            "resumes_requests": True,  # a server of the first release would drop such a message
            "running": stats.running,
            "waiting": stats.waiting,
            "pauses": stats.preemptions,
            "held_back": self._pacing.backoff.held_back,
            "restarts": self._supervisor.restarts,
            "kv_pages_used": stats.kv_pages_used,
            "kv_pages_cached": stats.kv_pages_cached,
            "kv_pages_resident": stats.kv_pages_resident,
            "kv_pages_total": stats.kv_pages_total,
            "draft": deployment.draft.path.name if deployment.draft else None,
            "proposed_tokens": self.head.speculation.proposed,
            "accepted_tokens": self.head.speculation.accepted,
            "workers": self._worker_status(),
        }

    def _worker_status(self) -> list[dict[str, Any]]:
        workers = self.head.workers
        pids = [pid for group in workers.groups for pid in group.pids]
        return [
            {
                "pid": pid,
                "role": part.role,
                "device": device.name,
                "replica": part.replica,
                "stage": part.stage,
                "ready": workers.groups[part.replica].is_ready,
                "fallbacks": workers.groups[part.replica].fallbacks.get(part.worker, []),
            }
            for pid, device, part in zip(pids, workers.devices, workers.parts, strict=True)
        ]

    async def planner_config(self) -> PlannerConfig:
        """Returns what the scheduler daemon plans with. A running layout without a profile is profiled first."""
        async with self._profiling:
            schedule = self.head.schedule
            if not has_costs_for(self._deployment.known_costs(schedule.workers), schedule):
                await self._profile()
        self._pacing.update_prices()  # the cache of profiles may have grown
        return self._deployment.planner_config(self.head.schedule.workers)

    async def _profile(self) -> None:
        """Profiles the running layout while it serves. The result is too rough for the cache, so it stays in memory."""
        deployment = self._deployment
        layout = self.head.schedule.layout
        memory = replace(deployment.memory, available_bytes=machine.available_memory())
        no_room = memory.available_bytes < 2 * min(memory.fixed_bytes(layout), layout.workers * 2**30)
        if deployment.settings.ray:
            raise Unavailable("the server has no profile of its layout")
        if deployment.runtime.gpus:
            raise Unavailable(
                "the server has no profile of its layout, and fills its GPUs; stop it and run `xgpt profile`"
            )
        if no_room or time.monotonic() < self._profile_failed_s + _PROFILE_S:
            raise Unavailable("the server has no profile of its layout, and cannot make one now; run `xgpt profile`")
        log.info("profiling the running layout for the scheduler; `xgpt profile` on an idle machine does it better")
        degrees = choices_of(deployment.memory, [layout]).degrees
        try:
            with self.head.clock.disturbed():
                async with asyncio.timeout(_PROFILE_S):
                    splits = await profiling.measure_splits(deployment.runtime, memory, degrees, lambda _: None)
            deployment.noisy_splits = merge_splits(deployment.noisy_splits, splits)
        except (Error, TimeoutError) as error:
            self._profile_failed_s = time.monotonic()
            raise Unavailable(f"the server could not profile its layout: {str(error) or 'it took too long'}") from None

    def stats(self) -> ServerStats:
        """Returns the recent traffic and speed, for the scheduler daemon."""
        head = self.head
        return ServerStats(
            schedule=head.schedule,
            version=self.swaps.version,
            seen=head.recent_requests(),
            totals=head.clock.speed.totals,
            waiting=head.stats().waiting,
            longest=head.max_request_tokens,
            load_s=self._supervisor.load_s,
            regroupings=self.swaps.regroupings,
        )


@asynccontextmanager
async def start_engine(deployment: Deployment, schedule: Schedule, workload: Workload) -> AsyncIterator[Engine]:
    """Starts the workers, and yields an engine for the caller to run. Afterwards it stops the workers."""
    pool = deployment.memory.pool(schedule)
    runtime = deployment.runtime
    log.info("starting %s; %s kernels, %s", schedule, runtime.kernels.name, deployment.memory.weight_type)
    began_s = time.monotonic()
    async with start_workers(runtime, schedule.layout, pool) as workers:
        head = Head(
            workers,
            schedule,
            pool,
            deployment.preparer,
            has_prefix_cache=deployment.memory.caches_prefixes,
            overlaps_steps=deployment.memory.overlaps_steps,
        )
        try:
            yield Engine(deployment, head, workload, time.monotonic() - began_s)
        finally:
            head.pause()
            head.workers.stop()  # after a swap, these are not the workers that started
