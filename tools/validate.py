"""Sets predictions beside measurements, for schedules of every policy. Run it on an idle machine.

Each round profiles anew, and then runs every pair as a job of `xgpt run`. A machine's speed drifts, so a yardstick
is timed beside the profile and beside each run: one fixed batch, on a server that is otherwise idle. How well two
threads work together drifts apart from how fast each is, so each split of the cores has its own.
"""

import argparse
import sys
import time
from pathlib import Path
from statistics import fmean, median
from tempfile import TemporaryDirectory
from typing import NamedTuple

from measurement.commands import json_of, run_job

import xgpt
from xgpt.cli.tables import print_table
from xgpt.core.units import figure

PAIRS = [  # task, requests, the pins that make its schedule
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


class ValidationRun(NamedTuple):
    predicted_rps: float
    measured_rps: float
    predicted_s: float
    measured_s: float
    slowness: float  # the yardstick's time beside the run, over its time beside the profile

    @property
    def errors(self) -> tuple[float, ...]:
        """Of throughput and of latency, each as measured and corrected."""
        rate, latency = self.predicted_rps / self.measured_rps, self.predicted_s / self.measured_s
        return rate - 1, rate / self.slowness - 1, latency - 1, latency * self.slowness - 1


def _yardstick_s(client: xgpt.Client, repeats: int = 3) -> float:
    """About half of it is prompts, which need arithmetic, and half decoding, which needs memory."""
    times_s = []
    for _ in range(repeats):
        began = time.perf_counter()
        client.generate_many([[1] * 96] * 4, max_tokens=24, ignore_eos=True)
        times_s.append(time.perf_counter() - began)
    return median(times_s)


def _round(model: Path, yardsticks: dict[str, xgpt.Client], profile: Path) -> list[ValidationRun]:
    first_s = {split: _yardstick_s(client, 5) for split, client in yardsticks.items()}
    json_of("-m", "xgpt", "profile", model, "--output", profile)
    profiled_s = {split: fmean([first_s[split], _yardstick_s(client, 5)]) for split, client in yardsticks.items()}
    runs = []
    for task, requests, pins in PAIRS:
        split = next(split for split in yardsticks if split in pins)
        before_s = _yardstick_s(yardsticks[split])
        stats = run_job(model, task, requests, "--profile", profile, "--policy", *pins.split())
        after_s, predicted = _yardstick_s(yardsticks[split]), stats["predicted"]
        figures = predicted["throughput_rps"], stats["throughput_rps"], predicted["latency_s"], stats["latency_p99_s"]
        runs.append(ValidationRun(*figures, fmean([before_s, after_s]) / profiled_s[split]))
        print(runs[-1], file=sys.stderr, flush=True)
    return runs


def _report(rounds: list[list[ValidationRun]]) -> None:
    table = []
    for (task, requests, pins), runs in zip(PAIRS, zip(*rounds, strict=True), strict=True):
        middle = ValidationRun(*map(median, zip(*runs, strict=True)))
        errors = [f"{median(column):+.0%}" for column in zip(*(run.errors for run in runs), strict=True)]
        rates, latencies = (" / ".join(map(figure, two)) for two in (middle[:2], middle[2:4]))
        table.append((f"{requests} of {task}", pins, rates, *errors[:2], latencies, *errors[2:]))
    print(f"Simulated / measured, and the prediction's error: medians of {len(rounds)} rounds")
    print_table(table, ("job", "schedule", "requests/s", "error", "corrected", "p99, s", "error", "corrected"))
    every = [run for runs in rounds for run in runs]
    sizes = [f"{median(map(abs, column)):.1%}" for column in zip(*(run.errors for run in every), strict=True)]
    header = (f"median size of the error, {len(every)} runs", "as measured", "corrected for speed")
    print_table([("throughput", *sizes[:2]), ("p99 latency", *sizes[2:])], header)
    slowness = [run.slowness for run in every]
    print(f"The yardstick took {min(slowness):.2f} to {max(slowness):.2f} times as long as beside the profile.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a Hugging Face folder")
    parser.add_argument("--rounds", type=int, choices=range(1, 10), default=3, metavar="N")
    flags = parser.parse_args()
    with (
        TemporaryDirectory() as folder,
        xgpt.start(flags.model, devices="cpu:1", policy="static", decode_batch=4) as one,
        xgpt.start(flags.model, devices="cpu:2", policy="static", replicas=2, decode_batch=2) as two,
    ):
        yardsticks = {"cpu:1": one, "cpu:2": two}
        _report([_round(flags.model, yardsticks, Path(folder, "profile.json")) for _ in range(flags.rounds)])
