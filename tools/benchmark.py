"""Measures the figures of docs/performance.md. Run it on an idle machine.

A machine's speed drifts, so the two sides of a ratio alternate within one run.
"""

import argparse
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean
from tempfile import NamedTemporaryFile
from typing import Any

from measurement.commands import json_of, lowest_bound_s, run_job, spread

import xgpt
from xgpt.cli.tables import print_table
from xgpt.core.errors import NoSchedule
from xgpt.core.schedule import CONTROLS, Schedule
from xgpt.core.units import figure
from xgpt.planning.workloads.distributions import tasks
from xgpt.serving.hardware.kernels import choose_kernels
from xgpt.serving.host.machine import describe, usable_device

LOADGEN = Path(__file__).with_name("loadgen.py")


def _load(endpoint: str, task: str, requests: int, seed: int, *, stream: bool = False) -> Any:
    flags = ["--endpoint", endpoint, "--workload", task, "--requests", requests, "--seed", seed]
    return json_of(LOADGEN, *flags, *["--no-stream"] * (not stream))


def _bounds(model: Path | str, task: str, *flags: str) -> list[str]:
    """A tight bound, a middle one and none. They follow the machine's speed, so that they bind on any."""
    lowest_s = lowest_bound_s(model, task, *flags)
    return [f"{1.5 * lowest_s:.2g}", f"{2.5 * lowest_s:.2g}", "inf"]


def bounds(model: Path, requests: int = 100, rounds: int = 3) -> None:
    """A server that is planned for task T, from a fresh profile."""
    json_of("-m", "xgpt", "profile", model)
    runs: dict[str, list[Any]] = {bound: [] for bound in _bounds(model, "T")}
    for seed, bound in product(range(rounds), runs):
        with xgpt.start(model, workload="T", latency=bound) as client:
            runs[bound].append(_load(client.endpoint, "T", requests, seed))
    table = []
    for bound, own in runs.items():
        plan = json_of("-m", "xgpt", "plan", model, "--workload", "T", "--latency", bound)
        figures = [
            f"{figure(plan['predicted'][predicted])} / {spread([stats[measured] for stats in own])}"
            for predicted, measured in (("throughput_rps", "throughput_rps"), ("latency_s", "latency_p99_s"))
        ]
        within = ", ".join(f"{stats['within_bound']:.0%}" for stats in own)
        table.append((bound, Schedule.parse(plan["schedule"]), *figures, within))
    print(f"Task T, {rounds} rounds of {requests} requests: simulated (endless) / measured, median (least to most)")
    print_table(table, ("bound, s", "schedule", "requests/s", "p99, s", "within the bound"))


def http(model: Path, requests: int = 10, rounds: int = 8) -> None:
    """Task T through both doors of one server, streamed and not. The load generator shares its cores."""
    with xgpt.start(model, workload="T", http="127.0.0.1:0") as client:
        url = client.status()["http"]
        sides = list(product((False, True), (client.endpoint, url)))
        _load(url, "T", requests, 0)  # the KV pool's memory is touched for the first time
        rates: dict[tuple[bool, str], list[float]] = {side: [] for side in sides}
        for seed in range(rounds):
            for stream, endpoint in sides[:: -1 if seed % 2 else 1]:
                rates[stream, endpoint].append(_load(endpoint, "T", requests, seed, stream=stream)["throughput_rps"])
    table = []
    for stream in (False, True):
        direct, served = rates[stream, client.endpoint], rates[stream, url]
        ratios = [a / b for a, b in zip(served, direct, strict=True)]
        table.append(("streamed" if stream else "whole", spread(direct), spread(served), spread(ratios)))
    print(f"Measured requests/s on task T, {rounds} rounds of {requests} requests: median (least to most)")
    print_table(table, ("answers", "ZeroMQ", "HTTP", "ratio"))


class _PolicyJob:
    """One job under one bound. Pins that lead to the same schedule share its runs."""

    def __init__(self, model: Path, task: str, bound: str, requests: int) -> None:
        self.title = f"{task}, {bound}"
        self._run = partial(run_job, model, task, requests, "--latency", bound)
        self._chosen: dict[str, Schedule] = {}
        self.runs: dict[Schedule, list[Any]] = {}

    def search(self, pins: str) -> None:
        """Its run is the first round."""
        with suppress(NoSchedule):
            stats = self._run(*pins.split())
            self._chosen[pins] = schedule = Schedule.parse(stats["schedule"])
            self.runs.setdefault(schedule, [stats])

    def repeat(self, *, backwards: bool) -> None:
        for schedule, runs in list(self.runs.items())[:: -1 if backwards else 1]:
            with NamedTemporaryFile("w", suffix=".json") as file:
                print(schedule.model_dump_json(), file=file, flush=True)
                runs.append(self._run("--schedule", file.name))

    def cell(self, pins: str) -> str:
        if pins not in self._chosen:
            return "none"
        runs = self.runs[self._chosen[pins]]
        best_rps, predicted_rps = max(stats["throughput_rps"] for stats in runs), runs[0]["predicted"]["throughput_rps"]
        return f"{best_rps:.2f} ({predicted_rps:.2f})" + f" {self._chosen[pins].policy}" * (not pins)


def policies(model: Path, requests: int = 32, rounds: int = 3) -> None:
    """Every policy at its best, tensor parallelism, and the planner's own choice."""
    json_of("-m", "xgpt", "profile", model)
    rows = [*(f"--policy {policy}" for policy in CONTROLS), "--tp 2", ""]
    jobs = [_PolicyJob(model, task, bound, requests) for task in ("S", "T") for bound in _bounds(model, task)]
    for job, pins in product(jobs, rows):
        job.search(pins)
    for done, job in product(range(1, rounds), jobs):  # far apart, so that one slow spell spoils one run
        job.repeat(backwards=done % 2 == 1)
    print(f"Requests/s on a job of {requests}: the best of {rounds} measured rounds (simulated)")
    within = (fmean(stats["within_bound"] for runs in job.runs.values() for stats in runs) for job in jobs)
    table = [(pins or "no pin", *(job.cell(pins) for job in jobs)) for pins in rows]
    table.append(("within the bound, all runs", *(f"{share:.1%}" for share in within)))
    print_table(table, ("task, bound", *(job.title for job in jobs)))
    rates = [sorted(stats["throughput_rps"] for stats in runs) for job in jobs for runs in job.runs.values()]
    print(f"A schedule's slowest run, as a share of its fastest: {spread([own[0] / own[-1] for own in rates])}")


def search(model: Path) -> None:
    """The time of `xgpt plan`'s search, on every task, under a tight bound, a middle one and none."""
    json_of("-m", "xgpt", "profile", model, "--devices", "cpu:4")
    table = []
    for name, *flags in ((model, "--devices=cpu:4"), ("opt-13b", "--cluster=a40:4"), ("gpt3-341b", "--cluster=a40:48")):
        asked = ((task, bound) for task in tasks() for bound in _bounds(name, task, *flags))
        plans = (json_of("-m", "xgpt", "plan", name, *flags, "--workload", task, "--latency", s) for task, s in asked)
        table.append((name, *flags, spread([plan["search"]["seconds"] for plan in plans])))
    print_table(table, ("model", "devices", "measured s: median (least to most)"))


if __name__ == "__main__":
    parts: dict[str, Callable[[Path], None]] = {part.__name__: part for part in (bounds, http, policies, search)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a Hugging Face folder")
    parser.add_argument("--only", choices=parts)
    flags = parser.parse_args()
    print(f"{describe(usable_device())}; {choose_kernels().name} kernels", flush=True)
    for name in [flags.only] if flags.only else parts:
        parts[name](flags.model)
