"""Measures the figures of docs/performance.md. Run it on an idle machine.

A machine's speed drifts, so the two sides of a comparison alternate within one run.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean
from tempfile import NamedTemporaryFile
from typing import Any

from measurement.commands import loadgen_json, lowest_bound_s, run_job, xgpt_json
from measurement.summaries import median_and_range

import xgpt
from xgpt.cli.tables import print_table
from xgpt.core.errors import NoSchedule
from xgpt.core.schedule import CONTROLS, Schedule
from xgpt.core.units import figure
from xgpt.planning.workloads.distributions import tasks
from xgpt.serving.hardware.kernels import choose_kernels
from xgpt.serving.host.machine import describe, usable_device


def _send_load(endpoint: str, task: str, requests: int, seed: int, *, stream: bool = False) -> Any:
    """Runs the load generator, and returns its statistics."""
    flags = ["--endpoint", endpoint, "--workload", task, "--requests", requests, "--seed", seed]
    if not stream:
        flags.append("--no-stream")
    return loadgen_json(*flags)


def _latency_bounds(model: Path | str, task: str, *flags: str) -> list[str]:
    """Returns three values for --latency: a tight bound, a middle one and none.

    The bounds are multiples of the lowest that can be met, so they constrain the schedule on a machine of any speed.
    """
    lowest_s = lowest_bound_s(model, task, *flags)
    return [f"{1.5 * lowest_s:.2g}", f"{2.5 * lowest_s:.2g}", "inf"]


def _predicted_and_measured(predicted: float, runs: list[Any], field: str) -> str:
    return f"{figure(predicted)} / {median_and_range([stats[field] for stats in runs])}"


def measure_bounds(model: Path, requests: int = 100, rounds: int = 3) -> None:
    """Measures how well a server holds each latency bound. The server is planned for task T from a fresh profile."""
    xgpt_json("profile", model)
    runs_by_bound: dict[str, list[Any]] = {bound: [] for bound in _latency_bounds(model, "T")}
    for seed, bound in product(range(rounds), runs_by_bound):
        with xgpt.start(model, workload="T", latency=bound, draft_tokens=0) as client:
            runs_by_bound[bound].append(_send_load(client.endpoint, "T", requests, seed))
    rows = []
    for bound, runs in runs_by_bound.items():
        plan = xgpt_json("plan", model, "--workload", "T", "--latency", bound, "--draft-tokens", 0)
        throughput = _predicted_and_measured(plan["predicted"]["throughput_rps"], runs, "throughput_rps")
        latency = _predicted_and_measured(plan["predicted"]["latency_s"], runs, "latency_p99_s")
        within_bound = ", ".join(f"{stats['within_bound']:.0%}" for stats in runs)
        rows.append((bound, Schedule.parse(plan["schedule"]), throughput, latency, within_bound))
    print(f"Task T, {rounds} rounds of {requests} requests: simulated (endless) / measured, median (min to max)")
    print_table(rows, ("bound, s", "schedule", "requests/s", "p99, s", "within the bound"))


def measure_http(model: Path, requests: int = 10, rounds: int = 8) -> None:
    """Compares one server's throughput on task T over ZeroMQ and over HTTP, with and without streaming.

    The load generator shares the server's cores.
    """
    with xgpt.start(model, workload="T", http="127.0.0.1:0", draft_tokens=0) as client:
        url = client.status()["http"]
        variants = list(product((False, True), (client.endpoint, url)))
        _send_load(url, "T", requests, 0)  # a warm-up, which touches the KV pool's memory for the first time
        rates_rps: dict[tuple[bool, str], list[float]] = {variant: [] for variant in variants}
        for seed in range(rounds):
            for stream, endpoint in reversed(variants) if seed % 2 else variants:
                stats = _send_load(endpoint, "T", requests, seed, stream=stream)
                rates_rps[stream, endpoint].append(stats["throughput_rps"])
    rows = []
    for stream, title in ((False, "whole"), (True, "streamed")):
        zeromq_rps = rates_rps[stream, client.endpoint]
        http_rps = rates_rps[stream, url]
        ratios = [http / zeromq for http, zeromq in zip(http_rps, zeromq_rps, strict=True)]
        rows.append((title, median_and_range(zeromq_rps), median_and_range(http_rps), median_and_range(ratios)))
    print(f"Measured requests/s on task T, {rounds} rounds of {requests} requests: median (min to max)")
    print_table(rows, ("answers", "ZeroMQ", "HTTP", "ratio"))


class _PolicyJob:
    """Runs one job under one latency bound, with the schedule that the search finds for each set of pins.

    Pins are flags that fix a control variable, such as "--policy rra". Pins that lead to the same schedule share its
    runs.
    """

    def __init__(self, model: Path, task: str, bound: str, requests: int) -> None:
        self.title = f"{task}, {bound}"
        self.runs_by_schedule: dict[Schedule, list[Any]] = {}
        self._schedule_by_pins: dict[str, Schedule] = {}
        self._run = partial(run_job, model, task, requests, "--latency", bound)

    def search(self, pins: str) -> None:
        """Runs the job with the best schedule for these pins, if one meets the bound. This is the first round."""
        try:
            stats = self._run(*pins.split())
        except NoSchedule:
            return
        schedule = Schedule.parse(stats["schedule"])
        self._schedule_by_pins[pins] = schedule
        self.runs_by_schedule.setdefault(schedule, [stats])

    def repeat(self, *, backwards: bool) -> None:
        """Runs the job once more with each schedule that was found."""
        schedules = list(self.runs_by_schedule)
        if backwards:
            schedules.reverse()
        for schedule in schedules:
            with NamedTemporaryFile("w", suffix=".json") as file:
                print(schedule.model_dump_json(), file=file, flush=True)
                self.runs_by_schedule[schedule].append(self._run("--schedule", file.name))

    def table_cell(self, pins: str) -> str:
        """Returns the best measured throughput and the predicted one. Without pins, the chosen policy is added."""
        if pins not in self._schedule_by_pins:
            return "none"
        schedule = self._schedule_by_pins[pins]
        runs = self.runs_by_schedule[schedule]
        best_rps = max(stats["throughput_rps"] for stats in runs)
        predicted_rps = runs[0]["predicted"]["throughput_rps"]
        text = f"{best_rps:.2f} ({predicted_rps:.2f})"
        return text if pins else f"{text} {schedule.policy}"

    def share_within_bound(self) -> float:
        return fmean(stats["within_bound"] for runs in self.runs_by_schedule.values() for stats in runs)


def measure_policies(model: Path, requests: int = 32, rounds: int = 3) -> None:
    """Compares every policy's best schedule, tensor parallelism, and the planner's own choice."""
    xgpt_json("profile", model)
    pin_sets = [*(f"--policy {policy}" for policy in CONTROLS), "--tp 2", ""]
    jobs = [_PolicyJob(model, task, bound, requests) for task in ("S", "T") for bound in _latency_bounds(model, task)]
    for job, pins in product(jobs, pin_sets):
        job.search(pins)
    # A schedule's runs lie far apart in time, so that one slow period of the machine spoils only one of them.
    for round_index, job in product(range(1, rounds), jobs):
        job.repeat(backwards=round_index % 2 == 1)

    print(f"Requests/s on a job of {requests}: the best of {rounds} measured rounds (simulated)")
    rows = [(pins or "no pin", *(job.table_cell(pins) for job in jobs)) for pins in pin_sets]
    rows.append(("within the bound, all runs", *(f"{job.share_within_bound():.1%}" for job in jobs)))
    print_table(rows, ("task, bound", *(job.title for job in jobs)))
    slowest_shares = []
    for job in jobs:
        for runs in job.runs_by_schedule.values():
            rates_rps = [stats["throughput_rps"] for stats in runs]
            slowest_shares.append(min(rates_rps) / max(rates_rps))
    print(f"A schedule's slowest run, as a share of its fastest: {median_and_range(slowest_shares)}")


def measure_search(model: Path) -> None:
    """Times the search of `xgpt plan` on every task, under a tight bound, a middle one and none, and sizing."""
    xgpt_json("profile", model, "--devices", "cpu:4")
    setups: list[tuple[Path | str, str]] = [
        (model, "--devices=cpu:4"),
        ("opt-13b", "--cluster=a40:4"),
        ("gpt3-341b", "--cluster=a40:48"),
    ]
    rows = []
    for planned_model, hardware_flag in setups:
        times_s = []
        for task in tasks():
            for bound in _latency_bounds(planned_model, task, hardware_flag):
                plan = xgpt_json("plan", planned_model, hardware_flag, "--workload", task, "--latency", bound)
                times_s.append(plan["search"]["seconds"])
        rows.append((planned_model, hardware_flag, median_and_range(times_s)))
    for preset, card, rate_rps in (("opt-13b", "a100", 100), ("gpt3-175b", "h100", 20)):
        times_s = []
        for task in tasks():
            began_s = time.monotonic()
            xgpt_json("plan", preset, "--cluster", card, "--workload", task, "--rate", rate_rps, "--ttft", 1)
            times_s.append(time.monotonic() - began_s)
        rows.append((preset, f"as many {card} as {rate_rps} requests/s need", median_and_range(times_s)))
    print_table(rows, ("model", "devices", "measured s: median (min to max)"))


def main() -> None:
    parts: dict[str, Callable[[Path], None]] = {
        "bounds": measure_bounds,
        "http": measure_http,
        "policies": measure_policies,
        "search": measure_search,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a Hugging Face folder")
    parser.add_argument("--only", choices=parts, help="run only this part")
    flags = parser.parse_args()
    print(f"{describe(usable_device())}; {choose_kernels().name} kernels", flush=True)
    for name in [flags.only] if flags.only else parts:
        parts[name](flags.model)


if __name__ == "__main__":
    main()
