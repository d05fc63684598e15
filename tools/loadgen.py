"""Sends a workload to xgpt, or to any server with OpenAI's API, and reports throughput and latency.

Prompts are random, except for the prefixes that the workload shares, and every output is forced to its length. With
--rate, times count from a request's scheduled arrival. In a closed loop they count from when it was sent, or over
ZeroMQ from the start of its encoding.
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
from xgpt.planning.workloads.columns import ColumnFlags
from xgpt.planning.workloads.reading import read_workload, workload_file
from xgpt.planning.workloads.workload import Workload
from xgpt.serving.host.machine import raise_open_file_limit
from xgpt.serving.host.tasks import first_of

T = TypeVar("T")

MAX_REQUESTS = 1_000_000
DEFAULT_CONCURRENCY = 4096
_LOG_INTERVAL_S = 10  # the time between progress lines when standard error is not a terminal
_PROGRESS_WINDOW = 1000  # the number of recent requests whose p99 latency the progress line shows
_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def _parse_count(text: str) -> int:
    if not (text.strip().isdecimal() and 0 < int(text) <= MAX_REQUESTS):
        raise ValueError(f"{text!r} is not a whole number from 1 to {MAX_REQUESTS}")
    return int(text)


def _argument_type(parse: Callable[[str], T], *, comma_separated: bool = False) -> Callable[[str], T | list[T]]:
    """Wraps `parse` so that argparse shows the message of a `ValueError` instead of a generic one."""

    def parse_argument(text: str) -> T | list[T]:
        try:
            if comma_separated:
                return [parse(part) for part in text.split(",")]
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse_argument


def _parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    seconds = _argument_type(parse_seconds)
    add("--endpoint", metavar="ADDRESS", help="as for xgpt serve, or a URL such as http://127.0.0.1:8000")
    add("--key", metavar="FILE", help="the key for a tcp:// endpoint (default: $XGPT_KEY)")
    add("--api-key-file", type=Path, metavar="FILE", help="the API key for a URL (default: $XGPT_API_KEY)")
    add("--model", metavar="NAME", help="the model to request from a URL (default: the first that it lists)")
    add("--workload", required=True, metavar="W", help="as for xgpt plan; a trace must hold token counts")
    for role in ("input", "output", "time"):
        add(f"--{role}-column", metavar="NAME", help=f"a trace's {role} column, as for xgpt plan")
    add(
        "--requests",
        type=_argument_type(_parse_count),
        required=True,
        metavar="N",
        help="the number of requests for each rate or concurrency",
    )
    add(
        "--turns",
        type=_argument_type(_parse_count),
        default=1,
        metavar="N",
        help="play conversations of N requests, each of which sends the earlier prompts and answers again",
    )
    pace = parser.add_mutually_exclusive_group()
    pace.add_argument(
        "--rate",
        type=_argument_type(parse_rate, comma_separated=True),
        metavar="R[,R...]",
        help="arrivals per second: Poisson, or a trace's times at this mean rate; `trace` for its own pace",
    )
    pace.add_argument(
        "--concurrency",
        type=_argument_type(_parse_count, comma_separated=True),
        metavar="C[,C...]",
        help=f"a closed loop that keeps C requests open (default: {DEFAULT_CONCURRENCY})",
    )
    add("--latency", type=seconds, metavar="BOUND", help="for within_bound and goodput (default: an xgpt server's)")
    for name in ("ttft", "tpot"):
        add(f"--{name}", type=seconds, default=math.inf, metavar="BOUND", help="a further bound for goodput")
    add("--timeout", type=seconds, default=math.inf, metavar="TIME", help="a request that takes longer has failed")
    add("--prompts", choices=("tokens", "text", "chat"), default="tokens", help="text and chat send a word per token")
    add("--no-stream", action="store_true", help="request whole answers, which leaves out ttft and tpot")
    add("--seed", type=int, default=0)
    add("--plot", type=Path, metavar="FILE", help=f"plot throughput against latency, as {', '.join(_PLOT_SUFFIXES)}")
    add("--json", action="store_true", help="print one JSON object in place of a table")
    flags = parser.parse_args()
    if flags.seed < 0:
        parser.error("--seed must not be negative")
    if flags.no_stream and min(flags.ttft, flags.tpot) < math.inf:
        parser.error("--ttft and --tpot need a stream")
    if flags.plot and flags.plot.suffix.lower() not in _PLOT_SUFFIXES:
        parser.error(f"--plot should end in one of {', '.join(_PLOT_SUFFIXES)}")
    return flags


def _progress_line(load: LoadRun, elapsed_s: float) -> str:
    done = len(load.completed)
    recent_latencies_s = [request.latency_s for request in load.completed[-_PROGRESS_WINDOW:]]
    p99_s = percentile(recent_latencies_s, 99) if recent_latencies_s else None
    return (
        f"{load.pace}: {done} done, {load.open_requests} open, {load.errors.total()} failed, "
        f"{figure(done / elapsed_s)}/s, p99 {figure(p99_s, 's')}"
    )


async def _show_progress(load: LoadRun) -> None:
    """Shows progress on standard error until it is cancelled: as a bar on a terminal, and otherwise as log lines."""
    console = Console(stderr=True)
    started_at_s = time.monotonic()
    with Progress(console=console, auto_refresh=False, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(str(load.pace), total=load.count)
        while True:
            await asyncio.sleep(1 if console.is_terminal else _LOG_INTERVAL_S)
            line = _progress_line(load, time.monotonic() - started_at_s)
            bar.update(task, description=line, completed=len(load.completed) + load.errors.total(), refresh=True)
            if not console.is_terminal:
                print(f"loadgen: {line}", file=sys.stderr, flush=True)


def _paces(flags: argparse.Namespace, workload: Workload) -> list[Pace]:
    """Returns one pace for each value of --rate or --concurrency."""
    if not flags.rate:
        return [Pace(concurrency) for concurrency in flags.concurrency or [DEFAULT_CONCURRENCY]]
    if "trace" in flags.rate and not workload.rate_rps:
        raise xgpt.InvalidRequest("--rate trace needs a trace with arrival times as --workload")
    return [Pace(rate_rps=workload.rate_rps if rate == "trace" else rate) for rate in flags.rate]


async def _run_loads(flags: argparse.Namespace, loads: list[LoadRun]) -> None:
    """Runs one load for each pace. Each is appended to `loads` as it starts, so that it survives an interruption."""
    if task := asyncio.current_task():  # a second Ctrl-C must not interrupt the cleanup after the first
        asyncio.get_running_loop().add_signal_handler(signal.SIGINT, task.cancel)
    columns = ColumnFlags(flags.input_column, flags.output_column, flags.time_column, needs_times=bool(flags.rate))
    workload = read_workload(flags.workload, columns, count=flags.requests, seed=flags.seed)
    if flags.turns > 1 and any(len(prefix.block_ids) > 1 for prefix in workload.prefixes or ()):
        raise xgpt.InvalidRequest("this trace already says what its requests send again; leave --turns out")
    paces = _paces(flags, workload)
    async with open_target(
        flags.endpoint,
        key=flags.key,
        api_key_file=flags.api_key_file,
        model=flags.model,
        form=flags.prompts,
        stream=not flags.no_stream,
        has_turns=flags.turns > 1,
    ) as target:
        flags.latency = flags.latency or target.bound_s or math.inf  # the plot draws this bound too
        bounds = Bounds(flags.latency, flags.ttft, flags.tpot)
        for sweep_index, pace in enumerate(paces):
            load = LoadRun(target, workload, flags.requests, pace, bounds, flags.turns)
            loads.append(load)
            await first_of(load.run(flags.seed, sweep_index, flags.timeout), _show_progress(load))


def _plot(points: list[dict[str, Any]], bound_s: float, path: Path) -> None:
    """Plots the statistics of every load that completed a request, from the lightest load to the heaviest."""
    from matplotlib.figure import Figure
    from measurement.frontier_plot import FrontierPoint, draw_frontier

    curve = []
    for stats in sorted(points, key=lambda stats: stats["rate_rps"] or stats["concurrency"]):
        if stats["completed"]:
            pace = Pace(stats["concurrency"], stats["rate_rps"])
            curve.append(FrontierPoint(stats["latency_p99_s"], stats["throughput_rps"], str(pace)))
    if not curve:
        return
    drawing = Figure((7, 4), layout="constrained")
    draw_frontier(drawing.add_subplot(), {"": curve}, [bound_s])
    with file_errors("write", path):
        drawing.savefig(path, dpi=150)


def _report(loads: list[LoadRun], flags: argparse.Namespace) -> None:
    points = [load.stats() for load in loads]
    for load, stats in zip(loads, points, strict=True):
        for message, count in load.errors.most_common(3):
            print(f"loadgen: {count} failed: {message}", file=sys.stderr)
        if stats["wrong_length"]:
            print(f"loadgen: {stats['wrong_length']} answers did not have their forced length", file=sys.stderr)
    is_sweep = len(flags.rate or flags.concurrency or ()) > 1
    if flags.json:
        print_json({"points": points} if is_sweep else points[0])
    else:
        names = [name for name in points[0] if any(stats[name] is not None for stats in points)]
        rows = [(name, *(figure(stats[name]) for stats in points)) for name in names]
        print_table(rows, ("measured", *(str(load.pace) for load in loads)))
    if flags.plot:
        _plot(points, flags.latency, flags.plot)


def main() -> int:
    flags = _parse_flags()
    loads: list[LoadRun] = []
    raise_open_file_limit()
    try:
        check_outputs([flags.plot], [workload_file(flags.workload)])
        try:
            uvloop.run(_run_loads(flags, loads))
        finally:  # what was measured before Ctrl-C is still reported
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
