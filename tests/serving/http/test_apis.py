"""Tools, reasoning and structured output through every API, with the openai and anthropic packages.

The model's weights are random. Where a test needs a certain output, `structured_outputs` dictates it.
"""

import json
import ssl
import subprocess
import urllib.request

import anthropic
import openai
import pydantic
import pytest

import xgpt
from tests.serving.chats import CLOCK, QUESTION, TEMPLATES, WEATHER, called
from tests.support import fetch, wait_until_idle, write_schedule

pytestmark = pytest.mark.filterwarnings("ignore:deprecated:DeprecationWarning")

KEY = "secret-1"
ORIGIN = "http://localhost:3000"
CALLS = [("get_weather", {"city": 'Troms\u00f8 "N"', "days": 2}), ("get", {})]
WRITTEN_CALLS = "\n".join(
    f"<tool_call>\n{json.dumps({'name': name, 'arguments': arguments})}\n</tool_call>" for name, arguments in CALLS
)
THOUGHT = "<think>\nLet me \U0001f914\n</think>\n\n"
TOOLS = [WEATHER, CLOCK]
FLAT_TOOLS = [{"type": "function", **tool["function"]} for tool in TOOLS]
ANTHROPIC_TOOLS = [
    {"name": function["name"], "description": function["description"], "input_schema": function["parameters"]}
    for function in (tool["function"] for tool in TOOLS)
]


class Verdict(pydantic.BaseModel):
    is_true: bool
    score: int = pydantic.Field(ge=1, le=5)


NO_THINKING = {"logit_bias": {27: -100, 71: -100}}  # avoids "<" and "h"


def saying(text):
    return {"structured_outputs": {"choice": [text]}} | NO_THINKING


@pytest.fixture(scope="module")
def server(checkpoint, tmp_path_factory):
    """It is started with vLLM's settings."""
    folder = tmp_path_factory.mktemp("apis")
    (folder / "template").write_text(TEMPLATES["hermes, thinking"])
    subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    files = ["-keyout", folder / "key.pem", "-out", folder / "cert.pem"]
    key_type = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"]
    subprocess.run(["openssl", "req", "-x509", *key_type, *subject, *files], check=True, capture_output=True)
    settings = {
        "schedule": write_schedule(folder, draft_tokens=8),
        "chat_template": folder / "template",
        "max_model_len": "2K",
        "port": 0,
        "api_key": [KEY, "secret-2"],
        "allowed_origins": f'["{ORIGIN}/", "https://example.com"]',
        "ssl_certfile": folder / "cert.pem",
        "ssl_keyfile": folder / "key.pem",
        "tool_call_parser": "hermes",
        "enable_auto_tool_choice": True,
    }
    with xgpt.start(checkpoint, served_model_name="tiny", **settings) as client, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SSL_CERT_FILE", str(folder / "cert.pem"))
        patch.setattr(urllib.request, "_opener", None)
        yield client
        wait_until_idle(client)


@pytest.fixture(scope="module")
def base(server):
    return server.status()["http"]


@pytest.fixture(scope="module")
def api(base):
    with openai.OpenAI(base_url=base + "/v1", api_key=KEY, max_retries=0, _strict_response_validation=True) as api:
        yield api


@pytest.fixture(scope="module")
def messages(base):
    with anthropic.Anthropic(base_url=base, api_key=KEY, max_retries=0, _strict_response_validation=True) as api:
        yield api.messages


def post(base, path, body):
    status, _, answer = fetch(base + path, body, Authorization=f"Bearer {KEY}")
    return status, answer


def without_ids(value):
    if isinstance(value, dict):
        dropped = ("id", "call_id", "index", "parsed", "parsed_arguments", "parsed_output")
        return {key: without_ids(item) for key, item in value.items() if key not in dropped and item is not None}
    return list(map(without_ids, value)) if isinstance(value, list) else value


def chat(api, **options):
    """Returns the choice, once it has been found to be the same when streamed."""
    options = {"model": "tiny", "messages": [QUESTION], "temperature": 0} | options
    whole = api.chat.completions.create(**options).choices[0]
    state = openai.lib.streaming.chat.ChatCompletionStreamState()
    for chunk in api.chat.completions.create(**options, stream=True):
        state.handle_chunk(chunk)
    assert without_ids(state.current_completion_snapshot.choices[0].model_dump()) == without_ids(whole.model_dump())
    return whole


def respond(api, **options):
    options = {"model": "tiny", "input": "Hi", "temperature": 0} | options
    whole = api.responses.create(**options)
    with api.responses.stream(**options) as stream:
        events = list(stream)
    assert [event.sequence_number for event in events] == list(range(len(events)))
    assert without_ids(events[-1].response.model_dump()["output"]) == without_ids(whole.model_dump()["output"])
    assert "".join(event.delta for event in events if event.type == "response.output_text.delta") == whole.output_text
    assert events[-1].type == f"response.{whole.status}"
    return whole


def message(messages, /, **options):
    options = {"model": "tiny", "messages": [QUESTION], "max_tokens": 400} | options
    options["extra_body"] = {"temperature": 0} | options.get("extra_body", {})
    whole = messages.create(**options)
    with messages.stream(**options) as stream:
        assert without_ids(stream.get_final_message().model_dump()) == without_ids(whole.model_dump())
    return whole


def test_a_chat_has_reasoning_text_and_calls(api):
    choice = chat(api, tools=TOOLS, extra_body=saying(f"{THOUGHT}One moment.\n{WRITTEN_CALLS}"))
    answer = choice.message
    assert (answer.reasoning, answer.reasoning_content, answer.content) == ("Let me \U0001f914",) * 2 + ("One moment.",)
    assert (called(answer.model_dump()["tool_calls"]), choice.finish_reason) == (CALLS, "tool_calls")
    assert len({call.id for call in answer.tool_calls}) == 2
    results = [{"role": "tool", "tool_call_id": call.id, "content": ""} for call in answer.tool_calls]
    following = chat(api, messages=[QUESTION, answer, *results], tools=TOOLS, extra_body=saying(WRITTEN_CALLS))
    assert following.message.content is None


def test_tool_choice_and_parallel_calls_limit_a_chat(api):
    options = {"tools": TOOLS, "extra_body": saying(WRITTEN_CALLS)}
    assert len(chat(api, **options, parallel_tool_calls=False).message.tool_calls) == 1
    assert chat(api, **options, tool_choice="none").message.content == WRITTEN_CALLS
    cut = chat(api, **options, max_tokens=len(WRITTEN_CALLS) - 20)
    assert (cut.finish_reason, len(cut.message.tool_calls)) == ("length", 1)
    assert cut.message.content == '<tool_call>\n{"name": "get", "argument'


def test_reasoning_leaves_the_content_only_when_that_is_asked_for(api, server):
    forced = {"messages": [QUESTION, {"role": "assistant", "content": "<think>"}], "max_tokens": 9}
    continued = {"continue_final_message": True, "ignore_eos": True}
    plain = chat(api, **forced, extra_body=continued).message
    assert plain.content and not hasattr(plain, "reasoning")
    for switch in ({"separate_reasoning": True}, {"include_reasoning": True}, {"reasoning_format": "deepseek"}):
        separated = chat(api, **forced, extra_body=continued | switch).message
        assert (separated.reasoning, separated.content) == (plain.content.strip(), "")
    assert not hasattr(chat(api, **forced, extra_body=continued | {"include_reasoning": False}).message, "reasoning")


def test_the_python_client_gets_the_same_parts(server):
    options = {"tools": TOOLS, **saying(f"{THOUGHT}Wait.{WRITTEN_CALLS}")}
    whole = server.chat([QUESTION], **options)
    assert (whole.reasoning, whole.text, called(whole.tool_calls)) == ("Let me \U0001f914", "Wait.", CALLS)
    chunks = list(server.stream(messages=[QUESTION], **options))
    assert "".join(chunk.reasoning or "" for chunk in chunks) == whole.reasoning
    assert [call for chunk in chunks for call in called(chunk.tool_calls)] == CALLS
    answer = {"role": "assistant", "content": whole.text, "tool_calls": whole.tool_calls}
    result = {"role": "tool", "tool_call_id": whole.tool_calls[0]["id"], "content": "Sleet"}
    Verdict.model_validate_json(server.chat([QUESTION, answer, result], response_format=Verdict, **NO_THINKING).text)


def test_each_package_parses_its_structured_output(api, messages):
    options = {"model": "tiny", "extra_body": NO_THINKING}
    parsed = [
        api.chat.completions.parse(messages=[QUESTION], response_format=Verdict, **options).choices[0].message.parsed,
        api.responses.parse(input="Hi", text_format=Verdict, **options).output_parsed,
    ]
    with api.chat.completions.stream(messages=[QUESTION], response_format=Verdict, **options) as stream:
        parsed.append(stream.get_final_completion().choices[0].message.parsed)

    class Truth(pydantic.BaseModel):
        is_true: bool

    truth = messages.parse(messages=[QUESTION], output_format=Truth, max_tokens=99, **options).parsed_output
    assert (set(map(type, parsed)), type(truth)) == ({Verdict}, Truth)
    assert (
        api.completions.create(model="tiny", prompt="a", extra_body={"guided_choice": ["bc"]}).choices[0].text == "bc"
    )


def test_a_response_has_items_that_can_be_sent_back(api, base):
    first = respond(api, tools=FLAT_TOOLS, instructions="Be brief", extra_body=saying(f"{THOUGHT}Wait.{WRITTEN_CALLS}"))
    reasoning, text, *calls = first.output
    assert (reasoning.content[0].text, text.content[0].text) == ("Let me \U0001f914", "Wait.")
    assert [(call.name, json.loads(call.arguments)) for call in calls] == CALLS
    assert 10 < first.usage.output_tokens_details.reasoning_tokens < len(THOUGHT) + 4

    outputs = [{"type": "function_call_output", "call_id": call.call_id, "output": "Sleet"} for call in calls]
    second = respond(
        api,
        input=[QUESTION, *first.output, *outputs],
        tools=FLAT_TOOLS,
        max_output_tokens=3,
        extra_body=saying("Sleet"),
    )
    assert (second.output_text, second.status, second.incomplete_details.reason) == (
        "Sle",
        "incomplete",
        "max_output_tokens",
    )
    same_calls = [{"function": {"name": call.name, "arguments": call.arguments}} for call in calls]
    same_chat = [QUESTION, {"role": "assistant", "content": "Wait.", "tool_calls": same_calls}]
    same_chat += [{"role": "tool", "content": "Sleet"}] * 2
    assert second.usage.input_tokens == post(base, "/tokenize", {"messages": same_chat, "tools": TOOLS})[1]["count"]


def test_a_message_has_blocks_that_can_be_sent_back(messages):
    first = message(messages, tools=ANTHROPIC_TOOLS, extra_body=saying(f"{THOUGHT}Wait.{WRITTEN_CALLS}"))
    thinking, text, *calls = first.content
    assert (thinking.thinking, text.text, first.stop_reason) == ("Let me \U0001f914", "Wait.", "tool_use")
    assert [(call.name, call.input) for call in calls] == CALLS

    results = [{"type": "tool_result", "tool_use_id": call.id, "content": "Sleet"} for call in calls]
    turns = [QUESTION, {"role": "assistant", "content": first.content}, {"role": "user", "content": results}]
    given = {
        "model": "tiny",
        "messages": turns,
        "tools": ANTHROPIC_TOOLS,
        "system": [{"type": "text", "text": "Be brief"}],
    }
    second = message(messages, **given, max_tokens=3, extra_body=saying("Sleet"))
    assert (second.content[0].text, second.stop_reason) == ("Sle", "max_tokens")
    assert second.usage.input_tokens == messages.count_tokens(**given).input_tokens
    cached = messages.create(**given, max_tokens=1, extra_body={"cache_control": {"type": "ephemeral"}}).usage
    assert cached.cache_read_input_tokens == second.usage.input_tokens - cached.input_tokens > 500
    one = message(
        messages,
        tools=ANTHROPIC_TOOLS[1:],
        tool_choice={"type": "any", "disable_parallel_tool_use": True},
        extra_body=NO_THINKING,
    )
    assert [(block.type, block.name) for block in one.content if block.type != "thinking"] == [("tool_use", "get")]


def test_a_message_names_the_stop_sequence_that_ended_it(messages):
    only_b = {"logit_bias": {65: 100}}
    stopped = message(messages, stop_sequences=["zz", "bbb"], extra_body=only_b)
    assert (stopped.content[0].text, stopped.stop_reason, stopped.stop_sequence) == ("", "stop_sequence", "bbb")


def test_tokenize_and_detokenize_are_inverse_and_agree_with_the_prompt(base, api):
    _, found = post(base, "/tokenize", {"model": "tiny", "prompt": "H\u00e9" * 900, "return_token_strs": True})
    assert (found["count"], found["max_model_len"], found["token_strs"][:2]) == (2701, 2048, ["<s>", "H"])
    assert post(base, "/detokenize", {"tokens": found["tokens"]})[1] == {"prompt": "<s>" + "H\u00e9" * 900}
    assert post(base, "/tokenize", {"prompt": "H", "add_special_tokens": False})[1]["count"] == 1
    fields = {"messages": [QUESTION], "tools": TOOLS}
    answer = api.chat.completions.create(model="tiny", max_tokens=1, extra_body={"return_token_ids": True}, **fields)
    assert post(base, "/tokenize", fields)[1]["tokens"] == answer.prompt_token_ids
    shorter = post(base, "/tokenize", fields | {"add_generation_prompt": False})[1]["count"]
    assert shorter == len(answer.prompt_token_ids) - len("[assistant] ")


ASKED = {"messages": [QUESTION], "max_tokens": 5}
IMAGE = [{"role": "user", "content": [{"type": "image"}]}]


@pytest.mark.parametrize(
    ("path", "body", "status", "cause"),
    [
        ("/v1/responses", {}, 400, "input is missing"),
        ("/v1/responses", {"input": []}, 400, "input: has too few"),
        (
            "/v1/responses",
            {"input": "a", "previous_response_id": "r"},
            400,
            "previous_response_id: xgpt stores nothing",
        ),
        ("/v1/responses", {"input": IMAGE}, 400, "input.0.content.0: xgpt supports only text"),
        ("/v1/responses", {"input": [{"type": "item_reference"}]}, 400, "item_reference"),
        ("/v1/responses", {"input": "a", "tools": [{"type": "web_search"}]}, 400, "web_search"),
        ("/v1/responses", {"input": "a", "max_output_tokens": 0}, 400, "max_output_tokens: "),
        ("/v1/responses", {"input": "a", "text": {"format": {"type": "x"}}}, 400, "text.format: "),
        ("/v1/responses", {"input": "a", "n": 2}, 400, "n: "),
        ("/v1/responses", {"input": "a" * 2100, "stream": True}, 400, "context is 2048"),
        ("/v1/messages", {"messages": [QUESTION]}, 400, "max_tokens is missing"),
        ("/v1/messages", ASKED | {"messages": IMAGE}, 400, "messages.0.content.0: "),
        ("/v1/messages", ASKED | {"stop_sequences": [1]}, 400, "stop_sequences: "),
        ("/v1/messages", ASKED | {"tools": [{"type": "bash_20250124"}]}, 400, "only custom tools"),
        ("/v1/messages", ASKED | {"model": "other"}, 404, "this server has 'tiny'"),
        ("/v1/messages/count_tokens", b"{", 400, "not valid JSON"),
        ("/v1/messages/batches", {}, 404, "Not Found"),
        ("/v1/chat/completions", ASKED | {"guided_json": {"uniqueItems": True}}, 400, "uniqueItems"),
        ("/v1/completions", {"prompt": "a", "tools": TOOLS}, 400, "tools: this option needs messages"),
        ("/tokenize", {"prompt": [1]}, 400, "give a text"),
        ("/tokenize", {"prompt": "a" * 5_000_000}, 400, "the limit is"),
        ("/detokenize", {"tokens": [259]}, 400, "outside the vocabulary"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_each_api_refuses_in_its_own_shape(base, path, body, status, cause):
    found_status, answer = post(base, path, body)
    assert found_status == status and cause in answer["error"]["message"]
    if path.startswith("/v1/messages"):
        anthropic.types.ErrorResponse.model_validate(answer)
    else:
        assert answer["error"].keys() == {"message", "type", "param", "code"}


def test_a_wrong_key_is_refused_in_either_header(base):
    with pytest.raises(anthropic.AuthenticationError) as caught:
        anthropic.Anthropic(base_url=base, api_key="wrong").messages.count_tokens(model="tiny", messages=[QUESTION])
    assert caught.value.body == {
        "type": "error",
        "error": {"type": "authentication_error", "message": "the API key is wrong"},
    }
    assert fetch(base + "/v1/models", **{"x-api-key": "secret-2"})[0] == 200


def test_only_tls_is_spoken_and_the_certificate_is_the_given_one(base):
    assert base.startswith("https://127.0.0.1:")
    with pytest.raises(OSError, match="certificate verify failed"):
        urllib.request.urlopen(base + "/health", context=ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
    with pytest.raises(OSError, match=r"closed|reset"):
        fetch(base.replace("https", "http") + "/health")


def test_only_the_named_origins_may_read_responses(base, url):
    def preflight(server, origin):
        headers = {
            "Origin": origin,
            "Access-Control-Request-Method": "POST",
            "Access-Control-Request-Headers": "x-api-key",
        }
        try:
            response = urllib.request.urlopen(
                urllib.request.Request(server + "/v1/messages", None, headers, method="OPTIONS")
            )
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, response.headers["Access-Control-Allow-Origin"]

    assert [preflight(base, ORIGIN), preflight(base, ORIGIN + "0"), preflight(url, ORIGIN)] == [
        (200, ORIGIN),
        (400, None),
        (403, None),
    ]
    status, headers, _ = fetch(base + "/v1/models", Origin=ORIGIN)
    assert (status, headers["Access-Control-Allow-Origin"]) == (401, ORIGIN)
