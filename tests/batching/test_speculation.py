"""Proposals in the batcher, against the pretend pipeline."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.batching.pipeline import PAGE, POLICIES, Driver, schedules
from tests.support import make_schedule
from xgpt.batching.speculation.lookup import MAX_MATCH, as_text, longest_match, lookup_rate
from xgpt.batching.speculation.offers import Offer, expected_yield
from xgpt.batching.speculation.speculator import Speculator
from xgpt.batching.steps import SequenceState
from xgpt.core.schedule import MAX_STEP_TOKENS, is_waa


def drafting_driver(policy="rra", pages=100, page_tokens=PAGE, draft_context=10**6, draft_tokens=4):
    schedule = make_schedule((4,), (4,) * is_waa(policy), policy=policy, step_tokens=16, draft_tokens=draft_tokens)
    return Driver(schedule, pages, page_tokens, speculator=Speculator(draft_context))


@pytest.mark.parametrize("policy", POLICIES)
@settings(max_examples=30)
@given(st.data(), st.integers(2, 50), st.integers(0, 2**32), st.sampled_from([0, 30, 100]))
def test_neither_model_reads_a_rejected_proposal_or_loses_a_page(policy, data, pages, seed, draft_context):
    driver = Driver(data.draw(schedules(policy)), pages, seed=seed, speculator=Speculator(draft_context))
    driver.disturb(data.draw)
    assert not requests_remembered(driver.speculator)


def requests_remembered(value):
    if isinstance(value, dict):
        return [key for key in value if isinstance(key, SequenceState)] + [
            key for member in value.values() for key in requests_remembered(member)
        ]
    return requests_remembered(vars(value)) if hasattr(value, "__dict__") else []


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("draft_context", [0, 1000])
def test_every_policy_gains_tokens_from_each_proposer(policy, draft_context):
    driver = drafting_driver(policy, draft_context=draft_context)
    for own in range(3):
        driver.add_tokens([own + 2] * 9, 60)
    driver.drain()
    assert 30 < driver.speculator.counts.accepted < driver.speculator.counts.proposed
    assert bool(driver.draft_tokens_read) == bool(draft_context)


def test_no_draft_tokens_means_no_proposals():
    driver = drafting_driver(draft_tokens=0)
    driver.add_tokens([0, 1] * 9, 60)
    driver.drain()
    assert (driver.speculator.counts.proposed, driver.draft_tokens_read) == (0, 0)


def test_the_draft_model_reads_a_cached_prefix_only_once():
    driver = drafting_driver()
    prefix = list(range(2, 2 + 50 * PAGE))
    reads = []
    for own in (500, 501):
        driver.add_tokens([*prefix, own], 6)
        driver.drain()
        reads.append(driver.draft_tokens_read - sum(reads))
    assert reads[1] < 10 < len(prefix) < reads[0]


def test_the_draft_model_does_not_read_its_own_accepted_proposals_again_in_the_next_turn():
    driver = drafting_driver(draft_tokens=9)
    first = driver.add_tokens([5, 6], 25 * PAGE)
    driver.drain()
    before = driver.draft_tokens_read
    driver.add_tokens([*driver.tokens[first], 7, 8], 3)
    driver.drain()
    assert 0 < driver.draft_tokens_read - before < 6 * PAGE


@pytest.mark.parametrize("requests", [1, 2])
def test_without_prices_a_priced_schedule_speculates_only_for_a_request_that_runs_alone(requests):
    driver = Driver(make_schedule(draft_tokens=4, priced_drafts=True), 100, speculator=Speculator(1000))
    for own in range(requests):
        driver.add_tokens([own], 30)
    driver.drain()
    assert bool(driver.speculator.counts.proposed) == (requests == 1)


def test_the_draft_model_reads_a_long_prompt_over_several_steps():
    driver = drafting_driver(page_tokens=256)
    sequence = driver.add_tokens(list(range(2, 2 * MAX_STEP_TOKENS + 100)), 12)
    driver.drain()
    assert driver.draft_tokens_read > 2 * MAX_STEP_TOKENS and sequence.draft_tried


def test_proposals_take_no_page_that_would_make_a_request_wait_for_one():
    driver = drafting_driver(pages=12, draft_tokens=16)
    for own in range(3):
        driver.add_tokens([own + 2] * PAGE, 3 * PAGE + 1)  # together they just fill the pool
    driver.drain()
    assert driver.batcher.preemptions == 0 < driver.speculator.counts.accepted


@given(st.lists(st.integers(0, 2), min_size=1, max_size=150), st.integers(1, 6))
def test_lookup_finds_the_longest_and_latest_match(tokens, min_tokens):
    def matched(end):
        pairs = zip(reversed(tokens[:end]), reversed(tokens), strict=False)
        return min(MAX_MATCH, [*(one == other for one, other in pairs), False].index(False))

    best = max(((matched(end), end) for end in range(1, len(tokens))), default=(0, 0))
    assert longest_match(as_text(tokens), len(tokens), min_tokens) == (best if best[0] >= min_tokens else None)


def test_the_lookup_rate_is_the_share_of_the_answer_that_continues_a_quotation():
    prompt = list(range(55_000, 55_400))  # as characters, these include the surrogates
    assert lookup_rate(prompt + prompt[:201], 400, 32) == 1
    assert lookup_rate(prompt + prompt[:101] + list(range(100)), 400, 1000) == 0.5
    assert lookup_rate([*prompt, 1, 2], 400, 32) == 0


@pytest.mark.parametrize("source", ["lookup", "draft"])
def test_a_row_proposes_less_the_less_likely_it_is(source):
    proposals = [expected_yield(Offer(source, chance, 16), 0.2).proposals for chance in (0.1, 0.3, 0.6, 0.9)]
    assert proposals == sorted(set(proposals)) and proposals[0] == 0 and proposals[-1] > 6


def test_without_a_floor_a_draft_yields_the_geometric_series():
    assert expected_yield(Offer("draft", 0.8, 4), 0).accepted == pytest.approx(0.8 + 0.8**2 + 0.8**3 + 0.8**4, rel=0.03)
