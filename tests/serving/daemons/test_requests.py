"""What one request may ask for, on a real server of two stages."""

from pathlib import Path

import numpy as np
import pytest
import torch

from tests.support import EOS, byte_tokenizer, random_prompt, wait_until_idle
from xgpt import Client, InvalidRequest


@pytest.mark.parametrize(("max_tokens", "count"), [(1, 1), (2, 2), (3, 3), (None, 256)])
def test_max_tokens_is_exact(client, max_tokens, count):
    result = client.generate("Hello", max_tokens=max_tokens, ignore_eos=True)
    assert (len(result.token_ids), result.finish_reason) == (count, "length")
    assert result.latency_s > 0 <= result.queue_s


@pytest.mark.parametrize(
    ("prompt", "options", "cause"),
    [
        ([], {}, "empty"),
        ([1] * 4097, {}, "4097 tokens.* 4096"),
        ([1] * 3201, {"max_tokens": 1}, "never fit the KV pool of 3200"),
        ([1] * 3000, {"max_tokens": 202}, "never fit the KV pool of 3200"),
        ([-1], {}, "-1 is not a token id"),
        ([259], {}, "259 is outside the vocabulary"),
        ([1.5], {}, "1.5 is not a token id"),
        (7, {}, "text or a list"),
        ("\ud83d", {}, "surrogate"),
        ("x" * 2**24, {}, "limit is 16777216"),
        ("x", {"stop": "\ud83d"}, "stop"),
        ("x", {"stop": ""}, "stop"),
        ("x", {"max_tokens": 0}, "max_tokens"),
        ("x", {"max_tokens": True}, "should be a number"),
        ("x", {"seed": 2**64}, "seed"),
        ("x", {"temperature": float("nan")}, "temperature"),
        ("x", {"top_p": -0.1}, "top_p"),
        ("x", {"presence_penalty": 2.5}, "presence_penalty"),
        ("x", {"stop": ["x"] * 65}, "stop: has too many entries; the limit is 64"),
        (None, {"messages": [{"role": "user", "content": ""}] * 16385}, "the limit is 16384"),
        ("x", {"max_token": 3}, "unknown field 'max_token'"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_a_bad_request_is_refused_and_the_next_one_runs(client, prompt, options, cause):
    with pytest.raises(InvalidRequest, match=cause):
        client.generate(prompt, **options)
    assert len(client.generate("x", max_tokens=1).token_ids) == 1
    wait_until_idle(client)


def test_a_request_may_fill_the_whole_pool(client):
    assert len(client.generate(np.ones(3190, int), max_tokens=11, ignore_eos=True).token_ids) == 11


def test_token_ids_may_be_numpy_numbers_and_an_endpoint_a_path(client):
    with Client(Path(client.endpoint.removeprefix("ipc://"))) as other:
        assert other.generate(list(np.arange(3))).token_ids == client.generate([0, 1, 2]).token_ids


def test_streamed_chunks_join_to_the_unstreamed_result(client):
    options = {"max_tokens": 150, "temperature": 2, "seed": 5, "logprobs": 2, "ignore_eos": True}
    whole, chunks = client.generate("Hi", **options), list(client.stream("Hi", **options))
    assert "".join(chunk.text for chunk in chunks) == whole.text == byte_tokenizer().decode(whole.token_ids)
    for field in ("token_ids", "logprobs", "top_logprobs"):
        assert [entry for chunk in chunks for entry in getattr(chunk, field)] == getattr(whole, field)
    assert [chunk.finish_reason for chunk in chunks] == [None] * 149 + ["length"]


def test_stop_strings_stop_tokens_and_the_end_token_each_end_a_request(client):
    options = {"max_tokens": 400, "temperature": 50, "seed": 1}
    whole = client.generate("Hi", ignore_eos=True, **options)
    ended = client.generate("Hi", **options)
    assert (ended.token_ids, ended.finish_reason) == (whole.token_ids[: whole.token_ids.index(EOS) + 1], "stop")
    token = whole.token_ids[5]
    ended = client.generate("Hi", stop_token_ids=[token], ignore_eos=True, **options)
    assert ended.token_ids == whole.token_ids[: whole.token_ids.index(token) + 1]
    assert ended.text == byte_tokenizer().decode(ended.token_ids[:-1])
    stop = whole.text[40:43]
    ended = client.generate("Hi", stop=stop, ignore_eos=True, **options)
    assert (ended.text, ended.finish_reason) == (whole.text.partition(stop)[0], "stop")


def test_a_seed_gives_the_same_tokens_whatever_shares_the_batch(client):
    options = {"max_tokens": 40, "temperature": 1.5, "top_p": 0.9, "ignore_eos": True}
    alone = client.generate("Hi", seed=2**64 - 1, **options)
    others = client.stream(random_prompt(50), max_tokens=3000, temperature=1, ignore_eos=True)
    next(others)
    crowd = client.generate_many(["Hi", random_prompt(90), "Hi"], seed=2**64 - 1, **options)
    others.close()
    assert crowd[0].token_ids == crowd[2].token_ids == alone.token_ids
    assert len({tuple(result.token_ids) for result in [alone, *client.generate_many(["Hi"] * 2, **options)]}) == 3


def test_extreme_sampling_options_mean_what_they_should(client):
    def tokens(**options):
        return client.generate("Hi", max_tokens=20, seed=3, **options).token_ids

    assert tokens(temperature=1e-4) == tokens()
    assert tokens(temperature=1, top_k=2**31) == tokens(temperature=1) != tokens()


@pytest.mark.parametrize(("presence", "frequency"), [(2, 0), (0, 0.3), (-1, 0.5)])
def test_penalties_lower_the_logits_of_the_output_so_far(client, llama, presence, frequency):
    prompt, options = random_prompt(9), {"max_tokens": 60, "ignore_eos": True}
    tokens = client.generate(prompt, presence_penalty=presence, frequency_penalty=frequency, **options).token_ids
    with torch.no_grad():
        logits = llama(torch.tensor([prompt + tokens[:-1]]), logits_to_keep=60).logits[0]
    ones = torch.nn.functional.one_hot(torch.tensor(tokens), logits.shape[1])
    counts = ones.cumsum(0) - ones
    assert tokens == (logits - presence * (counts > 0) - frequency * counts).argmax(1).tolist()
    assert tokens != client.generate(prompt, **options).token_ids
