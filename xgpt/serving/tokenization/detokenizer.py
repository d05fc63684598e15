"""Turns generated tokens into text incrementally, and detects stop strings."""

from collections.abc import Callable, Sequence

_PROMPT_CONTEXT_TOKENS = 4  # the maximum number of prompt tokens that serve as context for the first output token
_MAX_PENDING_TOKENS = 32  # the maximum number of tokens that wait for a character to be completed
_REPLACEMENT_CHARACTER = "\ufffd"  # what a tokenizer decodes an incomplete or invalid UTF-8 sequence to


def _prompt_context(decode: Callable[[list[int]], str], prompt: list[int]) -> list[int]:
    """Returns the prompt's last few tokens, as many as decode to whole characters.

    The text of a context that begins or ends inside a character would change as tokens are added.
    """
    for size in range(_PROMPT_CONTEXT_TOKENS, 0, -1):
        tail = prompt[-size:]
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

    def __init__(self, decode: Callable[[list[int]], str], prompt: list[int], stops: Sequence[str]) -> None:
        self.stopped = False  # whether a stop string has appeared
        self._decode = decode
        self._stops = stops
        self._pending_tokens: list[int] = []
        self._held_text = ""
        self._set_context(_prompt_context(decode, prompt))

    def _set_context(self, tokens: list[int]) -> None:
        self._context_tokens = tokens
        self._context_text = self._decode(tokens)

    def add(self, token: int) -> str:
        """Takes the next token and returns the text that has become final, which may be empty."""
        self._pending_tokens.append(token)
        text = self._pending_text()
        if text.endswith(_REPLACEMENT_CHARACTER) and len(self._pending_tokens) < _MAX_PENDING_TOKENS:
            # The last character is incomplete, but the characters before it may already complete a stop string.
            complete_text = text.rstrip(_REPLACEMENT_CHARACTER)
            if any(stop in self._held_text + complete_text for stop in self._stops):
                return self._release(complete_text)
            return ""
        if text or not self._context_text:  # a special token has no text, and must not replace a context that has
            self._set_context(self._pending_tokens)
        self._pending_tokens = []
        return self._release(text)

    def finish(self) -> str:
        """Returns the text that was still delayed when the output ended. After a stop string there is none."""
        if self.stopped:
            return ""
        text = self._release(self._pending_text())
        return text + self._held_text

    def _pending_text(self) -> str:
        """Returns the text that the pending tokens add to the context."""
        text = self._decode(self._context_tokens + self._pending_tokens)
        if text.startswith(self._context_text):
            return text[len(self._context_text) :]
        # One invalid byte spoils a whole run of SentencePiece's byte tokens, including those in the context.
        return self._decode(self._pending_tokens)

    def _release(self, new_text: str) -> str:
        """Appends `new_text` to the held text, and returns the part before any stop string or possible start of one."""
        if not self._stops:
            return new_text
        text = self._held_text + new_text
        stop_offsets = [text.index(stop) for stop in self._stops if stop in text]
        if stop_offsets:
            self.stopped = True
            self._held_text = ""
            return text[: min(stop_offsets)]
        held_offset = self._partial_stop_offset(text)
        self._held_text = text[held_offset:]
        return text[:held_offset]

    def _partial_stop_offset(self, text: str) -> int:
        """Returns the offset of the longest suffix of `text` that begins a stop string, or else the text's length."""
        for offset in range(len(text)):
            suffix = text[offset:]
            if any(stop.startswith(suffix) for stop in self._stops):
                return offset
        return len(text)
