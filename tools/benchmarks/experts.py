"""Compares xgpt with llama.cpp on a random mixture of experts, and holds the planner's predictions against runs.

Run it on an idle machine, as `PYTHONPATH=tools python -m benchmarks.experts`. Both engines read the same file.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import psutil
from comparison.catalog import LLAMACPP
from comparison.peers import PeerProcess, PeerSettings
from measurement.commands import run_job, xgpt_json

import xgpt
from benchmarks.random_mixture import VOCABULARY, write_mixture
from xgpt.cli.tables import print_table
from xgpt.core.units import figure

_LAYER_BYTES = 380e6
_MEMORY_SHARE = 0.28  # for one copy of the layers: both engines stay loaded, and llama.cpp keeps a second copy
_PEER = replace(LLAMACPP, convert=None)
_PEER_SETTINGS = [
    {"flash": flash, "unified": unified, "pass_tokens": pass_tokens, "slots": 32}
    for flash, unified, pass_tokens in (
        (True, True, 512),
        (False, True, 512),
        (True, False, 2048),
        (False, False, 2048),
    )
]
_PREDICTED_JOBS = [  # the task, the number of requests, and the flags, of which --devices comes first
    ("fixed:16,96", 3, "--devices cpu:1 --policy prefill-first --decode-batch 1"),
    ("fixed:32,48", 16, "--devices cpu:1 --policy static --decode-batch 8"),
    ("S", 24, "--devices cpu:1 --policy rra --decode-batch 12 --decode-iterations 8"),
    ("T", 16, "--devices cpu:1 --policy chunked --decode-batch 16 --step-tokens 256"),
    ("S", 16, "--devices cpu:2 --policy rra --stages 2 --decode-batch 8 --decode-iterations 8 --micro-batches 2"),
    ("S", 16, "--devices cpu:2 --policy rra --tp 2 --decode-batch 8 --decode-iterations 8"),
]


class Burst(NamedTuple):
    """Requests that are all sent at once."""

    name: str
    requests: int
    prompt_tokens: int
    output_tokens: int

    def prompts(self, seed: int) -> list[list[int]]:
        tokens = np.random.default_rng(seed).integers(VOCABULARY, size=(self.requests, self.prompt_tokens))
        return [row.tolist() for row in tokens]

    @property
    def counted_tokens(self) -> int:
        return self.requests * max(self.prompt_tokens, self.output_tokens)


JOBS = [
    Burst("one stream", 1, 2, 128),
    Burst("a batch of 8", 8, 2, 48),
    Burst("a batch of 32", 32, 2, 24),
    Burst("one prompt of 512", 1, 512, 1),
    Burst("four prompts of 512", 4, 512, 1),
]


def _peer_s(process: PeerProcess, job: Burst, seed: int) -> float:
    return float(process.run([(prompt, job.output_tokens) for prompt in job.prompts(seed)], job.requests)["elapsed_s"])


def _own_s(client: xgpt.Client, job: Burst, seed: int) -> float:
    prompts = job.prompts(seed)
    began_s = time.monotonic()
    client.generate_many(prompts, max_tokens=job.output_tokens, ignore_eos=True)
    return time.monotonic() - began_s


def _best_settings(model: Path) -> dict[Burst, PeerSettings]:
    times_s = []
    for settings in _PEER_SETTINGS:
        with _PEER.start(model, settings) as process:
            _peer_s(process, JOBS[3], 0)  # this brings the weights into memory
            times_s.append([_peer_s(process, job, 0) for job in JOBS])
    return {job: _PEER_SETTINGS[best] for job, best in zip(JOBS, np.argmin(times_s, axis=0), strict=True)}


def compare(model: Path, rounds: int) -> None:
    """The engines take turns, and llama.cpp has the settings that were best for each job."""
    _PEER.install()
    best = _best_settings(model)
    rows = {}
    with xgpt.start(
        model, devices="cpu:1", policy="prefill-first", decode_batch=32, draft_tokens=0, no_prefix_cache=True
    ) as client:
        _own_s(client, JOBS[3], 0)
        for settings in (settings for settings in _PEER_SETTINGS if settings in best.values()):
            with _PEER.start(model, settings) as process:
                _peer_s(process, JOBS[3], 0)
                for job in (job for job in JOBS if best[job] == settings):
                    pairs = [(_peer_s(process, job, seed), _own_s(client, job, seed)) for seed in range(rounds)]
                    rates = (figure(job.counted_tokens / median(times_s)) for times_s in zip(*pairs, strict=True))
                    ratios = [peer_s / own_s for peer_s, own_s in pairs]
                    rows[job] = (job.name, *rates, f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")
    print_table([rows[job] for job in JOBS], ("measured tokens/s", "llama.cpp", "xgpt", "ratio (range)"))


def _errors(model: Path, task: str, requests: int, flags: str) -> tuple[float, float]:
    """Returns the relative errors of the predicted throughput and latency, from a profile taken just before the run."""
    with TemporaryDirectory() as folder:
        profile = Path(folder, "profile.json")
        xgpt_json("profile", model, *flags.split()[:2], "--output", profile)
        stats = run_job(model, task, requests, "--profile", profile, *flags.split())
    predicted = stats["predicted"]
    throughput_error = predicted["throughput_rps"] / stats["throughput_rps"] - 1
    return throughput_error, predicted["latency_s"] / stats["latency_p99_s"] - 1


def validate(model: Path, rounds: int) -> None:
    errors = np.array([[_errors(model, *job) for job in _PREDICTED_JOBS] for _ in range(rounds)])
    rows = [
        (
            f"{requests} of {task}",
            flags,
            *(f"{median(kind):+.0%} ({min(kind):+.0%} to {max(kind):+.0%})" for kind in own.T),
        )
        for (task, requests, flags), own in zip(_PREDICTED_JOBS, errors.swapaxes(0, 1), strict=True)
    ]
    print_table(rows, ("job", "schedule", "simulated against measured: throughput", "p99 latency"))


def main() -> None:
    fitting_layers = min(48, int(_MEMORY_SHARE * psutil.virtual_memory().total / _LAYER_BYTES))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layers", type=int, choices=range(2, 49), default=fitting_layers, metavar="N")
    parser.add_argument("--rounds", type=int, choices=range(1, 20), default=5, metavar="N")
    parser.add_argument("--only", choices=("speed", "predictions"))
    flags = parser.parse_args()
    model = Path(__file__).parents[2] / ".models" / f"mixture-{flags.layers}.gguf"
    if not model.exists():
        model.parent.mkdir(exist_ok=True)
        write_mixture(model, flags.layers)
    print(f"{flags.layers} layers")
    if flags.only != "predictions":
        compare(model, flags.rounds)
    if flags.only != "speed":
        validate(model, flags.rounds)


if __name__ == "__main__":
    main()
