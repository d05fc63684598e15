"""Text out: tokens become text one at a time, in linear time, without ever taking text back."""

from collections.abc import Callable, Sequence

_CONTEXT = 4  # tokens before the new ones that decide their spelling, such as a leading space
_MOST_PENDING = 32  # tokens that may wait for the end of a character
_UNFINISHED = "\ufffd"


class Detokenizer:
    def __init__(self, decode: Callable[[list[int]], str], prompt: list[int], stops: Sequence[str]) -> None:
        self._decode, self._stops = decode, stops
        self._pending: list[int] = []
        self._held = ""  # text that may turn out to begin a stop string
        self.stopped = False
        # Context that begins or ends inside a character would change as tokens are added.
        tails = (prompt[-size:] for size in range(_CONTEXT, 0, -1))
        self._set_context(next((tail for tail in tails if _UNFINISHED not in decode(tail)), []))

    def _set_context(self, tokens: list[int]) -> None:
        self._context, self._context_text = tokens, self._decode(tokens)

    def add(self, token: int) -> str:
        """The text that is now certain."""
        self._pending.append(token)
        text = self._pending_text()
        if text.endswith(_UNFINISHED) and len(self._pending) < _MOST_PENDING:
            # The whole characters before the unfinished one may already complete a stop string.
            whole = text.rstrip(_UNFINISHED)
            return self._release(whole) if any(stop in self._held + whole for stop in self._stops) else ""
        if text or not self._context_text:  # a special token must not replace a context that has text
            self._set_context(self._pending)
        self._pending = []
        return self._release(text)

    def finish(self) -> str:
        """All that was held back."""
        if self.stopped:
            return ""
        text = self._release(self._pending_text())
        return text + self._held

    def _pending_text(self) -> str:
        text = self._decode(self._context + self._pending)
        # One bad byte spoils a whole run of SentencePiece's byte tokens, the context's among them.
        return text[len(self._context_text) :] if text.startswith(self._context_text) else self._decode(self._pending)

    def _release(self, new: str) -> str:
        if not self._stops:
            return new
        text, self._held = self._held + new, ""
        if found := [text.index(stop) for stop in self._stops if stop in text]:
            self.stopped = True
            return text[: min(found)]
        safe = next((i for i in range(len(text)) if any(s.startswith(text[i:]) for s in self._stops)), len(text))
        self._held = text[safe:]
        return text[:safe]
