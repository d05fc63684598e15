"""The whole product in float32, client to workers, against transformers."""

import asyncio

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import xgpt
from tests.serving.threaded import threaded_server
from tests.support import assert_matches, random_prompt, slow, wait_for, wait_until_idle, write_schedule

EXACT = {"logprobs": 0, "ignore_eos": True}


def together(client, requests):
    async def run():
        async with xgpt.AsyncClient(client.endpoint) as twin:
            return await asyncio.gather(*(twin.generate(p, max_tokens=count, **EXACT) for p, count in requests))

    return asyncio.run(run())


@pytest.mark.parametrize(("layers", "kernels"), [((4,), ""), ((3, 1), ""), slow((1, 2, 1), ""), ((2, 2), "torch")])
def test_a_random_model_matches_alone_and_in_a_mixed_batch(llama, checkpoint, tmp_path, monkeypatch, layers, kernels):
    monkeypatch.setenv("XGPT_KERNELS", kernels)
    lengths = [(1, 40), (31, 3), (32, 35), (33, 1), (200, 20), (7, 70), (2100, 4), (64, 2), *[(9, 12)] * 14]
    requests = [(random_prompt(prompt, seed), output) for seed, (prompt, output) in enumerate(lengths)]
    with threaded_server(checkpoint, schedule=write_schedule(tmp_path, layers)) as client:
        assert len(client.status()["workers"]) == len(layers)
        assert (client.status()["kernels"] == "torch") == (kernels == "torch")
        alone = [client.generate(prompt, max_tokens=count, **EXACT) for prompt, count in requests[:5]]
        mixed = together(client, requests)
    for (prompt, count), result in zip(requests[:5] + requests, alone + mixed, strict=True):
        assert len(result.token_ids) == count
        # Far into the context, a rotary angle's last float32 bit begins to show.
        assert_matches(llama, prompt, result.token_ids, result.logprobs, 2e-4 if len(prompt) < 2000 else 2e-3)


def test_requests_that_overfill_the_pool_are_preempted_and_still_match(llama, client):
    requests = [(random_prompt(10, seed), 400) for seed in range(12)]
    before = client.status()["pauses"]
    for (prompt, _), result in zip(requests, together(client, requests), strict=True):
        assert_matches(llama, prompt, result.token_ids, result.logprobs, 5e-4)
    assert client.status()["pauses"] > before
    wait_until_idle(client)


def test_without_a_prefix_cache_the_pool_shrinks_after_a_burst(checkpoint, tmp_path):
    with threaded_server(checkpoint, schedule=write_schedule(tmp_path, (2, 2)), no_prefix_cache=True) as client:
        together(client, [(random_prompt(200), 2)] * 12)
        assert client.status()["kv_pages_resident"] > 8
        wait_for(lambda: client.status()["kv_pages_resident"] == 0)


@pytest.fixture(scope="module")
def real(real_model):
    model = AutoModelForCausalLM.from_pretrained(real_model, dtype=torch.float32)
    return model, AutoTokenizer.from_pretrained(real_model)


QUESTION = [{"role": "user", "content": "What is the capital of France?"}]


@pytest.mark.parametrize("layers", [(30,), slow((19, 11)), slow((12, 12, 6))])
def test_the_real_model_matches_alone_and_in_a_mixed_batch(real_model, real, tmp_path, layers):
    model, tokenizer = real
    chat = tokenizer.apply_chat_template(QUESTION, add_generation_prompt=True)["input_ids"]
    requests = [("Once upon a time", 36), ("def fibonacci(n):", 9), ("Grüße aus Köln 🙂 " * 8, 5), ("1, 2, 3,", 1)]
    with threaded_server(real_model, dtype="float32", schedule=write_schedule(tmp_path, layers)) as client:
        alone = client.chat(QUESTION, logprobs=0)
        mixed = together(client, requests)
    assert (alone.text, alone.finish_reason) == ("The capital of France is Paris.", "stop")
    assert_matches(model, chat, alone.token_ids, alone.logprobs)
    for (text, _), result in zip(requests, mixed, strict=True):
        assert_matches(model, tokenizer.encode(text), result.token_ids, result.logprobs)
        assert result.text == tokenizer.decode(result.token_ids, skip_special_tokens=True)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float16", 0.02), slow("auto", 0.1)])
def test_the_real_model_in_16_bits_is_close(real_model, real, tmp_path, dtype, tolerance):
    model, tokenizer = real
    with threaded_server(real_model, dtype=dtype, schedule=write_schedule(tmp_path, (30,))) as client:
        assert client.status()["dtype"] == dtype.replace("auto", "bfloat16")
        answer = client.chat(QUESTION, logprobs=0)
    chat = tokenizer.apply_chat_template(QUESTION, add_generation_prompt=True)["input_ids"]
    assert_matches(model, chat, answer.token_ids, answer.logprobs, tolerance)
