import random
from itertools import cycle
from statistics import fmean

import pytest

from tests.planning.problems import drawn, window
from xgpt.planning.online.lengths import RequestStats, recent_traffic
from xgpt.planning.workloads.reading import named_workload


def test_running_requests_keep_the_short_ones_from_biasing_the_estimate():
    truth, naive, found = named_workload("G").outputs.mean(), [], []
    for seed in range(20):
        seen = window(drawn("G", 200, seed), batch=128)
        naive.append(fmean(one.output for one in seen if one.ended))
        found.append(recent_traffic(seen).moments[1])
    assert fmean(naive) < 0.8 * truth
    assert fmean(found) == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize(("old", "new"), [("S", "G"), ("G", "S"), ("S", "C1"), ("fixed:9,10", "fixed:9,100")])
def test_after_a_change_only_the_new_traffic_counts(old, new):
    found = recent_traffic(window(drawn(old, 1500) + drawn(new, 70), batch=8))
    assert 50 <= found.requests <= 90
    assert found.moments[1] == pytest.approx(named_workload(new).outputs.mean(), rel=0.2)


def test_steady_traffic_is_seldom_taken_for_a_change():
    assert sum(recent_traffic(window(drawn("T", 600, seed), batch=32)).requests < 600 for seed in range(100)) <= 1


def test_a_small_sample_does_not_understate_the_tail_and_a_common_limit_caps_it():
    tails = [recent_traffic(window(drawn("G", 30, seed), batch=1)).moments[2] for seed in range(40)]
    assert 0.97 < fmean(tails) / 417 < 1.15
    chance = random.Random(0)
    assert (
        recent_traffic([RequestStats(5, min(256, chance.randint(1, 290)), 256, True) for _ in range(60)]).moments[2]
        == 256
    )


def test_too_few_ended_requests_give_no_estimate():
    assert (
        recent_traffic([RequestStats(5, 9, 99, ended) for ended, _ in zip(cycle([True] + [False] * 9), range(100))])
        is None
    )


def test_no_answer_of_the_old_traffic_passes_for_the_tail_of_the_new():
    found = [recent_traffic(window(drawn("G", 400, seed) + drawn("S", 45, seed), batch=8)) for seed in range(40)]
    assert sum(traffic.moments.tail_output > 120 for traffic in found) <= 2
