from dataclasses import replace
from itertools import cycle, islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.planning.problems import Roofline, problem
from tests.support import make_schedule
from xgpt.core.bounds import Bounds
from xgpt.core.memory import Pool
from xgpt.core.schedule import CONTROLS, is_waa
from xgpt.planning.costs.timing import Timing
from xgpt.planning.search.space import grids
from xgpt.planning.simulation.replay import Replay
from xgpt.planning.simulation.simulator import simulate
from xgpt.planning.workloads.arrivals import Arrival, poisson
from xgpt.planning.workloads.moments import WorkloadMoments
from xgpt.planning.workloads.reading import named_workload
from xgpt.planning.workloads.workload import Workload

POOL = Pool(10_000, 32)


class OneSecond:
    has_encoder = False
    allows_multi_step = False
    steps_together = False
    plans_ahead = False

    def __init__(self, stages=1, link_s=0.0):
        self.step = lambda load: [1.0] * stages
        self.handover = lambda tokens: [0.5]
        self.link_s = lambda tokens: link_s


def test_a_job_takes_the_time_that_can_be_counted_by_hand():
    job = replace(named_workload("fixed:10,3", 4), endless=False)
    # Twice over: one encode step and two decode steps, for two requests.
    one = simulate(make_schedule(encode_batch=2, decode_batch=2), POOL, OneSecond(), job)
    assert (one.throughput_rps, one.latency_s) == (4 / 6, 3)
    # Six steps of one request, two in flight: one leaves each second, from the second second on.
    job = replace(named_workload("fixed:10,3", 2), endless=False)
    two = simulate(make_schedule((2, 2)), POOL, OneSecond(2), job)
    assert (two.throughput_rps, two.latency_s) == (2 / 7, 7)


def test_waa_and_replicas_take_the_time_that_can_be_counted_by_hand():
    job = replace(named_workload("fixed:10,3", 2), endless=False)
    # One encode step, half a second to hand over, and two decode steps.
    schedule = make_schedule(encoder=(4,), encode_batch=2, decode_batch=2)
    found = simulate(schedule, Pool(100, 32, 128), OneSecond(), job)
    assert (found.throughput_rps, found.latency_s) == (2 / 3.5, 3.5)
    for endless in (False, True):
        found = simulate(make_schedule(replicas=2, decode_batch=1), POOL, OneSecond(), replace(job, endless=endless))
        assert (found.throughput_rps, found.latency_s) == (2 / 3, 3)


@pytest.mark.parametrize("batch", [1, 7, 64, 300])
def test_endless_traffic_in_lockstep_has_its_exact_rate(batch):
    schedule = make_schedule(encode_batch=batch, decode_batch=batch, decode_iterations=4)
    found = simulate(schedule, POOL, OneSecond(), named_workload("fixed:2,5"))
    assert found.throughput_rps == pytest.approx(batch / 5)


def test_the_decode_batch_follows_littles_law_and_not_the_papers_formula():
    workload = named_workload("T")
    lengths = cycle(Arrival(1, output, 0.0) for output in workload.outputs.tolist())
    schedule = make_schedule(encode_batch=8, decode_batch=100, decode_iterations=7)
    ends = [request.ended_s for request in islice(Replay(schedule, POOL, OneSecond(), lengths), 2400)]
    ended_a_cycle = 2000 / ((ends[-1] - ends[399]) / 8)
    assert 100 / ended_a_cycle == pytest.approx(WorkloadMoments(workload).cycles(7), rel=0.02)
    assert 100 / ended_a_cycle > 1.3 / np.mean(1 / np.ceil(workload.outputs / 7))


@pytest.mark.parametrize("task", ["S", "T", "fixed:100,20"])
@pytest.mark.parametrize(
    ("policy", "stages", "batch", "other"),
    [
        *[("rra", 1, batch, {"decode_iterations": iterations}) for batch, iterations in ((1, 1), (6, 1), (48, 8))],
        ("rra", 2, 48, {"decode_iterations": 10}),
        ("rra", 1, 24, {"decode_iterations": 4, "encoder_layers": 30}),
        *[("waa-c", stages, batch, {"encode_batch": 1}) for stages, batch in ((2, 4), (4, 24))],
        ("waa-m", 2, 12, {"encode_batch": 1, "encoder_layers": 30}),
        *[("chunked", stages, batch, {"step_tokens": 64}) for stages, batch in ((1, 1), (1, 16), (2, 32))],
        *[("iteration", stages, batch, {"encode_batch": 1}) for stages, batch in ((1, 6), (2, 32))],
        ("prefill-first", 1, 16, {}),
        ("static", 1, 12, {}),
        ("static-hybrid", 2, 12, {"encode_batch": 2}),
    ],
)
def test_the_closed_form_is_near_the_event_simulator(task, policy, stages, batch, other):
    pins = {"policy": policy, "replicas": 1, "stages": stages, "decode_batch": batch, "micro_batches": stages} | other
    asked = replace(problem(task, costs={stages: Roofline()}, **pins), workload=named_workload(task))
    grid = next(grids(asked))
    estimate = grid.price((0, 0))
    simulated = simulate(grid.schedule((0, 0)), grid.setting.pool, grid.setting.timing, asked.workload)
    # Where WAA's two sides are about equally fast, each sometimes waits for the other.
    assert estimate.throughput_rps == pytest.approx(simulated.throughput_rps, rel=0.2 if "waa" in policy else 0.1)
    # The simulator includes the start, whose requests see a whole batch being encoded.
    assert 0.65 * simulated.latency_s < estimate.latency_s < 1.1 * simulated.latency_s


def test_kv_on_the_links_delays_its_requests_and_no_stage():
    job, schedule = replace(named_workload("fixed:10,3", 2), endless=False), make_schedule(encoder=(4,), encode_batch=2)
    assert simulate(schedule, Pool(100, 32, 128), OneSecond(link_s=4), job).latency_s == 1 + 4 + 2


def test_first_token_pace_and_both_kinds_of_sla_can_be_counted_by_hand():
    # Under prefill-first with two places, the long answer sits through an encode step after each of its own.
    job = Workload("job", np.full(100, 10), np.array([11] + [2] * 99), endless=False)
    schedule = make_schedule(policy="prefill-first", decode_batch=2)
    found, by_length = (simulate(schedule, POOL, OneSecond(), job, Bounds(sla=sla)) for sla in ("requests", "length"))
    assert (found.ttft_s, found.tpot_s, found.latency_s) == (1, 1, 2)
    assert by_length.latency_s == 1 + 19 / 10  # its second token, as 2 is the p99 length


@pytest.mark.parametrize("load", [0.1, 0.5])
def test_a_single_server_at_a_rate_waits_as_lindleys_recursion_has_it(load):
    workload, rate_rps = named_workload("fixed:10,8"), load / 8
    found = simulate(make_schedule(decode_batch=1), POOL, OneSecond(), workload, Bounds(rate_rps=rate_rps))
    free_s, latencies = 0.0, []
    for _, _, at_s, *_ in islice(poisson(workload, rate_rps), 800):
        free_s = max(free_s, at_s) + 8
        latencies.append(free_s - at_s)
    assert found.latency_s == pytest.approx(sorted(latencies)[791])
    assert found.ttft_s == pytest.approx(found.latency_s - 7)
    assert (found.throughput_rps, found.capacity_rps) == pytest.approx((rate_rps, 1 / 8))


def test_a_traces_bursts_cost_more_than_poisson_arrivals_at_its_mean_rate():
    smooth = named_workload("fixed:10,3", 600)
    bursty = replace(smooth, arrivals_s=np.repeat(np.arange(12.0), 50))
    schedule, bounds = make_schedule(decode_batch=1), Bounds(rate_rps=0.05)
    smooth_s, bursty_s = (simulate(schedule, POOL, OneSecond(), one, bounds).latency_s for one in (smooth, bursty))
    assert smooth_s < 10 and bursty_s == pytest.approx(50 * 3)


@pytest.mark.parametrize("policy", CONTROLS)
@settings(max_examples=15)
@given(
    st.integers(1, 9), st.integers(1, 2), st.integers(1, 2), st.sampled_from([0, 0.5, 3]), st.sampled_from([14, 999])
)
def test_skipping_repeated_steps_changes_next_to_nothing(policy, batch, stages, replicas, gap_s, pages):
    asked = problem("T", costs={1: Roofline()})
    layers, encoder = (30 // stages,) * stages, (30,) * is_waa(policy)
    controls = {"decode_batch": batch, "decode_iterations": 11, "step_tokens": 64, "replicas": replicas}
    schedule = make_schedule(layers, encoder, policy=policy, **controls)
    pool, timing = Pool(pages, 32, 128 * is_waa(policy)), Timing(asked.memory, schedule, asked.costs[1])
    arrivals = [Arrival(1 + a // 2, b, gap_s * index) for index, (a, b) in enumerate(asked.workload.sample[:16])]
    quick, slow = (Replay(schedule, pool, timing, iter(arrivals), skips=skips) for skips in (True, False))
    means_s = [np.mean([request.ended_s - request.arrived_s for request in replay]) for replay in (quick, slow)]
    is_simple = stages == replicas == 1 and not encoder and pages > 14  # otherwise near ties may fall the other way
    assert means_s[0] == pytest.approx(means_s[1], rel=0.002 if is_simple else 0.05)
    assert next(quick.batcher._shared.ids) <= next(slow.batcher._shared.ids) / (3 if batch == 1 and is_simple else 0.9)


@pytest.mark.parametrize(("load", "wait"), [(0.3, 0.567), (0.5, 1.67), (0.7, 4.54), (0.9, 19.9)])
def test_poisson_arrivals_queue_as_an_endless_stream_does(load, wait):
    """The waits are the M/D/1 queue's 99th percentile, in mean gaps."""
    schedule, bounds = make_schedule(decode_batch=1), Bounds(rate_rps=load)
    found = simulate(schedule, POOL, OneSecond(), named_workload("fixed:5,1"), bounds)
    assert (found.latency_s - 1) * load == pytest.approx(wait, rel=0.1)


def test_the_backlog_of_a_long_overload_counts():
    gaps_s = np.concatenate([np.full(3000, 4.0), np.full(5000, 0.8), np.full(1000, 4.0)])
    trace = replace(named_workload("fixed:5,1", 9000), arrivals_s=np.cumsum(gaps_s) - 4)
    found = simulate(make_schedule(decode_batch=1), POOL, OneSecond(), trace, Bounds(rate_rps=trace.rate_rps))
    assert found.latency_s == pytest.approx(5000 * 0.2, rel=0.02)


@pytest.mark.parametrize("replicas", [2, 4, 16, 64])
def test_replicas_share_a_burst(replicas):
    trace = replace(named_workload("fixed:5,1", 1280), arrivals_s=np.repeat(np.arange(10) * 1000.0, 128))
    schedule = make_schedule(decode_batch=1, replicas=replicas)
    assert simulate(schedule, POOL, OneSecond(), trace, Bounds(rate_rps=0.1)).latency_s == pytest.approx(128 / replicas)


def test_a_step_that_recomputes_is_not_repeated_by_a_skip():
    asked, schedule = problem("T", encoder_layers=30), make_schedule((30,), decode_batch=3)
    subject = (schedule, Pool(12, 32, 128), Timing(asked.memory, schedule, asked.costs[1]))
    quick, slow = (Replay(*subject, iter([Arrival(20, 200, 0.0)] * 4), skips=skips) for skips in (True, False))
    assert [request.ended_s for request in quick] == pytest.approx([request.ended_s for request in slow], rel=0.002)
    assert slow.batcher.preemptions
