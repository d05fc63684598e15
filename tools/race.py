"""Benchmarks xgpt against other engines (the peers) at 16 bits, on random tokens. Run it on an idle machine.

The peers are installed from PyPI into .peers/, which takes 15 GB. docs/performance.md describes the method.
"""

import argparse
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from comparison import models, report
from comparison.catalog import CTRANSLATE2, LLAMACPP, OPENVINO, TRANSFORMERS, VLLM
from comparison.limit import highest_rates, measure_peaks
from comparison.peers import PEERS_FOLDER, Peer, PeerFailed
from comparison.runs import BenchmarkJob, JobRunner, open_journal
from comparison.sweep import Cell, ConcurrencySweep, Tuning, run_round, tune
from measurement.commands import xgpt_json

import xgpt
from xgpt.serving.hardware.kernels import choose_kernels
from xgpt.serving.host.machine import describe, usable_device

TASK_SUITES = ("T", "S")  # the suites that run a task of this name on the benchmark model
SUITES = (*TASK_SUITES, "1B", "T5")


class JobSizes(NamedTuple):
    """Holds the number of requests in each kind of cell, before --scale is applied."""

    single_stream: int
    bounded: int  # 0 leaves out the cells with a latency bound
    unbounded: int


class Suite(NamedTuple):
    """A model and a task, with the peers that xgpt is compared with on them."""

    model: Path
    task: str
    peers: Sequence[Peer]
    sizes: JobSizes
    tuning_model: Path  # the model on which the peers' settings are chosen


def _prepare_suite(name: str, benchmark_model: Path, quick: bool) -> Suite:
    """Returns the suite of this name, and creates or downloads its model if necessary."""
    if name == "1B":
        model = models.prepare_1b_model()
        return Suite(model, "fixed:64,32", [OPENVINO, LLAMACPP, VLLM], JobSizes(1, 0, 12), tuning_model=benchmark_model)
    sizes = JobSizes(2, 12, 24) if quick else JobSizes(3, 16, 48)
    if name == "T5":
        model = models.prepare_t5()
        return Suite(model, "T", [CTRANSLATE2], sizes, tuning_model=model)
    peers = [OPENVINO] if quick else [OPENVINO, LLAMACPP, VLLM, TRANSFORMERS]
    return Suite(benchmark_model, name, peers, sizes, tuning_model=benchmark_model)


class EngineComparison:
    """Runs suites: it tunes the peers, finds each cell's best peer, and measures xgpt against that peer."""

    def __init__(self, runner: JobRunner, rounds: int, scale: int) -> None:
        self._runner = runner
        self._rounds = rounds
        self._scale = scale
        self._tunings: dict[tuple[Path, str], Tuning] = {}  # by the model and the peer's name

    def _tuning(self, model: Path, peer: Peer) -> Tuning:
        """Returns the peer's fastest settings. The peer is installed and tuned on first use."""
        if (model, peer.name) not in self._tunings:
            peer.install()
            self._tunings[model, peer.name] = tune(self._runner, model, peer)
        return self._tunings[model, peer.name]

    def _sweep_peers(self, suite: Suite) -> list[Cell]:
        """Returns the suite's cells with the peers' results, from the lowest latency to the highest."""
        tunings = [(peer, self._tuning(suite.tuning_model, peer)) for peer in suite.peers]

        def new_sweep(requests: int) -> ConcurrencySweep:
            job = BenchmarkJob(suite.model, suite.task, requests * self._scale)
            return ConcurrencySweep(self._runner, job, tunings)

        single_stream = new_sweep(suite.sizes.single_stream).single_stream()
        unbounded = new_sweep(suite.sizes.unbounded).unbounded()
        if not suite.sizes.bounded:
            return [single_stream, unbounded]
        sweep = new_sweep(suite.sizes.bounded)
        middle = sweep.bounded("middle bound", anchor=8)
        tight = sweep.bounded("tight bound", anchor=4)
        return [single_stream, tight, middle, unbounded]

    def run_suite(self, suite: Suite) -> list[Cell]:
        """Returns the suite's cells with all their results."""
        cells = self._sweep_peers(suite)
        self._runner.journal.get_or_measure(f"profile; {suite.model.name}", lambda: _refresh_profile(suite.model))
        for round_index in range(self._rounds):
            for cell in cells:
                cell.rounds.append(run_round(self._runner, cell, round_index))
        return cells


def _refresh_profile(model: Path) -> tuple[float]:
    """Updates xgpt's cached profile. Returns the number of profiled core splits, since the journal needs a value."""
    profile = xgpt_json("profile", model, "--devices", "cpu")
    return (len(profile["splits"]),)


def _parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("model", type=Path, help="the benchmark model, which `make race` prepares")
    add("--quick", action="store_true", help="task T against OpenVINO, with fewer requests, in one round")
    add("--only", choices=SUITES, action="append", help="a task of the benchmark model, or another model")
    add("--rounds", type=int, choices=range(1, 21), metavar="N", help="runs of xgpt and the best peer (default: 3)")
    add("--scale", type=int, choices=(1, 2), default=1, help="2 doubles the requests of every run")
    add(
        "--output",
        type=Path,
        default=PEERS_FOLDER / "race",
        metavar="FOLDER",
        help="where the tables, the plot and every run's figures are stored",
    )
    add("--resume", action="store_true", help="keep the runs that are already in that folder")
    flags = parser.parse_args()
    if not (flags.model / "model.safetensors").is_file():
        parser.error(f"{flags.model} holds no model.safetensors; `make race` prepares the benchmark model")
    if not flags.rounds:
        flags.rounds = 1 if flags.quick else 3
    if not flags.only:
        flags.only = ["T"] if flags.quick else SUITES
    return flags


def main() -> None:
    flags = _parse_flags()
    journal = open_journal(flags.output, resume=flags.resume)
    runner = JobRunner(journal)
    comparison = EngineComparison(runner, flags.rounds, flags.scale)

    cells_by_suite = {}
    peaks = []
    for name in flags.only:
        peaks.append(journal.get_or_measure(f"peaks before {name}", measure_peaks))
        try:
            cells_by_suite[name] = comparison.run_suite(_prepare_suite(name, flags.model, flags.quick))
        finally:
            runner.stop_peers()
        peaks.append(journal.get_or_measure(f"peaks after {name}", measure_peaks))

    text = f"{describe(usable_device())}; {choose_kernels().name} kernels\n\n"
    text += report.markdown_tables(cells_by_suite, highest_rates(peaks))
    print(text)
    (flags.output / "tables.md").write_text(text)
    cells_by_task = {name: cells for name, cells in cells_by_suite.items() if name in TASK_SUITES}
    if cells_by_task:
        report.plot(cells_by_task, flags.output / "frontier.png")


if __name__ == "__main__":
    # SIGTERM must unwind the stack as Ctrl-C does, or the suspended peers would never be killed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except (PeerFailed, xgpt.Error, OSError) as error:
        sys.exit(f"race: error: {error}")
    except KeyboardInterrupt:
        sys.exit("race: stopped; --resume goes on from here")
