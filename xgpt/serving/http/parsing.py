"""Validates the body of a completion request and tokenizes its prompts.

Each step removes the fields that it understands from the body. `unsupported.py` decides about those that are left.
"""

import reprlib
from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from xgpt.core.chat.messages import ChatMessage
from xgpt.core.errors import InvalidField, InvalidRequest, reworded
from xgpt.core.model import ModelSpec
from xgpt.core.request import Extras, Request
from xgpt.files.text import from_json
from xgpt.serving.http.config import ServedModel
from xgpt.serving.http.schemas import (
    ApiRequest,
    ChatCompletionOptions,
    CheckedRequest,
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
# A message's other fields are ignored. Those for audio and for the older functions are kept, so that they are refused.
_MESSAGE_FIELDS = {*ChatMessage.model_fields, *ChatMessage.ECHOED_FIELDS, "function_call", "audio"}
_STRUCTURE_ALIASES = {
    "guided_json": "json",
    "guided_regex": "regex",
    "guided_choice": "choice",
    "guided_grammar": "grammar",
    "json_schema": "json",
    "grammar": "grammar",
}


@dataclass(frozen=True)
class _RouteFields:
    """Holds what the two routes express differently, in one common form that has not been validated yet."""

    inputs: list[dict[str, object]]  # for each prompt, the `prompt` or the `messages` field of a `Request`
    sampling_overrides: dict[str, object]  # these replace the body's own generation options
    default_max_tokens: int
    continues_message: bool = False
    includes_reasoning: bool = True
    echo: bool = False
    echo_only: bool = False


def check_model(name: str | None, model: ServedModel) -> None:
    """Raises `UnknownModel` if `name` is given and is not a name of the served model."""
    if name and name not in model.names:
        raise UnknownModel(f"model: this server has {model.names[0]!r}, not {reprlib.repr(name)}", "model")


def decode_body(body: bytes) -> dict[str, Any]:
    """Returns the fields of a JSON body, without those that are null."""
    try:
        return given_fields(from_json(body.decode("utf-8-sig")))
    except UnicodeError:
        raise InvalidRequest("the body is not UTF-8") from None


def given_fields(body: object) -> dict[str, Any]:
    """Returns the fields of a parsed body that are not null."""
    if isinstance(body, InvalidRequest):
        raise InvalidRequest(f"the body is {body}")
    if not isinstance(body, dict):
        raise InvalidRequest(f"the body should be a JSON object, not {reprlib.repr(body)}")
    return {name: value for name, value in body.items() if value is not None}


def check_request(fields: dict[str, Any], model: ServedModel, *, is_chat: bool) -> CheckedRequest:
    """Returns the request with these fields, or raises `InvalidRequest`. It is quick, since it does not tokenize."""
    if "stream_options" in fields:
        fields["stream_options"] = _only_known(fields["stream_options"], StreamOptions.model_fields)
    options_type = ChatCompletionOptions if is_chat else TextCompletionOptions
    options = options_type.parse({name: fields.pop(name) for name in options_type.model_fields if name in fields})
    check_model(options.model, model)

    _gather_structured_outputs(fields)
    sampling_fields = {name: fields.pop(name) for name in _SAMPLING_FIELDS if name in fields}
    if isinstance(options, ChatCompletionOptions):
        route = _chat_fields(options, fields, sampling_fields, model.spec)
    else:
        route = _text_fields(options, fields.pop("prompt", None), sampling_fields.get("max_tokens"))
    choice_count = len(route.inputs) * options.n
    if choice_count > model.max_waiting:
        raise InvalidRequest(f"{choice_count} choices can never fit this server's queue of {model.max_waiting}")

    defaults = {"prompt": "", "temperature": _DEFAULT_TEMPERATURE} | model.request_defaults
    sampling = Request.parse(defaults | sampling_fields | route.sampling_overrides)
    refuse_unsupported(fields, options.n, is_chat=is_chat)
    if not is_chat:
        sampling.check_suits_prompt()

    scores_prompt = route.echo and sampling.logprobs is not None
    if scores_prompt:
        check_can_score(model.spec)
    return CheckedRequest(
        is_chat=is_chat,
        response_options=options,
        inputs=_checked_inputs(route, sampling, model.spec),
        sampling=sampling,
        extras=Extras(
            is_chat=is_chat,
            continues_message=route.continues_message,
            scores_prompt=scores_prompt,
            default_max_tokens=route.default_max_tokens,
        ),
        continues_prompt=not (is_chat or model.spec.encoder_layers),
        echo=route.echo,
        echo_only=route.echo_only,
        includes_reasoning=route.includes_reasoning,
    )


def _gather_structured_outputs(fields: dict[str, Any]) -> None:
    """Moves the fields that older versions of vLLM and llama.cpp have for it into `structured_outputs`."""
    for name, kind in _STRUCTURE_ALIASES.items():
        if (value := fields.pop(name, "")) != "":
            if fields.get("structured_outputs"):
                raise InvalidField(f"{name}: give only one kind of structured output", name)
            fields["structured_outputs"] = {kind: value}


def _only_known(value: object, known_names: Container[str]) -> object:
    """Returns an object without its unknown fields. Any other value is left for validation to refuse."""
    if not isinstance(value, dict):
        return value
    for name in value:
        if name not in known_names and value[name] is not None:
            note_ignored(name)
    return {name: item for name, item in value.items() if name in known_names}


def _chat_fields(
    options: ChatCompletionOptions, fields: dict[str, Any], sampling_fields: dict[str, Any], spec: ModelSpec
) -> _RouteFields:
    """Translates the fields of /v1/chat/completions."""
    messages = fields.pop("messages", None)
    if options.top_logprobs and not options.logprobs:
        raise InvalidField("top_logprobs: needs logprobs to be true", "top_logprobs")
    if messages is None:
        raise InvalidField("messages is missing", "messages")
    if not isinstance(messages, list):
        raise InvalidField("messages: should be a list", "messages")
    if options.continue_final_message:
        fields.pop("add_generation_prompt", None)  # vLLM wants it to be false then
    overrides: dict[str, object] = {
        "logprobs": options.top_logprobs if options.logprobs else None,
        "max_tokens": options.max_completion_tokens or sampling_fields.get("max_tokens"),
    }
    if options.reasoning_effort and isinstance(variables := sampling_fields.get("chat_template_kwargs", {}), dict):
        overrides["chat_template_kwargs"] = {"reasoning_effort": options.reasoning_effort} | variables
    if options.include_reasoning is not None or options.reasoning_format:
        overrides["separate_reasoning"] = options.reasoning_format != "none"
    return _RouteFields(
        inputs=[{"messages": [_developer_as_system(_only_known(message, _MESSAGE_FIELDS)) for message in messages]}],
        sampling_overrides=overrides,
        default_max_tokens=spec.context,
        continues_message=options.continue_final_message,
        includes_reasoning=options.include_reasoning is not False,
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


@contextmanager
def _naming_prompt(index: int, prompts: int) -> Iterator[None]:
    """Makes an error say which prompt is at fault, if there are several."""
    try:
        yield
    except InvalidRequest as error:
        raise reworded(error, f"prompt {index}: {error}" if prompts > 1 else str(error)) from None


def _checked_inputs(route: _RouteFields, sampling: Request, spec: ModelSpec) -> list[Request]:
    """Validates every prompt, after a cheap check that none of them is far too long."""
    for input_fields in route.inputs:
        check_size(input_fields.get("prompt"), spec)
    inputs = []
    for index, input_fields in enumerate(route.inputs):
        with _naming_prompt(index, len(route.inputs)):
            own = Request.parse(input_fields)
        inputs.append(sampling.model_copy(update={"prompt": own.prompt, "messages": own.messages}))
    return inputs


def tokenized(checked: CheckedRequest, vocabulary: Vocabulary | None, spec: ModelSpec) -> ApiRequest:
    """Returns the request with its prompts' tokens, or raises `InvalidRequest`."""
    prompts = []
    for index, request in enumerate(checked.inputs):
        with _naming_prompt(index, len(checked.inputs)):
            tokens = prompt_tokens(request, vocabulary, spec, continues_message=checked.extras.continues_message)
        if spec.encoder_layers:
            tokens = tokens[:-1]  # drop the decoder's start token, because the head appends it again
        prompts.append(TokenizedPrompt(tokens, request.prompt if isinstance(request.prompt, str) else None))
    return ApiRequest(**vars(checked), prompts=prompts)
