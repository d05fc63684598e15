"""The translations between the APIs, and what the streams do without a server."""

import json

import pytest

from tests.serving.chats import QUESTION, vocabulary_for
from tests.support import tiny_spec
from xgpt import InvalidRequest, Unavailable
from xgpt.core.request import Request
from xgpt.core.settings import Settings
from xgpt.serving.http.apis.completions import TokenFormatter
from xgpt.serving.http.apis.routes import GENERATION_ROUTES
from xgpt.serving.http.config import ServedModel
from xgpt.serving.http.listener import open_http_listener
from xgpt.serving.http.parsing import given_fields, tokenized
from xgpt.transport.client_messages import Generate
from xgpt.transport.codec import encode

MODEL = ServedModel(names=["tiny"], spec=tiny_spec(), max_waiting=9)
SCHEMA = {"type": "object", "properties": {"a": {"type": "string"}}}
CALL = {"id": "c", "type": "function", "function": {"name": "f", "arguments": "{}"}}
BODIES = {
    "/v1/chat/completions": {
        "messages": [QUESTION, {"role": "assistant", "tool_calls": [CALL]}, {"role": "tool", "tool_call_id": "c"}],
        "tools": [{"type": "function", "function": {"name": "f", "parameters": SCHEMA, "strict": True}}],
        "tool_choice": {"type": "function", "function": {"name": "f"}},
        "response_format": {"type": "json_schema", "json_schema": {"schema": SCHEMA}},
        "structured_outputs": {},
        "chat_template_kwargs": {"a": 1},
    },
    "/v1/responses": {
        "instructions": "a",
        "input": [
            {"role": "user", "content": [{"type": "input_text", "text": "a"}]},
            {"type": "reasoning", "summary": [], "content": [{"type": "reasoning_text", "text": "a"}]},
            {"type": "function_call", "call_id": "c", "name": "f", "arguments": "{}"},
            {"type": "function_call_output", "call_id": "c", "output": "a"},
        ],
        "tools": [{"type": "function", "name": "f", "parameters": SCHEMA}],
        "tool_choice": {"type": "function", "name": "f"},
        "text": {"format": {"type": "json_schema", "schema": SCHEMA}},
        "reasoning": {"effort": "low"},
        "include": [],
    },
    "/v1/messages": {
        "max_tokens": 5,
        "system": [{"type": "text", "text": "a"}],
        "messages": [
            QUESTION,
            {
                "role": "assistant",
                "content": [
                    {"type": "thinking", "thinking": "a"},
                    {"type": "tool_use", "id": "c", "name": "f", "input": {}},
                ],
            },
            {
                "role": "user",
                "content": [{"type": "tool_result", "tool_use_id": "c", "content": [{"type": "text", "text": "a"}]}],
            },
        ],
        "tools": [{"name": "f", "input_schema": SCHEMA}],
        "tool_choice": {"type": "tool", "name": "f"},
        "thinking": {"type": "enabled"},
        "output_config": {"format": {"type": "json_schema", "schema": SCHEMA}},
    },
}
ODD_VALUES = [None, True, 0, 2**70, 1.5, "", "text", "\ud800", [], [[]], [None], {}, {"type": []}, {"choice": 1}]


def places(value):
    for key, item in value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ():
        yield value, key
        yield from places(item)


def translate(path, body):
    route = GENERATION_ROUTES[path]
    body = given_fields(body)
    vocabulary = vocabulary_for("hermes, thinking")
    request = tokenized(route.check(body, MODEL), vocabulary, MODEL.spec)
    return request, route.writer(request, body, MODEL, TokenFormatter(vocabulary))


@pytest.mark.parametrize("path", BODIES)
def test_any_one_wrong_value_is_refused_or_reaches_the_head(path):
    body = json.loads(json.dumps(BODIES[path]))
    translate(path, body)
    for container, key in list(places(body)):
        original = container[key]
        for container[key] in ODD_VALUES:
            try:
                request, _ = translate(path, body)
            except InvalidRequest:
                continue
            encode(Generate(id=0, request=request.head_request(0), stream=False))
            assert Request.parse(request.head_request(0)).prompt
        container[key] = original


@pytest.mark.parametrize(
    ("path", "kinds"), [("/v1/responses", ["error", "response.failed"]), ("/v1/messages", ["error"])]
)
def test_a_stream_that_fails_ends_with_its_apis_error_event(path, kinds):
    text = translate(path, BODIES[path])[1].stream_error(Unavailable("gone")).decode()
    events = [event.split("\ndata: ") for event in text.strip().split("\n\n")]
    assert [(name, json.loads(data)["type"]) for name, data in events] == [(f"event: {kind}", kind) for kind in kinds]
    assert json.loads(events[0][1])["error"]["message"] == "gone"


@pytest.mark.parametrize(
    ("given_settings", "cause"),
    [
        ({"host": "0.0.0.0", "port": 0}, "open to other machines"),
        ({"port": 0, "allowed_origins": "*"}, "every web page"),
        ({"allowed_origins": "example.com"}, "is not an origin"),
        ({"http": "https://127.0.0.1:0"}, "needs --ssl-certfile"),
        ({"port": 0, "ssl_certfile": __file__}, "PEM format"),
        ({"port": 0, "ssl_certfile": "/no/such"}, "/no/such"),
        ({"ssl_keyfile": "a"}, "needs --ssl-certfile"),
        ({"http": "80", "port": 80}, "either --http"),
        ({"port": 0, "api_key": "two words"}, "one word"),
    ],
)
def test_an_unsafe_or_wrong_listener_is_refused(given_settings, cause):
    with pytest.raises(InvalidRequest, match=cause), open_http_listener(Settings.parse({"model": ""} | given_settings)):
        pass


def test_an_api_key_is_in_no_dump_of_the_settings():
    given_settings = Settings(model="", api_key="secret")
    assert "secret" not in repr(given_settings) + given_settings.model_dump_json()
    assert given_settings.http_address == "127.0.0.1:8000"
