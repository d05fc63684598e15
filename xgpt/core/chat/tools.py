"""The tools that a request offers, and the calls that a model makes. They stay dictionaries in OpenAI's format."""

import json
import re
import reprlib
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator
from typing_extensions import TypedDict

from xgpt.core.chat.values import check_unicode, checked_json

MAX_TOOLS = 512
MAX_TOOLS_BYTES = 2**20  # of all tools together, as JSON

_NAME = re.compile(r"[\w.:/-]{1,128}")
_MODES = ("auto", "none", "required")


class CalledFunction(TypedDict):
    """Names a function, and holds the arguments of one call."""

    name: str
    arguments: str  # a JSON object, as text


class ToolCall(TypedDict):
    """Holds one call in an answer. The message with its result repeats the `id` as `tool_call_id`."""

    id: str
    type: Literal["function"]
    function: CalledFunction


def _function_in(entry: object) -> dict[str, Any]:
    """Returns the `function` of a tool or of a tool choice, without its null fields."""
    if isinstance(entry, dict) and entry.get("type", "function") != "function":
        raise ValueError(f"only the type 'function' is supported, not {reprlib.repr(entry['type'])}")
    function = entry.get("function") if isinstance(entry, dict) else None
    if not isinstance(function, dict):
        raise ValueError(f'should be {{"type": "function", "function": {{"name": ...}}}}, not {reprlib.repr(entry)}')
    name = function.get("name")
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        raise ValueError(f"a name has 1 to 128 letters, digits or any of _.:/-, unlike {reprlib.repr(name)}")
    return {key: value for key, value in function.items() if value is not None}


def _checked_tool(tool: Any) -> dict[str, Any]:
    function = _function_in(tool)
    for key, kind, word in (
        ("description", str, "text"),
        ("parameters", dict, "an object"),
        ("strict", bool, "a bool"),
    ):
        if key in function and not isinstance(function[key], kind):
            raise ValueError(f"the {key} of {function['name']} should be {word}, not {reprlib.repr(function[key])}")
    return {"type": "function", "function": function}


def _checked_tools(tools: Any) -> list[dict[str, Any]]:
    if not isinstance(tools, list | tuple):
        raise ValueError(f"should be a list, not {reprlib.repr(tools)}")
    if len(tools) > MAX_TOOLS:
        raise ValueError(f"has too many entries; the limit is {MAX_TOOLS}")
    by_name: dict[str, dict[str, Any]] = {}
    for tool in map(_checked_tool, checked_json(tools, MAX_TOOLS_BYTES)):
        if by_name.setdefault(tool["function"]["name"], tool) != tool:
            raise ValueError(f"two different tools are named {tool['function']['name']}")
    return list(by_name.values())


def _checked_choice(choice: Any) -> str | dict[str, Any]:
    if not isinstance(choice, str):
        return {"type": "function", "function": {"name": _function_in(choice)["name"]}}
    if choice not in _MODES:
        raise ValueError(f"should be auto, none, required or an object that names a tool, not {reprlib.repr(choice)}")
    return choice


def checked_call(call: Any) -> ToolCall:
    """Returns a call that a client sends back. Its arguments may be an object, or that object as text."""
    function = _function_in(call)
    arguments = function.get("arguments", "")
    text = arguments if isinstance(arguments, str) else _as_text(arguments)
    return {
        "id": check_unicode(str(call.get("id") or "")),
        "type": "function",
        "function": {"name": function["name"], "arguments": check_unicode(text)},
    }


def _as_text(arguments: object) -> str:
    try:
        return json.dumps(arguments, ensure_ascii=False)
    except (TypeError, RecursionError) as error:
        raise ValueError(f"the arguments are not JSON: {error}") from None


Tools = Annotated[list[dict[str, Any]], BeforeValidator(_checked_tools)]
ToolChoice = Annotated[str | dict[str, Any], BeforeValidator(_checked_choice)]
