"""Tests the HTTP API with invalid requests, edge cases and misbehaving clients."""

import json
import socket
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import (
    EOS,
    byte_tokenizer,
    events_of,
    fetch,
    metrics_of,
    opened,
    tiny_spec,
    wait_for,
    wait_until_idle,
)
from xgpt import InvalidRequest
from xgpt.core.request import Request
from xgpt.serving.http.config import ApiServerConfig
from xgpt.serving.http.parsing import check_request, decode_body, tokenized
from xgpt.serving.http.schemas import ChatCompletionOptions
from xgpt.serving.http.unsupported import NEUTRAL_VALUES

TURN = {"role": "user", "content": "Hi"}
ENDLESS = {"prompt": "Hi", "max_tokens": 3000, "ignore_eos": True}


def post(url, body, **headers):
    is_chat = isinstance(body, dict) and "messages" in body
    return fetch(url + ("/v1/chat/completions" if is_chat else "/v1/completions"), body, **headers)


def choice(url, **body):
    status, _, answer = post(url, {"prompt": "Hi", "return_token_ids": True} | body)
    assert status == 200, answer
    return answer["choices"][0]


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({}, "prompt is missing"),
        ({"prompt": []}, "empty"),
        ({"prompt": ["x", []]}, "prompt 1: the prompt is empty"),
        ({"prompt": [1] * 4097}, "4097 tokens, but the model's context is 4096"),
        ({"prompt": "x" * 4096}, "4097 tokens, but the model's context is 4096"),
        ({"prompt": "x" * 300_000}, "300000 characters"),
        ({"prompt": [1] * 3201}, "never fit the KV pool"),
        ({"prompt": [[1], [1] * 3201], "max_tokens": 3000, "ignore_eos": True}, "never fit the KV pool"),
        ({"prompt": [-1]}, "-1 is not a token id"),
        ({"prompt": [259]}, "outside the vocabulary"),
        ({"prompt": [1, "x"]}, "'x' is not a token id"),
        ({"prompt": "\ud83d"}, "surrogate"),
        ({"prompt": "x", "stop_token_ids": [259]}, "outside the vocabulary"),
        ({"prompt": "x", "max_tokens": 0}, "max_tokens"),
        ({"prompt": "x", "seed": 2**64}, "seed"),
        ({"prompt": "x", "temperature": -1}, "temperature"),
        ({"prompt": "x", "logprobs": 21}, "logprobs"),
        ({"prompt": "x", "n": 129}, "n: should be less than or equal to 128"),
        ({"prompt": ["x"] * 1025, "n": 2}, "more than 2048"),
        ({"prompt": "x", "stop": ["x"] * 65}, "the limit is 64"),
        ({"prompt": "x", "stop": "x" * 1025}, "at most 1024"),
        ({"prompt": "x", "best_of": 2}, "best_of: xgpt does not support"),
        ({"prompt": "x", "logit_bias": {"one": 5}}, "logit_bias: 'one' is not a token id"),
        ({"prompt": "x", "logit_bias": {"259": 5}}, "token id 259 is outside the vocabulary"),
        ({"prompt": "x", "min_tokens": 4, "max_tokens": 3}, "min_tokens, 4, is more than max_tokens, 3"),
        ({"prompt": "x", "grammar": "root ::= x"}, "Rule 'x' not found"),
        ({"prompt": "x", "max_completion_tokens": 5}, "max_completion_tokens: xgpt does not support"),
        ({"messages": []}, "too few"),
        ({"messages": [TURN], "tools": [{"type": "function"}]}, "tools: should be"),
        ({"messages": [TURN], "response_format": {"type": "yaml"}}, "response_format"),
        ({"messages": [TURN], "top_logprobs": 2}, "needs logprobs"),
        ({"messages": [TURN], "max_completion_tokens": 0}, "max_completion_tokens"),
        ({"messages": [TURN | {"content": [{"type": "image_url"}]}]}, "not 'image_url'"),
        ({"messages": [TURN | {"tool_calls": [{}]}]}, "tool_calls"),
    ],
    ids=lambda value: ascii(value)[:32],
)
def test_a_bad_request_is_refused_and_the_next_one_runs(url, client, body, cause, stream):
    status, _, answer = post(url, body | {"stream": stream})
    assert (status, answer["error"]["type"]) == (400, "invalid_request_error")
    assert cause in answer["error"]["message"]
    assert len(choice(url, max_tokens=1)["token_ids"]) == 1
    wait_until_idle(client)


@pytest.mark.parametrize(
    ("path", "body", "status", "cause"),
    [
        ("/v1/completions", b"", 400, "not valid JSON"),
        ("/v1/completions", b'{"prompt": "\xe9"}', 400, "not UTF-8"),
        ("/v1/completions", b'{"prompt": "x", "top_p": NaN}', 400, "NaN"),
        ("/v1/completions", b'{"prompt": "x", "seed": %s}' % (b"9" * 5000), 400, "not valid JSON"),
        ("/v1/completions", b"[1]", 400, "should be a JSON object"),
        ("/v1/completions", b"[" * 100_000, 400, "deeper than 64"),
        ("/v1/completions", None, 405, "Method Not Allowed"),
        ("/v1/embeddings", b"{}", 404, "Not Found"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_every_error_has_openais_shape(url, path, body, status, cause):
    found, _, answer = fetch(url + path, body)
    assert (found, list(answer["error"])) == (status, ["message", "type", "param", "code"])
    assert cause in answer["error"]["message"]


@pytest.mark.parametrize(
    ("body", "param", "code"),
    [
        ({"prompt": "x", "top_p": 7}, "top_p", None),
        ({"prompt": "x", "stream_options": {"include_usage": 3}}, "stream_options.include_usage", None),
        ({}, "prompt", None),
        ({"prompt": "x", "best_of": 3}, "best_of", None),
        ({"prompt": [1] * 5000}, None, "context_length_exceeded"),
        ({"prompt": ["x", "x" * 5000]}, None, "context_length_exceeded"),
        ({"prompt": "x", "top_p": "the prompt has 5 "}, "top_p", None),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_param_and_code_come_from_the_fault_and_not_from_its_text(url, body, param, code):
    error = fetch(url + "/v1/completions", body)[2]["error"]
    assert (error["param"], error["code"]) == (param, code)


@pytest.mark.parametrize(
    ("rest", "status"),
    [
        (b"Content-Length: 16777217\r\n\r\n", b"413"),
        (b"Transfer-Encoding: chunked\r\n\r\n2000000\r\n" + b" " * (2**24 + 1), b"413"),
        (b"X: " + b"x" * 2**16, b"400"),
    ],
    ids=["announced", "chunked", "header"],
)
def test_an_oversized_request_is_refused_before_it_is_complete(url, rest, status):
    with socket.create_connection(url.removeprefix("http://").split(":")) as connection:
        connection.sendall(b"POST /v1/completions HTTP/1.1\r\nHost: x\r\n" + rest)
        assert connection.recv(12).split()[1] == status


def test_unsupported_options_are_accepted_with_neutral_values(url):
    neutral = {name: values[0] for name, values in NEUTRAL_VALUES.items() if values}
    neutral |= {
        "user": "u",
        "audio": None,
        "stop": [],
    }
    assert choice(url, seed=1, **neutral) == choice(url, seed=1)
    assert post(url, {"messages": [TURN], "max_tokens": 3, "ignore_eos": True} | neutral | {"min_tokens": 3})[0] == 200


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 300) | st.floats(-3, 3) | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["role", "content", "type", "text"]), inner)
    ),
    max_leaves=4,
)
NAMES = sorted({*NEUTRAL_VALUES, *Request.model_fields, *ChatCompletionOptions.model_fields})


@settings(max_examples=400)
@given(st.dictionaries(st.sampled_from(NAMES), VALUES, max_size=2), st.booleans())
def test_any_body_is_either_refused_or_one_that_the_head_can_read(fields, is_chat):
    config = ApiServerConfig.model_construct(names=["tiny"], spec=tiny_spec(), max_waiting=100)
    body = ({"messages": [TURN]} if is_chat else {"prompt": [1]}) | fields
    try:
        request = tokenized(
            check_request(decode_body(json.dumps(body).encode()), config, is_chat=is_chat), None, config.spec
        )
    except InvalidRequest:
        return
    assert Request.parse(request.head_request(request.response_options.n - 1)).prompt


@pytest.mark.parametrize(("max_tokens", "count"), [(1, 1), (2, 2), (3, 3), (None, 16)])
def test_max_tokens_is_exact(url, max_tokens, count):
    assert len(choice(url, max_tokens=max_tokens, ignore_eos=True)["token_ids"]) == count


def test_extreme_sampling_options_mean_what_they_should(url):
    assert choice(url, temperature=1e-4) == choice(url, temperature=0) == choice(url, top_p=0)
    assert choice(url, seed=3, top_k=2**31) == choice(url, seed=3) != choice(url, temperature=0)


def test_split_characters_stop_strings_and_end_tokens(url):
    body = {"prompt": "Hi", "max_tokens": 400, "temperature": 50, "seed": 1, "ignore_eos": True}

    def streamed(**changes):
        choices = [event["choices"][0] for event in events_of(post(url, body | changes | {"stream": True})[2])]
        return "".join(one["text"] for one in choices), choices[-1]["finish_reason"]

    whole = choice(url, **body)
    tokens, text = whole["token_ids"], whole["text"]
    assert streamed() == (byte_tokenizer().decode(tokens), "length")
    wide = next(place for place, letter in enumerate(text) if place > 9 and "\x7f" < letter != "\ufffd")
    stop = text[wide - 1 : wide + 2]
    assert streamed(stop=stop) == (text.partition(stop)[0], "stop")
    assert streamed(ignore_eos=False) == (byte_tokenizer().decode(tokens[: tokens.index(EOS)]), "stop")


def test_a_chat_has_one_bos(url):
    usage = post(url, {"messages": [TURN], "max_tokens": 1})[2]["usage"]
    assert usage["prompt_tokens"] == 1 + len("[user] Hi\n[assistant] ")


@pytest.mark.parametrize("stream", [False, True])
def test_a_disconnect_cancels_its_choices_and_does_not_affect_a_seeded_request(url, client, stream):
    alone, aborted = choice(url, seed=5, request_id="same"), metrics_of(url)["xgpt:request_success_total abort"]
    with closing(opened(url, ENDLESS | {"n": 40, "stream": stream, "request_id": "same"})):
        wait_for(lambda: sum(map(client.status().get, ("running", "waiting"))) == 40)
        beside = opened(url, {"prompt": "Hi", "seed": 5, "request_id": "same", "return_token_ids": True})
    with closing(beside):
        assert json.load(beside.getresponse())["choices"] == [alone]
    wait_until_idle(client)
    assert metrics_of(url)["xgpt:request_success_total abort"] == aborted + 40


def test_a_stream_that_is_not_read_holds_up_nobody_and_loses_nothing(url, client):
    body = ENDLESS | {"max_tokens": 700, "n": 4, "logprobs": 20, "prompt": [1], "stream": True}
    with closing(opened(url, body)) as stalled:
        response = stalled.getresponse()
        assert choice(url)["finish_reason"]
        wait_until_idle(client)
        events = events_of(response.read().decode())
    assert sum(len(event["choices"][0]["logprobs"]["tokens"]) for event in events) == 4 * 700


def test_a_web_page_cannot_use_a_server_without_a_key(url):
    assert post(url, {"prompt": "Hi"}, Origin="http://localhost:1")[0] == 403


def test_metrics_count_what_was_served(url, client):
    wait_until_idle(client)
    before = metrics_of(url)
    post(url, {"prompt": [[1] * 10, [2] * 30], "max_tokens": 5, "ignore_eos": True})
    client.generate([3] * 7, max_tokens=1, ignore_eos=True)
    after = metrics_of(url)
    grown = {name.removeprefix("xgpt:"): value - before.get(name, 0) for name, value in after.items()}
    assert {
        "prompt_tokens_total": 47,
        "generation_tokens_total": 11,
        "request_success_total length": 3,
        "requests_within_bound_total": 3,
        "time_to_first_token_seconds_count": 3,
        "inter_token_latency_seconds_count": 8,
        "request_time_per_output_token_seconds_count": 2,
        "request_prompt_tokens_bucket 10.0": 2,
    }.items() <= grown.items()
    queue_s, encode_s, decode_s = (grown[f"request_{name}_time_seconds_sum"] for name in ("queue", "prefill", "decode"))
    assert grown["e2e_request_latency_seconds_sum"] == pytest.approx(queue_s + encode_s + decode_s)
    assert grown["time_to_first_token_seconds_sum"] == pytest.approx(queue_s + encode_s)
    assert grown["inter_token_latency_seconds_sum"] == pytest.approx(decode_s)
    for stage in "01":
        assert 0 < grown[f"stage_busy_seconds_total 0 {stage}"] < encode_s + decode_s
        assert 0 < after[f"xgpt:stage_busy_ratio 0 {stage}"] < 1
    assert [after[f"xgpt:{name}"] for name in ("num_requests_running", "kv_cache_usage_perc")] == [0, 0]
