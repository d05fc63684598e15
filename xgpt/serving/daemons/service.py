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

from xgpt.core.errors import NoSchedule, Unavailable, reworded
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
from xgpt.serving.host.terminal import logging_in_background
from xgpt.serving.http.api_server import ApiServer
from xgpt.serving.http.listener import HttpListener, open_http_listener
from xgpt.transport.client_messages import Forecast
from xgpt.transport.endpoints import Local, parse_endpoint
from xgpt.transport.listener import Listener, listen
from xgpt.transport.sockets import private_folder

log = logging.getLogger(__name__)

# Unknown traffic is planned as the first of these workloads that can meet the bounds. The longest answers come first.
CAUTIOUS = ("T", "C1", "S", "fixed:16,16")
_LINGER_MS = 5000  # how long a closing socket keeps trying to send its last replies


class _FirstPlan(NamedTuple):
    schedule: Schedule
    workload: Workload
    forecast: Forecast | None = None


def _from_plan(plan: Plan) -> _FirstPlan:
    predicted = plan.best.predicted
    forecast = Forecast(capacity_rps=predicted.capacity_rps, latency_s=predicted.latency_s)
    return _FirstPlan(plan.best.schedule, plan.problem.workload, forecast)


def _first_plan(deployment: Deployment) -> _FirstPlan:
    """Returns the schedule to start with: the given one, or the best for the given or a cautious workload."""
    if deployment.schedule:
        prices_draft = deployment.draft and deployment.schedule.priced_drafts
        if deployment.bounds.given or deployment.settings.ray or prices_draft:
            deployment.costs()  # profile now, for back-off, for the draft, or for a plan after a machine's loss
        return _FirstPlan(deployment.schedule, deployment.workload)
    if deployment.settings.workload:
        return _from_plan(deployment.plan())
    for name in CAUTIOUS:
        try:
            plan = deployment.plan(deployment.fitted(named_workload(name), deployment.max_request_tokens))
            break
        except NoSchedule as error:
            if name == CAUTIOUS[-1]:
                raise reworded(error, f"{error}, for the workload {name}") from None
    log.info("planned for the workload %s; --workload describes your own, and `xgpt scheduler` learns it", name)
    return _from_plan(plan)


async def _drain(engine: Engine, servers: list[Server], limit_s: float, notifier: Notifier) -> None:
    """Waits for SIGTERM. Then it returns once every request is answered, the time is up, or a second SIGTERM comes."""
    signals = asyncio.Queue[None]()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, signals.put_nowait, None)
    await signals.get()
    engine.admission.draining = True
    notifier.stopping(limit_s)
    log.info("draining %d requests; Ctrl-C or a second SIGTERM stops at once", len(engine.head.open_requests))

    async def quiet() -> None:
        await asyncio.gather(*(server.quiet() for server in servers))

    await first_of(quiet(), signals.get(), asyncio.sleep(min(limit_s, 1e9)))
    if left := len(engine.head.open_requests):
        log.warning("%d open requests were cut off", left)
        engine.fail_all(Unavailable("the server has shut down"))


@contextmanager
def _api_server(http: HttpListener, deployment: Deployment) -> Iterator[tuple[ApiServer, Listener]]:
    """Yields the API server, and a private listener on which it reaches the head.

    That listener closes first, which tells the API server to fail the requests that are left.
    """
    with ExitStack() as cleanup:
        folder = private_folder()
        cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        endpoint = Local(folder / "head")
        api = ApiServer(http, deployment, str(endpoint))
        cleanup.callback(api.stop)
        yield api, cleanup.enter_context(listen(endpoint))


async def _answer(
    deployment: Deployment,
    first: _FirstPlan,
    listener: Listener,
    http: HttpListener | None,
    notifier: Notifier,
    on_ready: Callable[[list[str]], object],
) -> None:
    """Starts the workers and the API server, and answers clients until a drain has ended."""
    with _api_server(http, deployment) if http else nullcontext((None, listener)) as (api, api_listener):
        async with start_engine(deployment, first.schedule, first.workload) as engine:
            engine.swaps.forecast = first.forecast
            servers = [Server(engine, listener)]
            duties = [engine.run(), engine.admission.run()]
            addresses = [listener.address]
            if api and http:
                engine.url = http.url
                addresses.append(http.url)
                metrics = Metrics(engine, deployment.bounds, api.config.names[0])
                servers.append(Server(engine, api_listener, metrics.text))
                duties += [api.run(), metrics.run()]
            gc.freeze()  # the objects that start-up left behind would lengthen every garbage collection

            async def announce_and_feed_watchdog() -> None:
                if api:
                    await api.ready.wait()
                    log.info("the HTTP API is at %s/v1, for the model %s", engine.url, api.config.names[0])
                notifier.status(f"serving on {listener.address}")
                notifier.ready()
                on_ready(addresses)  # by now `_drain` handles SIGTERM
                await notifier.feed_watchdog(engine.is_healthy)

            def deliver_last_replies() -> None:
                listener.router.linger = _LINGER_MS
                api_listener.router.linger = _LINGER_MS

            drain = _drain(engine, servers, deployment.settings.drain, notifier)
            try:
                await first_of(drain, *duties, *(server.run() for server in servers), announce_and_feed_watchdog())
            except Unavailable:
                deliver_last_replies()
                raise
            deliver_last_replies()


def serve(settings: Settings, on_ready: Callable[[list[str]], object], notifier: Notifier) -> None:
    """Runs a server, and returns after a drain. Requests that come before it is ready wait.

    `on_ready` is called with the server's endpoint, followed by its URL if it has one.
    """
    endpoint = parse_endpoint(settings.endpoint, settings.key)
    # It listens first, so that a second server is refused before it loads anything.
    with notifier.starting(), listen(endpoint, settings.group) as listener, open_http_listener(settings) as http:
        notifier.status("planning")
        deployment = open_deployment(settings, weights=True)
        first = _first_plan(deployment)
        deployment.preparer.warm_up()  # not before, or it would disturb the profiler
        notifier.status("loading the model")
        with logging_in_background():
            uvloop.run(_answer(deployment, first, listener, http, notifier, on_ready))
