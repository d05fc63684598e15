"""Reads the tool calls at one place in a model's text."""

import json
import re
import secrets
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from xgpt.core.chat.tools import ToolCall
from xgpt.core.chat.values import check_unicode
from xgpt.serving.tokenization.replies.formats import CallFormat
from xgpt.serving.tokenization.replies.parameter_tags import read_parameters
from xgpt.serving.tokenization.replies.raw_json import items, value_end

Functions = Mapping[str, Mapping[str, Any]]  # the `function` of each tool, by name


class Reading(NamedTuple):
    """Holds the calls that were read, and the index after them. Without calls, the text there is none."""

    calls: list[ToolCall]
    end: int


NO_CALL = Reading([], 0)


def read_calls(text: str, start: int, format: CallFormat, functions: Functions, *, is_final: bool) -> Reading | None:
    """Reads what an opener at `start` begins. Returns None while that depends on text that is yet to come.

    Any other result stays the same however the text goes on.
    """
    undecided = NO_CALL if is_final else None
    head = re.compile(format.head_pattern).match(text, start)
    if not head:
        return undecided
    name = head.groupdict().get("name")
    body: tuple[str, int] | None
    if format.has_parameter_tags:
        body = read_parameters(text, head.end(), functions.get(name or "", {}).get("parameters", {}))
    elif text.startswith(("{", "["), head.end()) and (end := value_end(text, head.end())):
        body = text[head.end() : end], end
    else:
        body = None
    if not body:
        return undecided
    json_text, end = body
    named = [(name, json_text)] if name else list(_named_arguments(json_text))
    if not (named and all(name in functions and arguments.startswith("{") for name, arguments in named)):
        return NO_CALL
    for character in format.closer:
        while text[end : end + 1].isspace():
            end += 1
        if end == len(text) and not is_final:
            return None
        if not character.startswith(text[end : end + 1]):
            return NO_CALL
        end = min(end + 1, len(text))
    return Reading([_new_call(name, arguments) for name, arguments in named], end)


def _new_call(name: str, arguments: str) -> ToolCall:
    return {
        "id": f"call_{secrets.token_hex(12)}",
        "type": "function",
        "function": {"name": name, "arguments": arguments},
    }


def _named_arguments(json_text: str) -> Iterator[tuple[str, str]]:
    """Yields the name and the arguments of an object, or of each in a list. What is no call gets an empty name."""
    for call in items(json_text) if json_text.startswith("[") else [json_text]:
        parts = list(items(call)) if call.startswith("{") else []
        members = {json.loads(key): value for key, value in zip(parts[::2], parts[1::2], strict=True)}
        name = members.get("name", "")
        arguments = members.get("arguments") or members.get("parameters")
        if not name.startswith('"') or (arguments is None and members.keys() - {"name", "id", "type"}):
            yield "", ""
        else:
            yield json.loads(name), _unquoted(arguments or "{}")


def _unquoted(arguments: str) -> str:
    """Returns the object that some models write inside a JSON string. Any other value stays as it is."""
    if not arguments.startswith('"'):
        return arguments
    inner: str = json.loads(arguments).strip()
    try:
        return check_unicode(inner) if value_end(inner, 0) == len(inner) else arguments
    except ValueError:
        return arguments
