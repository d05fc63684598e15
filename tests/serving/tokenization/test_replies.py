"""Splitting a reply into reasoning, text and calls."""

import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.serving.chats import MARKERS, OWN, QUESTION, TEMPLATES, TOOLS, call, called, vocabulary_for
from xgpt.core.request import Request
from xgpt.serving.tokenization.conversation import RenderOptions
from xgpt.serving.tokenization.replies.parser import ReplyParser, ReplyRules

FUNCTIONS = Request(messages=[QUESTION], tools=TOOLS).callable_tools
CALL = '<tool_call>\n{"name": "get_weather", "arguments": {"city": "Oslo"}}\n</tool_call>'
OSLO = ("get_weather", {"city": "Oslo"})
THINKING = "hermes, thinking"
HARMONY = "harmony, thinking"


def parse_pieces(name, pieces, **rules):
    parser = ReplyParser(ReplyRules(vocabulary_for(name).reply_format, **{"functions": FUNCTIONS} | rules))
    parts = []
    for index, piece in enumerate([*pieces, ""]):
        parser.add(piece, is_final=index == len(pieces))
        parts.append(parser.take())
    calls = [one for part in parts for one in part.calls]
    return "".join(part.reasoning for part in parts), "".join(part.text for part in parts), called(calls)


def parse(name, text, **rules):
    """The result is the same whether the text comes at once, or cut within every marker and escape."""
    whole = parse_pieces(name, [text], **rules)
    assert parse_pieces(name, list(text), **rules) == whole
    return whole


@pytest.mark.parametrize(
    "name", [name for name in TEMPLATES if "without" not in name and "Smol" not in name and "Phi" not in name]
)
def test_calls_are_read_as_the_template_writes_them(name):
    vocabulary = vocabulary_for(name)
    format = vocabulary.reply_format.calls
    expected = [
        ("get_weather", {"city": ' 12 "\\u00e9" \u00e9\n</tool_call> }', "days": 3}),
        ("get", {}),
        ("book", {"code": "12", "room": "12", "guest": {"age": 2.5}, "note": None, "paid": True}),
    ]
    for some in [expected] if format.separator is not None else [[one] for one in expected]:
        answer = {"role": "assistant", "tool_calls": [call(*one) for one in some]}
        text = vocabulary.render(
            Request(messages=[QUESTION, answer]).messages, RenderOptions(add_generation_prompt=False)
        )
        start = text.index((format.opening + format.heads[0]).partition("\0")[0])
        output = re.split(r"</s>|<\|im_end|<\|end_of_text|<.end.of.sentence", text[start:])[0]
        assert parse(name, output) == ("", "", some)


@pytest.mark.parametrize(
    ("name", "output", "expected"),
    [
        ("hermes", f"Let me see. \n{CALL}\n{CALL}\n", ("", "Let me see.", [OSLO, OSLO])),
        ("hermes", f"Before{CALL}\n\nAfter ", ("", "Before\nAfter ", [OSLO])),
        ("hermes", CALL.removesuffix("call>"), ("", "", [OSLO])),
        ("hermes", '<tool_call>{"arguments": {"city": "Oslo"}, "name": "get_weather"}</tool_call>', ("", "", [OSLO])),
        (
            "hermes",
            '<tool_call>[{"name": "get"}, {"name": "get", "arguments": "{}"}]</tool_call>',
            ("", "", [("get", {})] * 2),
        ),
        ("hermes", f"Write <tool_call> first. {CALL}", ("", "Write <tool_call> first.", [OSLO])),
        ("hermes", "<think>a</think>b", ("", "<think>a</think>b", [])),
        (
            "llama3",
            '<|python_tag|>{"type": "function", "name": "get", "parameters": {}}; {"name": "get"}',
            ("", "", [("get", {})] * 2),
        ),
        (THINKING, "\n<think>\nSo\n\nyes\n</think>\n\nYes <think>", ("So\n\nyes", "Yes <think>", [])),
        (THINKING, f"<think>Maybe {CALL}</think>\n\n{CALL}", (f"Maybe {CALL}", "", [OSLO])),
        (THINKING, "<think>cut off </thi", ("cut off </thi", "", [])),
        (THINKING, "<think>\n\n</think>\n\nNo", ("", "No", [])),
        (
            HARMONY,
            "<|channel|>analysis<|message|>So<|end|><|start|>assistant<|channel|>final<|message|>Yes",
            ("So", "Yes", []),
        ),
        (
            HARMONY,
            "<|channel|>analysis<|message|>So<|end|><|start|>assistant<|channel|>commentary<|message|>Wait<|end|>"
            "<|start|>assistant<|channel|>commentary to=functions.get_weather <|constrain|>json<|message|>"
            '{"city":"Oslo"}',
            ("So", "Wait", [OSLO]),
        ),
    ],
)
def test_a_reply_is_split_into_its_parts(name, output, expected):
    assert parse(name, output) == expected


@pytest.mark.parametrize(
    ("name", "output"),
    [
        ("hermes", " So: \n" + CALL[:40]),
        ("hermes", CALL.replace('"Oslo"', "Oslo") + "\n"),
        ("hermes", CALL.replace('"Oslo"', "NaN")),
        ("hermes", CALL.replace("get_weather", "unknown")),
        ("hermes", CALL.replace('{"city": "Oslo"}', "[1]")),
        ("hermes", CALL.replace("\n</", " and </")),
        ("hermes", "<tool_call>" + "[" * 3000 + "</tool_call>"),
        ("hermes", " \n a <tool_ \n"),
        ("llama3", ' {"name": "get", "age": 3} '),
        ("llama3", 'Send {"name": "get", "parameters": {}}'),
        ("mistral", "[TOOL_CALLS][]"),
        ("qwen3-coder", "<tool_call>\n<function=get_weather>\n<parameter=city>\nOs"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_no_whole_call_is_text(name, output):
    assert parse(name, output) == ("", output, [])


def test_the_rules_decide_what_is_looked_for():
    assert parse("hermes", CALL, functions={}) == ("", CALL, [])
    assert parse("hermes", CALL * 2, allows_several_calls=False) == ("", "", [OSLO])
    assert parse(THINKING, "So</think>\n\nYes", starts_in_reasoning=True) == ("So", "Yes", [])
    assert parse(THINKING, "<think>So</think>\n\n\n Yes", is_exact=True) == ("So", "\n Yes", [])
    in_json = json.dumps({"a": '<tool_call>{"name": "get"}</tool_call>'}).replace("\\", "")
    assert parse(THINKING, in_json, is_exact=True, is_json=True) == ("", in_json, [])


def test_text_is_not_held_longer_than_it_must_be():
    parser = ReplyParser(ReplyRules(vocabulary_for(THINKING).reply_format, FUNCTIONS))
    taken = []
    for piece in ["<think>So", " far</think>A <", "b", CALL]:
        parser.add(piece)
        parts = parser.take()
        taken.append((parts.reasoning, parts.text, len(parts.calls)))
    assert taken == [("So", "", 0), (" far", "A", 0), ("", " <b", 0), ("", "", 1)]


PIECES = [
    *MARKERS,
    *"{}[]; \na<",
    CALL,
    '{"name": "get"}',
    "<function=get>",
    "</function>",
    "assistant",
    "final",
    "analysis",
]


@settings(max_examples=600)
@given(st.sampled_from(OWN), st.lists(st.sampled_from(PIECES), max_size=12), st.booleans(), st.booleans())
def test_any_output_gives_one_result_however_it_is_cut_and_loses_no_letter(name, pieces, is_exact, starts_in_reasoning):
    starts_in_reasoning &= "thinking" in name
    output = "".join(piece.replace("a", "\u00e5") if piece == "a" else piece for piece in pieces)
    reasoning, text, _ = parse(name, output, is_exact=is_exact, starts_in_reasoning=starts_in_reasoning)
    assert (reasoning + text).count("\u00e5") == output.count("\u00e5")
