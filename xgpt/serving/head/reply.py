"""Turns one request's tokens into what its client reads: text, and for some chats reasoning and tool calls."""

from collections.abc import Callable
from functools import partial

from xgpt.core.request import Request
from xgpt.serving.tokenization.detokenizer import Detokenizer
from xgpt.serving.tokenization.replies.parser import ReplyParser, ReplyParts, ReplyRules
from xgpt.serving.tokenization.vocabulary import Vocabulary


def _spelled(vocabulary: Vocabulary, tokens: list[int]) -> str:
    """Returns the very bytes that a grammar has seen. A tokenizer's own decoding may drop a leading space."""
    return b"".join(map(vocabulary.spelling, tokens)).decode(errors="replace")


class ReplyText:
    """Collects the output until it is taken. It continues the tokens `preceding`. With `rules` it is parsed."""

    def __init__(
        self, request: Request, vocabulary: Vocabulary, preceding: list[int], rules: ReplyRules | None
    ) -> None:
        self.reasoning_tokens = 0
        self._parser = ReplyParser(rules) if rules else None
        self._texts: list[str] = []
        hidden = vocabulary.special_texts
        decode: Callable[[list[int]], str] = vocabulary.decode
        if rules:
            markers = set(vocabulary.marker_tokens.values())
            hidden = {token: text for token, text in hidden.items() if token not in markers}
            decode = partial(vocabulary.decode, keep_special_tokens=True)
        if request.is_structured:
            self._detokenizer = Detokenizer(partial(_spelled, vocabulary), [], (), hidden)
        else:
            self._detokenizer = Detokenizer(decode, preceding, request.stop, hidden, request.min_tokens)

    @property
    def stop_string(self) -> str | None:
        """The stop string that has ended the reply, if one has."""
        return self._detokenizer.stop_string

    @property
    def is_over(self) -> bool:
        """Whether the text itself has ended the reply: with a stop string, or with the one call that it may have."""
        return self._detokenizer.stopped or bool(self._parser and self._parser.is_complete)

    @property
    def has_calls(self) -> bool:
        return bool(self._parser and self._parser.call_count)

    def add(self, token: int) -> None:
        text = self._detokenizer.add(token)
        if not self._parser:
            self._texts.append(text)
            return
        was_reasoning = self._parser.is_reasoning
        self._parser.add(text)
        if was_reasoning or self._parser.is_reasoning:
            self.reasoning_tokens += 1

    def finish(self, stop_token: int | None = None) -> None:
        """Releases all that was held back."""
        text = self._detokenizer.finish(stop_token)
        if self._parser:
            self._parser.add(text, is_final=True)
        else:
            self._texts.append(text)

    def take(self) -> ReplyParts:
        if self._parser:
            return self._parser.take()
        text = "".join(self._texts)
        self._texts = []
        return ReplyParts(text=text)
