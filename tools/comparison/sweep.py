"""Finds each peer's best settings, and its best concurrency for each cell."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from comparison.peers import Peer, PeerFailed, PeerSettings
from comparison.runs import BenchmarkJob, Entry, Paddock, Run

LADDER = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
BEATEN = 1.6  # a run is cut off once it has taken so many times as long as the best
SLACK = 1.05  # a bound lies so far above the latency from which it comes
# By the most requests at once that each stands for.
_PROBES = {1: ("fixed:96,32", 1), 12: ("fixed:96,24", 6), LADDER[-1]: ("fixed:24,12", 24)}

Tuning = dict[int, PeerSettings]


@dataclass
class Cell:
    title: str
    job: BenchmarkJob
    bound_s: float = math.inf
    alone: bool = False
    peers: dict[str, tuple[int, Run] | None] = field(default_factory=dict)  # each one's best; None if it is far behind
    leader: Entry | None = None
    rounds: list[tuple[Run, Run]] = field(default_factory=list)  # xgpt's, and the leader's


def _limit_s(job: BenchmarkJob, runs: Sequence[Run]) -> float:
    return BEATEN * job.count / best if (best := max((run.throughput_rps for run in runs), default=0)) else math.inf


def tune(paddock: Paddock, model: Path, peer: Peer) -> Tuning:
    """Short probes of one request, a few and many."""
    found: dict[int, list[tuple[Run, PeerSettings]]] = {most: [] for most in _PROBES}
    for settings in peer.settings:
        try:
            for most, (task, count) in _PROBES.items():
                job, entry = BenchmarkJob(model, task, count), Entry(peer, settings, count)
                limit_s = _limit_s(job, [run for run, _ in found[most]])
                found[most] += [(paddock.peer(f"probe {turn}", job, entry, limit_s), settings) for turn in (1, 2)]
        except PeerFailed as error:
            print(f"race: passing over {settings}: {error}", file=sys.stderr)
        paddock.dismiss()
    if not all(found.values()):
        raise PeerFailed(f"{peer.title} runs with none of its settings; see {peer.log}")
    return {most: max(own, key=lambda one: one[0].throughput_rps)[1] for most, own in found.items()}


class Sweep:
    """Of one job."""

    def __init__(self, paddock: Paddock, job: BenchmarkJob, tunings: Sequence[tuple[Peer, Tuning]]) -> None:
        self._paddock, self._job, self._tunings = paddock, job, {peer.title: (peer, own) for peer, own in tunings}
        self.runs: dict[str, dict[int, Run]] = {title: {} for title in self._tunings}

    def _entry(self, title: str, concurrency: int) -> Entry:
        peer, tuning = self._tunings[title]
        return Entry(peer, next(settings for most, settings in tuning.items() if concurrency <= most), concurrency)

    def _run(self, title: str, concurrency: int, rivals: Callable[[int, Run], bool], bound_s: float = math.inf) -> Run:
        if concurrency not in (own := self.runs[title]):
            others = [run for runs in self.runs.values() for count, run in runs.items() if rivals(count, run)]
            entry = self._entry(title, concurrency)
            own[concurrency] = self._paddock.peer("sweep", self._job, entry, _limit_s(self._job, others), bound_s)
        return own[concurrency]

    def _cell(self, title: str, bound_s: float = math.inf, *, alone: bool = False) -> Cell:
        cell, best_rps = Cell(title, self._job, bound_s, alone), 0.0
        for name, runs in self.runs.items():
            within = [(count, run) for count, run in runs.items() if run.throughput_rps and run.latency_s <= bound_s]
            cell.peers[name] = own = max(within, key=lambda one: one[1].throughput_rps, default=None)
            if own and own[1].throughput_rps > best_rps:
                cell.leader, best_rps = self._entry(name, own[0]), own[1].throughput_rps
        return cell

    def single(self) -> Cell:
        for title in self.runs:
            self._run(title, 1, lambda count, run: True)
        return self._cell("single stream", alone=True)

    def unbounded(self) -> Cell:
        """All at once. A peer that is then near the best tries half as many, for as long as that helps."""
        for title in self.runs:
            self._run(title, self._job.count, lambda count, run: True)
        best_rps = max(runs[self._job.count].throughput_rps for runs in self.runs.values())
        for title, runs in self.runs.items():
            last_rps = runs[count := self._job.count].throughput_rps
            while last_rps > 0.8 * best_rps and (count := count // 2):
                if (found := self._run(title, count, lambda count, run: True)).throughput_rps < last_rps:
                    break
                last_rps = found.throughput_rps
        return self._cell("no bound")

    def bounded(self, title: str, anchor: int) -> Cell:
        """The bound is the one that the fastest peer just meets with `anchor` requests at once. Loosest first."""
        runs = [self._run(name, anchor, lambda count, run: count == anchor) for name in self.runs]
        bound_s = round(SLACK * max(runs).latency_s + 0.005, 2)
        ladder = [count for count in LADDER if count <= self._job.count]

        def meets(name: str, count: int) -> bool | None:
            """None if it is too slow for fewer or more to matter."""
            run = self._run(name, count, lambda _, run: run.latency_s <= bound_s, 1.1 * bound_s)
            return False if run.latency_s > bound_s else bool(run.throughput_rps) or None

        for name, run in zip(self.runs, runs, strict=True):
            first = run.latency_s <= bound_s
            onward = [n for n in ladder if n > anchor] if first else [n for n in ladder[::-1] if n < anchor]
            for count in onward if run.throughput_rps else ():
                if meets(name, count) != first:
                    break
        return self._cell(title, bound_s)
