"""Finds each peer's fastest settings, and its best concurrency for each cell of the comparison."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from comparison.peers import Peer, PeerFailed, PeerSettings
from comparison.runs import BenchmarkJob, JobRunner, PeerSetup, RunResult

CONCURRENCIES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)  # the values that are tried under a bound
CUTOFF_FACTOR = 1.6  # a run is cut off once it has taken this many times as long as the best comparable run
BOUND_MARGIN = 1.05  # a cell's latency bound is this multiple of the latency from which it is derived
NEAR_BEST_SHARE = 0.8  # without a bound, a peer above this share of the best throughput also tries lower concurrencies
# The short jobs that choose a peer's settings, as (task, requests), by the highest concurrency that each stands for.
_PROBES = {1: ("fixed:96,32", 1), 12: ("fixed:96,24", 6), CONCURRENCIES[-1]: ("fixed:24,12", 24)}

Tuning = dict[int, PeerSettings]  # a peer's fastest settings, by the highest concurrency for which they are used


class BestRun(NamedTuple):
    """A peer's fastest run within a cell's bound."""

    concurrency: int
    result: RunResult


class RoundResult(NamedTuple):
    """Holds the results of one round, in which xgpt and the best peer run the same job in turn."""

    xgpt: RunResult
    peer: RunResult


@dataclass
class Cell:
    """One condition under which the engines are compared, such as a job under a tight bound, with its results."""

    title: str
    job: BenchmarkJob
    bound_s: float = math.inf
    single_stream: bool = False
    best_runs: dict[str, BestRun | None] = field(default_factory=dict)  # by peer title; None if far behind the best
    best_peer: PeerSetup | None = None
    rounds: list[RoundResult] = field(default_factory=list)


def _timeout_s(job: BenchmarkJob, comparable: Sequence[RunResult]) -> float:
    """Returns the time after which a run is too far behind the best comparable run to be worth finishing."""
    best_rps = max((result.throughput_rps for result in comparable), default=0)
    return CUTOFF_FACTOR * job.count / best_rps if best_rps else math.inf


def tune(runner: JobRunner, model: Path, peer: Peer) -> Tuning:
    """Finds the peer's fastest settings for one request, for a few and for many. Each probe runs twice."""
    trials: dict[int, list[tuple[RunResult, PeerSettings]]] = {max_concurrency: [] for max_concurrency in _PROBES}
    for settings in peer.candidate_settings:
        try:
            for max_concurrency, (task, count) in _PROBES.items():
                job = BenchmarkJob(model, task, count)
                setup = PeerSetup(peer, settings, count)
                timeout_s = _timeout_s(job, [result for result, _ in trials[max_concurrency]])
                results = [runner.run_peer(f"probe {attempt}", job, setup, timeout_s) for attempt in (1, 2)]
                trials[max_concurrency] += [(result, settings) for result in results]
        except PeerFailed as error:
            print(f"skipping {settings}: {error}", file=sys.stderr)
        runner.stop_peers()
    if not all(trials.values()):
        raise PeerFailed(f"{peer.title} runs with none of its settings; see {peer.log}")
    tuning = {}
    for max_concurrency, probe_trials in trials.items():
        _, fastest_settings = max(probe_trials, key=lambda trial: trial[0].throughput_rps)
        tuning[max_concurrency] = fastest_settings
    return tuning


class ConcurrencySweep:
    """Runs one job on every peer at various concurrencies, to fill cells. No run is made twice."""

    def __init__(self, runner: JobRunner, job: BenchmarkJob, tunings: Sequence[tuple[Peer, Tuning]]) -> None:
        self._runner = runner
        self._job = job
        self._tunings = {peer.title: (peer, tuning) for peer, tuning in tunings}
        # The runs so far, by the peer's title and then by concurrency.
        self._results: dict[str, dict[int, RunResult]] = {peer_title: {} for peer_title in self._tunings}

    def _setup(self, peer_title: str, concurrency: int) -> PeerSetup:
        peer, tuning = self._tunings[peer_title]
        settings = next(settings for max_concurrency, settings in tuning.items() if concurrency <= max_concurrency)
        return PeerSetup(peer, settings, concurrency)

    def _all_results(self) -> list[RunResult]:
        return [result for results in self._results.values() for result in results.values()]

    def _run(
        self, peer_title: str, concurrency: int, comparable: Sequence[RunResult], bound_s: float = math.inf
    ) -> RunResult:
        """Returns a peer's result at one concurrency. A new run is cut off if it falls far behind `comparable`."""
        results = self._results[peer_title]
        if concurrency not in results:
            setup = self._setup(peer_title, concurrency)
            timeout_s = _timeout_s(self._job, comparable)
            results[concurrency] = self._runner.run_peer("sweep", self._job, setup, timeout_s, bound_s)
        return results[concurrency]

    def _make_cell(self, title: str, bound_s: float = math.inf, *, single_stream: bool = False) -> Cell:
        """Returns a cell with each peer's fastest finished run within the bound, and the best of those peers."""
        cell = Cell(title, self._job, bound_s, single_stream)
        best_rps = 0.0
        for peer_title, results in self._results.items():
            within_bound = [
                BestRun(concurrency, result)
                for concurrency, result in results.items()
                if result.throughput_rps and result.latency_s <= bound_s
            ]
            best = max(within_bound, key=lambda run: run.result.throughput_rps, default=None)
            cell.best_runs[peer_title] = best
            if best and best.result.throughput_rps > best_rps:
                cell.best_peer = self._setup(peer_title, best.concurrency)
                best_rps = best.result.throughput_rps
        return cell

    def single_stream(self) -> Cell:
        """Returns the cell for one request at a time."""
        for peer_title in self._results:
            self._run(peer_title, 1, self._all_results())
        return self._make_cell("single stream", single_stream=True)

    def unbounded(self) -> Cell:
        """Returns the cell without a latency bound.

        Every peer first runs all requests at once. A peer that is near the best then halves its concurrency for as
        long as that helps.
        """
        count = self._job.count
        for peer_title in self._results:
            self._run(peer_title, count, self._all_results())
        best_rps = max(results[count].throughput_rps for results in self._results.values())
        for peer_title, results in self._results.items():
            previous_rps = results[count].throughput_rps
            concurrency = count // 2
            while concurrency and previous_rps > NEAR_BEST_SHARE * best_rps:
                result = self._run(peer_title, concurrency, self._all_results())
                if result.throughput_rps < previous_rps:
                    break
                previous_rps = result.throughput_rps
                concurrency //= 2
        return self._make_cell("no bound")

    def bounded(self, title: str, anchor: int) -> Cell:
        """Returns the cell for the latency bound that the fastest peer just meets at the concurrency `anchor`.

        Call this for the loosest bound first: a run that a tighter bound has cut off would not be repeated.
        """
        anchor_results = {}
        for peer_title in self._results:
            comparable = [results[anchor] for results in self._results.values() if anchor in results]
            anchor_results[peer_title] = self._run(peer_title, anchor, comparable)
        fastest = max(anchor_results.values())
        bound_s = round(BOUND_MARGIN * fastest.latency_s + 0.005, 2)  # rounded up to 10 ms
        for peer_title, result in anchor_results.items():
            if not result.throughput_rps:
                continue
            if result.latency_s <= bound_s:
                self._raise_concurrency(peer_title, anchor, bound_s)
            else:
                self._lower_concurrency(peer_title, anchor, bound_s)
        return self._make_cell(title, bound_s)

    def _concurrencies(self) -> list[int]:
        return [concurrency for concurrency in CONCURRENCIES if concurrency <= self._job.count]

    def _run_under_bound(self, peer_title: str, concurrency: int, bound_s: float) -> RunResult:
        """Runs a peer until it is 10% past the bound, or far behind the best run that met the bound."""
        comparable = [result for result in self._all_results() if result.latency_s <= bound_s]
        return self._run(peer_title, concurrency, comparable, 1.1 * bound_s)

    def _raise_concurrency(self, peer_title: str, anchor: int, bound_s: float) -> None:
        """Tries higher concurrencies until the peer misses the bound or is cut off."""
        for concurrency in self._concurrencies():
            if concurrency > anchor:
                result = self._run_under_bound(peer_title, concurrency, bound_s)
                if result.latency_s > bound_s or not result.throughput_rps:
                    return

    def _lower_concurrency(self, peer_title: str, anchor: int, bound_s: float) -> None:
        """Tries lower concurrencies until the peer meets the bound, or is cut off for its low throughput."""
        for concurrency in reversed(self._concurrencies()):
            if concurrency < anchor and self._run_under_bound(peer_title, concurrency, bound_s).latency_s <= bound_s:
                return


def run_round(runner: JobRunner, cell: Cell, round_index: int) -> RoundResult:
    """Runs the cell's job on xgpt and on the best peer. The two take turns at going first."""
    assert cell.best_peer
    label = f"round {round_index + 1}, {cell.title}"
    peer_goes_first = round_index % 2 == 1
    if peer_goes_first:
        peer_result = runner.run_peer(label, cell.job, cell.best_peer)
    xgpt_result = runner.run_xgpt(label, cell.job, cell.bound_s, single_stream=cell.single_stream)
    if not peer_goes_first:
        peer_result = runner.run_peer(label, cell.job, cell.best_peer)
    return RoundResult(xgpt_result, peer_result)
