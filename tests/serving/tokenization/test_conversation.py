"""Tools, calls and results through chat templates."""

import json

import pytest
from transformers import PreTrainedTokenizerFast

from tests.serving.chats import CLOCK, QUESTION, TEMPLATES, TOOLS, WEATHER, call, vocabulary_for
from tests.support import byte_tokenizer, tiny_spec
from xgpt import InvalidRequest
from xgpt.core.request import Request
from xgpt.serving.tokenization.chat_template import read_chat_template
from xgpt.serving.tokenization.conversation import ConversationWriter, RenderOptions
from xgpt.serving.tokenization.prompts import prompt_tokens

ARGUMENTS = {"city": 'Troms\u00f8 "N"', "days": 2}
WITHOUT_TOOL_LIST = ("without tools", "SmolLM3", "Phi", "DeepSeek")


def rendered(name, messages, **options):
    vocabulary = vocabulary_for(name)
    tokens = prompt_tokens(
        Request.parse({"messages": messages, **options}), vocabulary, tiny_spec(max_position_embeddings=9999)
    )
    return vocabulary.decode(tokens, keep_special_tokens=True)


def tool_round(arguments, content=None):
    return [
        QUESTION,
        {"role": "assistant", "content": content, "tool_calls": [call("get_weather", arguments)]},
        {"role": "tool", "tool_call_id": "abcdefghi", "content": "Sleet"},
    ]


@pytest.mark.parametrize("name", TEMPLATES)
def test_the_format_is_recognized_from_the_template(name):
    format = vocabulary_for(name).reply_format
    assert (format.calls.name, format.reasoning is not None) == (name.partition(",")[0], "thinking" in name)


@pytest.mark.parametrize("name", [name for name in TEMPLATES if not any(word in name for word in WITHOUT_TOOL_LIST)])
@pytest.mark.parametrize("arguments", [ARGUMENTS, json.dumps(ARGUMENTS)], ids=["object", "text"])
def test_a_round_of_tools_is_written_as_transformers_writes_it(name, arguments):
    theirs = PreTrainedTokenizerFast(
        tokenizer_object=byte_tokenizer(), bos_token="<s>", eos_token="</s>", chat_template=TEMPLATES[name]
    )
    expected = theirs.apply_chat_template(tool_round(ARGUMENTS, ""), TOOLS, add_generation_prompt=True, tokenize=False)
    assert rendered(name, tool_round(arguments), tools=TOOLS) == expected


@pytest.mark.parametrize("name", TEMPLATES)
@pytest.mark.parametrize("system", [[], [{"role": "system", "content": "Be brief."}]], ids=["", "system"])
def test_every_model_sees_the_tools_all_calls_and_all_results(name, system):
    calls = [call("get_weather", '{"city": "Bergen"}', "call_" + "1" * 24), call("undescribed", "", "toolu_2")]
    results = [
        {"role": "tool", "tool_call_id": one["id"], "content": text}
        for one, text in zip(calls, ["Sleet", "Noon"], strict=True)
    ]
    messages = [*system, QUESTION, {"role": "assistant", "content": None, "tool_calls": calls}, *results[::-1]]
    tools = [WEATHER, {"type": "function", "function": {"name": "undescribed", "description": None}}]
    text = rendered(name, messages, tools=tools)
    assert [text.count(part) for part in ("Does get_weather.", "Bergen", "Sleet", "Noon", "None")] == [1, 1, 1, 1, 0]
    assert text.count("undescribed") >= 2
    assert "Does get_weather." not in rendered(name, messages, tools=tools, tool_choice="none")


def test_a_template_that_adds_the_arguments_to_a_text_gets_them_as_text():
    template = TEMPLATES["hermes"].replace("f.arguments | tojson", "'' + f.arguments")
    text = ConversationWriter(template, {}).write(
        Request(messages=tool_round(ARGUMENTS)).messages, RenderOptions(TOOLS)
    )
    assert '"arguments": {"city": "Troms\u00f8' in text


def test_without_a_system_role_the_tools_go_into_the_first_message():
    template = "{% for m in messages %}{{ raise_exception('no') if m.role == 'system' }}{{ m.content }}{% endfor %}"
    text = ConversationWriter(template, {}).write(Request(messages=[QUESTION]).messages, RenderOptions([CLOCK]))
    assert text.index("Does get.") < text.index("Oslo")


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"messages": tool_round("{not")}, "messages.1.tool_calls: the arguments of a call should be a JSON object"),
        ({"messages": tool_round('{"a": "\\ud800"}')}, "surrogate"),
        ({"tools": [{"type": "web_search"}]}, "only the type 'function'"),
        ({"tools": [{"name": "flat"}]}, 'should be {"type": "function"'),
        ({"tools": [{"function": {"name": 'a"b'}}]}, "a name has"),
        ({"tools": [{"function": {"name": "a", "parameters": "x"}}]}, "the parameters of a should be an object"),
        ({"tools": [{"function": {"name": "a", "parameters": {"x": {1}}}}]}, "is not JSON"),
        ({"tools": [{"function": {"name": "get"}}, CLOCK]}, "two different tools are named get"),
        ({"tools": [CLOCK] * 513}, "the limit is 512"),
        ({"tools": [{"function": {"name": "a", "description": "x" * 2**20}}]}, "the limit is 1048576"),
        ({"tool_choice": "required"}, "tool_choice asks for a call"),
        ({"tool_choice": "any", "tools": TOOLS}, "should be auto, none, required"),
        ({"tool_choice": {"function": {"name": "other"}}, "tools": TOOLS}, "a function that `tools` does not offer"),
    ],
)
def test_bad_tools_are_refused_by_their_cause(fields, cause):
    with pytest.raises(InvalidRequest, match=cause):
        rendered("hermes", **{"messages": [QUESTION]} | fields)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("as_json", [False, True])
def test_a_template_file_is_read_as_people_save_it(tmp_path, encoding, as_json):
    source = "{% for m in messages %}\n\u00e9 {{ m.content }}\n{% endfor %}\n"
    stored = json.dumps({"chat_template": source}) if as_json else source
    (tmp_path / "t").write_text(stored, encoding, newline="\r\n")
    writer = ConversationWriter(read_chat_template(tmp_path / "t"), {})
    assert writer.write(Request(messages=[QUESTION]).messages, RenderOptions()) == "\u00e9 Weather in Oslo?\n"


@pytest.mark.parametrize(
    ("source", "cause"), [("", "no chat template"), ("{}", "no chat"), ("\n{% for messages %}", "at line 2")]
)
def test_a_file_that_is_no_template_is_refused(tmp_path, source, cause):
    (tmp_path / "t").write_text(source)
    with pytest.raises(InvalidRequest, match=cause):
        read_chat_template(tmp_path / "t")
