"""Real workers on the CPU, in float32."""

from unittest.mock import Mock

import pytest
import torch

from tests.families import random_model
from tests.matrix import CASES, LENGTHS, answers, check_case, check_scores, drive, exactly, heads_of, workers_of
from tests.support import FixedTiming, assert_equals_reference, assert_matches, random_prompt, reference, slow
from xgpt.core.errors import InvalidRequest
from xgpt.core.request import Request


@pytest.mark.parametrize(("family", "degrees", "kernels"), CASES)
async def test_tokens_and_log_probabilities_match_transformers(tmp_path, monkeypatch, family, degrees, kernels):
    monkeypatch.setenv("XGPT_KERNELS", kernels)
    await check_case(tmp_path, family, degrees)


@pytest.mark.parametrize(("family", "degrees"), [("llama", "11|11"), ("t5", "1|11"), slow("t5", "11"), ("llama", "11")])
async def test_a_request_may_be_cancelled_after_any_message(tmp_path, family, degrees):
    model, kept = random_model(family), exactly(random_prompt(40), 6)

    async def beside_a_cancelled_one(head, messages):
        receive, left = head.workers.receive, [messages]
        generation = await head.submit(exactly(random_prompt(70), 3))

        async def counted():
            """Each KV transfer of a hand-over is reported in a message of its own."""
            if not left[0]:
                head.cancel(generation)
                generation.updated.subscribe(lambda: pytest.fail("a late result was delivered"))
            left[0] -= 1
            return await receive()

        head.workers.receive = counted
        try:
            # The second takes over the cancelled request's pages.
            return [await head.generate(kept), await head.generate(kept)]
        finally:
            del head.workers.receive

    async with workers_of(model, tmp_path, degrees) as workers:
        expected = None
        for head in heads_of(workers):
            for messages in range(12):
                for result in await drive(head, beside_a_cancelled_one(head, messages)):
                    expected = expected or reference(model, kept.prompt, result.token_ids)
                    assert_equals_reference(expected, result.token_ids, result.logprobs, 2e-4)


async def test_prompts_longer_than_a_step_are_handed_over_in_parts(tmp_path):
    model = random_model("llama", max_position_embeddings=8192)
    requests = [exactly(random_prompt(length), 3) for length in (20, 4200, 50, 2049)]
    async with workers_of(model, tmp_path, "11|1", pages=300) as workers:
        head = next(heads_of(workers))
        for request, result in zip(requests, await drive(head, answers(head, requests)), strict=True):
            assert_matches(model, request.prompt, result.token_ids, result.logprobs, 5e-3)
        await drive(head, check_scores(head, model, [request.prompt for request in requests[2:]], 2e-2))


@pytest.mark.parametrize("degrees", ["11", "1|11"])
async def test_a_prompt_may_be_longer_than_a_pool_without_windows_would_hold(tmp_path, degrees):
    """The layers with a window then reuse a ring of pages, and under WAA hand over only its end."""
    model = random_model("gemma3_text", max_position_embeddings=8192)
    request = exactly(random_prompt(3300), 3)
    async with workers_of(model, tmp_path, degrees, pages=77) as workers:
        assert workers.pool.tokens < len(request.prompt) < workers.pool.max_request_tokens
        head = next(heads_of(workers, has_prefix_cache=True))
        result = await drive(head, head.generate(request))
    assert_matches(model, request.prompt, result.token_ids, result.logprobs, 5e-3)


async def test_a_bart_begins_with_its_forced_token_and_keeps_to_its_positions(tmp_path):
    model = random_model("bart", max_position_embeddings=40)
    model.generation_config.forced_bos_token_id = 9
    prompt = random_prompt(40)
    expected = model.generate(torch.tensor([prompt]), max_new_tokens=40, eos_token_id=None)[0, 1:].tolist()
    async with workers_of(model, tmp_path, "1") as workers:
        for head in heads_of(workers):
            head.set_timing(FixedTiming(0.009))
            result = await drive(head, head.generate(Request(prompt=prompt, max_tokens=100, ignore_eos=True)))
            assert (result.token_ids, result.finish_reason) == (expected, "length")
        with pytest.raises(InvalidRequest, match="an encoder takes at most 40"):
            await head.generate(Request(prompt=[*prompt, 1]))
    assert expected[0] == 9 != reference(model, prompt, expected)[0][0]


async def test_a_seed_gives_the_same_tokens_when_the_vocabulary_is_split(tmp_path):
    request = Request(
        prompt=[1, 2], max_tokens=20, temperature=1, top_k=50, seed=3, presence_penalty=1, ignore_eos=True
    )
    tokens = []
    for degrees in ("1", "2"):
        async with workers_of(random_model("llama"), tmp_path, degrees) as workers:
            head = next(heads_of(workers))
            tokens.append((await drive(head, answers(head, [exactly([5], 30), request])))[1].token_ids)
    assert tokens[0] == tokens[1]


@pytest.mark.parametrize(("family", "degrees"), [("llama", "2x1"), ("t5", "1"), ("phi3", "1"), ("gpt_oss", "1")])
async def test_multi_step_decoding_changes_no_answer(tmp_path, family, degrees):
    options = [{}, {"logprobs": 2}, {"temperature": 1, "seed": 5}, {"frequency_penalty": 1}, {}, {}]
    requests = [
        Request(prompt=random_prompt(prompt), max_tokens=45 - 5 * place, ignore_eos=True, **own)
        for place, ((prompt, _), own) in enumerate(zip(LENGTHS, options, strict=False))
    ]

    async def outcomes(head):
        found = await drive(head, answers(head, requests))
        return [(one.token_ids, one.finish_reason, one.logprobs, one.top_logprobs) for one in found]

    async with workers_of(random_model(family), tmp_path, degrees) as workers:
        stop = (await outcomes(next(heads_of(workers))))[0][0][30]
        requests[0] = requests[0].model_copy(update={"stop_token_ids": [stop]})
        expected = await outcomes(next(heads_of(workers)))
        for head in heads_of(workers):
            head.set_timing(FixedTiming(0.009))  # seven iterations at a time
            head.step_landed.subscribe(landed := Mock())
            assert await outcomes(head) == expected, head.schedule
            assert max(call.args[0].iterations for call in landed.mock_calls) > 2
