"""A generation request, and the completion that answers it."""

import reprlib
from collections.abc import Mapping
from numbers import Integral
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, StrictInt, field_validator, model_validator

from xgpt.core.record import Record

DEFAULT_MAX_TOKENS = 256
MAX_MESSAGES = 16384  # the maximum number of messages in a conversation
MAX_LOGPROBS = 20  # the maximum number of top tokens reported per position
MAX_BIASED_TOKENS = 4096

FinishReason = Literal["stop", "length"]
TokenId = Annotated[StrictInt, Field(ge=0, lt=2**31)]


def _check_unicode(text: str) -> str:
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise ValueError(f"holds half of a surrogate pair at character {error.start}") from None
    return text


def _is_token_id(value: object) -> bool:
    """Returns whether `value` is an integer of any type but bool that is in the range of token ids."""
    return isinstance(value, Integral) and not isinstance(value, bool) and 0 <= int(value) < 2**31


Text = Annotated[str, AfterValidator(_check_unicode)]
Penalty = Annotated[float, Field(ge=-2, le=2, allow_inf_nan=False)]


class ChatMessage(Record):
    """Holds one message of a conversation, in the format of OpenAI's chat API."""

    # Other fields of an answer, which clients send back as they got it.
    ECHOED_FIELDS: ClassVar = ("reasoning", "refusal", "annotations", "parsed")

    role: Text
    content: Text
    name: Text | None = None
    reasoning_content: Text | None = None  # the chat template decides whether the model sees it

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


class Request(Record):
    """Holds a prompt or a conversation, with its generation options. An option of None takes its default."""

    prompt: str | list[int] | None = None
    messages: list[ChatMessage] | None = Field(None, min_length=1, max_length=MAX_MESSAGES, fail_fast=True)
    max_tokens: int | None = Field(None, ge=1, lt=2**63)
    temperature: float = Field(0.0, ge=0, allow_inf_nan=False)
    top_p: float = Field(1.0, ge=0, le=1)  # 0 leaves only the likeliest token
    top_k: int = Field(0, ge=-1, lt=2**63)  # 0 and -1 both mean no limit
    min_p: float = Field(0.0, ge=0, le=1)  # a token needs this share of the likeliest token's probability
    presence_penalty: Penalty = 0.0
    frequency_penalty: Penalty = 0.0
    repetition_penalty: float = Field(1.0, ge=0.01, le=100)
    # What to add to each token's logit. The keys are token ids as text, as JSON has them.
    logit_bias: dict[str, Annotated[float, Field(ge=-100, le=100)]] = Field({}, max_length=MAX_BIASED_TOKENS)
    min_tokens: int = Field(0, ge=0, lt=2**63)  # no stop token or stop string ends a shorter output
    seed: int | None = Field(None, ge=-(2**63), lt=2**64)
    stop: list[Annotated[str, Field(min_length=1, max_length=1024)]] = Field([], max_length=64)
    stop_token_ids: list[TokenId] = Field([], max_length=1024)
    ignore_eos: bool = False
    logprobs: int | None = Field(None, ge=0, le=MAX_LOGPROBS)  # how many top tokens to report at each position
    cache_salt: Annotated[Text, Field(max_length=1024)] = ""  # only requests with the same salt share cached prefixes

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
        # Prompts can be long, so the usual case is checked without a Python loop.
        if set(map(type, prompt)) == {int} and min(prompt) >= 0 and max(prompt) < 2**31:
            return prompt
        for token in prompt:
            if not _is_token_id(token):
                raise ValueError(f"{reprlib.repr(token)} is not a token id")
        return [int(token) for token in prompt]

    @field_validator(
        *("max_tokens", "min_tokens", "temperature", "top_p", "top_k", "min_p", "seed"),
        *("presence_penalty", "frequency_penalty", "repetition_penalty"),
        mode="before",
    )
    @classmethod
    def _reject_bool(cls, value: Any) -> Any:
        if isinstance(value, bool):
            raise ValueError(f"should be a number, not {value}")
        return value

    @field_validator("logit_bias", mode="before")
    @classmethod
    def _spell_token_ids(cls, biases: Any) -> Any:
        """Accepts token ids as integers or as text, and an empty list for no biases."""
        if not isinstance(biases, dict) or len(biases) > MAX_BIASED_TOKENS:
            return {} if biases == [] else biases
        spelled = {}
        for key, bias in biases.items():
            token = int(key) if isinstance(key, str) and key.isascii() and key.isdecimal() and len(key) < 12 else key
            if not _is_token_id(token):
                raise ValueError(f"{reprlib.repr(key)} is not a token id")
            if isinstance(bias, bool):
                raise ValueError(f"should be a number, not {bias}")
            spelled[str(int(token))] = bias
        return spelled

    @field_validator("stop", mode="before")
    @classmethod
    def _allow_single_stop_string(cls, stop: Any) -> Any:
        return [stop] if isinstance(stop, str) else stop

    @field_validator("logprobs", mode="before")
    @classmethod
    def _allow_bool_logprobs(cls, logprobs: Any) -> Any:
        """Reads True as 0, which reports only the chosen token's log-probability, and False as None."""
        if not isinstance(logprobs, bool):
            return logprobs
        return 0 if logprobs else None

    @model_validator(mode="after")
    def _check_one_input(self) -> Self:
        if (self.prompt is None) == (self.messages is None):
            raise ValueError("a request needs exactly one of prompt and messages")
        return self

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if self.max_tokens and self.min_tokens > self.max_tokens:
            raise ValueError(f"min_tokens, {self.min_tokens}, is more than max_tokens, {self.max_tokens}")
        return self

    @property
    def has_penalties(self) -> bool:
        """Whether a token's logits depend on which tokens came before it, other than through the model."""
        return bool(self.presence_penalty or self.frequency_penalty or self.repetition_penalty != 1)

    def with_defaults(self, defaults: Mapping[str, Any]) -> Self:
        """Returns the request with these valid values for the options that it does not give itself."""
        missing = {name: value for name, value in defaults.items() if name not in self.model_fields_set}
        return self.model_copy(update=missing) if missing else self


class Extras(Record):
    """Holds the options that the API server needs in addition to the public ones of `Request`."""

    is_chat: bool = False  # whether the prompt's tokens are those of a conversation
    scores_prompt: bool = False  # whether `logprobs` also covers the prompt's tokens
    default_max_tokens: int = Field(DEFAULT_MAX_TOKENS, ge=1)  # applies if the request has no `max_tokens`


NO_EXTRAS = Extras()


class Score(Record):
    """Holds a token's log-probability, and the most likely tokens at its position."""

    chosen: float
    top: list[tuple[int, float]]  # (token id, log-probability), most likely first


class Completion(Record):
    """Holds a request's output, or one chunk of it. In a stream, only the last chunk has a `finish_reason`."""

    index: int = 0  # the prompt's position in a `generate_many` call
    text: str
    token_ids: list[int]
    finish_reason: FinishReason | None
    latency_s: float  # from the start of encoding to the latest token
    queue_s: float  # from arrival to the start of encoding
    logprobs: list[float] | None = None  # the log-probability of each token in `token_ids`
    top_logprobs: list[list[tuple[int, float]]] | None = None  # per token: (id, log-probability), most likely first
    cached_tokens: int = 0  # the prompt's tokens that came from the prefix cache
