"""Finds out what a chat template does with tools, by letting it write a sample conversation."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from xgpt.core.errors import InvalidRequest
from xgpt.serving.tokenization.replies.formats import CALL_FORMATS, NAME, CallFormat

Json = dict[str, Any]
Render = Callable[[list[Json], list[Json]], str]  # takes messages and tools

_FUNCTION = "sample_function"
_DESCRIPTION = "A sample description."
_RESULT = "A sample result."
_INSTRUCTION = "A sample instruction."
_ARGUMENTS = '{"key": "value"}'
_QUESTION = {"role": "user", "content": "A sample question."}
_PARAMETERS = {"type": "object", "properties": {"key": {"type": "string", "description": "A key."}}}


@dataclass(frozen=True)
class ToolSupport:
    """Says how a template wants to be given tools, calls and results."""

    has_system_role: bool
    format: CallFormat | None = None  # None if it writes no calls and results, or does so in an unknown way
    lists_tools: bool = False
    needs_descriptions: bool = False
    takes_arguments_as_text: bool = False
    needs_null_content: bool = False  # a message with calls and an empty text would be written twice, or not at all


def _text(render: Render, messages: list[Json], **function: str) -> str:
    """Returns what the template writes with the sample tool, or nothing if it refuses."""
    tool = {"type": "function", "function": {"name": _FUNCTION, **function, "parameters": _PARAMETERS}}
    with suppress(InvalidRequest):
        return render(messages, [tool])
    return ""


def _tool_round(render: Render, arguments: object, content: str | None) -> str:
    call = {"id": "sample123", "type": "function", "function": {"name": _FUNCTION, "arguments": arguments}}
    messages: list[Json] = [
        _QUESTION,
        {"role": "assistant", "content": content, "tool_calls": [call]},
        {"role": "tool", "content": _RESULT, "tool_call_id": call["id"]},
    ]
    return _text(render, messages, description=_DESCRIPTION)


def _format_in(text: str) -> CallFormat | None:
    """Returns the format in which the sample call stands in the text, if its result is there too."""
    compact_text = "".join(text.split())
    for format in CALL_FORMATS:
        arguments = "<parameter=key>value</parameter>" if format.has_parameter_tags else _ARGUMENTS
        call = format.opening + format.heads[0].replace(NAME, _FUNCTION) + arguments
        if "".join(call.split()) in compact_text and _RESULT in text:
            return format
    return None


def probe_tool_support(render: Render) -> ToolSupport:
    system = {"role": "system", "content": _INSTRUCTION}
    has_system_role = _INSTRUCTION in _text(render, [system, _QUESTION], description=_DESCRIPTION)
    for arguments in ({"key": "value"}, _ARGUMENTS):
        with_null = _tool_round(render, arguments, None)
        with_empty = _tool_round(render, arguments, "")
        if format := _format_in(with_empty) or _format_in(with_null):
            return ToolSupport(
                has_system_role,
                format,
                lists_tools=_DESCRIPTION in _text(render, [_QUESTION], description=_DESCRIPTION),
                needs_descriptions=not _text(render, [_QUESTION]),
                takes_arguments_as_text=isinstance(arguments, str),
                needs_null_content=with_null != with_empty and bool(_format_in(with_null)) and "None" not in with_null,
            )
    return ToolSupport(has_system_role)
