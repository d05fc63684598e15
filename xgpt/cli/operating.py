"""Implements the commands for operating a server: `xgpt status`, `apply`, `scheduler` and `keys`."""

import argparse
import asyncio
import logging
from collections.abc import Callable
from typing import Any

from xgpt.cli.flags import given_in
from xgpt.cli.tables import print_json, print_table
from xgpt.core.errors import Unavailable
from xgpt.core.schedule import Schedule
from xgpt.core.units import figure
from xgpt.files.stored import read_stored
from xgpt.serving.host.systemd import Notifier
from xgpt.transport.client_messages import Apply, AskStatus, ToServer
from xgpt.transport.connection import Connector
from xgpt.transport.endpoints import Endpoint, parse_endpoint
from xgpt.transport.keys import KeyRole, make_keys

log = logging.getLogger(__name__)

_STATUS_TIMEOUT_S = 10


def _endpoint(flags: argparse.Namespace) -> Endpoint:
    settings = given_in(flags)
    return parse_endpoint(settings.get("endpoint"), settings.get("key"))


async def _query(
    endpoint: Endpoint, message_type: Callable[..., ToServer], *, timeout_s: float | None, **fields: Any
) -> dict[str, Any]:
    """Connects to the server, sends one message with these fields, and returns the fields of the answer."""
    connector = Connector(endpoint, 0)
    try:
        async with asyncio.timeout(timeout_s):
            connection = await connector.connect()
            return await connection.ask(message_type, **fields)
    except TimeoutError:
        raise Unavailable(f"the server at {endpoint} does not answer; it may still be starting") from None
    finally:
        connector.close()


def _worker_state(worker: dict[str, Any]) -> str:
    """Returns whether a worker is ready, followed by the fast kernels that it runs without."""
    state = "ready" if worker["ready"] else "starting"
    fallbacks = ", ".join(worker["fallbacks"])
    return f"{state}, without {fallbacks}" if fallbacks else state


def _print_status(server: dict[str, Any]) -> None:
    requests = f"{server['running']} running, {server['waiting']} waiting"
    if server["draining"]:
        requests += ", draining"
    weights = server.get("quantization") or server["dtype"]
    rows: list[tuple[str, object]] = [("model", f"{server['model']['name']}, {weights}, {server['kernels']} kernels")]
    if server.get("http"):
        rows.append(("HTTP", server["http"]))
    cached_pages = server.get("kv_pages_cached", 0)
    rows += [
        ("latency bound", figure(server["latency_bound_s"], "s")),
        (f"schedule {server['schedule_version']}", Schedule.parse(server["schedule"])),
        ("requests", requests),
        ("so far", f"{server['held_back']} held back, {server['pauses']} preemptions, {server['restarts']} restarts"),
        ("KV pages", f"{server['kv_pages_used']} used of {server['kv_pages_total']}, {cached_pages} cached"),
    ]
    if server.get("draft") or server.get("proposed_tokens"):
        proposers = f"lookup and {server['draft']}" if server["draft"] else "lookup"
        rows.append(
            ("proposals", f"{server['accepted_tokens']} accepted of {server['proposed_tokens']}, by {proposers}")
        )
    print_table(rows)

    columns = ("pid", "replica", "stage", "role", "device")
    worker_rows = [[*map(worker.get, columns), _worker_state(worker)] for worker in server["workers"]]
    print_table(worker_rows, (*columns, "state"))


def status(flags: argparse.Namespace) -> int:
    """Prints a server's schedule, load and workers."""
    server_status = asyncio.run(_query(_endpoint(flags), AskStatus, timeout_s=_STATUS_TIMEOUT_S))
    if flags.json:
        print_json(server_status)
    else:
        _print_status(server_status)
    return 0


def apply(flags: argparse.Namespace) -> int:
    """Swaps a stored schedule into a server, and waits until it runs. There is no timeout: workers may have to load."""
    try:
        endpoint = _endpoint(flags)
        schedule = read_stored(Schedule, flags.file).model_dump(mode="json")
        swap = _query(endpoint, Apply, timeout_s=None, schedule=schedule, version=flags.schedule_version)
        server_status = asyncio.run(swap)
    except KeyboardInterrupt:
        log.warning("a swap that has begun goes on; `xgpt status` shows how it ends")
        raise
    if flags.json:
        print_json(server_status)
        return 0
    pause_s = server_status["swap_pause_s"]
    pause = f"a pause of {pause_s:.2f} s" if pause_s else "no pause"
    running_schedule = Schedule.parse(server_status["schedule"])
    print(f"schedule {server_status['schedule_version']} runs, after {pause}: {running_schedule}")
    return 0


def scheduler(flags: argparse.Namespace) -> int:
    """Runs the scheduler daemon until the process is stopped."""
    notifier = Notifier.inherit()
    endpoint = _endpoint(flags)
    from xgpt.serving.daemons.scheduler import Scheduler  # SciPy is slow to import

    asyncio.run(Scheduler(endpoint, notifier).run())
    return 0


def keys(flags: argparse.Namespace) -> int:
    """Creates the keys for a tcp:// endpoint, and prints the new secret files."""
    roles: tuple[KeyRole, ...] = ("client", "operator")
    requested_keys = [(name, role) for role in roles for name in getattr(flags, role)]
    print_table(make_keys(flags.folder, requested_keys), ("secret file", "for"))
    return 0
