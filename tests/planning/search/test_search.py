"""The search, on made-up machines."""

import math
import re
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.planning.problems import Roofline, problem, random_machine
from tests.support import make_schedule
from xgpt import NoSchedule
from xgpt.core.bounds import Bounds
from xgpt.core.schedule import CONTROLS
from xgpt.planning.costs.timing import Timing
from xgpt.planning.search.branch_and_bound import branch_and_bound, exhaustive
from xgpt.planning.search.planner import plan
from xgpt.planning.search.space import grids
from xgpt.planning.simulation.simulator import simulate
from xgpt.planning.workloads.workload import Workload

tasks = st.sampled_from(["S", "T", "G", "C1", "fixed:100,20", "fixed:9,1"])


@pytest.mark.parametrize("policy", CONTROLS)
@settings(max_examples=25)
@given(tasks, st.integers(0, 2**32), st.integers(2, 4), st.floats(0.9, 60) | st.just(math.inf), st.data())
def test_branch_and_bound_is_within_one_percent_of_exhaustive_search(policy, task, seed, workers, looseness, data):
    choices = list(grids(problem(task, costs={workers: random_machine(seed)}, policy=policy)))
    grid = choices[data.draw(st.integers(0, len(choices) - 1))]
    names = data.draw(st.sampled_from([["latency_s"], ["ttft_s"], ["tpot_s"], ["latency_s", "ttft_s", "tpot_s"]]))
    bounds = Bounds(**{name: looseness * getattr(grid.price((0, 0)), name) or 1 for name in names})
    best = exhaustive(grid.box, grid.price, bounds)
    found = branch_and_bound(grid.box, grid.price, grid.best_case, bounds)
    assert (found is None) == (best is None)
    if best:
        assert bounds.strain(grid.price(found)) <= 1
        assert grid.price(found).throughput_rps >= 0.99 * grid.price(best).throughput_rps


@pytest.mark.parametrize("bound_s", [2, 6])
def test_a_plan_equals_the_exhaustive_one_for_a_fraction_of_the_work(bound_s):
    task = problem("S", bound_s, {1: Roofline(), 2: Roofline(token_s=8e-5)})
    quick, slow = plan(task), plan(task, exhaustive=True)
    assert quick.best.predicted.throughput_rps >= 0.99 * slow.best.predicted.throughput_rps
    assert quick.evaluated < slow.evaluated / 3


def test_a_looser_bound_gives_more_throughput_and_each_is_held_with_headroom():
    bounds = [4.5, 6, 12, 40]
    predictions = [plan(problem("T", bound_s, headroom=1.1)).best.predicted for bound_s in bounds]
    assert all(1.1 * found.latency_s <= bound_s for found, bound_s in zip(predictions, bounds, strict=True))
    rates = [found.throughput_rps for found in predictions]
    assert rates == sorted(set(rates))


@settings(max_examples=12)
@given(tasks, st.integers(0, 2**32), st.sampled_from([{}, {"decode_batch": 7}, {"encode_batch": 3}]))
def test_the_lowest_bound_that_is_offered_can_be_met_and_one_a_little_lower_cannot(task, seed, pins):
    hopeless = problem(task, 1e-4, {1: random_machine(seed), 2: random_machine(seed + 1)}, headroom=1.1, **pins)
    with pytest.raises(NoSchedule) as refusal:
        plan(hopeless)
    lowest_s = float(re.search(r"can be met is (\S+) s", str(refusal.value))[1])
    assert plan(replace(hopeless, bounds=Bounds(lowest_s))).best.predicted.latency_s <= lowest_s
    with pytest.raises(NoSchedule):
        plan(replace(hopeless, bounds=Bounds(0.9 * lowest_s)))


@pytest.mark.parametrize("name", ["encode_batch", "decode_batch", "decode_iterations", "step_tokens", "micro_batches"])
def test_a_pinned_variable_is_kept(name):
    schedule = plan(problem("S", 10, {2: Roofline()}, **{name: 5})).best.schedule
    assert getattr(schedule, name) == 5


def test_a_pinned_encode_batch_gives_the_decode_batch_that_it_keeps_full():
    task = problem("T", encode_batch=2, decode_iterations=30)
    assert plan(task).best.schedule.decode_batch == round(2 * task.traffic.cycles(30))


def test_the_search_chooses_the_split_of_the_cores():
    slow = Roofline(read_s=9e-4, token_s=1.2e-4)
    assert plan(problem("S", 20, {1: Roofline(), 2: slow})).best.schedule.workers == 1
    assert plan(problem("S", 20, {1: Roofline(), 2: Roofline()})).best.schedule.workers == 2


def test_the_stage_with_the_output_head_gets_fewer_layers():
    first, last = plan(problem("G", 30, {2: Roofline()}, policy="rra", stages=2)).best.schedule.stages
    assert first.layers - last.layers >= 4


def test_the_batch_fits_the_pool():
    task = problem("T", kv_bytes=4 * 2**20)
    best = plan(task).best
    assert 1 < best.schedule.decode_batch * task.traffic.context / 32 <= best.pool.pages


def job(prompt, output, count, open_ended=False):
    return Workload("job", np.full(count, prompt), np.full(count, output), False, np.full(count, open_ended))


@pytest.mark.parametrize("bound_s", [8, 12, 20])
def test_the_bound_holds_when_most_answers_end_long_before_their_limit(bound_s):
    case = replace(problem(bound_s=bound_s), workload=job(100, 256, 200, open_ended=True))
    best, rng = plan(case).best, np.random.default_rng(1)
    real = replace(case.workload, outputs=np.where(rng.random(200) < 0.1, 256, rng.integers(10, 60, 200)))
    timing = Timing(case.memory, best.schedule, case.costs[1])
    assert max(best.predicted.latency_s, simulate(best.schedule, best.pool, timing, real).latency_s) <= bound_s


@pytest.mark.parametrize(("bound_s", "batch"), [(math.inf, 40), (14, 20)])
def test_a_job_runs_in_equal_waves(bound_s, batch):
    assert plan(replace(problem(bound_s=bound_s), workload=job(20, 256, 40))).best.schedule.decode_batch == batch


def test_a_layer_split_that_does_not_fit_is_passed_over():
    page_bytes = 15 * 32 * 2 * 2 * 12 * 2
    case = problem("fixed:8,8", costs={2: Roofline()}, kv_bytes=page_bytes, stages=2)
    assert [stage.layers for stage in plan(case).best.schedule.stages] == [15, 15]


@pytest.mark.parametrize(("task", "bound_s"), [("S", 2.5), ("S", math.inf), ("T", 8)])
def test_the_choice_is_as_good_as_each_policy_and_as_any_setting_of_vllms_two_limits(task, bound_s):
    costs = {1: Roofline(), 2: Roofline(read_s=4e-4, token_s=7.5e-5)}
    case = problem(task, bound_s, costs)
    rivals = [
        plan(problem(task, bound_s, costs, policy=policy)).best.predicted for policy in CONTROLS if "waa" not in policy
    ]
    for batch, tokens in product((2, 4, 8, 16, 32, 64, 256), (64, 256, 512, 2048)):
        schedule = make_schedule((30,), policy="chunked", decode_batch=batch, step_tokens=tokens)
        timing = Timing(case.memory, schedule, case.costs[1])
        rivals.append(simulate(schedule, case.memory.pool(schedule), timing, case.workload))
    best_rps = max(rival.throughput_rps for rival in rivals if rival.latency_s <= bound_s)
    assert plan(case).best.predicted.throughput_rps >= 0.99 * best_rps


def test_tensor_parallelism_is_chosen_for_a_tight_bound_and_not_for_a_loose_one():
    tight, loose = (plan(problem("S", bound_s, {2: Roofline()})).best.schedule for bound_s in (1, math.inf))
    assert [max(stage.tp for stage in schedule.all_stages) for schedule in (tight, loose)] == [2, 1]


def test_a_pipeline_of_mixed_degrees_gives_its_faster_stage_more_layers():
    stages = plan(problem("S", 20, {4: Roofline(sum_s=1e-6)}, policy="rra", replicas=1, tp="2:2")).best.schedule.stages
    assert [stage.tp for stage in stages] == [2, 1, 1]
    assert stages[0].layers >= 1.7 * stages[1].layers


def encoding_workers(policy, task, **pins):
    case = problem(task, costs={8: Roofline()}, policy=policy, replicas=1, tp="1", **pins)
    return len(plan(case).best.schedule.encoder_stages)


def test_waa_c_splits_the_workers_by_compute_time():
    assert encoding_workers("waa-c", "fixed:500,4", decode_batch=64) == 7
    assert encoding_workers("waa-c", "fixed:4,500", decode_batch=64) == 1


def test_waa_m_splits_the_workers_by_memory():
    assert encoding_workers("waa-m", "fixed:20,4", decode_batch=1) == 4
    assert encoding_workers("waa-m", "fixed:500,4", decode_batch=64) == 1
