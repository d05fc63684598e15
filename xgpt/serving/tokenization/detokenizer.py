"""Turns generated tokens into text incrementally, and detects stop strings."""

from collections.abc import Callable, Container, Mapping, Sequence
from itertools import islice
from types import MappingProxyType

from xgpt.serving.tokenization.stops import StopMatcher

_PROMPT_CONTEXT_TOKENS = 4  # the maximum number of prompt tokens that serve as context for the first output token
_MAX_PENDING_TOKENS = 32  # the maximum number of tokens that wait for a character to be completed
_REPLACEMENT_CHARACTER = "\ufffd"  # what a tokenizer decodes an incomplete or invalid UTF-8 sequence to


def _prompt_context(decode: Callable[[list[int]], str], prompt: list[int], special: Container[int]) -> list[int]:
    """Returns the prompt's last few ordinary tokens, as many as decode to whole characters.

    The text of a context that begins or ends inside a character would change as tokens are added.
    """
    ordinary = (token for token in reversed(prompt) if token not in special)
    last_tokens = list(islice(ordinary, _PROMPT_CONTEXT_TOKENS))[::-1]
    for size in range(_PROMPT_CONTEXT_TOKENS, 0, -1):
        tail = last_tokens[-size:]
        if _REPLACEMENT_CHARACTER not in decode(tail):
            return tail
    return []


class Detokenizer:
    """Decodes the output of one request token by token, in linear time, and never takes back text it has returned.

    A token's text can depend on the tokens before it, for example in a leading space. New tokens are therefore decoded
    after a few earlier ones, the context, whose own text is then cut off.

    Output is delayed in two cases: tokens are pending while they end inside a character, and text is held while it
    could be the start of a stop string.
    """

    def __init__(
        self,
        decode: Callable[[list[int]], str],
        prompt: list[int],
        stops: Sequence[str] = (),
        special_texts: Mapping[int, str] = MappingProxyType({}),
        min_tokens: int = 0,
    ) -> None:
        """The output continues the text of `prompt`. The tokens in `special_texts` count only for stop strings.

        Stop strings are looked for only after the first `min_tokens` tokens.
        """
        self._unsearched_tokens = min_tokens
        self._decode = decode
        self._stops = StopMatcher(stops, special_texts.values())
        self._special_texts = special_texts
        self._pending_tokens: list[int] = []
        self._set_context(_prompt_context(decode, prompt, special_texts))

    @property
    def stopped(self) -> bool:
        """Whether a stop string has appeared."""
        return self._stops.stopped

    @property
    def stop_string(self) -> str | None:
        return self._stops.stop_string

    def _set_context(self, tokens: list[int]) -> None:
        self._context_tokens = tokens
        self._context_text = self._decode(tokens)

    def add(self, token: int) -> str:
        """Takes the next token and returns the text that has become final, which may be empty."""
        self._stops.is_active = self._unsearched_tokens <= 0
        self._unsearched_tokens -= 1
        if token in self._special_texts:
            return self._stops.add_special(self._special_texts[token])
        self._pending_tokens.append(token)
        text = self._pending_text()
        if text.endswith(_REPLACEMENT_CHARACTER) and len(self._pending_tokens) < _MAX_PENDING_TOKENS:
            # The last character is incomplete, but the characters before it may already complete a stop string.
            complete_text = text.rstrip(_REPLACEMENT_CHARACTER)
            return self._stops.add(complete_text) if self._stops.would_stop(complete_text) else ""
        if text or not self._context_text:  # a token without text must not replace a context that has some
            self._set_context(self._pending_tokens)
        self._pending_tokens = []
        return self._stops.add(text)

    def finish(self, stop_token: int | None = None) -> str:
        """Returns the text that was still delayed when the output ended. After a stop string there is none.

        A token that ended the output adds no text, but a special one may complete a stop string.
        """
        text = "" if self.stopped else self._stops.add(self._pending_text())
        if stop_token is not None and stop_token in self._special_texts and not self.stopped:
            text += self._stops.add_special(self._special_texts[stop_token])
        return text + self._stops.held_text

    def _pending_text(self) -> str:
        """Returns the text that the pending tokens add to the context."""
        text = self._decode(self._context_tokens + self._pending_tokens)
        if text.startswith(self._context_text):
            return text[len(self._context_text) :]
        # One invalid byte spoils a whole run of SentencePiece's byte tokens, including those in the context.
        return self._decode(self._pending_tokens)
