"""Compares predictions with measurements, for schedules of every policy. Run it on an idle machine.

Each round takes a new profile, and then runs every case as a job of `xgpt run`. A machine's speed drifts, so a fixed
reference batch is timed around the profile and around each run, on a server that is otherwise idle. How well two
threads work together drifts independently of how fast each is, so each split of the cores has its own reference server.
"""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean, median
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from measurement.commands import run_job, xgpt_json

import xgpt
from xgpt.cli.tables import print_table
from xgpt.core.units import figure

CASES = [  # the task, the number of requests, and the policy with the flags that fix its schedule
    ("S", 32, "rra --devices cpu:1 --decode-batch 16 --decode-iterations 8"),
    ("T", 20, "rra --devices cpu:2 --stages 2 --decode-batch 12 --decode-iterations 16 --micro-batches 2"),
    ("G", 24, "rra --devices cpu:2 --replicas 2 --decode-batch 12 --decode-iterations 32"),
    ("S", 20, "rra --devices cpu:2 --tp 2 --decode-batch 8 --decode-iterations 4"),
    ("S", 20, "waa-c --devices cpu:2 --decode-batch 8 --encode-batch 1"),
    ("T", 16, "waa-m --devices cpu:2 --decode-batch 16 --encode-batch 2"),
    ("C1", 20, "chunked --devices cpu:1 --decode-batch 8 --step-tokens 64"),
    ("T", 20, "chunked --devices cpu:2 --replicas 2 --decode-batch 6 --step-tokens 256"),
    ("C2", 8, "chunked --devices cpu:1 --decode-batch 8 --step-tokens 512"),
    ("S", 24, "static --devices cpu:1 --decode-batch 4"),
    ("C1", 16, "static-hybrid --devices cpu:2 --stages 2 --decode-batch 8 --encode-batch 1 --micro-batches 2"),
    ("G", 12, "iteration --devices cpu:1 --decode-batch 6 --encode-batch 1"),
    ("S", 24, "iteration --devices cpu:2 --stages 2 --decode-batch 12 --encode-batch 1 --micro-batches 2"),
    ("S", 12, "prefill-first --devices cpu:1 --decode-batch 1"),
    ("T", 32, "prefill-first --devices cpu:1 --decode-batch 32"),
]


class PredictionErrors(NamedTuple):
    """Holds the relative errors of a prediction. The corrected errors allow for the drift of the machine's speed."""

    throughput: float
    corrected_throughput: float
    latency: float
    corrected_latency: float


class ValidationRun(NamedTuple):
    """Holds the predicted and the measured throughput and 99th-percentile latency of one job."""

    predicted_rps: float
    measured_rps: float
    predicted_s: float
    measured_s: float
    slowdown: float  # the reference batch's time around the run, divided by its time around the profile

    @property
    def errors(self) -> PredictionErrors:
        throughput_ratio = self.predicted_rps / self.measured_rps
        latency_ratio = self.predicted_s / self.measured_s
        return PredictionErrors(
            throughput=throughput_ratio - 1,
            corrected_throughput=throughput_ratio / self.slowdown - 1,
            latency=latency_ratio - 1,
            corrected_latency=latency_ratio * self.slowdown - 1,
        )


def _reference_batch_s(client: xgpt.Client, repeats: int = 3) -> float:
    """Returns the median time of a fixed batch.

    About half of that time is encoding, which is bound by arithmetic, and half is decoding, which is bound by memory.
    """
    times_s = []
    for _ in range(repeats):
        started_at_s = time.perf_counter()
        client.generate_many([[1] * 96] * 4, max_tokens=24, ignore_eos=True)
        times_s.append(time.perf_counter() - started_at_s)
    return median(times_s)


def _run_round(model: Path, references: dict[str, xgpt.Client], profile: Path) -> list[ValidationRun]:
    """Takes a profile and runs every case. `references` holds the reference server for each value of --devices."""
    before_profile_s = {devices: _reference_batch_s(client, repeats=5) for devices, client in references.items()}
    xgpt_json("profile", model, "--output", profile)
    after_profile_s = {devices: _reference_batch_s(client, repeats=5) for devices, client in references.items()}
    runs = []
    for task, requests, pins in CASES:
        devices = next(devices for devices in references if devices in pins)
        before_run_s = _reference_batch_s(references[devices])
        stats = run_job(model, task, requests, "--profile", profile, "--policy", *pins.split())
        after_run_s = _reference_batch_s(references[devices])
        run = ValidationRun(
            predicted_rps=stats["predicted"]["throughput_rps"],
            measured_rps=stats["throughput_rps"],
            predicted_s=stats["predicted"]["latency_s"],
            measured_s=stats["latency_p99_s"],
            slowdown=fmean([before_run_s, after_run_s]) / fmean([before_profile_s[devices], after_profile_s[devices]]),
        )
        print(run, file=sys.stderr, flush=True)
        runs.append(run)
    return runs


def _column_medians(rows: Sequence[Sequence[float]]) -> list[float]:
    return [median(column) for column in zip(*rows, strict=True)]


def _print_cases(rounds: list[list[ValidationRun]]) -> None:
    """Prints a row for each case. Each figure is the median over the rounds, taken on its own."""
    rows = []
    for (task, requests, pins), runs in zip(CASES, zip(*rounds, strict=True), strict=True):
        medians = ValidationRun(*_column_medians(runs))
        errors = PredictionErrors(*_column_medians([run.errors for run in runs]))
        rows.append(
            (
                f"{requests} of {task}",
                pins,
                f"{figure(medians.predicted_rps)} / {figure(medians.measured_rps)}",
                f"{errors.throughput:+.0%}",
                f"{errors.corrected_throughput:+.0%}",
                f"{figure(medians.predicted_s)} / {figure(medians.measured_s)}",
                f"{errors.latency:+.0%}",
                f"{errors.corrected_latency:+.0%}",
            )
        )
    print(f"Simulated / measured, and the prediction's error: medians of {len(rounds)} rounds")
    print_table(rows, ("job", "schedule", "requests/s", "error", "corrected", "p99, s", "error", "corrected"))


def _print_summary(runs: list[ValidationRun]) -> None:
    absolute_errors = [[abs(error) for error in run.errors] for run in runs]
    errors = PredictionErrors(*_column_medians(absolute_errors))
    rows = [
        ("throughput", f"{errors.throughput:.1%}", f"{errors.corrected_throughput:.1%}"),
        ("p99 latency", f"{errors.latency:.1%}", f"{errors.corrected_latency:.1%}"),
    ]
    print_table(rows, (f"median size of the error, {len(runs)} runs", "as measured", "corrected for speed"))
    slowdowns = [run.slowdown for run in runs]
    print(f"The reference batch took {min(slowdowns):.2f} to {max(slowdowns):.2f} times as long as at the profile.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a Hugging Face folder")
    parser.add_argument("--rounds", type=int, choices=range(1, 10), default=3, metavar="N")
    flags = parser.parse_args()
    settings: dict[str, Any] = {"policy": "static", "no_prefix_cache": True, "draft_tokens": 0}
    with (
        TemporaryDirectory() as folder,
        xgpt.start(flags.model, devices="cpu:1", decode_batch=4, **settings) as one_worker,
        xgpt.start(flags.model, devices="cpu:2", replicas=2, decode_batch=2, **settings) as two_workers,
    ):
        references = {"cpu:1": one_worker, "cpu:2": two_workers}
        rounds = [_run_round(flags.model, references, Path(folder, "profile.json")) for _ in range(flags.rounds)]
        _print_cases(rounds)
        _print_summary([run for runs in rounds for run in runs])


if __name__ == "__main__":
    main()
