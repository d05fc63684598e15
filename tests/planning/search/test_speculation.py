"""Speculation in the planner and the daemon, on made-up machines, and held against running it step by step."""

import math
import random
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.batching.timed import TimedRun, script, scripts
from tests.planning.problems import Roofline, problem, random_machine
from tests.support import make_layout, make_schedule, tiny_spec
from xgpt.batching.backoff import Backoff
from xgpt.core.bounds import Bounds
from xgpt.core.layout import place
from xgpt.core.schedule import CONTROLS
from xgpt.core.stats import percentile
from xgpt.core.tensors import whole
from xgpt.planning.costs.speed import Totals
from xgpt.planning.online.acceptance import learned_acceptance
from xgpt.planning.online.advisor import Advisor
from xgpt.planning.online.lengths import RequestStats, length_summary
from xgpt.planning.online.server_stats import ServerStats
from xgpt.planning.search.candidates import best_of_variants
from xgpt.planning.search.planner import plan, simulate_schedule
from xgpt.planning.search.space import grids
from xgpt.planning.workloads.acceptance import Acceptance, AcceptanceRate, measure_lookup
from xgpt.planning.workloads.reading import named_workload
from xgpt.report.speculation import describe_speculation

MACHINE = {1: Roofline(read_s=2e-3, token_s=1.5e-4)}  # about 13 tokens take as long as reading the weights
DRAFT = tiny_spec(num_hidden_layers=2)


def speculating(task="T", bound_s=math.inf, costs=MACHINE, draft=0.0, lookup=0.0, **pins):
    asked = problem(task, bound_s, costs, **pins)
    acceptance = Acceptance(AcceptanceRate.unmeasured(lookup), AcceptanceRate.unmeasured(draft) if draft else None)
    return replace(asked, memory=replace(asked.memory, draft=DRAFT if draft else None), acceptance=acceptance)


def as_job(asked, count=48):
    return replace(asked, workload=replace(named_workload(asked.workload.name, count), endless=False))


def batch_of(size, draft_tokens=16, priced_drafts=True):
    return make_schedule(
        (30,), policy="prefill-first", decode_batch=size, draft_tokens=draft_tokens, priced_drafts=priced_drafts
    )


@pytest.mark.parametrize("policy", CONTROLS)
@settings(max_examples=5)
@given(st.integers(0, 2**32), st.floats(1, 8), st.sampled_from([(0.8, 0), (0.4, 0.3), (0, 0.6)]), st.data())
def test_branch_and_bound_over_draft_tokens_is_within_one_percent_of_exhaustive_search(
    policy, seed, looseness, rates, data
):
    choices = list(
        grids(speculating("T", costs={2: random_machine(seed)}, draft=rates[0], lookup=rates[1], policy=policy))
    )
    grid = choices[data.draw(st.integers(0, len(choices) - 1))]
    name = data.draw(st.sampled_from(["latency_s", "tpot_s"]))
    bounds = Bounds(**{name: looseness * getattr(grid.price((0, 0)), name)})
    found, best = (
        best_of_variants(grid, bounds, grid.problem.draft_token_choices, exhaustive=flag) for flag in (False, True)
    )
    assert bounds.strain(found.grid.price(found.point)) <= 1
    assert found.throughput_rps >= 0.99 * best.throughput_rps


def test_the_gain_is_large_under_a_tight_bound_and_vanishes_under_none():
    gains = []
    for bound_s in (22, 24, math.inf):
        with_draft, without = (plan(speculating("T", bound_s, draft=0.8, draft_tokens=pin)) for pin in (None, 0))
        gains.append(with_draft.best.predicted.capacity_rps / without.best.predicted.capacity_rps)
        assert with_draft.plain_rps == pytest.approx(without.best.predicted.capacity_rps, rel=0.02)
    assert gains == sorted(gains, reverse=True) and gains[0] > 1.5 and 0.99 < gains[-1] < 1.03
    assert "proposals pay while up to about" in describe_speculation(with_draft)
    assert describe_speculation(without) == "off, by --draft-tokens 0"


def test_a_pinned_value_is_kept_and_priced_even_where_it_loses():
    pinned = plan(speculating(draft=0.6, decode_batch=128, draft_tokens=3, policy="rra"))
    assert (pinned.best.schedule.draft_tokens, pinned.best.schedule.priced_drafts) == (3, False)
    assert pinned.best.predicted.capacity_rps < 0.9 * pinned.plain_rps


def test_a_draft_that_is_too_slow_is_said_to_be():
    slow = {1: replace(MACHINE[1], draft_layers=40)}
    assert "cost these devices more than they save" in describe_speculation(plan(speculating("T", 30, slow, draft=0.7)))


@pytest.mark.parametrize("bounds", [Bounds(30), Bounds(tpot_s=0.15), Bounds(60, rate_rps=0.25)])
@pytest.mark.parametrize("rates", [{"draft": 0.85}, {"lookup": 0.6}, {"draft": 0.7, "draft_tokens": 8}])
def test_a_plan_meets_its_bounds_in_every_worst_case(bounds, rates):
    asked = speculating("T", bounds, policy="rra", **rates)
    planned = plan(asked).best
    simulated = simulate_schedule(asked, planned.schedule).best
    assert simulated.predicted == planned.predicted
    collapsed = simulate_schedule(replace(asked, acceptance=Acceptance()), planned.schedule).best.predicted
    assert bounds.strain(collapsed) <= 1 and collapsed.capacity_rps >= (bounds.rate_rps or 0)
    assert all(bounds.strain(delays) <= 1 for _, delays in simulated.worst_cases)


@pytest.mark.parametrize("size", [1, 4, 12])
@pytest.mark.parametrize("rates", [{"draft_rate": 0.8}, {"draft_rate": 0.55}, {"quoted": 0.4}, {"quoted": 0.9}])
def test_the_mean_effect_is_within_a_tenth_of_running_each_step(size, rates):
    asked = as_job(speculating(draft=rates.get("draft_rate", 0)), 24)
    texts = scripts(asked.workload, **rates)
    asked = replace(asked, acceptance=asked.acceptance._replace(lookup=measure_lookup([one.text for one in texts])))
    simulated = simulate_schedule(asked, batch_of(size))
    plain_rps, stepwise_rps = (TimedRun(asked, batch_of(size, tokens), texts).throughput_rps for tokens in (0, 16))
    assert simulated.best.predicted.capacity_rps / simulated.plain_rps == pytest.approx(
        stepwise_rps / plain_rps, rel=0.1
    )


@pytest.mark.parametrize("size", [1, 6, 48])
@pytest.mark.parametrize("rates", [{}, {"draft_rate": 0.3}, {"draft_rate": 0.8, "quoted": 0.3}])
def test_priced_proposals_never_lose_three_percent(size, rates):
    asked = as_job(speculating(draft=0.7))
    texts = scripts(asked.workload, **rates)
    plain_rps, priced_rps = (TimedRun(asked, batch_of(size, tokens), texts).throughput_rps for tokens in (0, 16))
    assert priced_rps >= 0.97 * plain_rps


@pytest.mark.parametrize("unlucky_every", [1, 4])
@pytest.mark.parametrize("pinned", [None, 8])
def test_the_bound_holds_when_the_draft_fails_for_all_requests_or_for_some(unlucky_every, pinned):
    asked = speculating("T", 36, draft=0.85, headroom=1.1, draft_tokens=pinned)
    schedule = plan(asked).best.schedule
    texts = scripts(asked.workload, draft_rate=0.85)
    texts[20::unlucky_every] = scripts(asked.workload)[20::unlucky_every]
    lengths = length_summary(asked.workload)
    run = TimedRun(asked, schedule, texts, Backoff(asked.bounds, lengths.mean_output, lengths.tail_output))
    assert schedule.draft_tokens and schedule.decode_batch > 1 and run.speculator.counts.accepted > 1000
    assert percentile(run.latencies_s, 99) <= 36


def test_the_memory_formula_counts_the_draft_where_decoding_begins():
    plain = problem().memory
    memory = replace(plain, draft=DRAFT)
    alone = replace(plain, spec=DRAFT)
    layout = make_layout([(15, 2), 15], (30,))
    parts = place(plain.spec, layout)
    added = [
        (
            memory.worker_fixed_bytes(part) - plain.worker_fixed_bytes(part),
            memory.page_bytes(part) - plain.page_bytes(part),
        )
        for part in parts
    ]
    assert added == [(0, 0), (alone.weight_bytes(whole(DRAFT)), alone.page_bytes(whole(DRAFT))), (0, 0), (0, 0)]
    assert memory.pool(layout).pages < plain.pool(layout).pages


def seen(count, accepted, tried=40, lookup_rate=None):
    return [
        RequestStats(128, 60 + index * 37 % 70, 4096, True, 0, 0, lookup_rate, tried, accepted)
        for index in range(count)
    ]


def test_rates_are_learned_from_the_latest_requests_and_kept_without_evidence():
    assumed = speculating(draft=0.7).acceptance
    assert learned_acceptance(seen(200, 0, tried=0), assumed) == assumed
    learned = learned_acceptance(seen(200, 36, lookup_rate=0.9) + seen(100, 8, lookup_rate=0.5), assumed)
    assert (learned.lookup.mean, learned.draft.mean, learned.draft.basis) == (0.5, 0.2, "measured")


def test_the_daemon_turns_speculation_on_once_it_has_seen_answers_that_quote():
    asked = problem("T", costs=MACHINE, policy="prefill-first", decode_batch=2)
    advisor = Advisor(asked)

    def advice(schedule, lookup_rate, now_s):
        requests = seen(300, 0, 0, lookup_rate)
        stats = ServerStats(
            schedule=schedule, version=1, seen=requests, totals=Totals(), waiting=9, longest=4096, load_s=1
        )
        return advisor.consider(stats, now_s)

    off = batch_of(2, 0, False)
    assert advice(off, 0.0, 0).schedule is None
    later = advice(off, 0.8, 2000)
    assert later.schedule, later.reason
    assert later.schedule.draft_tokens > 0 and "acceptance rate has changed" in later.reason
    assert "lookup predicts 80%" in later.reason


def test_a_long_catching_up_does_not_make_the_other_requests_late():
    asked = speculating(draft=0.8, costs={1: replace(MACHINE[1], draft_layers=12)})
    rng = random.Random(0)
    texts = [script(8, 60, rng, 0.8), script(2000, 60, rng, 0.8)]
    plain_s = max(TimedRun(asked, batch_of(2, 0), texts, max_tokens=60).latencies_s)
    bounds = Bounds(1.15 * plain_s)
    for one in texts:
        one.is_right[:] = [False] * len(one.is_right)
    unguarded, guarded = (
        max(TimedRun(asked, batch_of(2, 4, False), texts, backoff, max_tokens=60).latencies_s)
        for backoff in (None, Backoff(bounds, 60, 60))
    )
    assert guarded <= bounds.latency_s < unguarded
