"""A request that comes with the tokens of an earlier server ends as if it had never been interrupted."""

import asyncio

import pytest

from tests.families import random_model
from tests.matrix import drive, heads_of, workers_of
from tests.serving.chats import QUESTION, TOOLS, called, vocabulary_for
from tests.serving.head.test_grammars import JSON
from tests.serving.head.test_speculation import speculating
from tests.support import random_prompt
from xgpt.core.errors import InvalidRequest
from xgpt.core.request import Extras, Request
from xgpt.serving.head.preparation import RequestPreparer

SAMPLED = {"temperature": 0.9, "seed": 3, "max_tokens": 70, "logprobs": 1, "ignore_eos": True}
PENALTIES = {"frequency_penalty": 0.5, "presence_penalty": 0.3, "repetition_penalty": 1.3}
LETTERS = {"logit_bias": dict.fromkeys(range(64, 68), 30)}  # a, b, c and d
REQUESTS = [
    Request(prompt=random_prompt(20), **SAMPLED),  # its bytes make characters of several tokens, and broken ones
    Request(prompt=random_prompt(9), **SAMPLED, **PENALTIES),
    Request(prompt=random_prompt(5), **SAMPLED, **LETTERS, stop=["ab", "ba", "cd", "dc"], min_tokens=25),
    Request(prompt=random_prompt(3), **SAMPLED, **JSON, **PENALTIES),
    Request(messages=[QUESTION], **SAMPLED | {"max_tokens": 150}, tools=TOOLS[1:2], tool_choice="required"),
]


def with_text(head):
    head._preparer = RequestPreparer(head.spec, vocabulary_for("hermes"))
    return speculating(head)


async def finish(head, request, tokens=()):
    return (await head.run_to_end(request, Extras(resumed_tokens=list(tokens)))).take()


@pytest.mark.parametrize(("family", "degrees"), [("llama", "1"), ("phi3", "1|1"), ("gemma2", "11"), ("bart", "1")])
async def test_an_answer_is_the_same_from_any_token_on(tmp_path, family, degrees):
    requests = REQUESTS[:4] if family == "bart" else REQUESTS  # its encoder is too short for the tools

    async def check(head, request):
        whole = await finish(head, request)
        count = len(whole.token_ids)
        for cut in {1, 2, count // 3, count // 2, count - 2, count - 1}:
            rest = await finish(head, request, whole.token_ids[:cut])
            assert rest.token_ids == whole.token_ids[cut:]
            assert (rest.text, rest.finish_reason) == (whole.text, whole.finish_reason)
            assert called(rest.tool_calls) == called(whole.tool_calls)
            assert rest.logprobs == pytest.approx(whole.logprobs[cut:], abs=1e-3)
        return whole

    async with workers_of(random_model(family), tmp_path, degrees, pages=60) as workers:
        head = with_text(next(heads_of(workers, has_prefix_cache=family != "bart")))

        async def check_all():
            return await asyncio.gather(*(check(head, request) for request in requests))

        answers = await drive(head, check_all())
    assert answers[2].finish_reason == "stop" and (family == "bart" or answers[4].tool_calls)
    assert head.stats().cached_tokens <= head.stats().prompt_tokens
    assert head.stats().first_tokens > 5 * len(requests)


async def test_tokens_that_cannot_be_an_open_answer_are_refused(tmp_path):
    async with workers_of(random_model("llama"), tmp_path, "1") as workers:
        head = with_text(next(heads_of(workers)))
        for options, tokens, cause in [
            ({}, [10**6], "not one of this model"),
            ({}, [1] * 10**5, "not one of this model"),
            ({"max_tokens": 2}, [1, 1], "allows it 2"),
            ({"stop_token_ids": [7]}, [1, 7], "end the answer at its token 1"),
            ({"stop": "a"}, [64], "end the answer at its token 0"),
            (JSON, [64], "end the answer at its token 0"),
        ]:
            with pytest.raises(InvalidRequest, match=cause):
                await head.submit(Request(prompt=[1], **options), Extras(resumed_tokens=tokens))
        assert not head.open_requests
