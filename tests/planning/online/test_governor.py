"""The governor on the real batcher, in the event simulator."""

from statistics import fmean

import pytest

from tests.planning.problems import Roofline, drawn, problem
from xgpt.batching.load import StepLoad
from xgpt.core.schedule import CONTROLS, is_waa
from xgpt.planning.costs.speed import Corrected, Slowness, Speed
from xgpt.planning.costs.timing import Timing
from xgpt.planning.online.governor import Governor
from xgpt.planning.online.lengths import Course, RecentTraffic, recent_traffic
from xgpt.planning.search.planner import plan
from xgpt.planning.simulation.replay import Replay

BOUND_S = 12


def serve(planned, task, slowness, *, governed):
    """The share within the bound, and the throughput. No request has a limit that would give its length away.

    The first batch starts before anything is known, so it is not judged.
    """
    best, asked, speed, courses = planned.best, planned.problem, Speed(), {}
    costs = {tp: Corrected(own, Slowness(slowness, slowness)) for tp, own in asked.costs[best.schedule.workers].items()}
    requests = drawn(task, 400)
    replay = Replay(
        best.schedule, best.pool, Timing(asked.memory, best.schedule, costs), ((*r, 0.0) for r in requests), skips=False
    )
    governor = Governor(
        asked.bounds, speed, lambda sequence: courses.setdefault(sequence, Course(sequence, sequence.known, 4096, 0))
    )
    governor.follow(best.schedule, best.timing)
    _, governor.mean, governor.tail = RecentTraffic(asked.workload, 0).moments
    for _ in range(100):
        speed.add(StepLoad(1, 1, 1), slowness, 1)

    def gate(queues, sequence, now_s):
        for trip in replay.trips[len(courses) :]:
            courses[trip.sequence] = Course(trip.sequence, requests[trip.index][0], 4096, 0)
        return governor(queues, sequence, now_s)

    replay.batcher.lobby.gate, latencies_s = gate if governed else None, []
    for trip in replay:
        latencies_s += [trip.ended_s - trip.sequence.started_s] * (trip.index >= best.schedule.decode_batch)
        if governed and trip.index % 8 == 0 and task != asked.workload.name:
            courses_now = [(courses.get(one.sequence), one.ended_s <= replay.now_s) for one in replay.trips]
            if found := recent_traffic(
                [own.seen._replace(ended=ended) for own, ended in courses_now if own and own.output]
            ):
                _, governor.mean, governor.tail = found.moments
    return fmean(latency_s <= BOUND_S for latency_s in latencies_s), len(requests) / replay.now_s


def planned_for(task, policy):
    return plan(problem(task, BOUND_S, {1 + is_waa(policy): Roofline()}, headroom=1.1, policy=policy))


@pytest.mark.parametrize("policy", [policy for policy in CONTROLS if policy != "waa-m"])
def test_it_costs_little_while_the_plan_holds_and_keeps_the_bound_on_a_slower_machine(policy):
    planned = planned_for("T", policy)
    assert serve(planned, "T", 1, governed=True)[1] > 0.97 * serve(planned, "T", 1, governed=False)[1]
    assert serve(planned, "T", 1.7, governed=False)[0] < 0.93
    assert serve(planned, "T", 1.7, governed=True)[0] >= 0.97


@pytest.mark.parametrize("policy", ["rra", "chunked"])
def test_it_keeps_the_bound_when_answers_run_long(policy):
    planned = planned_for("fixed:16,32", policy)
    assert serve(planned, "G", 1, governed=False)[0] < 0.6
    assert serve(planned, "G", 1, governed=True)[0] >= 0.93
