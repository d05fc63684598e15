"""Orders the lines of `xgpt run` so that those with the same prefix run one after the other."""

import json
from collections.abc import Iterable, Iterator, Sequence

from xgpt.cli.jobs.prompts import PromptLine
from xgpt.core.request import DEFAULT_MAX_TOKENS, Request
from xgpt.serving.deployment.local import Deployment

WINDOW_LINES = 4096  # lines are reordered only within windows of this size, which bounds what an interruption loses
_WINDOW_LENGTH = 2**24  # a window also ends once its lines have so many characters or tokens
_BLOCK_TOKENS = 32
_BLOCK_CHARACTERS = 128  # about as long
_ENOUGH_HITS = 0.95  # of those that an unlimited cache would have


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
        length += len(_content(line)) + len(str(line.copied_fields))
        if len(window) == WINDOW_LINES or length >= _WINDOW_LENGTH:
            yield window
            window = []
            length = 0
    if window:
        yield window


def grouped_order(window: list[PromptLine]) -> list[int]:
    """Returns the lines' indices, with each moved up to the earlier lines with which it shares the longest prefix."""
    first_line_with: dict[int, int] = {}  # by a prefix's hash
    paths = []
    for index, line in enumerate(window):
        first_lines = [first_line_with.setdefault(prefix, index) for prefix in _prefix_hashes(line)]
        paths.append([*first_lines, index])
    return sorted(range(len(window)), key=paths.__getitem__)


def _hits_in_input_order(window: list[PromptLine], cache_tokens: int) -> bool:
    """Returns whether nearly every prefix comes again before the tokens in between could have filled the cache."""
    last_used: dict[int, int] = {}  # by a prefix's hash, the tokens of all lines up to then
    tokens = 0
    repeats = 0
    hits = 0
    for line in window:
        prefixes = _prefix_hashes(line)
        distances = [tokens - last_used[prefix] for prefix in prefixes if prefix in last_used]
        repeats += len(distances)
        hits += sum(distance < cache_tokens for distance in distances)
        last_used |= dict.fromkeys(prefixes, tokens)
        max_tokens = line.request.max_tokens if isinstance(line.request, Request) else 1
        tokens += _BLOCK_TOKENS * (len(prefixes) + 1) + (max_tokens or DEFAULT_MAX_TOKENS)
    return hits >= _ENOUGH_HITS * repeats


def run_order(window: list[PromptLine], deployment: Deployment) -> list[int]:
    """Returns the lines' indices in the order in which to run them.

    That is the input's own order if it hits well enough, because results that wait for an earlier line are lost in an
    interruption.
    """
    # Half of the largest pool is left for the running requests, for a smaller layout, and for errors in the estimate.
    if deployment.memory.caches_prefixes and not _hits_in_input_order(window, deployment.max_request_tokens // 2):
        return grouped_order(window)
    return list(range(len(window)))
