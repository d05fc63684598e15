"""The scheduler daemon's decisions, on a fake server."""

import random
from dataclasses import replace

import pytest

from tests.planning.problems import Roofline, drawn, problem, window
from tests.support import make_schedule, slow
from xgpt.core.bounds import Bounds
from xgpt.planning.costs.speed import Corrected, Slowness, Totals
from xgpt.planning.online.advisor import Advisor
from xgpt.planning.online.lengths import HISTORY
from xgpt.planning.online.server_stats import ServerStats
from xgpt.planning.search.planner import plan, simulate_schedule
from xgpt.planning.workloads.reading import named_workload


class FakeServer:
    """Reports made-up traffic and step times to an advisor, and takes every schedule that it advises."""

    noise = 0.07  # the share by which the speed varies from one report to the next

    def __init__(self, task, bound_s=12, costs=None, schedule=None, **pins):
        self.problem = problem(task, bound_s, costs, headroom=1.1, **pins)
        self.schedule = schedule or plan(self.problem).best.schedule
        self.advisor = Advisor(self.problem)
        self.requests = []
        self.totals = Totals()
        self.now_s = 0.0
        self.plans = 0
        self.reasons = []  # one for each swap

    def run(self, task, reports, slowness=1.0, waiting=9, load_s=3.0):
        """Sends reports, each after 20 more requests and 10 s, and returns the number of swaps."""
        rng = random.Random(len(self.requests))
        swaps_before = len(self.reasons)
        for _ in range(reports):
            self.requests += drawn(task, 20, rng.random())
            self.now_s += 10
            noisy_slowness = slowness * rng.uniform(1 - self.noise, 1 + self.noise)
            added = Totals(3, 3 / noisy_slowness, 7, 7 / noisy_slowness)
            self.totals = Totals(*(old + new for old, new in zip(self.totals, added, strict=True)))
            seen = window(self.requests[-HISTORY:], 16)
            stats = ServerStats(
                schedule=self.schedule,
                version=1,
                seen=seen,
                totals=self.totals,
                waiting=waiting,
                longest=4096,
                load_s=load_s,
            )
            if advice := self.advisor.consider(stats, self.now_s):
                self.plans += 1
                if advice.schedule:
                    self.schedule = advice.schedule
                    self.reasons.append(advice.reason)
        return len(self.reasons) - swaps_before

    def _real(self, task, slowness):
        costs = {
            workers: {degree: Corrected(base, Slowness(slowness, slowness)) for degree, base in by_degree.items()}
            for workers, by_degree in self.problem.costs.items()
        }
        return replace(self.problem, workload=named_workload(task), costs=costs)

    def true_latency_s(self, task, slowness=1.0):
        """Returns the running schedule's latency on the real workload."""
        return simulate_schedule(self._real(task, slowness), self.schedule).best.predicted.latency_s

    def share_of_best(self, task):
        """Returns the running schedule's throughput on the real workload, as a share of the best schedule's."""
        real = self._real(task, 1.0)
        best, running = plan(real).best, simulate_schedule(real, self.schedule).best
        return running.predicted.throughput_rps / best.predicted.throughput_rps


@pytest.mark.parametrize("task", ["S", slow("T"), slow("G")])
def test_the_advisor_does_not_flap_on_steady_traffic(task):
    server = FakeServer(task)
    assert server.run(task, 10) <= 2
    assert server.run(task, 150) == 0
    assert server.plans < 20


def test_the_advisor_follows_a_change_of_traffic_there_and_back():
    server = FakeServer("S", 8)
    server.run("S", 20)
    assert server.true_latency_s("G") > 9
    assert 1 <= server.run("G", 20) <= 3
    assert any("lengths have changed" in line and "at risk" in line and "\n" not in line for line in server.reasons)
    assert (server.true_latency_s("G") <= 8, server.share_of_best("G") > 0.85) == (True, True)
    server.run("S", 20)
    assert server.share_of_best("S") > 0.88


def test_the_advisor_corrects_the_costs_when_the_machine_slows_and_when_it_recovers():
    server = FakeServer("T", policy="chunked")
    server.run("T", 30)
    assert server.true_latency_s("T", 1.5) > 12
    assert server.run("T", 6, slowness=1.5) >= 1
    assert server.true_latency_s("T", 1.5) <= 12
    server.run("T", 60)
    assert server.share_of_best("T") > 0.88


def test_a_new_layout_needs_a_queue_and_must_repay_its_loading():
    poor = make_schedule((29, 1), decode_batch=1)
    server = FakeServer("S", costs={2: Roofline()}, schedule=poor)
    assert server.run("S", 3, waiting=0) >= 1
    server.run("S", 4, load_s=3600)
    assert server.schedule.layout == poor.layout
    server.run("S", 30)
    assert server.schedule.layout != poor.layout


@pytest.mark.parametrize("bounds", [Bounds(4), Bounds(5, rate_rps=0.5)])
def test_a_bound_that_can_no_longer_be_met_is_approached(bounds):
    server = FakeServer("S", bounds, policy="chunked")
    server.run("G", 5)
    assert "no schedule meets" in server.reasons[0]
    assert server.schedule.decode_batch <= 8


def test_a_new_plan_keeps_the_pins():
    server = FakeServer("S", policy="static")
    assert server.run("G", 5)
    assert server.schedule.policy == "static"


def test_a_bound_that_leaves_no_headroom_is_still_met():
    lowest_s = simulate_schedule(problem("fixed:64,200"), make_schedule((30,), decode_batch=1)).best.predicted.latency_s
    server = FakeServer("fixed:64,200", 1.07 * lowest_s, schedule=make_schedule((30,), decode_batch=3))
    server.noise = 0
    assert server.run("fixed:64,200", 6) == 1
    assert simulate_schedule(server.problem, server.schedule).best.predicted.latency_s <= 1.07 * lowest_s


def test_a_swap_for_safety_that_failed_is_tried_again_even_without_a_queue():
    risky = make_schedule((30,), decode_batch=64)
    server = FakeServer("fixed:64,200", schedule=risky)
    server.noise, server.requests, tries = 0, drawn("fixed:64,200", HISTORY), 0
    for _ in range(30):
        if server.run("fixed:64,200", 1, waiting=0):
            server.advisor.refused(risky, server.now_s)
            server.schedule, tries = risky, tries + 1
    assert tries == 5  # at once, and then after 10, 20, 40 and 80 s
