"""A whole server: plans, starts the workers, and answers clients until it is stopped."""

import gc
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import uvloop
import zmq.asyncio

from xgpt.core.schedule import Schedule
from xgpt.core.settings import Settings
from xgpt.serving.deployment import Deployment
from xgpt.serving.head import Head
from xgpt.serving.server import Server
from xgpt.serving.tasks import first_of
from xgpt.transport.sockets import endpoint_path, listen


def _status(deployment: Deployment, head: Head) -> dict[str, Any]:
    lobby, runtime, bound_s = head.batcher.lobby, deployment.runtime, deployment.settings.latency
    pools, workers = [queues.pages for queues in head.batcher.queues], head.workers
    return {
        "model": {
            "name": deployment.checkpoint.path.name,
            "context": runtime.spec.context,
            "vocabulary": runtime.spec.vocabulary,
        },
        "dtype": runtime.dtype,
        "kernels": runtime.kernels.name,
        "latency_bound_s": bound_s if math.isfinite(bound_s) else None,
        "schedule": head.schedule.model_dump(mode="json"),
        "schedule_version": 1,
        "running": lobby.running,
        "waiting": len(lobby.waiting),
        "pauses": lobby.pauses,
        "kv_pages_used": sum(pages.used for pages in pools),
        "kv_pages_resident": sum(pages.extent for pages in pools),
        "kv_pages_total": sum(pages.capacity for pages in pools),
        "workers": [
            {"pid": pid, "role": part.role, "device": setup.device.name, "replica": part.replica, "stage": part.stage}
            for pid, setup, part in zip(workers.pids, workers.setups, workers.parts, strict=True)
        ],
    }


async def _answer(
    deployment: Deployment, schedule: Schedule, router: zmq.asyncio.Socket, on_ready: Callable[[], object]
) -> None:
    async with deployment.start(schedule) as head:
        gc.freeze()  # all that start-up left behind would lengthen every collection
        on_ready()
        await first_of(head.run(), Server(head, router, partial(_status, deployment, head)).run())


def serve(settings: Settings, endpoint: str | None, on_ready: Callable[[str], object]) -> None:
    """Ends only by an error or an interrupt. Requests that come before it is ready wait."""
    path = endpoint_path(endpoint)
    with listen(path) as router:  # first, so that a second server is refused before it loads anything
        deployment = Deployment(settings, weights=True)
        schedule = deployment.schedule or deployment.plan().best.schedule
        uvloop.run(_answer(deployment, schedule, router, partial(on_ready, f"ipc://{path}")))
