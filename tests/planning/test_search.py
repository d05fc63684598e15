import math
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.planning.problems import Roofline, problem, random_machine
from xgpt import NoSchedule
from xgpt.planning.planner import plan
from xgpt.planning.search import branch_and_bound, exhaustive
from xgpt.planning.simulator import simulate
from xgpt.planning.space import layouts
from xgpt.planning.steady import Traffic
from xgpt.planning.workload import Workload

tasks = st.sampled_from(["S", "T", "G", "C1", "fixed:100,20", "fixed:9,1"])


@settings(max_examples=40)
@given(tasks, st.integers(0, 2**32), st.integers(1, 4), st.floats(0.9, 60) | st.just(math.inf), st.data())
def test_branch_and_bound_is_within_one_percent_of_exhaustive_search(task, seed, stages, looseness, data):
    layout = data.draw(st.sampled_from(list(layouts(problem(task, costs={stages: random_machine(seed)})))))
    bound_s = looseness * layout.price((0, 0)).latency_s
    best = exhaustive(layout.box, layout.price, bound_s)
    found = branch_and_bound(layout.box, layout.price, layout.promise, bound_s)
    assert (found is None) == (best is None)
    if best:
        assert layout.price(found).latency_s <= bound_s
        assert layout.price(found).throughput_rps >= 0.99 * layout.price(best).throughput_rps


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
    assert plan(replace(hopeless, bound_s=lowest_s)).best.predicted.latency_s <= lowest_s
    with pytest.raises(NoSchedule):
        plan(replace(hopeless, bound_s=0.9 * lowest_s))


@pytest.mark.parametrize("name", ["encode_batch", "decode_batch", "decode_iterations", "micro_batches"])
def test_a_pinned_variable_is_kept(name):
    schedule = plan(problem("S", 10, {2: Roofline()}, **{name: 5})).best.schedule
    assert getattr(schedule, name) == 5


def test_a_pinned_encode_batch_gives_the_decode_batch_that_it_keeps_full():
    task = problem("T", encode_batch=2, decode_iterations=30)
    assert plan(task).best.schedule.decode_batch == round(2 * Traffic(task.workload).cycles(30))


def test_the_search_chooses_the_split_of_the_cores():
    slow = Roofline(read_s=9e-4, token_s=1.2e-4)
    assert len(plan(problem("S", 20, {1: Roofline(), 2: slow})).best.schedule.stages) == 1
    assert len(plan(problem("S", 20, {1: Roofline(), 2: Roofline()})).best.schedule.stages) == 2


def test_the_stage_with_the_output_head_gets_fewer_layers():
    first, last = plan(problem("G", 30, {2: Roofline()})).best.schedule.layer_counts
    assert first - last >= 4


def test_the_batch_fits_the_pool():
    task = problem("T", kv_bytes=4 * 2**20)
    best = plan(task).best
    assert 1 < best.schedule.decode_batch * Traffic(task.workload).context / 32 <= best.pool.pages


def job(prompt, output, count, open_ended=False):
    return Workload("job", np.full(count, prompt), np.full(count, output), False, np.full(count, open_ended))


@pytest.mark.parametrize("bound_s", [8, 12, 20])
def test_the_bound_holds_when_most_answers_end_long_before_their_limit(bound_s):
    posed = replace(problem(bound_s=bound_s), workload=job(100, 256, 200, open_ended=True))
    best, chance = plan(posed).best, np.random.default_rng(1)
    real = replace(posed.workload, outputs=np.where(chance.random(200) < 0.1, 256, chance.integers(10, 60, 200)))
    assert max(best.predicted.latency_s, simulate(best.schedule, best.pool, Roofline(), real).latency_s) <= bound_s


@pytest.mark.parametrize(("bound_s", "batch"), [(math.inf, 40), (16, 20)])
def test_a_job_runs_in_equal_waves(bound_s, batch):
    assert plan(replace(problem(bound_s=bound_s), workload=job(20, 256, 40))).best.schedule.decode_batch == batch


def test_a_layer_split_that_does_not_fit_is_passed_over():
    page_bytes = problem().memory.page_bytes(15)
    assert plan(problem("fixed:8,8", costs={2: Roofline()}, kv_bytes=page_bytes)).best.schedule.layer_counts == (15, 15)
