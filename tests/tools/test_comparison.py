"""The race's rules, on peers whose speed is a formula."""

import math
import sys
from itertools import count

import pytest

from tests.support import ROOT, tiny_spec

sys.path.insert(0, str(ROOT / "tools"))

from comparison.limit import Peaks, least_s
from comparison.peers import Peer
from comparison.runs import BenchmarkJob, Journal, Run
from comparison.sweep import LADDER, Sweep
from peers import driver


class Formulas:
    """A request takes a fixed time, and some more for each that runs with it."""

    def peer(self, turn, job, entry, most_s=math.inf, bound_s=math.inf):
        latency_s = entry.settings["fixed_s"] + entry.settings["each_s"] * entry.concurrency
        is_cut = latency_s > bound_s or job.count * latency_s / entry.concurrency > most_s
        return Run(0 if is_cut else entry.concurrency / latency_s, min(latency_s, bound_s, most_s))


def test_each_peer_gets_its_best_concurrency_within_a_bound():
    speeds = {"steady": (4, 0.5), "broad": (5.5, 0.25), "narrow": (1.2, 1.6), "slow": (40, 5)}
    tunings = [
        (Peer(name, name, (), ()), {LADDER[-1]: {"fixed_s": fixed_s, "each_s": each_s}})
        for name, (fixed_s, each_s) in speeds.items()
    ]
    sweep = Sweep(Formulas(), BenchmarkJob(ROOT, "T", 32), tunings)
    for anchor in (8, 4):
        cell = sweep.bounded("", anchor)
        for name in ("steady", "broad"):
            fixed_s, each_s = speeds[name]
            assert cell.peers[name][0] == max(n for n in LADDER if fixed_s + each_s * n <= cell.bound_s)
        assert (cell.leader.concurrency, cell.peers["slow"]) == (anchor, None)
    assert (cell.leader.peer.name, cell.peers["narrow"][0]) == ("steady", 3)
    assert sweep.unbounded().leader.peer.name == "broad"


def test_the_driver_keeps_so_many_open_and_gives_up_at_the_bound(monkeypatch):
    class Engine:
        def __init__(self):
            self.open, self.most = {}, 0

        def add(self, number, prompt, output):
            self.open[number] = output

        def step(self):
            self.most, self.open = max(self.most, len(self.open)), {n: left - 1 for n, left in self.open.items()}
            return [(n, [self.open.pop(n)]) for n in list(self.open) if not self.open[n]]

        def clear(self):
            self.open = {}

    monkeypatch.setattr(driver, "time", type("Clock", (), {"monotonic": count().__next__}))
    engine, requests = Engine(), [([1], length) for length in (2, 50, 3, 4, 5)]
    assert len(driver.run(engine, requests, 3, math.inf, math.inf)["outputs"]) == 5
    assert engine.most == 3
    cut = driver.run(engine, requests, 3, math.inf, 30)
    assert (len(cut["outputs"]), max(cut["latencies_s"]), engine.open) == (4, 30, {})


def test_a_resumed_race_repeats_no_run(tmp_path):
    assert Journal(tmp_path / "runs")("first", lambda: (1.5, 2.0)) == (1.5, 2.0)
    assert Journal(tmp_path / "runs")("first", pytest.fail) == [1.5, 2.0]


def test_the_limit_is_the_longer_of_arithmetic_and_reading():
    spec, weights = tiny_spec(), 4 * (60 * (72 + 24 + 24 + 72 + 300) + 120) + 60 * 259
    assert least_s(spec, [(1, 1)], Peaks(1e9, 0, 1), fixed=True) == 2 * weights
    attention = 4 * 4 * 72
    assert least_s(spec, [(1, 1)], Peaks(1, 2, 1e9), fixed=False) == 2 * weights + attention
    assert least_s(spec, [(1, 1)] * 3, Peaks(1, 2, 1e9), fixed=True) == 3 * (weights + attention)
