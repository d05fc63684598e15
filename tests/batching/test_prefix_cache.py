"""The prefix cache's accounting and routing, against the pretend pipeline."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.batching.pipeline import PAGE, POLICIES, Driver, schedules
from tests.support import FixedTiming, make_schedule
from xgpt.batching.pages import Pages
from xgpt.batching.replica import IDLE_CACHE_S
from xgpt.core.schedule import is_waa

every_policy = pytest.mark.parametrize("policy", POLICIES)
PREFIX = [7] * (10 * PAGE)


def driver_for(policy="rra", pages=100, page_tokens=PAGE, **values):
    return Driver(
        make_schedule((2, 2), (4,) * is_waa(policy), policy=policy, step_tokens=16, **values), pages, page_tokens
    )


def run(driver, tokens, output=3, **options):
    sequence = driver.add_tokens(tokens, output, **options)
    driver.drain()
    return sequence


@every_policy
@settings(max_examples=60)
@given(st.data(), st.integers(2, 50), st.integers(0, 2**32))
def test_no_page_is_read_before_it_is_written_or_freed_twice(policy, data, pages, seed):
    Driver(data.draw(schedules(policy)), pages, seed=seed).disturb(data.draw)


@every_policy
def test_requests_that_arrive_together_encode_their_prefix_once(policy):
    driver = driver_for(policy)
    sequences = [driver.add_tokens([*PREFIX, own], 5) for own in range(6)]
    driver.drain()
    assert driver.prompt_tokens == len(PREFIX) + 6
    assert [sequence.cached_tokens for sequence in sequences] == [0] + [len(PREFIX)] * 5


@every_policy
def test_a_next_turn_finds_the_answer_too_except_under_waa(policy):
    driver = driver_for(policy)
    first = run(driver, PREFIX, 2 * PAGE + 1)
    second = run(driver, [*driver.tokens[first], 5])
    assert second.cached_tokens == len(PREFIX) + (0 if is_waa(policy) else 2 * PAGE)


@every_policy
def test_a_prompt_of_whole_pages_computes_its_last_page_and_one_that_is_scored_computes_all(policy):
    driver = driver_for(policy)
    hits = [run(driver, PREFIX, needs_all_logits=scored).cached_tokens for scored in (False, False, True)]
    assert hits == [0, len(PREFIX) - PAGE, 0]


def test_the_next_holder_encodes_what_a_cancelled_request_was_to():
    driver = driver_for("static-hybrid", encode_batch=1, micro_batches=1)
    for own in range(2):
        driver.add_tokens([own] * 9, 2)
    first, second, third = (driver.add_tokens([*PREFIX, own], 2) for own in range(3))
    driver.poll()
    assert (first.computed, second.computed) == (0, len(PREFIX))
    driver.remove(first)
    driver.drain()
    assert (second.cached_tokens, third.cached_tokens) == (0, len(PREFIX))


def test_running_requests_hold_one_copy_of_their_prefix_even_after_a_change_of_layout():
    driver = driver_for(pages=30)
    for own in range(6):
        driver.add_tokens([*PREFIX, own], 3 * PAGE)
    while not all(sequence.output_tokens for sequence in driver.ends):
        driver.advance()
    assert driver.batcher.queues[0].pages.used == 10 + 6
    driver.relayout(make_schedule(), 30)
    assert driver.batcher.queues[0].pages.used == 10 + 5
    assert run(driver, [*PREFIX, 9]).cached_tokens == len(PREFIX)


def test_cached_pages_give_way_before_a_request_is_preempted_and_the_oldest_leaves_go_first():
    driver = driver_for(pages=24)
    other = [8] * len(PREFIX)
    run(driver, [*PREFIX, 1], 1)
    run(driver, [*other, 1], 1)
    run(driver, [9], 7 * PAGE)
    assert driver.batcher.preemptions == 0
    cache = driver.batcher.queues[0].cache
    first, second, _ = (driver.contexts[sequence][PAGE - 1 :: PAGE] for sequence in driver.contexts)
    assert (len(cache.match(first)), len(cache.match(second))) == (7, 10)


def test_a_page_outlasts_the_pages_after_it_even_if_their_request_had_a_copy_of_it():
    pages = Pages(3)
    pages.release([pages.take()], ["first"])
    pages.release([pages.take(), pages.take()], ["first", "second"])
    pages.evict(1)
    assert len(pages.match(["first", "second"])) == 1


@every_policy
def test_the_cache_outlives_a_swap_of_batch_variables_and_a_lull_but_not_a_long_idle_time(policy):
    driver = driver_for(policy)
    run(driver, [*PREFIX, 1])
    driver.schedule = driver.schedule.model_copy(update={"decode_batch": 3})
    driver.batcher.reschedule(driver.schedule)
    cache = driver.batcher.queues[0].cache
    for idle_s, pages in [(0, 10), (IDLE_CACHE_S - 1, 10), (1, 0)]:
        driver.now_s += idle_s
        driver.advance()
        driver.advance()
        assert cache.cached == pages
    assert cache.extent == 0


class TestRouting:
    LONG = [7] * 640

    @pytest.fixture
    def driver(self):
        """Two replicas, of which only the second has the long prefix."""
        driver = driver_for(pages=400, page_tokens=32, replicas=2, decode_batch=30)
        driver.add_tokens([1], 1)
        driver.add_tokens([*self.LONG, 1], 1)
        driver.drain()
        assert [queues.cache.cached for queues in driver.batcher.queues] == [0, 20]
        return driver

    def test_a_request_goes_where_its_prefix_is_and_lets_others_pass(self, driver):
        sequences = [driver.add_tokens(tokens, 2) for tokens in ([*self.LONG, 2], [*self.LONG, 3], [5])]
        driver.poll()
        assert [(sequence.replica, sequence.pages != []) for sequence in sequences] == [(1, True), (1, True), (0, True)]

    def test_a_crowd_spills_over_to_the_other_replica(self, driver):
        sequences = [driver.add_tokens([*self.LONG, own], 50) for own in range(30)]
        while not all(sequence.output_tokens for sequence in sequences):
            driver.advance()
        assert 10 <= sum(sequence.replica for sequence in sequences) <= 20
        assert sum(sequence.cached_tokens == 0 for sequence in sequences) == 1

    def test_a_request_waits_for_a_full_replica_only_as_long_as_encoding_takes(self, driver):
        driver.schedule = driver.schedule.model_copy(update={"decode_batch": 1})
        driver.batcher.reschedule(driver.schedule)
        driver.batcher.set_timing(FixedTiming(3, allows_multi_step=False))
        driver.add_tokens([*self.LONG, 2], 100)
        late = driver.add_tokens([*self.LONG, 3], 2)
        for driver.now_s, is_admitted in [(0, False), (2.9, False), (3.1, True)]:
            driver.advance()
            assert bool(late.pages) == is_admitted
        assert late.replica == 0

    def test_a_request_does_not_queue_behind_a_longer_prompt(self, driver):
        driver.add_tokens([*self.LONG, *[3] * 1500], 2)
        driver.poll()
        late = driver.add_tokens([*self.LONG, 2], 2)
        driver.poll()
        assert (late.replica, late.pages != []) == (0, True)

    def test_choices_that_arrive_together_encode_their_prompt_once(self, driver):
        sequences = [driver.add_tokens([6] * 641, 5) for _ in range(4)]
        driver.drain()
        assert [sequence.cached_tokens for sequence in sequences] == [0, 640, 640, 640]
