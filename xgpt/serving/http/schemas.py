"""From the body of an OpenAI request to requests for the head."""

import reprlib
from dataclasses import dataclass
from typing import Any

from pydantic import Field, StrictBool, StrictInt

from xgpt.core.errors import InvalidRequest
from xgpt.core.record import Record
from xgpt.core.request import MAX_LOGPROBS, Extras, Request
from xgpt.files.text import from_json
from xgpt.serving.http.config import ApiServerConfig
from xgpt.serving.tokenization.prompts import Vocabulary, check_size, prompt_tokens

MAX_N = 128
MAX_CHOICES = 2048  # prompts times n

_SHARED = Request.model_fields.keys() - {"prompt", "messages"}  # they mean here what they mean to the head
_LABELS = ("user", "metadata", "request_id", "safety_identifier", "prompt_cache_key")  # they change no answer
# Options of OpenAI and vLLM that we lack, each with the values that ask for nothing. So does null, for any option.
_NEUTRAL: dict[str, tuple[object, ...]] = {
    "add_generation_prompt": (True,),
    "bad_words": ([],),
    "best_of": (1,),
    "chat_template_kwargs": ({},),
    "continue_final_message": (False,),
    "echo": (False,),
    "function_call": ("none", "auto"),
    "functions": ([],),
    "include_stop_str_in_output": (False,),
    "length_penalty": (1,),
    "logit_bias": ({},),
    "min_p": (0,),
    "min_tokens": (0,),
    "modalities": (["text"],),
    "parallel_tool_calls": (True, False),
    "priority": (0,),
    "reasoning_effort": ("none",),
    "repetition_penalty": (1,),
    "response_format": ({"type": "text"},),
    "service_tier": ("auto", "default"),
    "skip_special_tokens": (True,),
    "spaces_between_special_tokens": (True,),
    "store": (False,),
    "suffix": ("",),
    "tool_choice": ("none", "auto"),
    "tools": ([],),
    "top_logprobs": (0,),
    "use_beam_search": (False,),
}


class UnknownModel(InvalidRequest):
    pass


class _StreamOptions(Record):
    include_usage: StrictBool | None = None
    continuous_usage_stats: StrictBool | None = None
    include_obfuscation: StrictBool | None = None  # padding, which a client ignores


class ResponseOptions(Record):
    """How a body wants to be answered."""

    model: str | None = None
    n: StrictInt = Field(1, ge=1, le=MAX_N)
    stream: StrictBool = False
    stream_options: _StreamOptions = _StreamOptions()
    return_token_ids: StrictBool = False


class _Completions(ResponseOptions):
    echo: StrictBool = False


class _Chat(ResponseOptions):
    logprobs: StrictBool = False
    top_logprobs: StrictInt = Field(0, ge=0, le=MAX_LOGPROBS)
    max_completion_tokens: StrictInt | None = Field(None, ge=1, lt=2**63)
    chat_template_kwargs: dict[str, Any] = Field({})


@dataclass(frozen=True)
class TokenizedPrompt:
    tokens: list[int]
    text: str | None  # as it was given


@dataclass(frozen=True)
class ApiRequest:
    is_chat: bool
    manner: ResponseOptions
    prompts: list[TokenizedPrompt]
    options: Request  # of every prompt
    extras: Extras
    echo: bool
    echo_only: bool

    def fields(self, choice: int) -> dict[str, Any]:
        """A prompt's choices take successive seeds."""
        prompt, number = divmod(choice, self.manner.n)
        seed = self.options.seed
        if seed is not None and (seed := seed + number) >= 2**64:
            seed -= 2**64
        options = self.options.model_dump(exclude_defaults=True, exclude={"prompt", "messages"})
        return options | {"prompt": self.prompts[prompt].tokens, "seed": seed}


def check_model(name: str | None, config: ApiServerConfig) -> None:
    if name and name not in config.names:
        raise UnknownModel(f"model: this server has {config.names[0]!r}, not {reprlib.repr(name)}")


def _fields(body: bytes) -> dict[str, Any]:
    try:
        fields = from_json(body.decode("utf-8-sig"))
    except UnicodeError:
        raise InvalidRequest("the body is not UTF-8") from None
    if isinstance(fields, InvalidRequest):
        raise InvalidRequest(f"the body is {fields}")
    if not isinstance(fields, dict):
        raise InvalidRequest(f"the body should be a JSON object, not {reprlib.repr(fields)}")
    return {name: value for name, value in fields.items() if value is not None and name not in _LABELS}


def _refuse_unsupported(rest: dict[str, Any], options: Request, n: int, *, is_chat: bool) -> None:
    neutral = _NEUTRAL | {"best_of": (1, n), "add_special_tokens": (not is_chat,)}
    is_forced = options.ignore_eos and not (options.stop or options.stop_token_ids)
    for name, value in rest.items():
        if name == "min_tokens" and is_forced and type(value) is int and 0 <= value <= (options.max_tokens or 0):
            continue
        if value not in neutral.get(name, ()):
            shown = name if name.isidentifier() and len(name) <= 64 else reprlib.repr(name)
            raise InvalidRequest(f"{shown}: xgpt does not support this option here; leave it out")


def _prompts(prompt: object) -> list[object]:
    if prompt is None:
        raise InvalidRequest("prompt is missing")
    return prompt if isinstance(prompt, list) and prompt and isinstance(prompt[0], str | list) else [prompt]


def _turns(messages: object) -> object:
    """OpenAI's newer name for the system's role is unknown to chat templates."""
    if not isinstance(messages, list):
        raise InvalidRequest("messages is missing" if messages is None else "messages: should be a list")
    return [m | {"role": "system"} if isinstance(m, dict) and m.get("role") == "developer" else m for m in messages]


def parse_request(body: bytes, config: ApiServerConfig, vocabulary: Vocabulary | None, *, is_chat: bool) -> ApiRequest:
    """Raises `InvalidRequest`. It tokenizes last, once every limit has been checked."""
    fields, spec = _fields(body), config.spec
    kind = _Chat if is_chat else _Completions
    manner = kind.parse({name: fields.pop(name) for name in kind.model_fields if name in fields})
    check_model(manner.model, config)
    given = {"temperature": 1.0} | {name: fields.pop(name) for name in _SHARED if name in fields}
    echo = echo_only = False
    if isinstance(manner, _Chat):
        if manner.top_logprobs and not manner.logprobs:
            raise InvalidRequest("top_logprobs: needs logprobs to be true")
        given["logprobs"] = manner.top_logprobs if manner.logprobs else None
        given["max_tokens"] = manner.max_completion_tokens or given.get("max_tokens")
        inputs, variables = [{"messages": _turns(fields.pop("messages", None))}], manner.chat_template_kwargs
    else:
        echo, variables = manner.echo, {}
        if echo_only := echo and type(given.get("max_tokens")) is int and given["max_tokens"] == 0:
            given["max_tokens"] = 1
        prompts = _prompts(fields.pop("prompt", None))
        if len(prompts) * manner.n > MAX_CHOICES:
            raise InvalidRequest(f"prompt: {len(prompts)} prompts times an n of {manner.n} is more than {MAX_CHOICES}")
        inputs = [{"prompt": prompt} for prompt in prompts]
    if (choices := len(inputs) * manner.n) > config.max_waiting:
        raise InvalidRequest(f"{choices} choices can never fit this server's queue of {config.max_waiting}")
    options = Request.parse(given | {"prompt": ""})
    _refuse_unsupported(fields, options, manner.n, is_chat=is_chat)
    for one in inputs:
        check_size(one.get("prompt"), spec)
    found = []
    for place, one in enumerate(inputs):
        try:
            request = Request.parse(one)
            tokens = prompt_tokens(request, vocabulary, spec, variables)
        except InvalidRequest as error:
            raise InvalidRequest(f"prompt {place}: " * (len(inputs) > 1) + str(error)) from None
        text = request.prompt if isinstance(request.prompt, str) else None
        found.append(
            TokenizedPrompt(tokens[:-1] if spec.encoder_layers else tokens, text)
        )  # the head adds the start token
    scores = echo and options.logprobs is not None
    extras = Extras(scores_prompt=scores, default_max_tokens=spec.context if is_chat else 16)
    return ApiRequest(is_chat, manner, found, options, extras, echo, echo_only)
