"""The commands that act on a running server, and `xgpt keys`."""

import argparse
import asyncio
import logging
from typing import Any

from xgpt.cli.flags import given_in
from xgpt.cli.tables import print_json, print_table
from xgpt.core.errors import Unavailable
from xgpt.core.schedule import Schedule
from xgpt.core.units import figure
from xgpt.files.stored import read_stored
from xgpt.serving.host.systemd import Notifier
from xgpt.transport.client_messages import Apply, AskStatus
from xgpt.transport.connection import Connector
from xgpt.transport.endpoints import Endpoint, parse_endpoint
from xgpt.transport.keys import KeyRole, make_keys

_ANSWER_S = 10


def _endpoint(flags: argparse.Namespace) -> Endpoint:
    given = given_in(flags)
    return parse_endpoint(given.get("endpoint"), given.get("key"))


async def _ask(endpoint: Endpoint, schedule: Schedule | None = None, version: int | None = None) -> dict[str, Any]:
    """The status, after applying the schedule if there is one."""
    link = Connector(endpoint, 0)
    try:
        async with asyncio.timeout(None if schedule else _ANSWER_S):
            connection = await link.connect()
            if schedule:
                return await connection.ask(Apply, schedule=schedule.model_dump(mode="json"), version=version)
            return await connection.ask(AskStatus)
    except TimeoutError:
        raise Unavailable(f"the server at {endpoint} does not answer; it may still be starting") from None
    finally:
        link.close()


def _state(worker: dict[str, Any]) -> str:
    without = ", ".join(worker["fallbacks"])
    return ("ready" if worker["ready"] else "starting") + f", without {without}" * bool(without)


def status(flags: argparse.Namespace) -> int:
    found = asyncio.run(_ask(_endpoint(flags)))
    if flags.json:
        print_json(found)
        return 0
    print_table(
        [
            ("model", f"{found['model']['name']}, {found['dtype']}, {found['kernels']} kernels"),
            *[("HTTP", found.get("http"))] * bool(found.get("http")),
            ("latency bound", figure(found["latency_bound_s"], "s")),
            (f"schedule {found['schedule_version']}", Schedule.parse(found["schedule"])),
            ("requests", f"{found['running']} running, {found['waiting']} waiting" + ", draining" * found["draining"]),
            ("so far", f"{found['held_back']} held back, {found['pauses']} pauses, {found['restarts']} restarts"),
            ("KV pages", f"{found['kv_pages_used']} used of {found['kv_pages_total']}"),
        ]
    )
    columns = ("pid", "replica", "stage", "role", "device")
    print_table([[*map(one.get, columns), _state(one)] for one in found["workers"]], (*columns, "state"))
    return 0


def apply(flags: argparse.Namespace) -> int:
    try:
        found = asyncio.run(_ask(_endpoint(flags), read_stored(Schedule, flags.file), flags.schedule_version))
    except KeyboardInterrupt:
        logging.getLogger(__name__).warning("a swap that has begun goes on; `xgpt status` shows how it ends")
        raise
    if flags.json:
        print_json(found)
    else:
        pause = f"a pause of {found['swap_pause_s']:.2f} s" if found["swap_pause_s"] else "no pause"
        print(f"schedule {found['schedule_version']} runs, after {pause}: {Schedule.parse(found['schedule'])}")
    return 0


def scheduler(flags: argparse.Namespace) -> int:
    notifier, endpoint = Notifier.inherit(), _endpoint(flags)
    from xgpt.serving.daemons.scheduler import Scheduler  # SciPy is slow to import

    asyncio.run(Scheduler(endpoint, notifier).run())
    return 0


def keys(flags: argparse.Namespace) -> int:
    roles: tuple[KeyRole, ...] = ("client", "operator")
    made = make_keys(flags.folder, [(name, role) for role in roles for name in getattr(flags, role)])
    print_table(made, ("secret file", "for"))
    return 0
