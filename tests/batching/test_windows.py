"""The pages of sliding windows and of LongRoPE, against the pretend pipeline."""

from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.batching.pipeline import PAGE, POLICIES, Driver, schedules
from tests.support import make_schedule, tiny_spec
from xgpt.batching.speculation.speculator import Speculator
from xgpt.core.layout import MAX_PAGE_GROUPS, PageGroups
from xgpt.core.memory import ring_pages
from xgpt.core.schedule import is_waa

every_policy = pytest.mark.parametrize("policy", POLICIES)
WINDOW = 2 * PAGE
GROUPS = PageGroups((0, WINDOW, WINDOW))
PREFIX = [7] * (10 * PAGE)


def driver_for(policy="rra", pages=300, page_tokens=PAGE, groups=GROUPS, step_tokens=16, **pool):
    schedule = make_schedule((2, 2), (4,) * is_waa(policy), policy=policy, step_tokens=step_tokens)
    return Driver(schedule, pages, page_tokens, groups=groups, **pool)


def run(driver, tokens, output=3):
    sequence = driver.add_tokens(tokens, output)
    driver.drain()
    return sequence


@every_policy
@settings(max_examples=40)
@given(
    st.data(),
    st.sampled_from([(0,), (5,), (0, 1), (0, 4, 4), (0, 9), (3, 13)]),
    st.none() | st.integers(1, 30),
    st.integers(2, 40),
    st.integers(0, 2**32),
)
def test_every_token_finds_its_window_through_any_disturbance(policy, data, windows, short_tokens, spans, seed):
    pool = {"groups": PageGroups(windows), "long_rope_tokens": short_tokens}
    speculator = Speculator(0) if seed % 2 else None
    driver = Driver(data.draw(schedules(policy)), spans * len(windows), seed=seed, speculator=speculator, **pool)
    driver.disturb(data.draw)


@every_policy
def test_a_decoding_request_holds_only_its_window_in_the_layers_that_have_one(policy):
    driver = driver_for(policy)
    sequence = driver.add_tokens(PREFIX, 100)
    while sequence.known < 30 * PAGE + 1:
        driver.advance()
    assert driver.batcher.queues[0].pages.used == 30 + 2 * WINDOW // PAGE


@every_policy
def test_requests_that_arrive_together_encode_their_prefix_once(policy):
    driver = driver_for(policy)
    for own in range(6):
        driver.add_tokens([*PREFIX, own], 5)
    driver.drain()
    assert driver.prompt_tokens == len(PREFIX) + 6


def test_a_hit_needs_only_the_window_before_its_end_and_earlier_pages_are_evicted_first():
    driver = driver_for()
    first = run(driver, PREFIX, 4 * PAGE + 1)
    driver.batcher.queues[0].pages.evict(2 * 8)  # the first eight spans of both windows
    assert run(driver, [*driver.tokens[first], 5]).cached_tokens == 14 * PAGE
    assert run(driver, [*PREFIX, 5]).cached_tokens == len(PREFIX)
    assert run(driver, [*PREFIX[: 9 * PAGE], 5]).cached_tokens == 0


@every_policy
@pytest.mark.parametrize("windows", [(0, 100, 100), (100,)])
@pytest.mark.parametrize("cancelled_at", [None, 2048])
def test_a_prompt_fits_a_pool_that_could_not_hold_it_in_every_layer(policy, windows, cancelled_at):
    """A second request then finds in the cache only what is truly there, which the pipeline checks."""
    pages = sum(ring_pages(window, 32) if window else 160 for window in windows)
    driver = driver_for(policy, pages, 32, PageGroups(windows), step_tokens=2048)
    assert driver.pool.tokens < 5000 < driver.pool.max_request_tokens
    tokens = list(range(5000))
    sequence = driver.add_tokens(tokens, 40)
    while cancelled_at and not sequence.ended:
        driver.advance()
        if sequence.computed >= cancelled_at:
            driver.remove(sequence)
    driver.drain()
    for length in (4992, 2048, 64):
        run(driver, [*tokens[:length], 0])
    assert (driver.finished, driver.batcher.preemptions) == (3 if cancelled_at else 4, 0)


@every_policy
def test_long_rope_recomputes_a_request_once_and_keeps_the_two_kinds_of_kv_apart(policy):
    driver = driver_for(policy, groups=PageGroups(), long_rope_tokens=len(PREFIX) + 5)
    run(driver, PREFIX, 20)
    assert driver.prompt_tokens == len(PREFIX) + len(PREFIX) + 6
    assert run(driver, [*PREFIX, 5], 2).cached_tokens == run(driver, [*PREFIX, *[5] * 9]).cached_tokens == len(PREFIX)


@given(st.lists(st.sampled_from([0, 128, 128, 128, 512, 5000]), min_size=1, max_size=80))
def test_a_group_has_layers_of_one_window_and_each_layer_its_own_place(windows):
    groups = PageGroups.of(tiny_spec().model_copy(update={"layers": len(windows), "windows": tuple(windows)}))
    layers = range(len(windows))
    assert [groups.windows[groups.group_of(layer)] for layer in layers] == [window % 5000 for window in windows]
    assert len(groups) <= MAX_PAGE_GROUPS
    assert sorted(groups.windows) == list(groups.windows)
    for held in (layers, layers[len(layers) // 3 :]):
        places = Counter((groups.group_of(layer), groups.index_in_page(layer, held)) for layer in held)
        assert max(places.values()) == 1
        assert max(index for _, index in places) + 1 == groups.page_layers(held)
