"""Does the slow work on a new request, outside the head's loop: tokenizes its prompt and compiles its grammar."""

import asyncio
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from functools import partial
from typing import Any

from xgpt.core.errors import InvalidField, InvalidRequest
from xgpt.core.model import ModelSpec
from xgpt.core.request import Extras, Request
from xgpt.serving.grammars.compiler import GrammarCompiler
from xgpt.serving.grammars.constraint import Constraint
from xgpt.serving.grammars.reply_grammar import ReasoningState, needs_grammar, reply_grammar, text_grammar
from xgpt.serving.head.reply import ReplyText
from xgpt.serving.tokenization.prompts import check_can_score, prompt_tokens
from xgpt.serving.tokenization.replies.parser import ReplyRules
from xgpt.serving.tokenization.vocabulary import Vocabulary

_PROMPT_END_TOKENS = 32  # enough to hold a marker, even with one token for each byte


@dataclass(frozen=True)
class PreparedRequest:
    """Holds a request that is ready for the waiting queue."""

    request: Request
    prompt: list[int]
    stop_tokens: Set[int]
    scores_prompt: bool
    reply: ReplyText | None  # None without a tokenizer
    constraint: Constraint | None
    first_token: int | None = None  # set if the model's answers must begin with this token
    resumed_tokens: Sequence[int] = ()  # the output so far, which `reply` and `constraint` have already read


class RequestPreparer:
    """Prepares the requests for one model. `defaults` are for the options that a request leaves out."""

    def __init__(
        self,
        spec: ModelSpec,
        vocabulary: Vocabulary | None = None,
        end_tokens: Set[int] = frozenset(),
        defaults: Mapping[str, Any] | None = None,
    ) -> None:
        self._spec = spec
        self._vocabulary = vocabulary
        self._defaults = defaults or {}
        self._end_tokens = end_tokens | vocabulary.end_tokens if vocabulary else end_tokens
        self._compiler = GrammarCompiler(vocabulary, spec.vocabulary, self._end_tokens) if vocabulary else None

    def warm_up(self) -> None:
        """Begins the work that the first request with a grammar would otherwise do beside the steps."""
        if self._compiler:
            self._compiler.warm_up()

    async def prepare(self, request: Request, extras: Extras) -> PreparedRequest:
        """Raises `InvalidRequest` if the request cannot be served."""
        request = request.with_defaults(self._defaults)
        is_chat = bool(request.messages or extras.is_chat)
        if not is_chat:
            request.check_suits_prompt()
        if extras.scores_prompt:
            check_can_score(self._spec)
        if isinstance(request.prompt, list):
            prompt = prompt_tokens(request, self._vocabulary, self._spec)
        else:
            prompt = await asyncio.to_thread(prompt_tokens, request, self._vocabulary, self._spec)

        rules = None
        state: ReasoningState = "after"
        if self._vocabulary and is_chat and (request.tools or request.structure or request.separate_reasoning):
            # It runs in a thread, because its first call tries the chat template out.
            state = await asyncio.to_thread(_reasoning_state, self._vocabulary, prompt, extras)
            rules = _rules(request, self._vocabulary, state)
        constraint = await self._constraint(request, state if is_chat else None) if needs_grammar(request) else None
        is_own_text = self._spec.encoder_layers or (is_chat and not extras.continues_message)
        reply = ReplyText(request, self._vocabulary, [] if is_own_text else prompt, rules) if self._vocabulary else None

        stop_tokens = set() if request.is_structured else set(request.stop_token_ids)
        if constraint or not request.ignore_eos:
            stop_tokens |= self._end_tokens
        prepared = PreparedRequest(
            request,
            prompt,
            stop_tokens,
            extras.scores_prompt,
            reply,
            constraint,
            self._spec.first_token,
            extras.resumed_tokens,
        )
        if prepared.resumed_tokens:
            await asyncio.to_thread(_read_resumed_tokens, prepared, self._spec)
        return prepared

    async def _constraint(self, request: Request, state: ReasoningState | None) -> Constraint:
        """Compiles the grammar of a chat's reply or, without a `state`, of a plain completion."""
        vocabulary = self._vocabulary
        if not (vocabulary and self._compiler):
            raise InvalidRequest("structured output needs a tokenizer, and this checkpoint has none")
        structure = request.structure
        if structure and not state:
            return await self._compiler.constraint(partial(text_grammar, structure), structure.field)
        assert state
        write = partial(reply_grammar, request, vocabulary.reply_format, state, vocabulary.marker_tokens)
        field = structure.field if structure and not request.needs_call else "tools"
        try:
            return await self._compiler.constraint(partial(write, binds_all_tools=True), field)
        except InvalidField:
            if request.needs_call or not request.tools:
                raise
        # A tool that is merely offered must not fail the request because no grammar can hold its schema.
        return await self._compiler.constraint(partial(write, binds_all_tools=False), field)


def _read_resumed_tokens(prepared: PreparedRequest, spec: ModelSpec) -> None:
    """Feeds a resumed request's earlier output to its detokenizer and grammar, as `Generation.add_token` did."""
    tokens = prepared.resumed_tokens
    if len(tokens) >= spec.context or max(tokens) >= spec.vocabulary:
        raise InvalidRequest("the answer so far is not one of this model, so it cannot be resumed")
    reply = prepared.reply
    constraint = prepared.constraint
    for index, token in enumerate(tokens):
        is_forced = index == 0 and prepared.first_token is not None
        if reply:
            reply.add(token)
        if constraint and not is_forced:
            constraint.add(token)
        has_left_grammar = constraint and (constraint.failure or constraint.is_complete)
        if token in prepared.stop_tokens or has_left_grammar or (reply and reply.is_over):
            raise InvalidRequest(f"this server would end the answer at its token {index}, so it cannot be resumed")


def _reasoning_state(vocabulary: Vocabulary, prompt: list[int], extras: Extras) -> ReasoningState:
    reasoning = vocabulary.reply_format.reasoning
    ending = vocabulary.decode(prompt[-_PROMPT_END_TOKENS:], keep_special_tokens=True).rstrip()
    if reasoning and ending.endswith(reasoning.opener):
        return "inside"
    return "before" if reasoning and not (ending.endswith(reasoning.closer) or extras.continues_message) else "after"


def _rules(request: Request, vocabulary: Vocabulary, state: ReasoningState) -> ReplyRules:
    structure = request.structure
    return ReplyRules(
        vocabulary.reply_format,
        request.callable_tools,
        request.allows_several_calls,
        starts_in_reasoning=state == "inside",
        is_exact=structure is not None,
        is_json=structure is not None and structure.kind == "json",
    )
