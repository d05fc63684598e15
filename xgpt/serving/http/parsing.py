"""Validates the body of a completion request and tokenizes its prompts.

Each step removes the fields that it understands from the body. `unsupported.py` decides about those that are left.
"""

import reprlib
from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any

from xgpt.core.errors import InvalidField, InvalidRequest, reworded
from xgpt.core.model import ModelSpec
from xgpt.core.request import ChatMessage, Extras, Request
from xgpt.files.text import from_json
from xgpt.serving.http.config import ApiServerConfig
from xgpt.serving.http.schemas import (
    ApiRequest,
    ChatCompletionOptions,
    StreamOptions,
    TextCompletionOptions,
    TokenizedPrompt,
    UnknownModel,
)
from xgpt.serving.http.unsupported import note_ignored, refuse_unsupported
from xgpt.serving.tokenization.prompts import check_can_score, check_size, prompt_tokens
from xgpt.serving.tokenization.vocabulary import Vocabulary

MAX_CHOICES = 2048  # the maximum of prompts times `n` in one request

# These two defaults are OpenAI's, and differ from those of `Request`.
_DEFAULT_TEMPERATURE = 1.0
_DEFAULT_TEXT_MAX_TOKENS = 16  # for /v1/completions; a chat may run to the end of the context

# The generation options, which mean the same in the API as they do to the head.
_SAMPLING_FIELDS = Request.model_fields.keys() - {"prompt", "messages"}
# A message's other fields are ignored. Those for tools and audio are kept, so that they are refused.
_MESSAGE_FIELDS = {*ChatMessage.model_fields, *ChatMessage.ECHOED_FIELDS}
_MESSAGE_FIELDS |= {"tool_calls", "tool_call_id", "function_call", "audio"}


@dataclass(frozen=True)
class _RouteFields:
    """Holds what the two routes express differently, in one common form that has not been validated yet."""

    inputs: list[dict[str, object]]  # for each prompt, the `prompt` or the `messages` field of a `Request`
    sampling_overrides: dict[str, object]  # these replace the body's own generation options
    default_max_tokens: int
    template_variables: dict[str, Any] = field(default_factory=dict)
    echo: bool = False
    echo_only: bool = False


def check_model(name: str | None, config: ApiServerConfig) -> None:
    """Raises `UnknownModel` if `name` is given and is not a name of the served model."""
    if name and name not in config.names:
        raise UnknownModel(f"model: this server has {config.names[0]!r}, not {reprlib.repr(name)}", "model")


def parse_request(body: bytes, config: ApiServerConfig, vocabulary: Vocabulary | None, *, is_chat: bool) -> ApiRequest:
    """Returns the request in `body`, or raises `InvalidRequest`. Tokenizing is costly, so the limits come first."""
    fields = _decode_body(body)
    if "stream_options" in fields:
        fields["stream_options"] = _only_known(fields["stream_options"], StreamOptions.model_fields)
    options_type = ChatCompletionOptions if is_chat else TextCompletionOptions
    options = options_type.parse({name: fields.pop(name) for name in options_type.model_fields if name in fields})
    check_model(options.model, config)

    sampling_fields = {name: fields.pop(name) for name in _SAMPLING_FIELDS if name in fields}
    max_tokens = sampling_fields.get("max_tokens")
    if isinstance(options, ChatCompletionOptions):
        route = _chat_fields(options, fields.pop("messages", None), max_tokens, config.spec)
    else:
        route = _text_fields(options, fields.pop("prompt", None), max_tokens)
    choice_count = len(route.inputs) * options.n
    if choice_count > config.max_waiting:
        raise InvalidRequest(f"{choice_count} choices can never fit this server's queue of {config.max_waiting}")

    defaults = {"prompt": "", "temperature": _DEFAULT_TEMPERATURE} | config.sampling_defaults
    sampling = Request.parse(defaults | sampling_fields | route.sampling_overrides)
    refuse_unsupported(fields, options.n, is_chat=is_chat)

    scores_prompt = route.echo and sampling.logprobs is not None
    if scores_prompt:
        check_can_score(config.spec)
    return ApiRequest(
        is_chat=is_chat,
        response_options=options,
        prompts=_tokenize_all(route, vocabulary, config.spec),
        sampling=sampling,
        extras=Extras(is_chat=is_chat, scores_prompt=scores_prompt, default_max_tokens=route.default_max_tokens),
        continues_prompt=not (is_chat or config.spec.encoder_layers),
        echo=route.echo,
        echo_only=route.echo_only,
    )


def _decode_body(body: bytes) -> dict[str, Any]:
    """Returns the fields of a JSON body, without those that are null."""
    try:
        fields = from_json(body.decode("utf-8-sig"))
    except UnicodeError:
        raise InvalidRequest("the body is not UTF-8") from None
    if isinstance(fields, InvalidRequest):
        raise InvalidRequest(f"the body is {fields}")
    if not isinstance(fields, dict):
        raise InvalidRequest(f"the body should be a JSON object, not {reprlib.repr(fields)}")
    return {name: value for name, value in fields.items() if value is not None}


def _only_known(value: object, known_names: Container[str]) -> object:
    """Returns an object without its unknown fields. Any other value is left for validation to refuse."""
    if not isinstance(value, dict):
        return value
    for name in value:
        if name not in known_names and value[name] is not None:
            note_ignored(name)
    return {name: item for name, item in value.items() if name in known_names}


def _chat_fields(options: ChatCompletionOptions, messages: object, max_tokens: object, spec: ModelSpec) -> _RouteFields:
    """Translates the fields of /v1/chat/completions."""
    if options.top_logprobs and not options.logprobs:
        raise InvalidField("top_logprobs: needs logprobs to be true", "top_logprobs")
    if messages is None:
        raise InvalidField("messages is missing", "messages")
    if not isinstance(messages, list):
        raise InvalidField("messages: should be a list", "messages")
    effort = {"reasoning_effort": options.reasoning_effort} if options.reasoning_effort else {}
    return _RouteFields(
        inputs=[{"messages": [_developer_as_system(_only_known(message, _MESSAGE_FIELDS)) for message in messages]}],
        sampling_overrides={
            "logprobs": options.top_logprobs if options.logprobs else None,
            "max_tokens": options.max_completion_tokens or max_tokens,
        },
        default_max_tokens=spec.context,
        template_variables=effort | options.chat_template_kwargs,
    )


def _developer_as_system(message: object) -> object:
    """Replaces the role "developer", OpenAI's newer name for "system", which chat templates do not know."""
    if isinstance(message, dict) and message.get("role") == "developer":
        return message | {"role": "system"}
    return message


def _text_fields(options: TextCompletionOptions, prompt: object, max_tokens: object) -> _RouteFields:
    """Translates the fields of /v1/completions."""
    prompts = _split_prompts(prompt)
    if len(prompts) * options.n > MAX_CHOICES:
        message = f"prompt: {len(prompts)} prompts times an n of {options.n} is more than {MAX_CHOICES}"
        raise InvalidField(message, "prompt")
    echo_only = options.echo and type(max_tokens) is int and max_tokens == 0
    return _RouteFields(
        inputs=[{"prompt": single_prompt} for single_prompt in prompts],
        sampling_overrides={"max_tokens": 1} if echo_only else {},  # the head generates at least one token
        default_max_tokens=_DEFAULT_TEXT_MAX_TOKENS,
        echo=options.echo,
        echo_only=echo_only,
    )


def _split_prompts(prompt: object) -> list[object]:
    """Returns the prompts in the `prompt` field, which holds a text, a list of token ids, or a list of either."""
    if prompt is None:
        raise InvalidField("prompt is missing", "prompt")
    if isinstance(prompt, list) and prompt and isinstance(prompt[0], str | list):
        return prompt
    return [prompt]


def _tokenize_all(route: _RouteFields, vocabulary: Vocabulary | None, spec: ModelSpec) -> list[TokenizedPrompt]:
    """Tokenizes every prompt, after a cheap check that none of them is far too long."""
    for input_fields in route.inputs:
        check_size(input_fields.get("prompt"), spec)
    prompts = []
    for index, input_fields in enumerate(route.inputs):
        try:
            request = Request.parse(input_fields)
            tokens = prompt_tokens(request, vocabulary, spec, route.template_variables)
        except InvalidRequest as error:
            prefix = f"prompt {index}: " if len(route.inputs) > 1 else ""
            raise reworded(error, f"{prefix}{error}") from None
        if spec.encoder_layers:
            tokens = tokens[:-1]  # drop the decoder's start token, because the head appends it again
        text = request.prompt if isinstance(request.prompt, str) else None
        prompts.append(TokenizedPrompt(tokens, text))
    return prompts
