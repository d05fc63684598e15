"""Sends a workload to xgpt, or to any server with OpenAI's API, and reports what came of it.

Prompts are random, and every output is forced to its length. With --rate, times count from when a request was due to be
sent. In a closed loop they count from its sending, or over ZeroMQ from the start of its encoding.
"""

import argparse
import asyncio
import math
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import uvloop
from rich.console import Console
from rich.progress import Progress
from traffic.driver import LoadRun, Pace
from traffic.targets import open_target

import xgpt
from xgpt.cli.tables import print_json, print_table
from xgpt.core.bounds import Bounds
from xgpt.core.stats import percentile
from xgpt.core.units import figure, parse_rate, parse_seconds
from xgpt.files.stored import check_outputs, file_errors
from xgpt.planning.workloads.columns import Flags
from xgpt.planning.workloads.reading import read_workload, workload_file
from xgpt.serving.host.machine import allow_many_files
from xgpt.serving.host.tasks import first_of

T = TypeVar("T")

MOST_REQUESTS = 1_000_000
MOST_AT_ONCE = 4096  # the default concurrency
_LOG_S = 10  # between lines of progress, where there is no terminal
_PLOTS = (".png", ".svg", ".pdf")


def _count(text: str) -> int:
    if not (text.strip().isdecimal() and 0 < int(text) <= MOST_REQUESTS):
        raise ValueError(f"{text!r} is not a whole number from 1 to {MOST_REQUESTS}")
    return int(text)


def _typed(parse: Callable[[str], T], *, many: bool = False) -> Callable[[str], T | list[T]]:
    def checked(text: str) -> T | list[T]:
        try:
            return [parse(part) for part in text.split(",")] if many else parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return checked


def _flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add, seconds = parser.add_argument, _typed(parse_seconds)
    add("--endpoint", metavar="ADDRESS", help="as for xgpt serve, or a URL such as http://127.0.0.1:8000")
    add("--key", metavar="FILE", help="for a tcp:// endpoint (default: $XGPT_KEY)")
    add("--api-key-file", type=Path, metavar="FILE", help="for a URL (default: $XGPT_API_KEY)")
    add("--model", metavar="NAME", help="for a URL (default: the first that it lists)")
    add("--workload", required=True, metavar="W", help="as for xgpt plan; a trace must hold token counts")
    for role in ("input", "output", "time"):
        add(f"--{role}-column", metavar="NAME", help="of a trace, as for xgpt plan")
    add("--requests", type=_typed(_count), required=True, metavar="N", help="for each rate or concurrency")
    pace = parser.add_mutually_exclusive_group().add_argument
    pace(
        "--rate",
        type=_typed(parse_rate, many=True),
        metavar="R[,R...]",
        help="arrivals a second: Poisson, or a trace's times at this mean rate; `trace` for its own pace",
    )
    pace(
        "--concurrency",
        type=_typed(_count, many=True),
        metavar="C[,C...]",
        help=f"a closed loop of so many open requests (default: {MOST_AT_ONCE})",
    )
    add("--latency", type=seconds, metavar="BOUND", help="for within_bound and goodput (default: an xgpt server's)")
    for name in ("ttft", "tpot"):
        add(f"--{name}", type=seconds, default=math.inf, metavar="BOUND", help="a further bound for goodput")
    add("--timeout", type=seconds, default=math.inf, metavar="TIME", help="after which a request counts as failed")
    add("--prompts", choices=("tokens", "text", "chat"), default="tokens", help="text and chat send a word a token")
    add("--no-stream", action="store_true", help="ask for whole answers, which leaves out ttft and tpot")
    add("--seed", type=int, default=0)
    add("--plot", type=Path, metavar="FILE", help=f"throughput against latency, as {', '.join(_PLOTS)}")
    add("--json", action="store_true", help="print one JSON object in place of a table")
    flags = parser.parse_args()
    if flags.seed < 0:
        parser.error("--seed must not be negative")
    if flags.no_stream and min(flags.ttft, flags.tpot) < math.inf:
        parser.error("--ttft and --tpot need a stream")
    if flags.plot and flags.plot.suffix.lower() not in _PLOTS:
        parser.error(f"--plot should end in one of {', '.join(_PLOTS)}")
    return flags


async def _show_progress(load: LoadRun) -> None:
    console, began = Console(stderr=True), time.monotonic()
    with Progress(console=console, auto_refresh=False, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(str(load.pace), total=load.count)
        while True:
            await asyncio.sleep(1 if console.is_terminal else _LOG_S)
            done, failed, latest = len(load.trips), load.errors.total(), load.trips[-1000:]
            p99_s = percentile([trip.latency_s for trip in latest], 99) if latest else None
            text = (
                f"{load.pace}: {done} done, {load.open} open, {failed} failed, "
                f"{figure(done / (time.monotonic() - began))}/s, p99 {figure(p99_s, 's')}"
            )
            bar.update(task, description=text, completed=done + failed, refresh=True)
            if not console.is_terminal:
                print(f"loadgen: {text}", file=sys.stderr, flush=True)


async def _run(flags: argparse.Namespace, loads: list[LoadRun]) -> None:
    if task := asyncio.current_task():  # a second Ctrl-C must not break into the cancelling of the first
        asyncio.get_running_loop().add_signal_handler(signal.SIGINT, task.cancel)
    columns = Flags(flags.input_column, flags.output_column, flags.time_column, needs_times=bool(flags.rate))
    workload = read_workload(flags.workload, columns, count=flags.requests, seed=flags.seed)
    if "trace" in (flags.rate or ()) and not workload.rate_rps:
        raise xgpt.InvalidRequest("--rate trace needs a trace with arrival times as --workload")
    paces = [Pace(rate_rps=workload.rate_rps if rate == "trace" else rate) for rate in flags.rate or ()]
    access = {"key": flags.key, "api_key_file": flags.api_key_file, "model": flags.model}
    async with open_target(flags.endpoint, **access, form=flags.prompts, stream=not flags.no_stream) as target:
        flags.latency = flags.latency or target.bound_s or math.inf
        for turn, pace in enumerate(paces or map(Pace, flags.concurrency or [MOST_AT_ONCE])):
            loads.append(LoadRun(target, workload, flags.requests, pace, Bounds(flags.latency, flags.ttft, flags.tpot)))
            await first_of(loads[-1].run(flags.seed, turn, flags.timeout), _show_progress(loads[-1]))


def _plot(loads: list[LoadRun], points: list[dict[str, Any]], flags: argparse.Namespace) -> None:
    from matplotlib.figure import Figure
    from measurement.frontier_plot import FrontierPoint, draw

    curve = [
        FrontierPoint(stats["latency_p99_s"], stats["throughput_rps"], str(load.pace))
        for load, stats in sorted(
            zip(loads, points, strict=True), key=lambda p: p[1]["rate_rps"] or p[1]["concurrency"]
        )
        if stats["completed"]
    ]
    if curve:
        draw((page := Figure((7, 4), layout="constrained")).add_subplot(), {"": curve}, [flags.latency])
        with file_errors("write", flags.plot):
            page.savefig(flags.plot, dpi=150)


def _report(loads: list[LoadRun], flags: argparse.Namespace) -> None:
    points = [load.stats() for load in loads]
    for load, stats in zip(loads, points, strict=True):
        for message, count in load.errors.most_common(3):
            print(f"loadgen: {count} failed: {message}", file=sys.stderr)
        if count := stats["wrong_length"]:
            print(f"loadgen: {count} answers did not have their forced length", file=sys.stderr)
    if not flags.json:
        names = [name for name in points[0] if any(stats[name] is not None for stats in points)]
        rows = [(name, *(figure(stats[name]) for stats in points)) for name in names]
        print_table(rows, ("measured", *(str(load.pace) for load in loads)))
    elif len(flags.rate or flags.concurrency or ()) > 1:
        print_json({"points": points})
    else:
        print_json(points[0])
    if flags.plot:
        _plot(loads, points, flags)


def main() -> int:
    flags, loads = _flags(), list[LoadRun]()
    allow_many_files()
    try:
        check_outputs([flags.plot], [workload_file(flags.workload)])
        try:
            uvloop.run(_run(flags, loads))
        finally:  # what was measured before Ctrl-C stands
            if loads:
                _report(loads, flags)
    except xgpt.Error as error:
        print(f"loadgen: error: {error}", file=sys.stderr)
        return error.exit_status
    except (KeyboardInterrupt, asyncio.CancelledError):
        return 130
    return 1 if any(load.errors for load in loads) else 0


if __name__ == "__main__":
    sys.exit(main())
