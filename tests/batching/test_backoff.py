"""Back-off in the event simulator, held to what docs/operations.md promises."""

import pytest

from tests.planning.problems import Roofline, drawn, problem
from xgpt.batching.backoff import Backoff
from xgpt.core.schedule import CONTROLS, is_waa
from xgpt.core.stats import percentile
from xgpt.planning.costs.speed import Corrected, Slowness
from xgpt.planning.costs.timing import Timing
from xgpt.planning.online.lengths import learn_lengths, length_summary, request_stats
from xgpt.planning.search.planner import plan
from xgpt.planning.simulation.replay import Replay
from xgpt.planning.workloads.arrivals import Arrival

BOUND_S = 12
REQUESTS = 400


class Service:
    """A plan that serves a task on a machine `slowness` times slower. No request has a limit that tells its length."""

    def __init__(self, planned, task, slowness=1, *, backs_off):
        best, asked = planned.best, planned.problem
        costs = asked.costs[best.schedule.workers]
        slower = {degree: Corrected(costs[degree], Slowness(slowness, slowness)) for degree in costs}
        expected = length_summary(asked.workload)
        backoff = Backoff(asked.bounds, expected.mean_output, expected.tail_output) if backs_off else None
        arrivals = (Arrival(prompt, output, 0.0) for prompt, output in drawn(task, REQUESTS))
        next_update_s = 1
        admitted_blindly = 0  # before the lengths of a new task could be estimated

        def learn_each_second(span):
            """Does what a server's `Pacing` does."""
            nonlocal next_update_s, admitted_blindly
            if backoff and replay.now_s >= next_update_s:
                next_update_s = replay.now_s + 1
                sequences = (request.sequence for request in replay.requests if request.first_token_s)
                if task != asked.workload.name and backoff.tail_output == expected.tail_output:
                    admitted_blindly = len(replay.requests) - len(replay.batcher.waiting)
                learn_lengths(backoff, [request_stats(sequence) for sequence in sequences])

        timing = Timing(asked.memory, best.schedule, slower)
        replay = Replay(best.schedule, best.pool, timing, arrivals, backoff=backoff, watch=learn_each_second)
        assert len(list(replay)) == REQUESTS
        self.throughput_rps = REQUESTS / replay.now_s
        self.requests = replay.requests[admitted_blindly if backoff else best.schedule.decode_batch :]
        self.late = [request for request in self.requests if request.ended_s - request.sequence.started_s > BOUND_S]
        self.within_bound = 1 - len(self.late) / len(self.requests)

    def assert_promise_is_kept(self):
        assert len(self.requests) > 0.7 * REQUESTS
        assert self.within_bound >= 0.985
        long_answer = percentile([request.output_tokens for request in self.requests], 95)
        assert all(request.output_tokens >= long_answer for request in self.late)


def planned_for(task, policy):
    return plan(problem(task, BOUND_S, {1 + is_waa(policy): Roofline()}, headroom=1.1, policy=policy))


@pytest.mark.parametrize("policy", [policy for policy in CONTROLS if policy != "waa-m"])
def test_it_costs_little_while_the_plan_holds_and_keeps_the_bound_on_a_slower_machine(policy):
    planned = planned_for("T", policy)
    with_backoff, without = (Service(planned, "T", backs_off=backs_off) for backs_off in (True, False))
    assert with_backoff.throughput_rps > 0.97 * without.throughput_rps
    assert Service(planned, "T", 1.7, backs_off=False).within_bound < 0.93
    Service(planned, "T", 1.7, backs_off=True).assert_promise_is_kept()


@pytest.mark.parametrize("policy", ["rra", "chunked"])
def test_it_keeps_the_bound_when_answers_run_long(policy):
    planned = planned_for("fixed:16,32", policy)
    assert Service(planned, "G", backs_off=False).within_bound < 0.6
    Service(planned, "G", backs_off=True).assert_promise_is_kept()


@pytest.mark.parametrize("policy", ["rra", "chunked"])
def test_it_still_saves_usual_answers_when_long_ones_would_be_late_even_alone(policy):
    planned = planned_for("T", policy)
    with_backoff, without = (Service(planned, "T", 4, backs_off=backs_off) for backs_off in (True, False))
    assert without.within_bound < 0.2
    assert with_backoff.within_bound > 0.75
    assert with_backoff.within_bound * with_backoff.throughput_rps > 2 * without.within_bound * without.throughput_rps
