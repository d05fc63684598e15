"""Invariants of the batcher, against a pretend pipeline that checks who wrote each KV slot."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.batching.pipeline import PAGE, POLICIES, Driver, schedules
from tests.support import make_schedule
from xgpt.batching.replica import SPARSE_S
from xgpt.core.schedule import is_waa

every_policy = pytest.mark.parametrize(
    ("policy", "has_encoder"), [(p, False) for p in POLICIES] + [(p, True) for p in POLICIES if p != "chunked"]
)


@every_policy
@settings(max_examples=25)
@given(st.data(), st.integers(1, 70), st.integers(0, 2**32))
def test_invariants_hold_under_random_arrivals_cancels_and_small_pools(policy, has_encoder, data, pages, seed):
    driver, chance = Driver(data.draw(schedules(policy)), pages, PAGE, has_encoder, seed), random.Random(seed)
    for _ in range(150):
        driver.now_s += chance.random()
        for _ in range(chance.choice([0] * 12 + [1, 1, 12])):
            total = chance.randint(2, min(40, pages * PAGE))
            prompt = chance.randint(1 + has_encoder, total)
            driver.add(prompt, total - prompt + 1)
        if driver.ends and chance.random() < 0.15:
            driver.remove(chance.choice(list(driver.ends)))
        driver.poll() if chance.random() < 0.3 else driver.advance()
    driver.drain()


@pytest.mark.parametrize("has_encoder", [False, True])
@settings(max_examples=120)
@given(st.data(), st.integers(0, 2**32))
def test_invariants_hold_through_swaps_lost_replicas_and_held_back_requests(has_encoder, data, seed):
    policies = [policy for policy in POLICIES if not (has_encoder and policy == "chunked")]
    chance, any_schedule = random.Random(seed), st.sampled_from(policies).flatmap(schedules)
    driver = Driver(data.draw(any_schedule), 40, PAGE, has_encoder, seed)
    driver.batcher._shared.may_admit = lambda *_: chance.random() < 0.8
    for _ in range(6):
        for _ in range(chance.randint(0, 12)):
            driver.add(chance.randint(2, 20), chance.randint(1, 20))
            next(reversed(driver.ends)).suspect = chance.random() < 0.05
        for _ in range(chance.randint(0, 30)):
            driver.advance()
        match chance.randrange(3):
            case 0:
                driver.relayout(data.draw(any_schedule), chance.randint(10, 60))
            case 1:
                layout, other = driver.schedule.layout, chance.choice([p for p in policies if not is_waa(p)])
                controls = data.draw(schedules("waa-c" if layout.encoder_stages else other))
                driver.schedule = controls.model_copy(update=dict(layout))
                driver.batcher.reschedule(driver.schedule)
            case 2:
                driver.lose(replica := chance.randrange(driver.schedule.replicas))
                for _ in range(chance.randint(0, 9)):
                    driver.advance()
                    assert not driver.batcher.queues[replica].running
                driver.batcher.reopen(replica)
    driver.drain()


@every_policy
@settings(max_examples=15)
@given(st.data(), st.integers(10, 40), st.integers(0, 2**32))
def test_no_request_starves_in_an_endless_stream_of_short_ones(policy, has_encoder, data, pages, seed):
    driver = Driver(data.draw(schedules(policy)), pages, PAGE, has_encoder, seed)
    for prompt, output in [(3, 2)] * 8 + [(pages * PAGE - 5, 6), (2, 38)]:
        driver.add(prompt, output)
    first = set(driver.ends)
    for _ in range(6000):
        while len(driver.batcher.waiting) < 5:
            driver.add(3, 2)
        driver.advance()
        if first.isdisjoint(driver.ends):
            break
    assert first.isdisjoint(driver.ends)


def test_a_decoder_catches_up_on_more_tokens_than_a_step_holds():
    driver = Driver(make_schedule(), pages=3, page_tokens=2200, has_encoder=True)
    driver.add(5, 2300)
    driver.add(5, 2300)
    driver.compute = lambda *arguments: None  # for speed
    driver.drain()
    assert (driver.finished, driver.batcher.preemptions) == (2, 1)


def test_when_pages_run_out_requests_are_preempted_and_all_finish():
    driver = Driver(make_schedule(), pages=12)
    for _ in range(6):
        driver.add(2, 40)
    driver.drain()
    assert driver.finished == 6
    assert driver.batcher.preemptions > 0


@pytest.mark.parametrize("policy", POLICIES)
@given(st.data(), st.integers(0, 6))
@settings(max_examples=8)
def test_a_prompt_longer_than_a_step_is_encoded_in_parts_and_can_be_cancelled_between_them(policy, data, steps):
    driver = Driver(data.draw(schedules(policy)).model_copy(update={"step_tokens": 1500}), pages=100, page_tokens=128)
    driver.add(5000, 9)
    driver.add(4100, 2)
    for _ in range(steps):
        driver.advance()
    driver.remove(next(iter(driver.ends)))
    driver.drain()
    assert driver.finished == 1


def test_the_pool_shrinks_after_a_burst_but_not_in_a_lull():
    driver = Driver(make_schedule(encode_batch=16), pages=100)
    for _ in range(15):
        driver.add(16, 2)
    driver.add(16, 30)
    for _ in range(6):
        driver.advance()
    pages = driver.batcher.queues[0].pages
    assert (driver.finished, driver.compactions) == (15, 0)
    assert pages.extent > 60
    driver.now_s += SPARSE_S
    driver.advance()
    assert driver.compactions == 1
    assert pages.extent == pages.used < 8
    driver.drain()
