"""What the openai package builds from a stream equals the unstreamed answer, and both are valid for its types."""

import json
import logging

import openai
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openai.lib.streaming.chat import ChatCompletionStreamState
from openai.types import Completion, Model
from openai.types.chat import ChatCompletion, ChatCompletionChunk

from tests.checkpoints.vocabularies import write_vocabulary
from tests.serving.tokenization.test_text import BYTES
from tests.support import events_of, fetch, tiny_spec
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.tokenizer import read_tokenizer
from xgpt.core.request import Score
from xgpt.serving.http import unsupported
from xgpt.serving.http.apis.completions import ResponseBuilder, TokenFormatter
from xgpt.serving.http.apis.offsets import echo_of, prompt_offsets
from xgpt.serving.http.config import ApiServerConfig
from xgpt.serving.http.parsing import check_request, decode_body, tokenized
from xgpt.serving.http.relay import ChoiceDelta
from xgpt.serving.tokenization.vocabulary import Vocabulary

pytestmark = pytest.mark.filterwarnings("ignore:deprecated:DeprecationWarning")

TURNS = [{"role": "user", "content": "Hi"}]
CHAT_OPTIONS = st.fixed_dictionaries(
    {"n": st.integers(1, 4), "seed": st.integers(0, 99), "max_tokens": st.integers(1, 12)},
    optional={
        "logprobs": st.just(True),
        "stop": st.sampled_from([list("aeiou"), ["<s>", "\ufffd\ufffd"]]),
        "top_p": st.sampled_from([0, 0.5]),
        "temperature": st.sampled_from([0, 9]),
        "presence_penalty": st.just(1),
    },
)


def parsed(body, *, is_chat=True, **config):
    config = ApiServerConfig.model_construct(names=["tiny"], spec=tiny_spec(), max_waiting=100, **config)
    return tokenized(check_request(decode_body(json.dumps(body).encode()), config, is_chat=is_chat), BYTES, config.spec)


def essence(completion):
    choices = [
        (one.index, one.message.role, one.message.content, one.message.refusal, one.finish_reason, one.logprobs)
        for one in completion.choices
    ]
    return choices, completion.usage


@given(CHAT_OPTIONS, st.booleans(), st.randoms(use_true_random=True))
def test_the_helper_rebuilds_a_chat_in_whatever_order_replicas_deliver_its_choices(options, continuous, random):
    body = options | {"messages": TURNS, "return_token_ids": True}
    stream_options = {"include_usage": True, "continuous_usage_stats": continuous}
    whole, streamed = (
        ResponseBuilder(parsed(body | more), "tiny", TokenFormatter(BYTES))
        for more in ({}, {"stream": True, "stream_options": stream_options})
    )

    def delta(choice, tokens, finish_reason):
        scores = [Score(chosen=-1.0 * token, top=[(token, -1.0)]) for token in tokens]
        return ChoiceDelta(choice, list(map(chr, tokens)), tokens, scores, [], finish_reason)

    answers = [random.choices(range(65, 90), k=random.randint(1, 4)) for _ in range(options["n"])]
    unsent = dict(enumerate(answers))
    state = ChatCompletionStreamState()
    chunks = streamed.opening_chunks()
    while unsent:
        choice, count = random.choice(list(unsent)), random.randint(1, 2)
        tokens = unsent.pop(choice)
        chunks.append(streamed.chunk(delta(choice, tokens[:count], None if tokens[count:] else "stop")))
        unsent |= {choice: tokens[count:]} if tokens[count:] else {}
    for chunk in chunks + streamed.usage_chunks():
        state.handle_chunk(ChatCompletionChunk.model_validate_json(json.dumps(chunk), strict=True))
    response = whole.full_response([delta(choice, tokens, "stop") for choice, tokens in enumerate(answers)])
    expected = ChatCompletion.model_validate_json(json.dumps(response), strict=True)
    assert essence(state.get_final_completion()) == essence(expected)
    assert state.get_final_completion().prompt_token_ids == expected.prompt_token_ids


@pytest.fixture(scope="module")
def api(url):
    with openai.OpenAI(base_url=url + "/v1", api_key="none", max_retries=0, _strict_response_validation=True) as api:
        yield api


@settings(max_examples=25)
@given(CHAT_OPTIONS)
def test_the_helper_rebuilds_the_chat_of_a_real_server(api, options):
    options |= {"model": "tiny", "messages": TURNS} | ({"top_logprobs": 2} if "logprobs" in options else {})
    with api.chat.completions.stream(**options, stream_options={"include_usage": True}) as stream:
        streamed = stream.until_done().current_completion_snapshot
    assert essence(streamed) == essence(api.chat.completions.create(**options))


def test_replies_have_every_field_of_the_packages_types(url):
    options = {"max_tokens": 3, "n": 2, "return_token_ids": True, "ignore_eos": True}
    chat = fetch(url + "/v1/chat/completions", options | {"messages": TURNS, "logprobs": True})[2]
    ChatCompletion.model_validate_json(json.dumps(chat), strict=True)
    [choice, _] = chat["choices"]
    assert (choice["message"]["refusal"], choice["logprobs"]["refusal"], len(choice["token_ids"])) == (None, None, 3)
    assert len(chat["prompt_token_ids"]) == chat["usage"]["prompt_tokens"]

    options |= {"prompt": [[1, 2], [3]], "logprobs": 1}
    text = fetch(url + "/v1/completions", options)[2]
    Completion.model_validate_json(json.dumps(text), strict=True)
    assert [choice["prompt_token_ids"] for choice in text["choices"]] == [[1, 2], [1, 2], [3], [3]]
    streamed = [
        event["choices"][0] for event in events_of(fetch(url + "/v1/completions", options | {"stream": True})[2])
    ]
    prompts = {choice["index"]: choice["prompt_token_ids"] for choice in streamed if "prompt_token_ids" in choice}
    assert prompts == {0: [1, 2], 1: [1, 2], 2: [3], 3: [3]}
    Model.model_validate(fetch(url + "/v1/models/tiny")[2], strict=True)


def test_unknown_fields_change_nothing_and_are_logged_once(monkeypatch):
    monkeypatch.setattr(unsupported, "_logged_names", set())
    logged = []
    monkeypatch.setattr(logging.getLogger(unsupported.__name__), "warning", lambda text, name: logged.append(name))
    hints = {"verbosity": "low", "prompt_cache_retention": "24h", "cache_prompt": True, "store": True, "novel": [1]}
    hints |= {"stream_options": {"fast": True}, "messages": [TURNS[0] | {"cache_control": {"type": "ephemeral"}}]}
    assert parsed(hints) == parsed(hints) == parsed({"messages": TURNS})
    assert sorted(logged) == ["cache_control", "fast", "novel"]
    parsed({"messages": TURNS} | {f"x{number}": 1 for number in range(999)})
    assert len(logged) == 256


def test_the_checkpoints_sampling_defaults_yield_to_the_requests_own_values():
    defaults = {"temperature": 0.6, "top_k": 20, "top_p": 0.9}
    sent = parsed({"messages": TURNS, "top_p": 1, "top_k": None}, request_defaults=defaults).head_request(0)
    assert {name: sent[name] for name in defaults} == defaults | {"top_p": 1}


def test_an_echo_spells_special_tokens_out_and_its_offsets_count_them(api):
    options = {"model": "tiny", "echo": True, "logprobs": 0, "max_tokens": 0, "stream": False}
    api = api.with_options(_extra_kwargs={"_strict_response_validation": False})  # a first token's logprob is null
    [choice] = api.completions.create(prompt="<s>a</s>b", **options).choices
    assert (choice.text, choice.logprobs.text_offset) == ("<s>a</s>b", [0, 0, 3, 4, 8])
    [choice] = api.completions.create(prompt=BYTES.encode("a</s>b", add_special_tokens=True), **options).choices
    assert (choice.text, choice.logprobs.text_offset) == ("<s>a</s>b", [0, 3, 4, 8])


def test_offsets_skip_the_spaces_that_sentencepiece_adds(tmp_path):
    write_vocabulary(tmp_path / "m.gguf", "llama")
    vocabulary = Vocabulary(read_tokenizer(open_checkpoint(tmp_path / "m.gguf")))
    text = "xy</s>z <s> w"
    tokens = vocabulary.encode(text, add_special_tokens=True)
    for given_text, shown in ((text, text), (None, echo_of(vocabulary, tokens))):
        offsets = prompt_offsets(vocabulary, tokens, given_text)
        for token, offset in list(zip(tokens, offsets, strict=True))[1:]:
            assert shown[offset:].removeprefix(" ").startswith(vocabulary.spelling(token).decode().strip()), offsets
