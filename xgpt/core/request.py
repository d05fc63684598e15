"""A generation request, and the completion that answers it."""

import reprlib
from collections.abc import Mapping
from functools import partial
from numbers import Integral
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, StrictInt, field_validator, model_validator

from xgpt.core.chat.messages import ChatMessage
from xgpt.core.chat.structure import ResponseFormat, Structure, StructuredOutputs, structures_in
from xgpt.core.chat.tools import ToolCall, ToolChoice, Tools
from xgpt.core.chat.values import Text, check_unicode, checked_json
from xgpt.core.errors import InvalidField
from xgpt.core.record import Record

DEFAULT_MAX_TOKENS = 256
MAX_MESSAGES = 16384  # the maximum number of messages in a conversation
MAX_LOGPROBS = 20  # the maximum number of top tokens reported per position
MAX_BIASED_TOKENS = 4096
MAX_VARIABLES_BYTES = 2**20  # of `chat_template_kwargs`, as JSON

FinishReason = Literal["stop", "length", "tool_calls"]
TokenId = Annotated[StrictInt, Field(ge=0, lt=2**31)]


def _is_token_id(value: object) -> bool:
    """Returns whether `value` is an integer of any type but bool that is in the range of token ids."""
    return isinstance(value, Integral) and not isinstance(value, bool) and 0 <= int(value) < 2**31


TemplateVariables = Annotated[dict[str, Any], AfterValidator(partial(checked_json, max_bytes=MAX_VARIABLES_BYTES))]
Penalty = Annotated[float, Field(ge=-2, le=2, allow_inf_nan=False)]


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
    response_format: ResponseFormat = {"type": "text"}
    structured_outputs: StructuredOutputs = {}

    # The remaining options are for a conversation.
    tools: Tools = []
    tool_choice: ToolChoice = "auto"
    parallel_tool_calls: bool = True
    separate_reasoning: bool = False  # with tools or structured output, reasoning is always separated
    chat_template_kwargs: TemplateVariables = {}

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
            return check_unicode(prompt)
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

    @model_validator(mode="after")
    def _check_structure(self) -> Self:
        if self.needs_call and not self.callable_tools:
            wanted = "a call" if self.tool_choice == "required" else "a function"
            raise ValueError(f"tool_choice asks for {wanted} that `tools` does not offer")
        structures = structures_in(self.response_format, self.structured_outputs)
        if len(structures) > 1:
            raise ValueError("give only one of response_format and structured_outputs")
        if self.needs_call and self.structured_outputs:
            raise ValueError("tool_choice makes the answer a call, so structured_outputs cannot shape it")
        return self

    @property
    def structure(self) -> Structure | None:
        """What the answer's text must match, if anything."""
        return next(iter(structures_in(self.response_format, self.structured_outputs)), None)

    @property
    def needs_call(self) -> bool:
        return self.tool_choice not in ("auto", "none")

    @property
    def is_structured(self) -> bool:
        """Whether a grammar alone decides where the answer ends. A stop string could only leave it invalid."""
        return self.needs_call or self.structure is not None

    def check_suits_prompt(self) -> None:
        """Raises `InvalidField` for an option that has no meaning without messages."""
        for name in ("tools", "chat_template_kwargs"):
            if getattr(self, name):
                raise InvalidField(f"{name}: this option needs messages, and not a prompt", name)

    @property
    def callable_tools(self) -> dict[str, dict[str, Any]]:
        """The `function` of each tool that `tool_choice` lets the answer call, by name."""
        functions = {tool["function"]["name"]: tool["function"] for tool in self.tools}
        if isinstance(self.tool_choice, str):
            return {} if self.tool_choice == "none" else functions
        return {name: function for name, function in functions.items() if name == self.tool_choice["function"]["name"]}

    @property
    def allows_several_calls(self) -> bool:
        return self.parallel_tool_calls and isinstance(self.tool_choice, str)

    @property
    def has_penalties(self) -> bool:
        """Whether a token's logits depend on which tokens came before it, other than through the model."""
        return bool(self.presence_penalty or self.frequency_penalty or self.repetition_penalty != 1)

    def with_defaults(self, defaults: Mapping[str, Any]) -> Self:
        """Returns the request with these valid values for the options that it does not give itself."""
        missing = {name: value for name, value in defaults.items() if name not in self.model_fields_set}
        return self.model_copy(update=missing) if missing else self


class Extras(Record):
    """Holds the options that the API server and a reconnecting client need beside the public ones of `Request`."""

    is_chat: bool = False  # whether the prompt's tokens are those of a conversation
    continues_message: bool = False  # whether that conversation ends inside the assistant's message
    wants_details: bool = False  # whether each output comes with `OutputDetails`
    scores_prompt: bool = False  # whether `logprobs` also covers the prompt's tokens
    default_max_tokens: int = Field(DEFAULT_MAX_TOKENS, ge=1)  # applies if the request has no `max_tokens`
    resumed_tokens: list[TokenId] = Field([], fail_fast=True)  # the output that an earlier server gave this request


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
    tool_calls: list[ToolCall] | None = None  # in a stream, each call comes whole, and only once
    reasoning: str | None = None  # what the model wrote before its answer, if that is separated from `text`
