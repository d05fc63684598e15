"""Describes what the requests of a workload have in common, so that the simulator can make the prefix cache's keys."""

from array import array
from collections.abc import Hashable, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from xgpt.batching.pages import Key, Pages

TEXT_BLOCK_TOKENS = 16  # no larger than a page usually is

# This odd constant mixes a page's position into its key. Unlike the head's keys, these
# need only make a chance collision unlikely.
_POSITION_FACTOR = np.uint64(0x9E3779B97F4A7C15)
_ENDLESS_BLOCK = 2**40


class Prefix(NamedTuple):
    """Describes the first `tokens` of a request, as a trace's `hash_ids` do. Its other tokens are its own.

    Two requests begin alike for as many blocks as their ids agree.
    """

    block_ids: Sequence[Hashable]
    block_tokens: int
    tokens: int
    # Only for `of_hit`: requests of one group have hit the same text. With a warm cache the simulator gives all
    # requests one prefix, so that each has its hit. With a cold cache, and in counting memory, each group has its own.
    group: int = 0

    @classmethod
    def of_tokens(cls, tokens: Sequence[int], salt: str = "") -> "Prefix":
        """Describes known tokens: a prompt, perhaps with its answer."""
        starts = range(0, len(tokens) - TEXT_BLOCK_TOKENS + 1, TEXT_BLOCK_TOKENS)
        block_ids = array("q", (hash((salt, *tokens[start : start + TEXT_BLOCK_TOKENS])) for start in starts))
        return cls(block_ids, TEXT_BLOCK_TOKENS, len(block_ids) * TEXT_BLOCK_TOKENS)

    @classmethod
    def of_hit(cls, cached_tokens: int, group: int) -> "Prefix":
        """Describes a request by its number of cached tokens alone, for when its text is unknown."""
        return cls([0], _ENDLESS_BLOCK, cached_tokens, group)

    @property
    def is_hit(self) -> bool:
        """Whether it comes from `of_hit`, so that its hit depends neither on routing nor on the requests' order."""
        return self.block_tokens == _ENDLESS_BLOCK

    def chains(self, salt: int) -> list[int]:
        """Returns a hash for each block, which stands for the salt, the block and all blocks before it."""
        return list(accumulate(self.block_ids, lambda chain, block: hash((chain, block)), initial=salt))[1:]

    def page_keys(self, page_tokens: int, total_tokens: int, salt: int, request: int) -> list[Key]:
        """Returns a key for each full page of a request. `request` is a number that no other request has."""
        pages = np.arange(total_tokens // page_tokens)
        names = np.full(len(pages), hash(("own", request)), np.int64)
        shared = pages[: self.tokens // page_tokens]
        last_blocks = ((shared + 1) * page_tokens - 1) // self.block_tokens
        names[shared] = np.array(self.chains(salt), np.int64)[last_blocks]
        keys: list[Key] = (names.view(np.uint64) + pages.view(np.uint64) * _POSITION_FACTOR).tolist()
        return keys


class Reuse(NamedTuple):
    """Holds, for each of some requests in order, how many of its prompt's tokens earlier requests have computed."""

    of_any: list[int]  # what a cache without a limit would save
    of_previous: list[int]  # shared with the request just before, and so likely with others that run at the same time


def measure_reuse(lengths: Sequence[tuple[int, int]], prefixes: Sequence[Prefix], page_tokens: int) -> Reuse:
    """Counts the prompt tokens that each request shares with earlier ones. `lengths` are (input, output) tokens."""
    reuse = Reuse([], [])
    all_keys: set[Key] = set()
    previous_keys: set[Key] = set()
    for request, ((prompt, output), prefix) in enumerate(zip(lengths, prefixes, strict=True)):
        keys = prefix.page_keys(page_tokens, prompt + output - 1, 0, request)
        reusable = keys[: (prompt - 1) // page_tokens]
        reuse.of_any.append(page_tokens * len(all_keys.intersection(reusable)))
        is_same_group = prefix.group == prefixes[request - 1].group
        reuse.of_previous.append(page_tokens * len(previous_keys.intersection(reusable)) if is_same_group else 0)
        previous_keys = set(keys)
        all_keys |= previous_keys
    return reuse


def hits_in_turn(
    lengths: Sequence[tuple[int, int]], prefixes: Sequence[Prefix], page_tokens: int, cache_tokens: int
) -> list[Prefix]:
    """Returns what each request finds in a cache of this size, if the requests run one after the other."""
    pages = Pages(max(cache_tokens, *map(sum, lengths)) // page_tokens)
    hits = []
    for request, ((prompt, output), prefix) in enumerate(zip(lengths, prefixes, strict=True)):
        keys = prefix.page_keys(page_tokens, prompt + output - 1, 0, request)
        found = pages.match(keys[: (prompt - 1) // page_tokens])
        hits.append(Prefix.of_hit(len(found) * page_tokens, hash(keys[len(found) - 1]) if found else 0))
        pages.release(pages.take_table(found, len(keys), ()), keys)
    return hits
