"""Helps to translate the request of another API into the fields of a chat, with errors in that API's own words."""

import reprlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

from xgpt.core.errors import InvalidField
from xgpt.core.request import MAX_MESSAGES
from xgpt.serving.http.apis.writer import Json

T = TypeVar("T")

_TYPE_NAMES: dict[type, str] = {dict: "an object", list: "a list", str: "text"}
# These are a chat's ways to get more than one plain reply, for which the other APIs have no place.
_CHAT_ONLY = {"n": 1, "logprobs": False, "top_logprobs": 0, "return_token_ids": False}


def refuse(path: str, cause: str) -> NoReturn:
    raise InvalidField(f"{path}: {cause}", path)


def expect(value: object, kind: type[T], path: str) -> T:
    """Returns the value, or raises `InvalidField` if it is missing or of another type."""
    if value is None:
        raise InvalidField(f"{path} is missing", path)
    if not isinstance(value, kind):
        refuse(path, f"should be {_TYPE_NAMES[kind]}, not {reprlib.repr(value)}")
    return value


def objects_in(value: object, path: str) -> Iterator[tuple[str, Json]]:
    """Yields the path and the value of each entry of a list of objects."""
    entries = expect(value, list, path)
    if len(entries) > MAX_MESSAGES:
        refuse(path, f"has too many entries; the limit is {MAX_MESSAGES}")
    for index, entry in enumerate(entries):
        yield f"{path}.{index}", expect(entry, dict, f"{path}.{index}")


def refuse_type(entry: Json, path: str, supported: str) -> NoReturn:
    refuse(path, f"xgpt supports {supported} here, not the type {reprlib.repr(entry.get('type'))}")


def text_of(content: object, path: str, text_types: Collection[str]) -> str:
    """Returns content that is given as a text, or as a list of parts of these types."""
    if isinstance(content, str):
        return content
    texts = []
    for part_path, part in objects_in(content, path):
        if not (isinstance(part.get("type"), str) and part["type"] in text_types):
            refuse_type(part, part_path, "only text")
        texts.append(expect(part.get("text", part.get("refusal")), str, f"{part_path}.text"))
    return "\n".join(texts)


def add_message(messages: list[Json], message: Json) -> None:
    """Appends a message. One that has the role of the last is joined to it, since templates want roles to alternate."""
    if not messages or message["role"] == "tool" or messages[-1]["role"] != message["role"]:
        messages.append(message)
        return
    last = messages[-1]
    for key in ("content", "reasoning_content"):
        if message.get(key):
            last[key] = f"{last[key]}\n\n{message[key]}" if last.get(key) else message[key]
    if "tool_calls" in message:
        last.setdefault("tool_calls", []).extend(message["tool_calls"])


def call_message(call_id: object, name: object, arguments: object) -> Json:
    call = {"id": call_id, "type": "function", "function": {"name": name, "arguments": arguments}}
    return {"role": "assistant", "content": "", "tool_calls": [call]}


def chat_fields(unused_fields: Json, translated: Mapping[str, Any]) -> Json:
    """Returns the fields of a chat. Those that the API does not define pass through, such as `min_p`."""
    for name, neutral in _CHAT_ONLY.items():
        if unused_fields.get(name, neutral) != neutral:
            refuse(name, "this option is only for /v1/chat/completions")
    given = {name: value for name, value in translated.items() if value is not None}
    return {"separate_reasoning": True} | unused_fields | given


@contextmanager
def renaming_fields(names: Mapping[str, str]) -> Iterator[None]:
    """Makes an error about a chat's field name the field that it was translated from."""
    try:
        yield
    except InvalidField as error:
        name = error.field.partition(".")[0]
        if name not in names:
            raise
        raise InvalidField(names[name] + str(error).removeprefix(error.field), names[name]) from None
