"""What the planner and the scheduler daemon make of shared prefixes."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from tests.planning.problems import Roofline, problem
from xgpt.core.bounds import Bounds
from xgpt.core.errors import BoundTooTight
from xgpt.core.memory import Pool
from xgpt.core.schedule import CONTROLS, is_waa
from xgpt.planning.analysis.cache_gains import cache_gains
from xgpt.planning.costs.speed import Totals
from xgpt.planning.online.advisor import Advisor
from xgpt.planning.online.lengths import RequestStats, recent_traffic
from xgpt.planning.online.server_stats import ServerStats
from xgpt.planning.search.planner import plan, simulate_schedule
from xgpt.planning.search.space import requests_held
from xgpt.planning.simulation.replay import Replay
from xgpt.planning.workloads.arrivals import waiting
from xgpt.planning.workloads.prefixes import Prefix
from xgpt.planning.workloads.workload import Workload

COUNT = 120


def with_prefixes(asked, prefix_ids, tokens=640):
    """Each request has a prefix, 40 tokens of its own, and an answer of 10 to 29 tokens."""
    prefixes = [Prefix([prefix_id], tokens, tokens) for prefix_id in prefix_ids]
    outputs = 10 + np.arange(len(prefixes)) * 7 % 20
    return replace(asked, workload=Workload("shared", np.full(len(prefixes), tokens + 40), outputs, prefixes=prefixes))


def unshared(asked):
    return replace(asked, workload=replace(asked.workload, prefixes=None))


@pytest.mark.parametrize("policy", [policy for policy in CONTROLS if policy != "waa-m"])
def test_every_policy_gains_from_a_system_prompt_and_its_closed_form_knows(policy):
    asked = with_prefixes(problem(bound_s=4, costs={1 + is_waa(policy): Roofline()}, policy=policy), [0] * COUNT)
    planned = plan(asked)
    predicted = planned.best.predicted
    assert predicted.cache_hit_rate == pytest.approx(640 / 680 * (COUNT - 1) / COUNT)
    assert predicted.capacity_rps > 3 * plan(unshared(asked)).best.predicted.capacity_rps
    grid, point = planned.found_at
    assert grid.price(point).throughput_rps == pytest.approx(predicted.capacity_rps, rel=0.25)


def test_the_bound_holds_when_the_cache_is_lost_in_the_middle_of_conversations():
    """Sixty users, who after the first round find their long histories cached."""
    asked = with_prefixes(problem(bound_s=6), np.arange(8000) % 60)
    best = plan(asked).best
    assert best.predicted.cache_hit_rate > 0.85
    replay = Replay(best.schedule, best.pool, best.timing, waiting(asked.workload))
    for request in islice(replay, 400):
        if request.index == 200:
            replay.batcher.shrink_cache(1)
        assert request.ended_s - request.sequence.started_s <= 6 * 1.02


@pytest.mark.parametrize("rate_rps", [None, 0.1])
def test_a_bound_that_only_hits_could_meet_is_refused(rate_rps):
    asked = with_prefixes(problem(bound_s=Bounds(ttft_s=0.5, rate_rps=rate_rps), policy="chunked"), [0] * 400)
    with pytest.raises(BoundTooTight):
        plan(asked)


def test_a_rate_may_count_on_the_cache():
    asked = with_prefixes(problem(bound_s=Bounds(5, rate_rps=3), policy="chunked"), [0] * COUNT)
    assert plan(asked).best.predicted.throughput_rps == 3
    assert plan(replace(unshared(asked), bounds=Bounds())).best.predicted.capacity_rps < 2


def test_the_real_pool_decides_the_hit_rate_and_the_plan_says_what_more_memory_buys():
    asked = with_prefixes(problem(kv_bytes=5 * 10**6, policy="chunked", decode_batch=2), np.arange(COUNT) % 4)
    assert asked.memory.pool(plan(asked).best.schedule).tokens < 3 * 640
    gains = {gain.memory: gain for gain in cache_gains(plan(asked))}
    assert gains["as planned"].cache_hit_rate < 0.2 < 0.9 < gains["unlimited"].cache_hit_rate
    assert gains["unlimited"].capacity_rps > 2 * gains["no cache"].capacity_rps


def test_replicas_are_simulated_with_their_routing():
    asked = with_prefixes(
        problem(costs={2: Roofline()}, replicas=2, policy="chunked", decode_batch=8), np.arange(400) % 20
    )
    assert plan(asked).best.predicted.cache_hit_rate > 0.85


def test_prefixes_count_only_where_a_cache_can_use_them():
    asked = with_prefixes(problem(), [0] * COUNT)
    memory = asked.memory
    assert asked.workload.for_memory(memory).prefixes
    assert not asked.workload.for_memory(replace(memory, has_prefix_cache=False)).prefixes
    assert not asked.workload.for_memory(problem(encoder_layers=2).memory).prefixes
    assert not with_prefixes(asked, range(COUNT)).workload.for_memory(memory).prefixes


def seen(cached, count, is_one_prefix=True):
    return [RequestStats(680, 10 + n * 7 % 20, 99, True, cached, 0 if is_one_prefix else n) for n in range(count)]


def test_the_daemon_learns_the_hit_rate_and_notices_when_it_collapses():
    asked = with_prefixes(problem(bound_s=4, policy="chunked"), [0] * COUNT)
    advisor = Advisor(asked)

    def advice(schedule, requests, now_s):
        stats = ServerStats(
            schedule=schedule, version=1, seen=requests, totals=Totals(), waiting=9, longest=4096, load_s=1
        )
        return advisor.consider(stats, now_s)

    cautious = plan(unshared(asked)).best.schedule
    bolder = advice(cautious, seen(640, 300), 0)
    assert "94% cached" in bolder.reason
    assert bolder.schedule.decode_batch > cautious.decode_batch
    safer = advice(bolder.schedule, seen(640, 300) + seen(0, 40), 10)
    assert "the hit rate has changed" in safer.reason
    assert simulate_schedule(unshared(asked), safer.schedule).best.predicted.latency_s <= 4


def test_learned_hits_of_different_prefixes_all_miss_in_a_cold_cache():
    def decode_batch(is_one_prefix):
        workload = recent_traffic(seen(640, 300, is_one_prefix)).workload
        return plan(replace(problem(bound_s=4, policy="chunked"), workload=workload)).best.schedule.decode_batch

    assert decode_batch(False) < decode_batch(True)


def test_the_daemon_swaps_a_schedule_that_only_a_warm_cache_keeps_within_the_bound():
    asked = with_prefixes(problem(bound_s=4, policy="chunked"), [0] * COUNT)
    schedule = plan(asked).best.schedule
    requests = seen(640, 300, is_one_prefix=False)
    stats = ServerStats(schedule=schedule, version=1, seen=requests, totals=Totals(), waiting=9, longest=4096, load_s=1)
    advice = Advisor(asked).consider(stats, 0)
    assert "at risk on a cold prefix cache" in advice.reason
    assert advice.schedule.decode_batch < schedule.decode_batch


def test_memory_counts_a_prefix_once_only_for_requests_that_decode_with_it():
    pool = Pool(200, 32)

    def held(workload):
        return requests_held(replace(problem(), workload=workload), pool)

    one, many = (recent_traffic(seen(640, 300, is_one_prefix)).workload for is_one_prefix in (True, False))
    assert held(many) == held(replace(many, prefixes=None)) < held(one) / 3
    classified = np.arange(100) < 90  # these share much, and end with their first token
    prefixes = [Prefix([0], 2000, 2000 * is_classified) for is_classified in classified.tolist()]
    mixed = Workload("mixed", np.where(classified, 2010, 50), np.where(classified, 1, 200), prefixes=prefixes)
    assert held(mixed) == held(replace(mixed, prefixes=None)) > 20
