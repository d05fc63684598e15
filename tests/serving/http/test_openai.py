"""Tests a real server through the official openai package."""

import asyncio

import openai
import pytest
import torch

from tests.support import BOS, byte_tokenizer, random_prompt

pytestmark = pytest.mark.filterwarnings("ignore:deprecated:DeprecationWarning")

TURNS = [{"role": "system", "content": "Be brief"}, {"role": "user", "content": "Hé\nho"}]
FORCED = {"ignore_eos": True, "return_token_ids": True}


@pytest.fixture(scope="module")
def api(url):
    with openai.OpenAI(base_url=url + "/v1", api_key="none", max_retries=0) as api:
        yield api


def joined(chunks, read):
    """Returns, for each choice, the concatenation of what `read` extracts from its chunks."""
    found = {}
    for choice in (choice for chunk in chunks for choice in chunk.choices):
        found.setdefault(choice.index, []).extend(read(choice))
    return [found[index] for index in sorted(found)]


def test_the_model_is_listed_and_another_is_not_found(api):
    [model] = api.models.list()
    assert (model.id, model.max_model_len, api.models.retrieve("tiny")) == ("tiny", 4096, model)
    with pytest.raises(openai.NotFoundError, match="has 'tiny', not 'gpt-4'") as caught:
        api.completions.create(model="gpt-4", prompt="Hi")
    assert (caught.value.code, caught.value.param) == ("model_not_found", "model")


@pytest.mark.parametrize("prompt", ["Hi", [1, 2, 3], ["Hi", "Ho ho"], [[1, 2, 3], [4]]], ids=str)
def test_every_form_of_prompt_gets_n_choices_with_successive_seeds(api, client, prompt):
    prompts = prompt if isinstance(prompt, list) and not isinstance(prompt[0], int) else [prompt]
    answer = api.completions.create(model="tiny", prompt=prompt, n=2, seed=2**64 - 1, extra_body=FORCED)
    expected = [
        client.generate(one, temperature=1, max_tokens=16, seed=seed, ignore_eos=True)
        for one in prompts
        for seed in (2**64 - 1, 0)
    ]
    assert [(one.index, one.text, one.token_ids, one.finish_reason) for one in answer.choices] == [
        (index, one.text, one.token_ids, "length") for index, one in enumerate(expected)
    ]
    prompt_tokens = sum(len(one) + isinstance(one, str) for one in prompts)
    usage = answer.usage
    assert (usage.prompt_tokens, usage.completion_tokens) == (prompt_tokens, 16 * len(expected))
    assert usage.total_tokens == usage.prompt_tokens + usage.completion_tokens


def test_a_streamed_completion_joins_to_the_whole_one(api):
    options = {"prompt": ["Hi 🙂", "Ho"], "n": 2, "seed": 1, "temperature": 2, "max_tokens": 80, "echo": True}
    options |= {"model": "tiny", "logprobs": 2, "extra_body": FORCED}
    whole = api.completions.create(**options)
    *chunks, last = api.completions.create(**options, stream=True, stream_options={"include_usage": True})
    assert list(map("".join, joined(chunks, lambda one: one.text))) == [one.text for one in whole.choices]
    for name in ("tokens", "token_logprobs", "top_logprobs", "text_offset"):
        streamed = joined(chunks, lambda one, name=name: getattr(one.logprobs, name))
        assert streamed == [getattr(one.logprobs, name) for one in whole.choices]
    assert joined(chunks, lambda one: filter(None, [one.finish_reason])) == [["length"]] * 4
    assert (last.choices, last.usage, {(one.usage, one.id) for one in chunks}) == ([], whole.usage, {(None, last.id)})


def test_echo_scores_the_prompt_as_transformers_does(api, llama):
    prompt = random_prompt(300)
    [choice] = api.completions.create(model="tiny", prompt=prompt, echo=True, logprobs=1, max_tokens=0).choices
    with torch.no_grad():
        expected = llama(torch.tensor([prompt])).logits[0, :-1].log_softmax(1)
    found = choice.logprobs
    assert (choice.text, found.token_logprobs[0], found.top_logprobs[0]) == (
        byte_tokenizer().decode(prompt),
        None,
        None,
    )
    assert found.token_logprobs[1:] == pytest.approx(expected[range(299), prompt[1:]].tolist(), abs=1e-3)
    assert [max(top.values()) for top in found.top_logprobs[1:]] == pytest.approx(expected.amax(1).tolist(), abs=1e-3)


def test_tokens_are_named_and_placed_in_the_text(api):
    found = api.completions.create(model="tiny", prompt="aé b", echo=True, logprobs=0, max_tokens=1).choices[0].logprobs
    assert found.tokens[:6] == ["<s>", "a", r"bytes:\xc3", r"bytes:\xa9", " ", "b"]
    assert found.text_offset == [0, 0, 1, 1, 2, 3, 4]


def test_a_chat_takes_parts_and_its_own_answers_and_reports_bytes(api, client):
    expected = client.chat(TURNS, max_tokens=30, logprobs=2, ignore_eos=True)
    parts = [{"type": "text", "text": text} for text in ("Hé", "ho")]
    turns = [{"role": "developer", "content": "Be brief"}, {"role": "user", "content": parts}]
    options = {"model": "tiny", "temperature": 0, "max_completion_tokens": 30, "extra_body": FORCED}
    [choice] = api.chat.completions.create(messages=turns, logprobs=True, top_logprobs=2, **options).choices
    assert (choice.message.role, choice.message.content) == ("assistant", expected.text)
    entries = choice.logprobs.content
    assert [(entry.logprob, len(entry.top_logprobs)) for entry in entries] == [(p, 2) for p in expected.logprobs]
    spelled = [bytes(entry.bytes) for entry, token in zip(entries, choice.token_ids, strict=True) if token < BOS]
    assert b"".join(spelled).decode(errors="replace") == expected.text
    assert api.chat.completions.create(messages=[*turns, choice.message.model_dump(), turns[1]], **options).choices


def test_a_chat_without_a_limit_runs_as_far_as_it_can(api):
    turns = [{"role": "user", "content": "x" * 2900}]
    usage = api.chat.completions.create(model="tiny", messages=turns, extra_body=FORCED).usage
    assert usage.total_tokens == 3201


def test_the_stream_helper_rebuilds_a_chat(api):
    options = {"model": "tiny", "messages": TURNS, "seed": 3, "n": 2, "max_tokens": 500, "stop": list("aeiou")}
    with api.chat.completions.stream(
        **options, stream_options={"include_usage": True}, extra_body={"cache_salt": "stream"}
    ) as stream:
        streamed = stream.until_done().current_completion_snapshot
    whole = api.chat.completions.create(**options, extra_body={"cache_salt": "whole"})
    assert [(one.message.role, one.message.content, one.finish_reason) for one in streamed.choices] == [
        ("assistant", one.message.content, "stop") for one in whole.choices
    ]
    assert streamed.usage == whole.usage


async def test_the_async_client_runs_many_at_once(url, client):
    options = {"model": "tiny", "max_tokens": 20, "top_p": 0.9, "frequency_penalty": 1, "extra_body": FORCED}

    async def four_ways(seed):
        chat, text = options | {"messages": TURNS, "seed": seed}, options | {"prompt": "Hi", "seed": seed}
        chats, texts = (
            await api.chat.completions.create(**chat, stream=True),
            api.completions.create(**text, stream=True),
        )
        return [
            (await api.chat.completions.create(**chat)).choices[0].message.content,
            "".join([chunk.choices[0].delta.content async for chunk in chats]),
            (await api.completions.create(**text)).choices[0].text,
            "".join([chunk.choices[0].text async for chunk in await texts]),
        ]

    async with openai.AsyncOpenAI(base_url=url + "/v1", api_key="none", max_retries=0) as api:
        found = await asyncio.gather(*map(four_ways, range(5)))
    own = {"max_tokens": 20, "top_p": 0.9, "frequency_penalty": 1, "temperature": 1, "ignore_eos": True}
    for seed, texts in enumerate(found):
        assert (
            texts
            == [client.chat(TURNS, seed=seed, **own).text] * 2 + [client.generate("Hi", seed=seed, **own).text] * 2
        )
