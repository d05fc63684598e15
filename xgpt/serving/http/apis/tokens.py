"""Answers the routes that only tokenize: vLLM's /tokenize and /detokenize, and Anthropic's count_tokens."""

from dataclasses import replace
from typing import TypeVar

from pydantic import Field, StrictBool

from xgpt.core.errors import InvalidField, InvalidRequest
from xgpt.core.record import Record
from xgpt.core.request import Request, TokenId
from xgpt.serving.http.apis.completions import TokenFormatter
from xgpt.serving.http.apis.messages_request import messages_as_chat
from xgpt.serving.http.apis.writer import Json
from xgpt.serving.http.config import ServedModel
from xgpt.serving.http.parsing import check_model, check_request
from xgpt.serving.tokenization.prompts import render_options
from xgpt.serving.tokenization.vocabulary import Vocabulary

# These routes tell a client that its text is too long, so the model's context is no limit for them.
MAX_CHARACTERS = 2**22
MAX_TOKENS = 2**20

AnyRecord = TypeVar("AnyRecord", bound=Record)


class _TokenizeOptions(Record):
    model: str | None = None
    add_special_tokens: StrictBool | None = None
    add_generation_prompt: StrictBool = True
    return_token_strs: StrictBool = False


class _DetokenizeOptions(Record):
    model: str | None = None
    tokens: list[TokenId] = Field(max_length=MAX_TOKENS, fail_fast=True)


def _take(kind: type[AnyRecord], fields: Json) -> AnyRecord:
    return kind.parse({name: fields.pop(name) for name in kind.model_fields if name in fields})


def _required(vocabulary: Vocabulary | None) -> Vocabulary:
    if vocabulary is None:
        raise InvalidRequest("this checkpoint has no tokenizer")
    return vocabulary


def _limited(text: str) -> str:
    if len(text) > MAX_CHARACTERS:
        raise InvalidRequest(f"the text has {len(text)} characters; the limit is {MAX_CHARACTERS}")
    return text


def _chat_text(fields: Json, model: ServedModel, vocabulary: Vocabulary, *, add_generation_prompt: bool = True) -> str:
    checked = check_request(fields, model, is_chat=True)
    [request] = checked.inputs
    options = render_options(request, continues_message=checked.extras.continues_message)
    assert request.messages
    return _limited(vocabulary.render(request.messages, replace(options, add_generation_prompt=add_generation_prompt)))


def tokenize(fields: Json, model: ServedModel, formatter: TokenFormatter) -> Json:
    """Returns the tokens that a completion or a chat with these fields would have as its prompt."""
    vocabulary = _required(formatter.vocabulary)
    options = _take(_TokenizeOptions, fields)
    check_model(options.model, model)
    if "messages" in fields:
        text = _chat_text(fields, model, vocabulary, add_generation_prompt=options.add_generation_prompt)
        tokens = (
            vocabulary.encode(text, add_special_tokens=True)
            if options.add_special_tokens
            else vocabulary.encode_chat(text)
        )
    elif isinstance(prompt := fields.get("prompt"), str):
        Request.parse({"prompt": _limited(prompt)})
        tokens = vocabulary.encode(prompt, add_special_tokens=options.add_special_tokens is not False)
    else:
        raise InvalidField("prompt: give a text, or else messages", "prompt")
    names = list(map(formatter.name, tokens)) if options.return_token_strs else None
    return {"count": len(tokens), "max_model_len": model.spec.context, "tokens": tokens, "token_strs": names}


def detokenize(fields: Json, model: ServedModel, formatter: TokenFormatter) -> Json:
    options = _take(_DetokenizeOptions, fields)
    check_model(options.model, model)
    if (highest := max(options.tokens, default=0)) >= model.spec.vocabulary:
        raise InvalidField(f"tokens: {highest} is outside the vocabulary, 0 to {model.spec.vocabulary - 1}", "tokens")
    return {"prompt": _required(formatter.vocabulary).decode(options.tokens, keep_special_tokens=True)}


def count_tokens(fields: Json, model: ServedModel, formatter: TokenFormatter) -> Json:
    vocabulary = _required(formatter.vocabulary)
    return {"input_tokens": len(vocabulary.encode_chat(_chat_text(messages_as_chat(fields), model, vocabulary)))}
