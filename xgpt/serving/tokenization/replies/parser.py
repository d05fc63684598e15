"""Splits a model's text, as it grows, into reasoning, the answer's text and tool calls."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from xgpt.core.chat.tools import ToolCall
from xgpt.serving.tokenization.replies.call_reader import Functions, read_calls
from xgpt.serving.tokenization.replies.formats import ReplyFormat


@dataclass(frozen=True)
class ReplyRules:
    """Says what to look for in one reply."""

    format: ReplyFormat
    functions: Functions = field(default_factory=dict)  # those that may be called
    allows_several_calls: bool = True
    starts_in_reasoning: bool = False  # the prompt ends with the reasoning's opener
    is_exact: bool = False  # a grammar shapes the text, so not even white space may be dropped from it
    is_json: bool = False  # the text is JSON, whose strings may hold any marker


@dataclass
class ReplyParts:
    """Holds what has become final since it was last taken."""

    reasoning: str = ""
    text: str = ""
    calls: list[ToolCall] = field(default_factory=list)


def _undecided_start(text: str, markers: Sequence[str]) -> int:
    """Returns where the longest end of `text` that may begin a marker starts, or else the text's length."""
    for start in range(max(0, len(text) - max(map(len, markers), default=0)), len(text)):
        if any(marker.startswith(text[start:]) for marker in markers):
            return start
    return len(text)


class ReplyParser:
    """Reads a reply in pieces of any size, with the same result, and never takes back what it has returned.

    A call is therefore held until it is whole. If it turns out to be none, it becomes text.
    """

    def __init__(self, rules: ReplyRules) -> None:
        self.is_reasoning = rules.starts_in_reasoning
        self.call_count = 0
        self._rules = rules
        self._reasoning = rules.format.reasoning
        self._parts = ReplyParts()
        self._unread = ""
        self._call_span: tuple[int, int] | None = None  # where the opener of an open call stands in `_unread`
        self._is_between_parts = True  # no text has come since the start or the latest marker
        self._follows_marker = False
        self._has_text = False
        self._has_reasoning = False

        calls = rules.format.calls
        self._openers = calls.openers if rules.functions else ()
        fillers = (*(calls.fillers if rules.functions else ()), *(self._reasoning.fillers if self._reasoning else ()))
        self._leading_markers = (*self._openers, *fillers, *([self._reasoning.opener] if self._reasoning else []))
        self._openers_in_text = () if calls.is_leading or rules.is_json else self._openers
        self._markers_in_text = (*self._openers_in_text, *(() if rules.is_exact else fillers))
        self._call_endings = calls.closer[-1:] or "}]"

    @property
    def is_complete(self) -> bool:
        """Whether the reply has the one call that it may have."""
        return self.call_count > 0 and not self._rules.allows_several_calls

    def add(self, text: str, *, is_final: bool = False) -> None:
        self._unread += text
        if self._call_span and not is_final and not any(ending in text for ending in self._call_endings):
            return  # reading a long call anew for each token would take quadratic time
        while self._unread and not self.is_complete and self._read(is_final):
            pass

    def take(self) -> ReplyParts:
        parts = self._parts
        self._parts = ReplyParts()
        return parts

    def _read(self, is_final: bool) -> bool:
        """Reads up to the next change of state. Returns False if it needs more text first."""
        if self._call_span:
            return self._read_call(*self._call_span, is_final)
        if self.is_reasoning:
            return self._read_reasoning(is_final)
        if self._is_between_parts:
            return self._read_between_parts(is_final)
        return self._read_text(is_final)

    def _cut(self, end: int) -> str:
        text = self._unread[:end]
        self._unread = self._unread[end:]
        return text

    def _pass_marker(self, end: int) -> None:
        self._cut(end)
        self._is_between_parts = True
        self._follows_marker = True

    def _read_reasoning(self, is_final: bool) -> bool:
        assert self._reasoning
        closer = self._reasoning.closer
        if not self._has_reasoning:
            self._unread = self._unread.lstrip()
        end = self._unread.find(closer)
        is_closed = end >= 0
        if not is_closed:
            end = len(self._unread) if is_final else _undecided_start(self._unread, [closer])
        reasoning = self._cut(len(self._unread[:end].rstrip()))
        self._parts.reasoning += reasoning
        self._has_reasoning |= bool(reasoning)
        if is_closed:
            self._pass_marker(self._unread.index(closer) + len(closer))
            self.is_reasoning = False
        return is_closed

    def _read_between_parts(self, is_final: bool) -> bool:
        """Finds out which part comes next."""
        upcoming = self._unread.lstrip()
        start = len(self._unread) - len(upcoming)
        for marker in self._leading_markers:
            if not upcoming.startswith(marker):
                continue
            if marker in self._openers:
                self._call_span = (start, start + len(marker))
            else:
                self._pass_marker(start + len(marker))
                self.is_reasoning = self._reasoning is not None and marker == self._reasoning.opener
            return True
        if not is_final and (not upcoming or any(marker.startswith(upcoming) for marker in self._leading_markers)):
            return False
        self._begin_text()
        return True

    def _begin_text(self) -> None:
        """Drops the white space that sets the text off from a marker."""
        self._is_between_parts = False
        if not self._follows_marker:
            return
        if self._rules.is_exact and not self.call_count:
            self._unread = self._unread.removeprefix(self._reasoning.separator if self._reasoning else "")
            return
        self._unread = self._unread.lstrip()
        if self._has_text and self._unread:
            self._parts.text += "\n"

    def _add_text(self, end: int) -> None:
        text = self._cut(end)
        self._parts.text += text
        self._has_text |= bool(text)

    def _read_text(self, is_final: bool) -> bool:
        text = self._unread
        found = [(text.index(marker), marker) for marker in self._markers_in_text if marker in text]
        if not found:
            end = len(text) if is_final else _undecided_start(text, self._markers_in_text)
            may_precede_call = self._openers_in_text and not is_final
            self._add_text(len(text[:end].rstrip()) if may_precede_call else end)
            return False
        start, marker = min(found)
        if marker in self._openers:
            end = len(text[:start].rstrip())
            self._add_text(end)
            self._call_span = (start - end, start - end + len(marker))
        else:
            self._add_text(start)
            self._pass_marker(len(marker))
        return True

    def _read_call(self, start: int, opener_end: int, is_final: bool) -> bool:
        rules = self._rules
        reading = read_calls(self._unread, start, rules.format.calls, rules.functions, is_final=is_final)
        if reading is None:
            return False
        self._call_span = None
        if reading.calls:
            calls = reading.calls if rules.allows_several_calls else reading.calls[:1]
            self._parts.calls += calls
            self.call_count += len(calls)
            self._pass_marker(reading.end)
            return True
        rest = len(self._unread) - opener_end
        if self._is_between_parts:
            self._begin_text()
        self._add_text(len(self._unread) - rest)
        return True
