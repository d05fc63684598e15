"""Turns the traffic from task S to task G under a server that was planned for S, with the scheduler daemon and without.

The queue is always full. The server cannot tell how long an answer will be: the client ends it, by closing its stream.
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
from matplotlib.figure import Figure
from measurement.commands import json_of, lowest_bound_s

import xgpt
from xgpt.cli.tables import print_table
from xgpt.core.stats import percentile
from xgpt.core.units import figure
from xgpt.planning.workloads.reading import named_workload
from xgpt.serving.host.tasks import first_of

AT_ONCE = 64
MAX_TOKENS = 1024
WINDOW_S = 20.0  # of the plotted throughput


class TimedAnswer(NamedTuple):
    task: str
    started_s: float
    latency_s: float
    tokens: int


class ShiftRun(NamedTuple):
    answers: list[TimedAnswer]
    swaps_s: list[float]


async def _load(endpoint: str, turn_s: float, end_s: float) -> ShiftRun:
    run, generator, began = ShiftRun([], []), np.random.default_rng(0), time.monotonic()
    lengths = {task: cycle(named_workload(task).sample) for task in "SG"}
    async with xgpt.AsyncClient(endpoint) as client:
        vocabulary = (await client.status())["model"]["vocabulary"]

        async def send() -> None:
            while True:
                task = "S" if time.monotonic() - began < turn_s else "G"
                (prompt, output), got = next(lengths[task]), 0
                tokens = generator.integers(vocabulary, size=prompt).tolist()
                async with aclosing(client.stream(tokens, max_tokens=MAX_TOKENS, ignore_eos=True)) as chunks:
                    while got < output:
                        got += len((chunk := await anext(chunks)).token_ids)
                run.answers.append(
                    TimedAnswer(task, time.monotonic() - began - chunk.latency_s, chunk.latency_s, output)
                )

        async def watch() -> None:
            while (now_s := time.monotonic() - began) < end_s:
                run.swaps_s.extend([now_s] * ((await client.status())["schedule_version"] - 1 - len(run.swaps_s)))
                await asyncio.sleep(0.5)

        await first_of(watch(), *(send() for _ in range(AT_ONCE)))
    return run


def _measure(model: Path, turn_s: float, end_s: float) -> tuple[float, dict[str, ShiftRun]]:
    json_of("-m", "xgpt", "profile", model)
    bound_s, runs = float(f"{2 * lowest_bound_s(model, 'G'):.2g}"), {}
    with TemporaryDirectory() as folder:
        schedule = Path(folder, "schedule.json")
        json_of("-m", "xgpt", "plan", model, "--workload", "S", "--latency", bound_s, "--output", schedule)
        for title, latency in (("the schedule alone", None), ("with back-off", bound_s), ("with the daemon", bound_s)):
            with xgpt.start(model, schedule=schedule, workload="S", latency=latency) as server, ExitStack() as cleanup:
                if "daemon" in title:
                    command = [sys.executable, "-m", "xgpt", "scheduler", "--endpoint", server.endpoint]
                    cleanup.callback(cleanup.enter_context(subprocess.Popen(command)).terminate)
                runs[title] = asyncio.run(_load(server.endpoint, turn_s, end_s))
    return bound_s, runs


def _turned_s(run: ShiftRun) -> float:
    return min(answer.started_s for answer in run.answers if answer.task == "G")


def _report(bound_s: float, runs: dict[str, ShiftRun], end_s: float) -> None:
    """Requests that started too late to be seen past twice the bound are left out, quick and slow alike."""
    last = [*runs.values()][-1]
    adapted_s = next((at_s for at_s in last.swaps_s if at_s > _turned_s(last)), _turned_s(last)) - _turned_s(last)
    rows = []
    for title, run in runs.items():
        turned_s = _turned_s(run)
        for phase, first_s, last_s in (
            ("S", 0.0, turned_s),
            (f"G, first {adapted_s:.0f} s", turned_s, turned_s + adapted_s),
            ("G, after that", turned_s + adapted_s, end_s - 2 * bound_s),
        ):
            if own := [answer.latency_s for answer in run.answers if first_s <= answer.started_s < last_s]:
                within = f"{np.mean(np.array(own) <= bound_s):.1%}"
                rows.append(
                    (title, phase, len(own), figure(len(own) / (last_s - first_s)), figure(percentile(own, 99)), within)
                )
    print(f"Measured under a bound of {bound_s:g} s, by the time at which a request started")
    print_table(rows, ("server", "traffic", "requests", "a second", "p99, s", "within the bound"))


def _plot(bound_s: float, runs: dict[str, ShiftRun], end_s: float, path: Path) -> None:
    drawing = Figure(figsize=(11, 5), layout="constrained")
    grid = drawing.subplots(2, len(runs), sharex=True, sharey="row", height_ratios=[2, 1])
    times_s = np.arange(WINDOW_S, end_s)
    for (title, run), above, below in zip(runs.items(), *grid, strict=True):
        for task, colour in (("S", "#0072b2"), ("G", "#d55e00")):
            own = [answer for answer in run.answers if answer.task == task]
            above.scatter([a.started_s for a in own], [a.latency_s for a in own], 6, colour, label=f"task {task}")
        above.axhline(bound_s, color="black", linestyle="--", linewidth=1, label="the bound")
        ends_s = np.sort([answer.started_s + answer.latency_s for answer in run.answers])
        ended = np.searchsorted(ends_s, times_s) - np.searchsorted(ends_s, times_s - WINDOW_S)
        below.plot(times_s, ended / WINDOW_S, color="#444444")
        for number, at_s in enumerate(run.swaps_s):
            above.axvline(at_s, color="#009e73", linewidth=1, label=None if number else "a swap")
        above.set_title(title)
        below.set(xlabel="time, s", ylim=(0, None) if run is [*runs.values()][-1] else None)
    grid[0][0].set_ylabel("measured latency, s")
    grid[1][0].set_ylabel("requests/s")
    grid[0][-1].legend(loc="upper right")
    drawing.savefig(path, dpi=95)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("--plot", type=Path, metavar="FILE.png")
    parser.add_argument("--seconds", type=int, choices=range(120, 3601), default=240, metavar="N", help="of each run")
    flags = parser.parse_args()
    measured = _measure(flags.model, flags.seconds / 5, flags.seconds)
    _report(*measured, flags.seconds)
    if flags.plot:
        _plot(*measured, flags.seconds, flags.plot)
