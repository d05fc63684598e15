"""Output in OpenAI's shapes, whole or as the chunks of a stream."""

import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from xgpt.core.request import Score
from xgpt.serving.http.relay import ChoiceDelta
from xgpt.serving.http.schemas import ApiRequest, TokenizedPrompt
from xgpt.serving.tokenization.detokenizer import Detokenizer
from xgpt.serving.tokenization.prompts import Vocabulary

Json = dict[str, Any]

_IMPOSSIBLE = -9999.0  # JSON has no infinity


class Speller:
    """Tokens as log-probabilities show them. Without a tokenizer, a token is named by its id."""

    def __init__(self, vocabulary: Vocabulary | None) -> None:
        self.decode: Callable[[list[int]], str] = vocabulary.decode if vocabulary else lambda tokens: ""
        self.bytes = cache(vocabulary.spelling if vocabulary else lambda token: b"")

    def name(self, token: int) -> str:
        try:
            return self.bytes(token).decode() or f"token_id:{token}"
        except UnicodeError:
            return "bytes:" + "".join(f"\\x{byte:02x}" for byte in self.bytes(token))

    def entry(self, token: int, logprob: float) -> Json:
        return {"token": self.name(token), "logprob": max(logprob, _IMPOSSIBLE), "bytes": list(self.bytes(token))}

    def table(self, token: int, score: Score) -> dict[str, float]:
        """The likeliest tokens and the chosen one. Of two with one name, the likelier stands."""
        found: dict[str, float] = {}
        for one, logprob in [*score.top, (token, score.chosen)]:
            found.setdefault(self.name(one), max(logprob, _IMPOSSIBLE))
        return found


class _Offsets:
    """Where each token begins in a choice's text."""

    def __init__(self, speller: Speller, before: list[int], at: int) -> None:
        self._detokenizer, self._at = Detokenizer(speller.decode, before, ()), at

    def __call__(self, tokens: Sequence[int]) -> list[int]:
        offsets = []
        for token in tokens:
            offsets.append(self._at)
            self._at += len(self._detokenizer.add(token))
        return offsets


class ResponseBuilder:
    def __init__(self, ask: ApiRequest, model: str, speller: Speller) -> None:
        self._ask, self._speller = ask, speller
        kind = "chat.completion" + ".chunk" * ask.manner.stream if ask.is_chat else "text_completion"
        name = f"{'chatcmpl' if ask.is_chat else 'cmpl'}-{uuid.uuid4().hex}"
        self._cover = {"id": name, "object": kind, "created": int(time.time()), "model": model}
        self._prompt_tokens, self._output_tokens = sum(len(prompt.tokens) for prompt in ask.prompts), 0
        self._begun: set[int] = set()
        self._offsets: dict[int, _Offsets] = {}

    def whole(self, pieces: Sequence[ChoiceDelta]) -> Json:
        choices = [self._choice(piece) for piece in sorted(pieces, key=lambda piece: piece.choice)]
        return self._cover | {"choices": choices, "usage": self._usage()}

    def chunk(self, piece: ChoiceDelta) -> Json:
        chunk, options = self._cover | {"choices": [self._choice(piece)]}, self._ask.manner.stream_options
        if options.include_usage:
            chunk["usage"] = self._usage() if options.continuous_usage_stats else None
        return chunk

    def last_chunks(self) -> list[Json]:
        wanted = self._ask.manner.stream_options.include_usage
        return [self._cover | {"choices": [], "usage": self._usage()}] if wanted else []

    def _usage(self) -> Json:
        prompt, output = self._prompt_tokens, self._output_tokens
        return {"prompt_tokens": prompt, "completion_tokens": output, "total_tokens": prompt + output}

    def _choice(self, piece: ChoiceDelta) -> Json:
        ask, is_first = self._ask, piece.choice not in self._begun
        if ask.echo_only:
            piece = replace(piece, texts=[], tokens=[], scores=[], finish_reason="length")
        self._begun.add(piece.choice)
        self._output_tokens += len(piece.tokens)
        own = (self._message if ask.is_chat else self._text)(piece, is_first)
        if ask.manner.return_token_ids:
            own["token_ids"] = piece.tokens
        return {"index": piece.choice, **own, "finish_reason": piece.finish_reason}

    def _message(self, piece: ChoiceDelta, is_first: bool) -> Json:
        message, entry = {"role": "assistant"} if is_first else {}, self._speller.entry
        logprobs = None
        if self._ask.options.logprobs is not None:
            content = [
                entry(token, score.chosen) | {"top_logprobs": [entry(*pair) for pair in score.top]}
                for token, score in zip(piece.tokens, piece.scores, strict=True)
            ]
            logprobs = {"content": content}
        message["content"] = "".join(piece.texts)
        return {"delta" if self._ask.manner.stream else "message": message, "logprobs": logprobs}

    def _text(self, piece: ChoiceDelta, is_first: bool) -> Json:
        ask, speller = self._ask, self._speller
        prompt, shown = ask.prompts[piece.choice // ask.manner.n], TokenizedPrompt([], "")
        if ask.echo and is_first:
            shown = prompt
        echoed = speller.decode(shown.tokens) if shown.text is None else shown.text
        text = echoed + "".join(piece.texts)
        if ask.options.logprobs is None:
            return {"text": text, "logprobs": None}
        if is_first:
            self._offsets[piece.choice] = _Offsets(speller, prompt.tokens, len(echoed))
        tokens = shown.tokens + piece.tokens
        # Nothing comes before a prompt's first token, so it has no probability.
        scores = [*[None] * bool(shown.tokens), *piece.prompt_scores, *piece.scores]
        logprobs = {
            "tokens": [speller.name(token) for token in tokens],
            "token_logprobs": [score and max(score.chosen, _IMPOSSIBLE) for score in scores],
            "top_logprobs": [score and speller.table(t, score) for t, score in zip(tokens, scores, strict=True)],
            "text_offset": _Offsets(speller, [], 0)(shown.tokens) + self._offsets[piece.choice](piece.tokens),
        }
        return {"text": text, "logprobs": logprobs}
