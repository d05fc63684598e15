"""Translates a request to /v1/responses, OpenAI's Responses API, into the fields of a chat. Nothing is stored."""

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

OWN_NAMES = {"messages": "input", "max_tokens": "max_output_tokens", "response_format": "text.format"}

_TEXT_TYPES = ("input_text", "output_text", "text", "refusal", "reasoning_text", "summary_text")
_STATEFUL_FIELDS = ("previous_response_id", "conversation", "prompt", "background")
_HINTS = ("truncation", "max_tool_calls", "stream_options", "context_management")


def responses_as_chat(body: Json) -> Json:
    fields = {name: value for name, value in body.items() if name not in _HINTS}
    for name in _STATEFUL_FIELDS:
        if fields.pop(name, None):
            refuse(name, "xgpt stores nothing between requests; send the whole conversation as input")
    if "message.output_text.logprobs" in expect(fields.pop("include", []), list, "include"):
        refuse("include", "log-probabilities are only for /v1/chat/completions")
    translated = {
        "messages": _messages(fields.pop("instructions", ""), fields.pop("input", None)),
        "max_tokens": fields.pop("max_output_tokens", None),
        "tools": [_tool(tool, path) for path, tool in objects_in(fields.pop("tools", []), "tools")],
        "tool_choice": _tool_choice(fields.pop("tool_choice", None)),
        "response_format": expect(fields.pop("text", {}), dict, "text").get("format"),
        "reasoning_effort": expect(fields.pop("reasoning", {}), dict, "reasoning").get("effort"),
    }
    return chat_fields(fields, translated)


def _messages(instructions: object, given: object) -> list[Json]:
    messages: list[Json] = []
    if expect(instructions, str, "instructions"):
        messages.append({"role": "system", "content": instructions})
    for path, item in objects_in([{"role": "user", "content": given}] if isinstance(given, str) else given, "input"):
        add_message(messages, _message(item, path))
    return messages


def _message(item: Json, path: str) -> Json:
    match item.get("type") or "message":
        case "message":
            role = expect(item.get("role"), str, f"{path}.role")
            content = text_of(item.get("content"), f"{path}.content", _TEXT_TYPES)
            return {"role": "system" if role == "developer" else role, "content": content}
        case "reasoning":
            reasoning = text_of(item.get("content") or item.get("summary") or "", f"{path}.content", _TEXT_TYPES)
            return {"role": "assistant", "content": "", "reasoning_content": reasoning}
        case "function_call":
            return call_message(item.get("call_id"), item.get("name"), item.get("arguments"))
        case "function_call_output":
            output = text_of(item.get("output"), f"{path}.output", _TEXT_TYPES)
            return {"role": "tool", "tool_call_id": item.get("call_id"), "content": output}
    refuse_type(item, path, "messages, reasoning, function calls and their outputs")


def _tool(tool: Json, path: str) -> Json:
    if tool.get("type") != "function":
        refuse_type(tool, path, "only function tools")
    function = {key: tool[key] for key in ("name", "description", "parameters", "strict") if key in tool}
    return {"type": "function", "function": tool.get("function", function)}


def _tool_choice(choice: object) -> object:
    if isinstance(choice, dict) and "name" in choice:
        return {"type": choice.get("type"), "function": {"name": choice["name"]}}
    return choice
