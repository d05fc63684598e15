"""Turns a request's prompt or messages into token ids, and checks them against the model and the KV pool."""

import json
import os
import re
from collections.abc import Mapping
from datetime import datetime
from functools import cached_property
from typing import Any, NoReturn

import jinja2
from jinja2.sandbox import ImmutableSandboxedEnvironment
from tokenizers import Tokenizer

from xgpt.checkpoints.tokenizer import TokenizerFiles
from xgpt.core.errors import InvalidField, InvalidRequest, PromptTooLong
from xgpt.core.model import ModelSpec
from xgpt.core.request import DEFAULT_MAX_TOKENS, ChatMessage, Request
from xgpt.core.schedule import MAX_STEP_TOKENS

_MAX_CHARACTERS_PER_TOKEN = 64  # on average over a prompt; longer text is refused without tokenizing it
# A byte-level vocabulary writes a printable byte as itself, and the others as the letters from U+0100 on.
_PRINTABLE = [byte for byte in range(33, 256) if chr(byte).isprintable()]
_BYTES = {chr(byte): byte for byte in _PRINTABLE} | {
    chr(256 + place): byte for place, byte in enumerate(sorted({*range(256)} - {*_PRINTABLE}))
}


def _refuse(message: str) -> NoReturn:
    raise jinja2.TemplateError(message)


class Vocabulary:
    """The checkpoint's tokenizer and chat template."""

    def __init__(self, files: TokenizerFiles) -> None:
        os.environ.setdefault("TOKENIZERS_PARALLELISM", "false")  # the cores are the workers'
        self.end_tokens = frozenset(files.end_tokens)
        self.files = files
        self.has_template = bool(files.chat_template)
        self._tokenizer = Tokenizer.from_str(files.tokenizer)
        self._tokenizer.no_truncation()
        self._tokenizer.no_padding()

    @cached_property
    def _template(self) -> jinja2.Template:
        """The chat template, with the functions that templates expect. It is sandboxed, being the checkpoint's code."""
        if not self.files.chat_template:
            raise InvalidRequest("this checkpoint has no chat template; send a prompt in place of messages")
        jinja = ImmutableSandboxedEnvironment(
            trim_blocks=True, lstrip_blocks=True, extensions=["jinja2.ext.loopcontrols"]
        )
        jinja.filters["tojson"] = lambda value, **options: json.dumps(value, **{"ensure_ascii": False} | options)
        jinja.globals.update(raise_exception=_refuse, strftime_now=lambda form: datetime.now().strftime(form))
        # "generation" blocks only mark text for training; "with" blocks change nothing either.
        return jinja.from_string(re.sub(r"(\{%[-+]?\s*(?:end)?)generation\b", r"\1with", self.files.chat_template))

    def render(self, messages: list[ChatMessage], variables: Mapping[str, Any] | None = None) -> str:
        """Returns the text of a conversation, ending where the assistant's answer begins."""
        values = {**(variables or {}), "tools": None, "documents": None, **self.files.special_tokens}
        turns = [message.model_dump(exclude_none=True) for message in messages]
        try:
            return self._template.render(values, messages=turns, add_generation_prompt=True)
        except (
            jinja2.TemplateError,
            TypeError,
            ValueError,
            LookupError,
            ArithmeticError,
            RecursionError,
        ) as error:
            raise InvalidRequest(f"the chat template refused these messages: {error}") from None

    def encode(self, text: str, *, add_special_tokens: bool) -> list[int]:
        # The batch form releases the interpreter's lock.
        ids: list[int] = self._tokenizer.encode_batch_fast([text], add_special_tokens=add_special_tokens)[0].ids
        return ids

    def decode(self, tokens: list[int]) -> str:
        text: str = self._tokenizer.decode(tokens, skip_special_tokens=True)
        return text

    def spelling(self, token: int) -> bytes:
        """Returns the bytes that a token adds in the middle of a text, which may be only part of a character.

        For a special token they are its name.
        """
        if (name := self._tokenizer.id_to_token(token)) is None:  # the model's vocabulary is padded
            return b""
        if byte := re.fullmatch(r"<0x([0-9A-F]{2})>", name):
            return bytes.fromhex(byte[1])
        once, twice = (self._tokenizer.decode([token] * count, skip_special_tokens=False) for count in (1, 2))
        if "\ufffd" in once and all(letter in _BYTES for letter in name):
            return bytes(_BYTES[letter] for letter in name)
        return str(twice[len(once) :]).encode()  # at the start of a text, a token may lose its space


def check_size(prompt: object, spec: ModelSpec) -> None:
    """Refuses a prompt that is surely too long. It takes no time, so it comes before validation and tokenizing."""
    if isinstance(prompt, list) and len(prompt) > spec.context:
        raise PromptTooLong(f"the prompt has {len(prompt)} tokens, but the model's context is {spec.context}")
    if isinstance(prompt, str) and len(prompt) > _MAX_CHARACTERS_PER_TOKEN * spec.context:
        raise PromptTooLong(f"the prompt has {len(prompt)} characters, and the context is {spec.context} tokens")


def check_can_score(spec: ModelSpec) -> None:
    """Raises `InvalidField` if the model cannot give log-probabilities for the tokens of a prompt."""
    if spec.encoder_layers:
        raise InvalidField("echo: a model with an encoder gives no logprobs for its prompt", "echo")


def prompt_tokens(
    request: Request, vocabulary: Vocabulary | None, spec: ModelSpec, variables: Mapping[str, Any] | None = None
) -> list[int]:
    """Returns the request's prompt as token ids, or raises `InvalidRequest`. `variables` go to the chat template.

    For a model with an encoder, the decoder's start token is appended.
    """
    if isinstance(request.prompt, list):
        tokens = request.prompt
    elif vocabulary is None:
        raise InvalidRequest("this checkpoint has no tokenizer, so the prompt must be a list of token ids")
    else:
        text = vocabulary.render(request.messages, variables) if request.messages else request.prompt or ""
        check_size(text, spec)
        # A chat template writes its own special tokens.
        tokens = vocabulary.encode(text, add_special_tokens=not request.messages)
    if request.stop and vocabulary is None:
        raise InvalidRequest("stop strings need a tokenizer, and this checkpoint has none; use stop_token_ids")
    if not tokens:
        raise InvalidRequest("the prompt is empty")
    if spec.encoder_layers and len(tokens) > MAX_STEP_TOKENS:
        raise PromptTooLong(f"the prompt has {len(tokens)} tokens, but an encoder takes at most {MAX_STEP_TOKENS}")
    check_size(tokens, spec)
    if (highest := max(tokens + request.stop_token_ids)) >= spec.vocabulary:
        raise InvalidRequest(f"token id {highest} is outside the vocabulary, 0 to {spec.vocabulary - 1}")
    return [*tokens, spec.start_token] if spec.encoder_layers else tokens


def output_limit(
    request: Request, prompt: int, context: int, pool_tokens: int, default: int = DEFAULT_MAX_TOKENS
) -> int:
    """Returns the most output tokens that a request may get, or raises `InvalidRequest` if the pool cannot hold them.

    Output ends where the context does, but every request gets at least one token.
    """
    room = pool_tokens - prompt + 1  # the last token is never stored
    limit = min(request.max_tokens or min(default, room), context - prompt)
    if max(1, limit) > room:
        output = f" and up to {limit} of output" if room > 0 else ""
        raise InvalidRequest(
            f"{prompt} tokens of prompt{output} can never fit the KV pool of {pool_tokens} tokens; "
            "shorten the request, or raise --kv-memory"
        )
    return max(1, limit)
