"""Random walks through the masks: whatever a model picks, an answer that ends is valid."""

import json
import random
import re

import jsonschema
import numpy as np
import pytest
from pydantic import BaseModel

from tests.checkpoints.vocabularies import write_vocabulary
from tests.serving.chats import BOOKING, CLOCK, OWN, QUESTION, TEMPLATES, TOOLS, WEATHER, called, tool, vocabulary_for
from tests.support import EOS, tiny_spec
from xgpt import InvalidRequest
from xgpt.batching.steps import SequenceState
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.tokenizer import read_tokenizer
from xgpt.core.request import NO_EXTRAS, Request
from xgpt.serving.grammars import compiler, trial
from xgpt.serving.head.generation import Generation
from xgpt.serving.head.preparation import RequestPreparer
from xgpt.serving.tokenization.vocabulary import Vocabulary

SPEC = tiny_spec(vocab_size=300, max_position_embeddings=9999)
TREE = {
    "type": "object",
    "properties": {"name": {"type": "string"}, "children": {"type": "array", "items": {"$ref": "#"}, "maxItems": 2}},
    "required": ["name", "children"],
}
SCHEMAS = [
    TREE,
    BOOKING["function"]["parameters"],
    {"type": "array", "prefixItems": [{"format": "date", "type": "string"}, {"type": "number", "exclusiveMinimum": 3}]},
    {"allOf": [{"properties": {name: {"const": 1}}, "required": [name], "type": "object"} for name in "ab"]},
    {"type": "object", "properties": {"a": {"type": "null"}}, "required": ["b"]},
    {"type": "object", "properties": {"properties": {"const": {"properties": {"a": 1}}}}, "required": ["properties"]},
    {"type": "string", "minLength": 2, "maxLength": 4, "x-guidance": {"whitespace_pattern": r"\s+"}},
    {"enum": ["</s>", "\u00e9\U0001f600", 10**30]},
    True,
]


@pytest.fixture(scope="module", autouse=True)
def _one_trial_process():
    with pytest.MonkeyPatch.context() as patch:
        shared = trial.TrialProcess()
        patch.setattr(compiler, "TrialProcess", lambda: shared)
        yield


def schema_format(schema):
    return {"type": "json_schema", "json_schema": {"name": "answer", "schema": schema}}


def preparer_for(name="hermes", **options):
    return RequestPreparer(SPEC, vocabulary_for(name, **options))


async def started(preparer, max_tokens=600, **fields):
    fields = fields if "prompt" in fields else {"messages": [QUESTION]} | fields
    prepared = await preparer.prepare(Request.parse(fields), NO_EXTRAS)
    length = len(prepared.prompt)
    return Generation(prepared, SequenceState(length, length, max_output_tokens=max_tokens))


def allowed(generation):
    return np.unpackbits(np.frombuffer(generation.constraint.mask, np.uint8), bitorder="little").nonzero()[0].tolist()


async def walk(preparer, seed, start="", **fields):
    """Writes `start`, and then random allowed tokens. Those that end something are likelier."""
    generator = random.Random(seed)
    generation = await started(preparer, **fields)
    vocabulary = preparer._vocabulary
    for token in vocabulary.encode(start, add_special_tokens=False):
        assert token in allowed(generation), vocabulary.spelling(token)
        generation.add_token(token, None, 0)
    endings = [
        [EOS],
        *(
            vocabulary.encode(text, add_special_tokens=False)
            for text in ('"', "]", "}", ",", "</think>", "<|end|>", "</parameter>")
        ),
    ]
    planned = []
    while not generation.ended:
        options = allowed(generation)
        if not (planned and planned[0] in options):
            planned = list(generator.choice(endings)) if generator.random() < 0.4 else []
        generation.add_token(
            planned.pop(0) if planned and planned[0] in options else generator.choice(options), None, 0
        )
    return generation.take()


async def walks(preparer, count=12, **fields):
    """The answers that were not cut off, which must be most."""
    answers = [await walk(preparer, seed, **fields) for seed in range(count)]
    ended = [answer for answer in answers if answer.finish_reason != "length"]
    assert len(ended) > count / 2
    return ended


def check_calls(answer):
    assert answer.finish_reason == "tool_calls"
    schemas = {one["function"]["name"]: one["function"]["parameters"] for one in TOOLS}
    for name, arguments in called(answer.tool_calls):
        jsonschema.validate(arguments, schemas[name])
        assert arguments.keys() <= schemas[name]["properties"].keys()


@pytest.mark.parametrize("schema", SCHEMAS)
async def test_an_answer_that_stops_meets_its_schema_whatever_else_would_stop_it(schema):
    stops = {"stop": ['"', "1"], "stop_token_ids": list(range(100)), "ignore_eos": True}
    for answer in await walks(preparer_for(), response_format=schema_format(schema), **stops):
        value = json.loads(answer.text, parse_int=lambda digits: float(digits) if len(digits) > 20 else int(digits))
        jsonschema.validate(value, json.loads(json.dumps(schema).replace(str(10**30), "1e30")))


@pytest.mark.parametrize(
    ("fields", "pattern"),
    [
        ({"choice": ["yes", "yes!", ' "no"\n', "<s>", "\u00e9"]}, r'yes!?| "no"\n|<s>|\u00e9'),
        ({"regex": r" ?\d{2}/[a-c]+"}, r" ?[0-9]{2}/[a-c]+"),
        ({"regex": r"^a|b$"}, "a|b"),
        ({"grammar": 'root ::= "a" item{1,3}\nitem ::= [xy] | "z"'}, "a[xyz]{1,3}"),
        ({"grammar": 'start: "(" start ")" | WORD\nWORD: /[a-b]/'}, r"\(*[ab]\)*"),
        ({"json": '{"type": "boolean"}', "disable_any_whitespace": True}, "true|false"),
        ({"json_object": True}, r"(?s)\{.*\}"),
    ],
)
@pytest.mark.parametrize("given", [{}, {"prompt": "Say"}], ids=["chat", "prompt"])
async def test_structured_outputs_match(fields, pattern, given):
    texts = {answer.text for answer in await walks(preparer_for(), structured_outputs=fields, **given)}
    assert len(texts) > 1 and all(re.fullmatch(pattern, text) for text in texts), texts


async def test_white_space_cannot_go_on():
    generation = await started(preparer_for(), response_format={"type": "json_object"})
    spaces = vocabulary_for("hermes").encode(" \n\t\r", add_special_tokens=False)
    for token in vocabulary_for("hermes").encode('{"a": [1, {}]', add_special_tokens=False):
        assert set(allowed(generation)).isdisjoint(spaces[1:])
        generation.add_token(token, None, 0)
    assert len(allowed(generation)) == 2


@pytest.mark.parametrize("name", TEMPLATES)
@pytest.mark.parametrize("special", [False, True], ids=["spelled", "special"])
async def test_a_required_or_named_call_is_valid_in_every_format(name, special):
    preparer = preparer_for(name, has_special_markers=special)
    required = await walks(preparer, tools=TOOLS, tool_choice="required")
    named = await walks(preparer, 4, tools=TOOLS, tool_choice={"type": "function", "function": {"name": "book"}})
    single = await walks(preparer, 4, tools=TOOLS, tool_choice="required", parallel_tool_calls=False)
    for answer in required + named + single:
        check_calls(answer)
        assert answer.text == ""
    assert len({name for answer in required for name, _ in called(answer.tool_calls)}) > 1
    assert {tuple(name for name, _ in called(answer.tool_calls)) for answer in named} == {("book",)}
    assert {len(answer.tool_calls) for answer in single} == {1}
    has_several = any(len(answer.tool_calls) > 1 for answer in required)
    assert has_several == (preparer._vocabulary.reply_format.calls.separator is not None)


@pytest.mark.parametrize("name", OWN)
@pytest.mark.parametrize("special", [False, True], ids=["spelled", "special"])
async def test_with_tools_and_a_schema_the_answer_is_either_one(name, special):
    preparer = preparer_for(name, has_special_markers=special)
    answers = await walks(preparer, 40, tools=[CLOCK], response_format=schema_format(TREE))
    for answer in answers:
        check_calls(answer) if answer.tool_calls else jsonschema.validate(json.loads(answer.text), TREE)
    assert {answer.finish_reason for answer in answers} == {"stop", "tool_calls"}


@pytest.mark.parametrize("name", OWN)
@pytest.mark.parametrize("special", [False, True], ids=["spelled", "special"])
async def test_a_strict_tool_binds_once_the_model_begins_a_call(name, special):
    preparer = preparer_for(name, has_special_markers=special)
    format = preparer._vocabulary.reply_format
    tools = [WEATHER | {"function": WEATHER["function"] | {"strict": True}}]
    thought = "So</think>\n\n" if "deepseek" in name else ""
    start = thought + ("" if format.calls.is_leading else "Well.\n") + (format.calls.trigger or " ")
    for answer in await walks(preparer, 4, start=start, tools=tools):
        check_calls(answer)
        assert answer.text == ("" if format.calls.is_leading else "Well.")
    opener = format.reasoning.answer_opener if format.reasoning else ""
    answer = await walk(preparer, 0, start=f"{thought}{opener}{{Hello", tools=tools)
    assert answer.text.startswith("{Hello") and answer.finish_reason == "stop"


@pytest.mark.parametrize("special", [False, True], ids=["spelled", "special"])
@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("hermes, thinking", "<think>"),
        ("deepseek, thinking", ""),
        ("harmony, thinking", "<|channel|>analysis<|message|>"),
    ],
)
async def test_a_schema_binds_after_the_reasoning(name, start, special):
    preparer = preparer_for(name, has_special_markers=special)
    for answer in await walks(preparer, start=start + "No {JSON} here", response_format=schema_format(TREE)):
        assert answer.reasoning.startswith("No {JSON} here")
        jsonschema.validate(json.loads(answer.text), TREE)


@pytest.mark.parametrize("kind", ["llama", "gpt2"])
async def test_a_gguf_vocabulary_writes_exactly_the_grammars_text(tmp_path, kind):
    write_vocabulary(tmp_path / "m.gguf", kind)
    vocabulary = Vocabulary(read_tokenizer(open_checkpoint(tmp_path / "m.gguf")))
    preparer = RequestPreparer(tiny_spec(vocab_size=len(vocabulary.files.tokenizer.tokens)), vocabulary)
    choices = [" the one", "the other \u00e9"]
    assert {answer.text for answer in await walks(preparer, prompt="a", structured_outputs={"choice": choices})} == set(
        choices
    )


async def test_a_pydantic_class_stands_for_its_schema():
    class Pet(BaseModel):
        legs: int
        friend: "Pet | None"

    for answer in await walks(preparer_for(), response_format=Pet):
        assert Pet.model_validate_json(answer.text).model_fields_set == {"legs", "friend"}


CHAIN = {f"a{number}": {"allOf": [{"$ref": f"#/$defs/a{number + 1}"}, {}]} for number in range(3000)} | {"a3000": {}}


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"response_format": schema_format({"type": "array", "uniqueItems": True})}, "response_format .*uniqueItems"),
        ({"response_format": schema_format({"not": {"type": "null"}, "x-guidance": {"lenient": True}})}, '"not"'),
        ({"response_format": schema_format({"type": "string", "format": "odd"})}, "odd"),
        ({"response_format": schema_format({"$ref": "http://127.0.0.1:1/a"})}, "does not fetch"),
        ({"response_format": schema_format(False)}, "Unsatisfiable"),
        ({"response_format": schema_format({"description": "x" * 10**7})}, "the limit is 262144"),
        ({"response_format": schema_format({"$ref": "#/$defs/a0", "$defs": CHAIN})}, "too deeply nested"),
        ({"response_format": {"type": "json_schema"}}, "needs"),
        ({"response_format": "json"}, "should be an object"),
        ({"structured_outputs": {"regex": "(?=a)"}}, "structured_outputs cannot be enforced"),
        ({"structured_outputs": {"grammar": "start: missing"}}, "missing"),
        ({"structured_outputs": {"grammar": "root ::= ("}}, "structured_outputs cannot be enforced"),
        ({"structured_outputs": {"choice": []}}, "one text or more"),
        ({"structured_outputs": {"choice": ["a"], "regex": "a"}}, "takes one of"),
        ({"structured_outputs": {"regex": "a"}, "response_format": {"type": "json_object"}}, "only one of"),
        ({"tools": [tool("a", {"b": {"uniqueItems": True}})], "tool_choice": "required"}, "tools .*uniqueItems"),
        ({"prompt": "a", "tools": TOOLS}, "tools: this option needs messages"),
    ],
)
async def test_what_cannot_be_enforced_is_refused_by_name_and_the_next_grammar_works(fields, cause):
    preparer = preparer_for()
    with pytest.raises(InvalidRequest, match=cause):
        await started(preparer, **fields)
    assert (await walk(preparer, 0, structured_outputs={"choice": ["ok"]})).text == "ok"


async def test_a_tool_that_no_grammar_can_hold_may_still_be_offered():
    tools = [tool("a", {"b": {"uniqueItems": True}})]
    assert (await started(preparer_for(), tools=tools)).constraint is None
    answer = await walk(preparer_for(), 0, start="<", tools=tools, response_format={"type": "json_object"})
    assert answer.tool_calls[0]["function"]["name"] == "a"


async def test_a_grammar_that_compiles_too_slowly_is_refused(monkeypatch):
    monkeypatch.setattr(trial, "MAX_COMPILE_S", 0.01)
    wide = {"type": "object", "properties": {f"a{number}": {"type": "string"} for number in range(8000)}}
    with pytest.raises(InvalidRequest, match=r"more than 0\.01 s to compile"):
        await started(preparer_for(), response_format=schema_format(wide | {"additionalProperties": True}))


async def test_a_grammar_that_the_vocabulary_cannot_write_fails_and_never_stops():
    preparer = RequestPreparer(tiny_spec(vocab_size=94), vocabulary_for("hermes"))  # ASCII without the space
    generation = await started(preparer, prompt="a", structured_outputs={"regex": "[ab] c"})
    while not generation.ended:
        generation.add_token(allowed(generation)[0], None, 0)
    with pytest.raises(InvalidRequest, match="no token for what must come next"):
        generation.take()
