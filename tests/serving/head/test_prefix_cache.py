"""The prefix cache in the head: with real workers for the answers, and with workers in memory for the rest."""

import asyncio

import pytest

from tests.families import random_model
from tests.matrix import answers, check_scores, drive, exactly, heads_of, workers_of
from tests.serving.memory import MemoryMachine, answer_to, in_virtual_time, memory_engine, request_for, until
from tests.support import FixedTiming, assert_matches, make_schedule, random_prompt
from xgpt.batching.replica import IDLE_CACHE_S
from xgpt.core.request import Request
from xgpt.serving.head.page_keys import PageKeys
from xgpt.serving.host import machine

PREFIX = [7] * 96


async def conversations(head):
    """Three users with one system prompt, each with three sampled turns. Returns all completions."""

    async def converse(user):
        tokens = random_prompt(100)
        results = []
        for turn in range(3):
            tokens = tokens + random_prompt(5 + 14 * user, seed=10 * user + turn + 1)
            request = Request(prompt=tokens, max_tokens=40, temperature=1, seed=user, logprobs=1, ignore_eos=True)
            results.append(await head.generate(request))
            tokens = tokens + results[-1].token_ids
        return results

    return [result for results in await asyncio.gather(*map(converse, range(3))) for result in results]


@pytest.mark.parametrize(
    ("family", "degrees", "dtype"),
    [("llama", "1", "float16"), ("mistral", "2x1", "float32"), ("opt", "11|1", "bfloat16")],
)
async def test_sampled_answers_and_log_probabilities_are_the_same_to_the_bit(tmp_path, family, degrees, dtype):
    async with workers_of(random_model(family), tmp_path, degrees, pages=40, dtype=dtype) as workers:
        head = next(heads_of(workers))
        expected = await drive(head, conversations(head))
        assert not any(result.cached_tokens for result in expected)
        for head in heads_of(workers, has_prefix_cache=True):
            if degrees == "1":
                head.set_timing(FixedTiming(0.009))  # for multi-step decoding
            found = await drive(head, conversations(head))
            assert [(one.token_ids, one.logprobs) for one in found] == [
                (one.token_ids, one.logprobs) for one in expected
            ]
            assert found[2].cached_tokens >= 96, head.schedule


async def test_a_page_that_one_token_completes_is_read_in_the_same_step(tmp_path):
    model = random_model("llama")
    prefix = random_prompt(96)
    requests = [exactly(prefix, 1), *(exactly([*prefix, own], 2) for own in range(5))]
    async with workers_of(model, tmp_path, "1", pages=40) as workers:
        head = next(head for head in heads_of(workers, has_prefix_cache=True) if head.schedule.policy == "chunked")
        head.reschedule(head.schedule.model_copy(update={"step_tokens": 95}))
        for request, result in zip(requests, await drive(head, answers(head, requests)), strict=True):
            assert_matches(model, request.prompt, result.token_ids, result.logprobs)


async def test_waa_hands_over_a_cached_prefix_longer_than_a_step_and_scores_a_cached_prompt(tmp_path):
    model = random_model("llama", max_position_embeddings=8192)
    requests = [exactly([*random_prompt(2300), own], 3) for own in range(2)]
    async with workers_of(model, tmp_path, "1|11", pages=300) as workers:
        head = next(heads_of(workers, has_prefix_cache=True))
        first, second = await drive(head, answers(head, requests))
        assert (first.cached_tokens, second.cached_tokens) == (0, 2272)
        assert_matches(model, requests[1].prompt, second.token_ids, second.logprobs, 5e-3)
        await drive(head, check_scores(head, model, [requests[0].prompt[:100]]))
        await drive(head, head.shrink_cache(0.5))
        third = await drive(head, head.generate(requests[1]))
        assert (third.cached_tokens, third.logprobs) == (35 * 32, second.logprobs)


def test_keys_depend_on_the_salt_and_on_all_earlier_tokens_but_not_on_when_they_are_made():
    def keys(tokens, salt=""):
        return PageKeys(salt, 2).new_keys(tokens)

    growing = PageKeys("", 2)
    assert [key for end in range(6) for key in growing.new_keys([1, 2, 3, 4, 5][:end])] == keys([1, 2, 3, 4])
    variants = [keys([1, 2, 3, 4]), keys([2, 1, 3, 4]), keys([1, 2, 3, 4], "a"), keys([3, 4, 3, 4]), keys([3, 2, 3, 4])]
    assert len({key for variant in variants for key in variant}) == 10


@in_virtual_time
async def test_only_requests_with_the_same_salt_share_and_the_flag_turns_the_cache_off(checkpoint):
    for settings, expected in [({}, [0, 96, 0, 96, 0]), ({"no_prefix_cache": True}, [0] * 5)]:
        async with memory_engine(checkpoint, make_schedule(), **settings) as (engine, _):
            requests = [request_for([*PREFIX, 1], 2, cache_salt=salt) for salt in (None, None, "a", "a", "b")]
            assert [(await engine.head.generate(request)).cached_tokens for request in requests] == expected
            status = engine.status()
            assert (status["kv_pages_used"], status["kv_pages_cached"]) == (0, 0 if settings else 9)


@in_virtual_time
async def test_a_lost_worker_takes_the_cache_along_and_no_answer_changes(checkpoint):
    groups = MemoryMachine()
    async with memory_engine(checkpoint, make_schedule(), groups) as (engine, _):
        prompts = [[*PREFIX, own] for own in range(3)]
        generations = [await engine.head.submit(request_for(prompt, 50)) for prompt in prompts]
        await until(lambda: generations[0].output_tokens > 5)
        groups.groups[0].die(killed=True)
        await until(lambda: all(generation.ended for generation in generations))
        assert [one.take().token_ids for one in generations] == [answer_to(prompt, 50) for prompt in prompts]


@pytest.mark.parametrize("schedule", [make_schedule(), make_schedule((4,), (4,), policy="waa-c")])
@in_virtual_time
async def test_the_cache_gives_its_memory_back_when_that_is_low_or_the_server_is_idle(
    checkpoint, monkeypatch, schedule
):
    async with memory_engine(checkpoint, schedule) as (engine, _):
        head = engine.head
        for own in range(4):
            await head.generate(request_for([own] * 97, 1))
        with monkeypatch.context() as patch:
            patch.setattr(machine, "available_memory", lambda: 0)
            await until(lambda: head.stats().kv_pages_cached < 12)
        assert head.stats().kv_pages_cached == 6
        kept = await head.generate(request_for([3] * 97, 5))
        assert (kept.cached_tokens, kept.token_ids) == (96, answer_to([3] * 97, 5))
        await asyncio.sleep(IDLE_CACHE_S + 2)
        assert head.stats().kv_pages_cached == 0
        assert not head.workers.groups[0].encoder_pages
        assert head.stats().kv_pages_resident <= 4 * bool(schedule.encoder_stages)
