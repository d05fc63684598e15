"""A whole server: plans, starts the workers, and answers clients until it is stopped."""

import asyncio
import gc
import logging
import shutil
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import NamedTuple

import uvloop

from xgpt.core.errors import NoSchedule, Unavailable
from xgpt.core.schedule import Schedule
from xgpt.core.settings import Settings
from xgpt.planning.search.planner import Plan
from xgpt.planning.workloads.reading import named_workload
from xgpt.planning.workloads.workload import Workload
from xgpt.serving.daemons.server import Server
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.engine.engine import Engine, start_engine
from xgpt.serving.engine.metrics import Metrics
from xgpt.serving.engine.opening import open_deployment
from xgpt.serving.host.systemd import Notifier
from xgpt.serving.host.tasks import first_of
from xgpt.serving.http.api_server import ApiServer
from xgpt.serving.http.listener import HttpListener, open_http_listener
from xgpt.transport.client_messages import Forecast
from xgpt.transport.endpoints import Local, parse_endpoint
from xgpt.transport.listener import Listener, listen
from xgpt.transport.sockets import private_folder

log = logging.getLogger(__name__)

# For unknown traffic: the first of these for which a schedule meets the bounds. The longest answers come first.
CAUTIOUS = ("T", "C1", "S", "fixed:16,16")
_LINGER_MS = 5000  # for the last replies


class _Start(NamedTuple):
    schedule: Schedule
    workload: Workload
    forecast: Forecast | None = None


def _start_of(found: Plan) -> _Start:
    predicted = found.best.predicted
    forecast = Forecast(capacity_rps=predicted.capacity_rps, latency_s=predicted.latency_s)
    return _Start(found.best.schedule, found.problem.workload, forecast)


def _first_schedule(deployment: Deployment) -> _Start:
    if deployment.schedule:
        if deployment.bounds.given or deployment.settings.ray:
            deployment.costs()  # the governor needs them, and so does the plan after a machine's loss
        return _Start(deployment.schedule, deployment.workload)
    if deployment.settings.workload:
        return _start_of(deployment.plan())
    for name in CAUTIOUS:
        try:
            found = deployment.plan(deployment.fitted(named_workload(name), deployment.longest))
            break
        except NoSchedule as error:
            if name == CAUTIOUS[-1]:
                raise NoSchedule(f"{error}, for the workload {name}") from None
    log.info("planned for the workload %s; --workload describes your own, and `xgpt scheduler` learns it", name)
    return _start_of(found)


async def _drain(engine: Engine, servers: list[Server], limit_s: float, notifier: Notifier) -> None:
    """After SIGTERM, until every request is answered, the time is up, or a second one comes."""
    loop, signals = asyncio.get_running_loop(), asyncio.Queue[None]()
    loop.add_signal_handler(signal.SIGTERM, signals.put_nowait, None)
    await signals.get()
    engine.admission.draining = True
    notifier.stopping(limit_s)
    log.info("draining %d requests; Ctrl-C or a second SIGTERM stops at once", len(engine.head.generations))

    async def quiet() -> None:
        await asyncio.gather(*(server.quiet() for server in servers))

    await first_of(quiet(), signals.get(), asyncio.sleep(min(limit_s, 1e9)))
    if left := len(engine.head.generations):
        log.warning("%d open requests were cut off", left)
        engine.fail_all(Unavailable("the server has shut down"))


@contextmanager
def _front(door: HttpListener, deployment: Deployment) -> Iterator[tuple[ApiServer, Listener]]:
    """It has a socket of its own, which closes first: that tells it to fail the requests that are left."""
    with ExitStack() as cleanup:
        folder = private_folder()
        cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        front = ApiServer(door, deployment, str(endpoint := Local(folder / "head")))
        cleanup.callback(front.stop)
        yield front, cleanup.enter_context(listen(endpoint))


async def _answer(
    deployment: Deployment,
    start: _Start,
    listener: Listener,
    door: HttpListener | None,
    notifier: Notifier,
    on_ready: Callable[[list[str]], object],
) -> None:
    with _front(door, deployment) if door else nullcontext((None, listener)) as (front, inner):
        async with start_engine(deployment, start.schedule, start.workload) as engine:
            engine.swaps.forecast, engine.url = start.forecast, door.url if door else None
            servers, duties = [Server(engine, listener)], [engine.run(), engine.admission.run()]
            if front:
                metrics = Metrics(engine, deployment.bounds, front.config.names[0])
                servers.append(Server(engine, inner, metrics.text))
                duties += [front.run(), metrics.run()]
            gc.freeze()  # all that start-up left behind would lengthen every collection

            async def watchdog() -> None:
                if front and door:
                    await front.ready.wait()
                    log.info("OpenAI's API is at %s/v1, for the model %s", door.url, front.config.names[0])
                notifier.status(f"serving on {listener.address}")
                notifier.ready()
                on_ready([listener.address, *([door.url] if door else [])])  # only now is SIGTERM a drain
                await notifier.feed_watchdog(engine.has_advanced)

            drain = _drain(engine, servers, deployment.settings.drain, notifier)
            try:
                await first_of(drain, *duties, *(server.run() for server in servers), watchdog())
            except Unavailable:
                listener.router.linger = inner.router.linger = _LINGER_MS
                raise
            listener.router.linger = inner.router.linger = _LINGER_MS


def serve(settings: Settings, on_ready: Callable[[list[str]], object], notifier: Notifier) -> None:
    """Returns after a drain. Requests that come before it is ready wait. `on_ready` gets its endpoint and its URL."""
    endpoint = parse_endpoint(settings.endpoint, settings.key)
    # It listens first, so that a second server is refused before it loads anything.
    with notifier.starting(), listen(endpoint, settings.group) as listener, open_http_listener(settings) as door:
        notifier.status("planning")
        deployment = open_deployment(settings, weights=True)
        start = _first_schedule(deployment)
        notifier.status("loading the model")
        uvloop.run(_answer(deployment, start, listener, door, notifier, on_ready))
