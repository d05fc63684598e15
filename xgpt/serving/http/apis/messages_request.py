"""Translates a request to /v1/messages, Anthropic's Messages API, into the fields of a chat."""

from collections.abc import Iterator

from xgpt.serving.http.apis.translation import (
    add_message,
    call_message,
    chat_fields,
    expect,
    objects_in,
    refuse,
    refuse_type,
    text_of,
)
from xgpt.serving.http.apis.writer import Json

OWN_NAMES = {"stop": "stop_sequences", "response_format": "output_config.format"}

_HINTS = ("cache_control", "context_management", "inference_geo", "speed", "betas")
_TOOL_CHOICES = {"auto": "auto", "any": "required", "none": "none"}


def messages_as_chat(body: Json) -> Json:
    fields = {name: value for name, value in body.items() if name not in _HINTS}
    for name in ("mcp_servers", "container"):
        if fields.pop(name, None):
            refuse(name, "xgpt runs no tools itself")
    messages = _messages(fields.pop("system", ""), fields.pop("messages", None))
    output_config = expect(fields.pop("output_config", {}), dict, "output_config")
    choice = expect(fields.pop("tool_choice", {"type": "auto"}), dict, "tool_choice")
    translated = {
        "messages": messages,
        "continue_final_message": bool(messages) and messages[-1]["role"] == "assistant",
        "stop": fields.pop("stop_sequences", None),
        "tools": [_tool(tool, path) for path, tool in objects_in(fields.pop("tools", []), "tools")],
        "tool_choice": _tool_choice(choice),
        "parallel_tool_calls": not choice.get("disable_parallel_tool_use"),
        "response_format": fields.pop("output_format", output_config.get("format")),
        "reasoning_effort": output_config.get("effort"),
    }
    if thinking := expect(fields.pop("thinking", {}), dict, "thinking"):
        given = expect(fields.get("chat_template_kwargs", {}), dict, "chat_template_kwargs")
        translated["chat_template_kwargs"] = {"enable_thinking": thinking.get("type") != "disabled"} | given
    return chat_fields(fields, translated)


def asks_for_caching(value: object) -> bool:
    """Returns whether any part of a request has a `cache_control`."""
    if isinstance(value, dict):
        return bool(value.get("cache_control")) or any(map(asks_for_caching, value.values()))
    return isinstance(value, list) and any(map(asks_for_caching, value))


def _messages(system: object, given: object) -> list[Json]:
    instructions = text_of(system, "system", ["text"])
    messages = [{"role": "system", "content": instructions}] if instructions else []
    for path, message in objects_in(given, "messages"):
        role = expect(message.get("role"), str, f"{path}.role")
        for part in _parts(role, message.get("content"), f"{path}.content"):
            add_message(messages, part)
    return messages


def _parts(role: str, content: object, path: str) -> Iterator[Json]:
    """Yields a chat message for each block of a message's content."""
    for block_path, block in objects_in(
        [{"type": "text", "text": content}] if isinstance(content, str) else content, path
    ):
        match block.get("type"):
            case "text":
                yield {"role": role, "content": expect(block.get("text"), str, f"{block_path}.text")}
            case "thinking":
                thinking = expect(block.get("thinking"), str, f"{block_path}.thinking")
                yield {"role": "assistant", "content": "", "reasoning_content": thinking}
            case "tool_use":
                arguments = expect(block.get("input"), dict, f"{block_path}.input")
                yield call_message(block.get("id"), block.get("name"), arguments)
            case "tool_result":
                result = text_of(block.get("content") or "", f"{block_path}.content", ["text"])
                result = f"Error: {result}" if block.get("is_error") else result
                yield {"role": "tool", "tool_call_id": block.get("tool_use_id"), "content": result}
            case "redacted_thinking":
                pass
            case _:
                refuse_type(block, block_path, "text, thinking, tool_use and tool_result")


def _tool(tool: Json, path: str) -> Json:
    if tool.get("type") not in (None, "custom"):
        refuse_type(tool, path, "only custom tools")
    function = {
        "name": tool.get("name"),
        "description": tool.get("description"),
        "parameters": tool.get("input_schema"),
        "strict": tool.get("strict"),
    }
    return {"type": "function", "function": function}


def _tool_choice(choice: Json) -> object:
    kind = expect(choice.get("type"), str, "tool_choice.type")
    if kind == "tool":
        return {"type": "function", "function": {"name": choice.get("name")}}
    if kind not in _TOOL_CHOICES:
        refuse_type(choice, "tool_choice", "auto, any, tool and none")
    return _TOOL_CHOICES[kind]
