"""Shifts the traffic from task S to task G on a server that was planned for S, and measures how the server copes.

Three servers are compared: the schedule alone, with back-off, and with the scheduler daemon too. The waiting queue is
never empty. The server cannot tell how long an answer will be, because the client ends it by closing its stream.
"""

import argparse
import asyncio
import subprocess
import sys
import time
from contextlib import ExitStack, aclosing
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from measurement.commands import lowest_bound_s, xgpt_json

import xgpt
from xgpt.cli.tables import print_table
from xgpt.core.stats import percentile
from xgpt.core.units import figure
from xgpt.planning.workloads.reading import named_workload
from xgpt.serving.host.tasks import first_of

CONCURRENCY = 64
MAX_TOKENS = 1024  # what every request asks for, so that its real length is hidden from the server
WINDOW_S = 20.0  # the plotted throughput is a moving average over this time


class TimedAnswer(NamedTuple):
    """Holds the measurements of one request."""

    task: str
    started_s: float  # when its encoding began, counted from the start of the run
    latency_s: float
    tokens: int


class ShiftRun(NamedTuple):
    """Holds the measurements of one server."""

    answers: list[TimedAnswer]
    swap_times_s: list[float]  # when each swap of the schedule was noticed, counted from the start of the run

    @property
    def shifted_at_s(self) -> float:
        """The time at which the first request of task G started."""
        return min(answer.started_s for answer in self.answers if answer.task == "G")


async def _send_traffic(endpoint: str, shift_at_s: float, duration_s: float) -> ShiftRun:
    """Sends requests of task S until `shift_at_s`, and requests of task G from then on."""
    run = ShiftRun([], [])
    generator = np.random.default_rng(0)
    started_at_s = time.monotonic()
    lengths = {task: cycle(named_workload(task).sample) for task in ("S", "G")}

    def elapsed_s() -> float:
        return time.monotonic() - started_at_s

    async with xgpt.AsyncClient(endpoint) as client:
        vocabulary = (await client.status())["model"]["vocabulary"]

        async def send_requests() -> None:
            while True:
                task = "S" if elapsed_s() < shift_at_s else "G"
                prompt_tokens, output_tokens = next(lengths[task])
                prompt = generator.integers(vocabulary, size=prompt_tokens).tolist()
                received = 0
                async with aclosing(client.stream(prompt, max_tokens=MAX_TOKENS, ignore_eos=True)) as chunks:
                    while received < output_tokens:
                        chunk = await anext(chunks)
                        received += len(chunk.token_ids)
                run.answers.append(TimedAnswer(task, elapsed_s() - chunk.latency_s, chunk.latency_s, output_tokens))

        async def watch_swaps() -> None:
            while (now_s := elapsed_s()) < duration_s:
                swaps = (await client.status())["schedule_version"] - 1
                while len(run.swap_times_s) < swaps:
                    run.swap_times_s.append(now_s)
                await asyncio.sleep(0.5)

        await first_of(watch_swaps(), *(send_requests() for _ in range(CONCURRENCY)))
    return run


def _measure_servers(model: Path, bound_s: float, duration_s: float) -> dict[str, ShiftRun]:
    """Returns each server's run by title. The run with the scheduler daemon comes last."""
    servers = [  # the title, the latency bound (which turns back-off on), and whether the daemon runs
        ("the schedule alone", None, False),
        ("with back-off", bound_s, False),
        ("with the daemon", bound_s, True),
    ]
    runs = {}
    with TemporaryDirectory() as folder:
        schedule = Path(folder, "schedule.json")
        xgpt_json("plan", model, "--workload", "S", "--latency", bound_s, "--output", schedule)
        for title, latency, has_daemon in servers:
            with (
                xgpt.start(model, schedule=schedule, workload="S", latency=latency, draft_tokens=0) as server,
                ExitStack() as cleanup,
            ):
                if has_daemon:
                    command = [sys.executable, "-m", "xgpt", "scheduler", "--endpoint", server.endpoint]
                    daemon = cleanup.enter_context(subprocess.Popen(command))
                    cleanup.callback(daemon.terminate)
                runs[title] = asyncio.run(_send_traffic(server.endpoint, duration_s / 5, duration_s))
    return runs


def _adaptation_s(run: ShiftRun) -> float:
    """Returns the time from the shift to the next swap of the schedule, or 0 if no swap followed."""
    shifted_at_s = run.shifted_at_s
    return next((swap_s - shifted_at_s for swap_s in run.swap_times_s if swap_s > shifted_at_s), 0.0)


def _report(runs: dict[str, ShiftRun], bound_s: float, duration_s: float) -> None:
    """Prints each server's figures before the shift, until the daemon's first swap, and after that swap.

    Requests that started within twice the bound of the end are left out. Only the quick ones among them have
    finished, which would bias the figures.
    """
    daemon_run = list(runs.values())[-1]
    adaptation_s = _adaptation_s(daemon_run)
    rows = []
    for title, run in runs.items():
        shifted_at_s = run.shifted_at_s
        phases = [
            ("S", 0.0, shifted_at_s),
            (f"G, first {adaptation_s:.0f} s", shifted_at_s, shifted_at_s + adaptation_s),
            ("G, after that", shifted_at_s + adaptation_s, duration_s - 2 * bound_s),
        ]
        for phase, from_s, until_s in phases:
            latencies_s = [answer.latency_s for answer in run.answers if from_s <= answer.started_s < until_s]
            if not latencies_s:
                continue
            throughput_rps = len(latencies_s) / (until_s - from_s)
            p99_s = percentile(latencies_s, 99)
            within_bound = np.mean(np.array(latencies_s) <= bound_s)
            rows.append((title, phase, len(latencies_s), figure(throughput_rps), figure(p99_s), f"{within_bound:.1%}"))
    print(f"Measured under a bound of {bound_s:g} s, by the time at which a request started")
    print_table(rows, ("server", "traffic", "requests", "a second", "p99, s", "within the bound"))


def _draw_latencies(axes: Axes, run: ShiftRun, bound_s: float) -> None:
    for task, colour in (("S", "#0072b2"), ("G", "#d55e00")):
        answers = [answer for answer in run.answers if answer.task == task]
        starts_s = [answer.started_s for answer in answers]
        latencies_s = [answer.latency_s for answer in answers]
        axes.scatter(starts_s, latencies_s, s=6, c=colour, label=f"task {task}")
    axes.axhline(bound_s, color="black", linestyle="--", linewidth=1, label="the bound")
    for index, swap_s in enumerate(run.swap_times_s):
        axes.axvline(swap_s, color="#009e73", linewidth=1, label="a swap" if index == 0 else None)


def _draw_throughput(axes: Axes, run: ShiftRun, duration_s: float) -> None:
    times_s = np.arange(WINDOW_S, duration_s)
    ends_s = np.sort([answer.started_s + answer.latency_s for answer in run.answers])
    ended_in_window = np.searchsorted(ends_s, times_s) - np.searchsorted(ends_s, times_s - WINDOW_S)
    axes.plot(times_s, ended_in_window / WINDOW_S, color="#444444")
    axes.set_xlabel("time, s")


def _plot(runs: dict[str, ShiftRun], bound_s: float, duration_s: float, path: Path) -> None:
    """Plots a column for each server, with every request's latency above and the throughput below."""
    drawing = Figure(figsize=(11, 5), layout="constrained")
    latency_row, throughput_row = drawing.subplots(2, len(runs), sharex=True, sharey="row", height_ratios=[2, 1])
    for column, (title, run) in enumerate(runs.items()):
        latency_row[column].set_title(title)
        _draw_latencies(latency_row[column], run, bound_s)
        _draw_throughput(throughput_row[column], run, duration_s)
    throughput_row[-1].set_ylim(0, None)  # only now, because a limit stops the row's shared axis from scaling
    latency_row[0].set_ylabel("measured latency, s")
    throughput_row[0].set_ylabel("requests/s")
    latency_row[-1].legend(loc="upper right")
    drawing.savefig(path, dpi=95)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("--plot", type=Path, metavar="FILE.png")
    parser.add_argument(
        "--seconds", type=int, choices=range(120, 3601), default=240, metavar="N", help="the length of each run"
    )
    flags = parser.parse_args()
    xgpt_json("profile", flags.model)
    bound_s = float(f"{2 * lowest_bound_s(flags.model, 'G'):.2g}")  # rounded to two significant digits
    runs = _measure_servers(flags.model, bound_s, flags.seconds)
    _report(runs, bound_s, flags.seconds)
    if flags.plot:
        _plot(runs, bound_s, flags.seconds, flags.plot)


if __name__ == "__main__":
    main()
