"""Orders the lines of `xgpt run` so that those with the same prefix run one after the other."""

import json
from collections.abc import Iterable, Iterator, Sequence

from xgpt.cli.prompts import PromptLine
from xgpt.core.request import Request

WINDOW_LINES = 4096  # lines are reordered only within windows of this size, which bounds what an interruption loses
_WINDOW_LENGTH = 2**26  # a window also ends once its prompts have so many characters or tokens
_BLOCK_TOKENS = 32
_BLOCK_CHARACTERS = 128  # about as long


def _content(line: PromptLine) -> Sequence[object]:
    """Returns what the line's prompt is made from. Tokenizing it would take too long, and changes little."""
    request = line.request
    if not isinstance(request, Request):
        return ""
    if request.messages:
        return json.dumps([(message.role, message.content) for message in request.messages], ensure_ascii=False)
    return request.prompt if isinstance(request.prompt, str) else tuple(request.prompt or ())


def _prefix_hashes(line: PromptLine) -> list[int]:
    """Returns a hash of the prompt up to the end of each full block."""
    content = _content(line)
    size = _BLOCK_CHARACTERS if isinstance(content, str) else _BLOCK_TOKENS
    latest = hash(line.request.cache_salt) if isinstance(line.request, Request) else 0
    return [latest := hash((latest, content[end - size : end])) for end in range(size, len(content) + 1, size)]


def windows(lines: Iterable[PromptLine]) -> Iterator[list[PromptLine]]:
    """Cuts the lines into runs, each of which is ordered by itself."""
    window: list[PromptLine] = []
    length = 0
    for line in lines:
        window.append(line)
        length += len(_content(line))
        if len(window) == WINDOW_LINES or length >= _WINDOW_LENGTH:
            yield window
            window = []
            length = 0
    if window:
        yield window


def run_order(window: list[PromptLine], *, has_prefix_cache: bool) -> list[int]:
    """Returns the lines' indices in the order in which to run them.

    A line moves up to the earlier lines with which it shares the longest prefix. All other lines keep their order.
    """
    if not has_prefix_cache:
        return list(range(len(window)))
    first_line_with: dict[int, int] = {}  # by a prefix's hash
    paths = []
    for index, line in enumerate(window):
        first_lines = [first_line_with.setdefault(prefix, index) for prefix in _prefix_hashes(line)]
        paths.append([*first_lines, index])
    return sorted(range(len(window)), key=paths.__getitem__)
