"""A message of a conversation."""

import reprlib
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field, field_validator, model_validator

from xgpt.core.chat.tools import ToolCall, checked_call
from xgpt.core.chat.values import Text
from xgpt.core.record import Record

MAX_CALLS = 1024  # in one message


class ChatMessage(Record):
    """Holds one message of a conversation, in the format of OpenAI's chat API."""

    # Other fields of an answer, which clients send back as they got it.
    ECHOED_FIELDS: ClassVar = ("reasoning", "refusal", "annotations", "parsed")

    role: Text
    content: Text
    name: Text | None = None
    reasoning_content: Text | None = None  # the chat template decides whether the model sees it
    tool_calls: list[Annotated[ToolCall, BeforeValidator(checked_call)]] | None = Field(None, max_length=MAX_CALLS)
    tool_call_id: Text | None = None  # in a message of the role "tool": the call whose result it is

    @model_validator(mode="before")
    @classmethod
    def _accept_returned_answer(cls, data: Any) -> Any:
        """Accepts an assistant message that a client sends back, with null content, a refusal or reasoning."""
        if type(data) is not dict:
            return data
        fields = {key: value for key, value in data.items() if value not in (None, [])}
        echoed = {name: fields.pop(name) for name in cls.ECHOED_FIELDS if name in fields}
        if isinstance(echoed.get("reasoning"), str):
            fields.setdefault("reasoning_content", echoed["reasoning"])
        if fields.get("role") == "assistant" and fields.get("content", "") == "":
            fields["content"] = echoed.get("refusal", "")
        if fields.get("role") == "tool":  # a tool may return nothing
            fields.setdefault("content", "")
        return fields

    @field_validator("content", mode="before")
    @classmethod
    def _join_parts(cls, content: Any) -> Any:
        """Joins content that is given as a list of text parts into one string."""
        if not isinstance(content, list):
            return content
        texts = []
        for part in content:
            kind = part.get("type") if isinstance(part, dict) else part
            if not isinstance(part, dict) or kind not in ("text", "refusal"):
                raise ValueError(f"only parts of the type 'text' are supported, not {reprlib.repr(kind)}")
            if not isinstance(part.get(kind), str):
                raise ValueError("a part has no text")
            texts.append(part[kind])
        return "\n".join(texts)
