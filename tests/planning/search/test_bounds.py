"""Whole plans under every kind of bound."""

import re
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.planning.problems import Roofline, problem, random_machine
from tests.support import slow
from xgpt import NoSchedule
from xgpt.core.bounds import Bounds
from xgpt.planning.search.planner import plan, simulate_schedule


@pytest.mark.parametrize(
    "names", [slow(["latency_s"]), slow(["ttft_s"]), slow(["tpot_s"]), ["latency_s", "ttft_s", "tpot_s"]]
)
@settings(max_examples=4)
@given(st.integers(0, 2**32), st.sampled_from(["requests", "length"]), st.floats(1.3, 5), st.booleans())
def test_a_plan_is_within_its_bounds_and_one_percent_of_the_exhaustive_one(names, seed, sla, looseness, has_rate):
    case = problem("S", costs={2: random_machine(seed)})
    alone = plan(problem("S", costs={2: random_machine(seed)}, policy="rra", decode_batch=1)).best.predicted
    delays = {name: looseness * (1 + 3 * has_rate) * getattr(alone, name) for name in names}
    bounds = Bounds(**delays, sla=sla, rate_rps=0.2 * alone.throughput_rps if has_rate else None)
    quick, slow = (plan(replace(case, bounds=bounds), exhaustive=exhaustive) for exhaustive in (False, True))
    assert quick.best.predicted.capacity_rps >= 0.99 * slow.best.predicted.capacity_rps
    assert simulate_schedule(quick.problem, quick.best.schedule).best.predicted == quick.best.predicted
    for found in filter(None, quick.by_policy.values()):
        assert bounds.strain(found.predicted) <= 1
        assert found.predicted.capacity_rps <= quick.best.predicted.capacity_rps


@pytest.mark.parametrize("name", ["ttft_s", "tpot_s"])
def test_a_ttft_or_tpot_bound_is_met(name):
    free = plan(problem("S")).best.predicted
    held = plan(problem("S", Bounds(**{name: 0.7 * getattr(free, name)}))).best.predicted
    assert getattr(held, name) <= 0.7 * getattr(free, name)


def test_with_a_rate_latency_includes_the_waiting_queue():
    alone = plan(problem("S", decode_batch=2, policy="rra"))
    rates = [share * alone.best.predicted.throughput_rps for share in (0.2, 0.6, 0.95)]
    cases = (replace(alone.problem, bounds=Bounds(rate_rps=rate)) for rate in rates)
    latencies = [simulate_schedule(case, alone.best.schedule).best.predicted.latency_s for case in cases]
    assert latencies == sorted(latencies) and latencies[-1] > 2 * alone.best.predicted.latency_s


def refusal(bounds, pattern):
    """Returns the numbers that `pattern` captures from the error for bounds that cannot be met."""
    with pytest.raises(NoSchedule) as refused:
        plan(problem("S", bounds, {2: Roofline()}, headroom=1.1))
    return [float(figure) for figure in re.search(pattern, str(refused.value)).groups()]


def test_the_highest_rate_that_is_offered_can_be_met():
    [rate_rps] = refusal(Bounds(rate_rps=1e4), r"keeps up with 10000 requests/s; the highest rate is (\S+)")
    best = plan(problem("S", Bounds(rate_rps=rate_rps), {2: Roofline()}, headroom=1.1)).best.predicted
    assert best.throughput_rps == rate_rps > 0.85 * best.capacity_rps


@pytest.mark.parametrize("rate_rps", [None, slow(2)])
def test_the_bounds_that_are_offered_together_can_be_met(rate_rps):
    offer = refusal(Bounds(0.01, 0.001, 100, rate_rps=rate_rps), r"--latency (\S+) --ttft (\S+) --tpot (\S+)")
    bounds = Bounds(*offer, rate_rps=rate_rps)
    assert offer[2] == 100
    assert bounds.strain(plan(problem("S", bounds, {2: Roofline()}, headroom=1.1)).best.predicted) <= 1
