"""What a user asks for, and what comes back."""

import reprlib
from numbers import Integral
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, StrictInt, field_validator, model_validator

from xgpt.core.record import Record

DEFAULT_MAX_TOKENS = 256
MAX_MESSAGES = 16384  # of a conversation
MAX_LOGPROBS = 20

FinishReason = Literal["stop", "length"]
TokenId = Annotated[StrictInt, Field(ge=0, lt=2**31)]


def _check_unicode(text: str) -> str:
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise ValueError(f"holds half of a surrogate pair at character {error.start}") from None
    return text


Text = Annotated[str, AfterValidator(_check_unicode)]
Penalty = Annotated[float, Field(ge=-2, le=2, allow_inf_nan=False)]


class ChatMessage(Record):
    role: Text
    content: Text
    name: Text | None = None

    @model_validator(mode="before")
    @classmethod
    def _drop_unused(cls, data: Any) -> Any:
        """Clients send an assistant's turn back as they got it, with empty fields such as `tool_calls`."""
        return {key: value for key, value in data.items() if value not in (None, [])} if type(data) is dict else data

    @field_validator("content", mode="before")
    @classmethod
    def _join_parts(cls, content: Any) -> Any:
        if not isinstance(content, list):
            return content
        for part in content:
            if not isinstance(part, dict) or part.get("type") != "text":
                kind = part.get("type") if isinstance(part, dict) else part
                raise ValueError(f"only parts of the type 'text' are supported, not {reprlib.repr(kind)}")
            if not isinstance(part.get("text"), str):
                raise ValueError("a part has no text")
        return "\n".join(part["text"] for part in content)


class Request(Record):
    """A prompt or a conversation, with its generation options. A null option means its default."""

    prompt: str | list[int] | None = None
    messages: list[ChatMessage] | None = Field(None, min_length=1, max_length=MAX_MESSAGES, fail_fast=True)
    max_tokens: int | None = Field(None, ge=1, lt=2**63)
    temperature: float = Field(0.0, ge=0, allow_inf_nan=False)
    top_p: float = Field(1.0, gt=0, le=1)
    top_k: int = Field(0, ge=-1, lt=2**63)  # 0 and -1 both mean no limit
    presence_penalty: Penalty = 0.0
    frequency_penalty: Penalty = 0.0
    seed: int | None = Field(None, ge=-(2**63), lt=2**64)
    stop: list[Annotated[str, Field(min_length=1, max_length=1024)]] = Field([], max_length=64)
    stop_token_ids: list[TokenId] = Field([], max_length=1024)
    ignore_eos: bool = False
    logprobs: int | None = Field(None, ge=0, le=MAX_LOGPROBS)  # how many likeliest tokens to report at each position

    @model_validator(mode="before")
    @classmethod
    def _drop_nulls(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        return {key: value for key, value in data.items() if value is not None}

    @field_validator("prompt", mode="before")
    @classmethod
    def _check_prompt(cls, prompt: Any) -> Any:
        if isinstance(prompt, str):
            return _check_unicode(prompt)
        if hasattr(prompt, "tolist"):  # an array or a tensor
            prompt = prompt.tolist()
        if not isinstance(prompt, list | tuple):
            raise ValueError(f"should be text or a list of token ids, not {reprlib.repr(prompt)}")
        if set(map(type, prompt)) == {int} and min(prompt) >= 0 and max(prompt) < 2**31:
            return prompt
        for token in prompt:
            whole = type(token) is int or (isinstance(token, Integral) and not isinstance(token, bool))
            if not (whole and 0 <= token < 2**31):
                raise ValueError(f"{reprlib.repr(token)} is not a token id")
        return [int(token) for token in prompt]

    @field_validator(
        "max_tokens", "temperature", "top_p", "top_k", "presence_penalty", "frequency_penalty", "seed", mode="before"
    )
    @classmethod
    def _refuse_switch(cls, value: Any) -> Any:
        if isinstance(value, bool):
            raise ValueError(f"should be a number, not {value}")
        return value

    @field_validator("stop", mode="before")
    @classmethod
    def _allow_one_stop(cls, stop: Any) -> Any:
        return [stop] if isinstance(stop, str) else stop

    @field_validator("logprobs", mode="before")
    @classmethod
    def _allow_switch(cls, logprobs: Any) -> Any:
        return (0 if logprobs else None) if isinstance(logprobs, bool) else logprobs

    @model_validator(mode="after")
    def _check_one_input(self) -> Self:
        if (self.prompt is None) == (self.messages is None):
            raise ValueError("a request needs exactly one of prompt and messages")
        return self


class Extras(Record):
    """What the HTTP front needs beyond the public options."""

    scores_prompt: bool = False  # with `logprobs`, report on the prompt's own tokens too
    default_max_tokens: int = Field(DEFAULT_MAX_TOKENS, ge=1)


NO_EXTRAS = Extras()


class Score(Record):
    """A token's log-probability, and the likeliest tokens in its place, best first."""

    chosen: float
    top: list[tuple[int, float]]


class Completion(Record):
    """A request's output, or one chunk of it. In a stream, only the last chunk has a `finish_reason`."""

    index: int = 0
    text: str
    token_ids: list[int]
    finish_reason: FinishReason | None
    latency_s: float  # from the start of encoding to the latest token
    queue_s: float  # from arrival to the start of encoding
    logprobs: list[float] | None = None  # of each token in `token_ids`
    top_logprobs: list[list[tuple[int, float]]] | None = None  # (token id, log-probability), best first
