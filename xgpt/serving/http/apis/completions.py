"""Writes a reply of /v1/completions or /v1/chat/completions, either whole or as the chunks of a stream."""

import time
import uuid
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from xgpt.core.request import Score
from xgpt.serving.http.apis.offsets import OutputOffsets, echo_of, prompt_offsets
from xgpt.serving.http.apis.writer import Json, encode_events
from xgpt.serving.http.errors import error_body
from xgpt.serving.http.relay import ChoiceDelta
from xgpt.serving.http.schemas import ApiRequest, TokenizedPrompt
from xgpt.serving.tokenization.vocabulary import Vocabulary

_DONE_EVENT = b"data: [DONE]\n\n"
_MIN_LOGPROB = -9999.0  # stands in for minus infinity, which JSON cannot express


class TokenFormatter:
    """Formats tokens for the `logprobs` field of a response. Without a tokenizer, tokens have no text or bytes."""

    def __init__(self, vocabulary: Vocabulary | None) -> None:
        self.vocabulary = vocabulary
        self._token_bytes = cache(vocabulary.spelling if vocabulary else lambda token: b"")

    def name(self, token: int) -> str:
        """Returns the token's text, or its escaped bytes if they are not valid UTF-8, or its id if it has no bytes."""
        token_bytes = self._token_bytes(token)
        try:
            return token_bytes.decode() or f"token_id:{token}"
        except UnicodeError:
            return "bytes:" + "".join(f"\\x{byte:02x}" for byte in token_bytes)

    def chat_logprob(self, token: int, logprob: float) -> Json:
        """Returns a token with its log-probability, as /v1/chat/completions shows it."""
        return {
            "token": self.name(token),
            "logprob": max(logprob, _MIN_LOGPROB),
            "bytes": list(self._token_bytes(token)),
        }

    def text_top_logprobs(self, token: int, score: Score) -> dict[str, float]:
        """Returns the log-probabilities of the likeliest tokens and of `token` by name, as /v1/completions shows them.

        If two tokens have the same name, the likelier one is kept.
        """
        logprobs: dict[str, float] = {}
        for candidate, logprob in [*score.top, (token, score.chosen)]:
            logprobs.setdefault(self.name(candidate), max(logprob, _MIN_LOGPROB))
        return logprobs


def _object_type(request: ApiRequest) -> str:
    if not request.is_chat:
        return "text_completion"
    return "chat.completion.chunk" if request.response_options.stream else "chat.completion"


class ResponseBuilder:
    """Implements `ReplyWriter` for both routes. It counts tokens and calls, and tracks text offsets."""

    def __init__(self, request: ApiRequest, model: str, formatter: TokenFormatter) -> None:
        self._request = request
        self._formatter = formatter
        id_prefix = "chatcmpl" if request.is_chat else "cmpl"
        self._common_fields = {
            "id": f"{id_prefix}-{uuid.uuid4().hex}",
            "object": _object_type(request),
            "created": int(time.time()),
            "model": model,
        }
        self._prompt_tokens = sum(len(prompt.tokens) for prompt in request.prompts)
        self._output_tokens = 0
        self._cached_by_prompt: dict[int, int] = {}
        self._started_choices: set[int] = set()
        self._calls_by_choice = Counter[int]()
        self._offsets_by_choice: dict[int, OutputOffsets] = {}

    def full_response(self, deltas: Sequence[ChoiceDelta]) -> Json:
        choices = [self._choice(delta) for delta in sorted(deltas, key=lambda delta: delta.choice)]
        return self._common_fields | {"choices": choices, "usage": self._usage()} | self._chat_prompt_tokens()

    def stream_start(self, first_deltas: Sequence[ChoiceDelta]) -> bytes:
        return encode_events(self.opening_chunks())

    def stream_output(self, deltas: Sequence[ChoiceDelta]) -> bytes:
        return encode_events(map(self.chunk, deltas))

    def stream_end(self) -> bytes:
        return encode_events(self.usage_chunks()) + _DONE_EVENT

    def stream_error(self, error: Exception) -> bytes:
        return encode_events([error_body(error)]) + _DONE_EVENT

    def opening_chunks(self) -> list[Json]:
        """Returns an empty chunk for each choice of a chat that has several.

        The openai package's helper needs to meet the choices in order, while any of them may have the first token.
        """
        request = self._request
        if not request.is_chat or request.choice_count == 1:
            return []
        return [self.chunk(ChoiceDelta(choice)) for choice in range(request.choice_count)]

    def chunk(self, delta: ChoiceDelta) -> Json:
        """Returns the next chunk of a stream."""
        prompt_tokens = {} if self._started_choices else self._chat_prompt_tokens()
        chunk = self._common_fields | {"choices": [self._choice(delta)]} | prompt_tokens
        stream_options = self._request.response_options.stream_options
        if stream_options.include_usage:
            chunk["usage"] = self._usage() if stream_options.continuous_usage_stats else None
        return chunk

    def usage_chunks(self) -> list[Json]:
        """Returns the chunk that ends a stream with its token counts, or no chunk without `include_usage`."""
        if not self._request.response_options.stream_options.include_usage:
            return []
        return [self._common_fields | {"choices": [], "usage": self._usage()}]

    def _chat_prompt_tokens(self) -> Json:
        """Returns `prompt_token_ids` where vLLM has it in a chat: beside the choices, and not in each."""
        request = self._request
        is_wanted = request.is_chat and request.response_options.return_token_ids
        return {"prompt_token_ids": request.prompts[0].tokens} if is_wanted else {}

    def _usage(self) -> Json:
        return {
            "prompt_tokens": self._prompt_tokens,
            "completion_tokens": self._output_tokens,
            "total_tokens": self._prompt_tokens + self._output_tokens,
            "prompt_tokens_details": {"cached_tokens": sum(self._cached_by_prompt.values())},
        }

    def _choice(self, delta: ChoiceDelta) -> Json:
        """Returns an entry of `choices`, and adds the delta's tokens to the usage."""
        request = self._request
        if request.echo_only:  # drop the one token that the head had to generate
            delta = replace(delta, texts=[], tokens=[], scores=[], finish_reason="length")
        is_first = delta.choice not in self._started_choices
        self._started_choices.add(delta.choice)
        self._output_tokens += len(delta.tokens)
        if delta.cached_tokens is not None:  # a prompt counts once, and as cached only as far as no choice encoded it
            prompt = delta.choice // request.response_options.n
            self._cached_by_prompt[prompt] = min(
                delta.cached_tokens, self._cached_by_prompt.get(prompt, delta.cached_tokens)
            )
        content = self._chat_content(delta, is_first) if request.is_chat else self._text_content(delta, is_first)
        if request.response_options.return_token_ids:
            content["token_ids"] = delta.tokens
            if is_first and not request.is_chat:
                content["prompt_token_ids"] = request.prompt_of(delta.choice).tokens
        return {"index": delta.choice, **content, "finish_reason": delta.finish_reason}

    def _chat_content(self, delta: ChoiceDelta, is_first: bool) -> Json:
        """Returns the fields of a choice that are specific to /v1/chat/completions."""
        message: Json = {"role": "assistant", "refusal": None} if is_first else {}
        request = self._request
        is_stream = request.response_options.stream
        if delta.calls:
            numbered = enumerate(delta.calls, self._calls_by_choice[delta.choice])
            message["tool_calls"] = [{"index": index, **call} for index, call in numbered] if is_stream else delta.calls
            self._calls_by_choice[delta.choice] += len(delta.calls)
        # A message of calls alone has null content, so a stream must not begin it before that is known.
        may_be_only_calls = self._calls_by_choice[delta.choice] or (request.sampling.tools and not delta.finish_reason)
        message["content"] = "".join(delta.texts) or (None if may_be_only_calls else "")
        if delta.reasoning and request.includes_reasoning:  # clients know it by either name
            message["reasoning"] = message["reasoning_content"] = delta.reasoning
        message_key = "delta" if is_stream else "message"
        logprobs = self._chat_logprobs(delta) if self._request.wants_logprobs else None
        return {message_key: message, "logprobs": logprobs}

    def _chat_logprobs(self, delta: ChoiceDelta) -> Json:
        entries = []
        for token, score in zip(delta.tokens, delta.scores, strict=True):
            entry = self._formatter.chat_logprob(token, score.chosen)
            entry["top_logprobs"] = [self._formatter.chat_logprob(*candidate) for candidate in score.top]
            entries.append(entry)
        return {"content": entries, "refusal": None}

    def _text_content(self, delta: ChoiceDelta, is_first: bool) -> Json:
        """Returns the fields of a choice that are specific to /v1/completions."""
        request = self._request
        prompt = request.prompt_of(delta.choice)
        echoed = prompt if request.echo and is_first else TokenizedPrompt(tokens=[], text="")
        vocabulary = self._formatter.vocabulary
        echoed_text = echo_of(vocabulary, echoed.tokens) if echoed.text is None else echoed.text
        text = echoed_text + "".join(delta.texts)
        if not request.wants_logprobs:
            return {"text": text, "logprobs": None}
        if is_first:
            preceding = prompt.tokens if request.continues_prompt else []
            self._offsets_by_choice[delta.choice] = OutputOffsets(vocabulary, preceding, len(echoed_text))
        return {"text": text, "logprobs": self._text_logprobs(delta, echoed)}

    def _text_logprobs(self, delta: ChoiceDelta, echoed: TokenizedPrompt) -> Json:
        formatter = self._formatter
        tokens = echoed.tokens + delta.tokens
        scores: list[Score | None] = [*delta.prompt_scores, *delta.scores]
        if echoed.tokens:
            scores.insert(0, None)  # nothing precedes a prompt's first token, so it has no probability
        echoed_offsets = prompt_offsets(formatter.vocabulary, echoed.tokens, echoed.text) if echoed.tokens else []
        output_offsets = self._offsets_by_choice[delta.choice].advance(delta.tokens)
        return {
            "tokens": [formatter.name(token) for token in tokens],
            "token_logprobs": [max(score.chosen, _MIN_LOGPROB) if score else None for score in scores],
            "top_logprobs": [
                formatter.text_top_logprobs(token, score) if score else None
                for token, score in zip(tokens, scores, strict=True)
            ],
            "text_offset": echoed_offsets + output_offsets,
        }
