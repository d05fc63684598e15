"""Finds stop strings in a request's output as it grows, and holds back text that may be the start of one."""

from collections.abc import Iterable, Sequence


class _Scanner:
    """Searches a growing text, and keeps only the end of it that a stop string begins or may begin with."""

    def __init__(self, stops: Sequence[str]) -> None:
        self.found: str | None = None  # the stop string that has appeared
        self._stops = stops
        self._tail = ""
        self._is_shown: list[bool] = []  # for each character of the tail, whether it is part of the answer's text

    @property
    def shown_characters(self) -> int:
        """Returns how many of the answer's last characters are in the tail."""
        return sum(self._is_shown)

    def would_find(self, text: str) -> bool:
        return any(stop in self._tail + text for stop in self._stops)

    def add(self, text: str, *, is_shown: bool) -> None:
        tail = self._tail + text
        self.found = min((stop for stop in self._stops if stop in tail), key=tail.index, default=None)
        start = tail.index(self.found) if self.found else self._partial_stop_offset(tail)
        self._tail = tail[start:]
        self._is_shown = (self._is_shown + [is_shown] * len(text))[start:]

    def _partial_stop_offset(self, text: str) -> int:
        """Returns the offset of the longest suffix of `text` that begins a stop string, or else the text's length."""
        for offset in range(len(text)):
            suffix = text[offset:]
            if any(stop.startswith(suffix) for stop in self._stops):
                return offset
        return len(text)


class StopMatcher:
    """Passes an answer's text on, up to the first stop string.

    Special tokens are no part of that text, yet a stop string may name them. So the search runs twice: on the text with
    them, and on the text without. The first is only for stop strings that hold the start of a special token, such as
    "<|", since "end" is not meant to match in "<|endoftext|>".
    """

    def __init__(self, stops: Sequence[str], special_texts: Iterable[str]) -> None:
        self._has_stops = bool(stops)
        openings = {text[:2] for text in special_texts} if stops else set()
        self._with_special = _Scanner([stop for stop in stops if any(opening in stop for opening in openings)])
        self._without_special = _Scanner(stops)
        self._scanners = (self._with_special, self._without_special)
        self.stopped = False  # whether a stop string has appeared
        self.held_text = ""
        self.is_active = True  # text that is added while this is false passes unread; it can only be turned on

    @property
    def stop_string(self) -> str | None:
        return self._without_special.found or self._with_special.found

    def would_stop(self, text: str) -> bool:
        """Returns whether adding this text would complete a stop string."""
        return self.is_active and any(scanner.would_find(text) for scanner in self._scanners)

    def add(self, text: str) -> str:
        """Takes more of the answer's text, and returns the text that has become final."""
        if not (self._has_stops and self.is_active):
            return text
        for scanner in self._scanners:
            scanner.add(text, is_shown=True)
        self.held_text += text
        return self._release()

    def add_special(self, text: str) -> str:
        """Takes the text of a special token, and returns the answer's text that has become final."""
        if self.is_active:
            self._with_special.add(text, is_shown=False)
        return self._release()

    def _release(self) -> str:
        successful = [scanner for scanner in self._scanners if scanner.found]
        self.stopped = bool(successful)
        end = len(self.held_text) - max(scanner.shown_characters for scanner in successful or self._scanners)
        final_text = self.held_text[:end]
        self.held_text = "" if self.stopped else self.held_text[end:]
        return final_text
