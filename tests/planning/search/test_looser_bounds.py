"""A looser bound gives no slower plan."""

from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.planning.problems import problem, random_machine
from xgpt import NoSchedule
from xgpt.cli.jobs.survey import with_answers_like
from xgpt.core.bounds import Bounds
from xgpt.planning.search.planner import plan
from xgpt.planning.workloads.reading import named_workload
from xgpt.planning.workloads.workload import Workload

SHARES = st.lists(st.floats(0.15, 1.2), min_size=3, max_size=3).map(sorted)  # of the latency without a bound


def throughputs_rps(unbounded, shares):
    fastest = plan(unbounded).best.predicted
    found_rps = []
    for share in shares:
        try:
            best = plan(replace(unbounded, bounds=Bounds(share * fastest.latency_s))).best
            found_rps.append(best.predicted.throughput_rps)
        except NoSchedule:
            found_rps.append(0)
    return [*found_rps, fastest.throughput_rps]


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from(["S", "T"]), st.integers(3, 20), SHARES)
def test_a_short_job_is_never_planned_slower_for_a_looser_bound(seed, task, requests, shares):
    lengths = named_workload(task, requests)
    job = Workload("job", lengths.inputs, lengths.outputs, endless=False)
    unbounded = replace(problem(costs={1: random_machine(seed)}, headroom=1.1), workload=job)
    *bounded_rps, _ = throughputs_rps(unbounded, shares)
    assert bounded_rps == sorted(bounded_rps)


@settings(max_examples=4)
@given(st.integers(0, 1000), SHARES)
def test_endless_traffic_is_planned_no_slower_than_the_searchs_tolerance_allows(seed, shares):
    found_rps = throughputs_rps(problem("S", costs={1: random_machine(seed)}), shares)
    assert (found_rps >= 0.975 * np.maximum.accumulate(found_rps)).all()


def test_a_job_keeps_its_own_lengths_but_for_the_answers_that_may_end_early():
    open_ended = np.arange(20) >= 2
    limits = np.array([7, 900, 5, *[1000] * 17])
    job = Workload("job", np.arange(1, 21), limits, endless=False, open_ended=open_ended)
    typical = named_workload("T")
    expected = with_answers_like(job, typical)
    assert (expected.inputs == job.inputs).all() and not expected.endless
    assert expected.outputs[:3].tolist() == [7, 900, 5]
    assert abs(expected.outputs[3:].mean() / typical.outputs.mean() - 1) < 0.15
