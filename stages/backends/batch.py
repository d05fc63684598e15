"""The ragged batch of one step, as arrays that any backend can use."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from xgpt.core.layout import ranges
from xgpt.core.model import Rope

Ints = NDArray[np.int64]


@dataclass(frozen=True)
class Batch:
    """A chunk is the run of tokens that one request brings to the step. No row is padding."""

    starts: Ints  # (chunks,) the position of each chunk's first token
    counts: Ints  # (chunks,)
    page_offsets: Ints  # (chunks + 1,) into `pages`
    pages: Ints  # every chunk's page table, end to end
    positions: Ints  # (tokens,)
    slots: Ints  # (tokens,) page * page_tokens + place in the page
    cos: NDArray[np.float32] | None = None  # (tokens, head_size / 2)
    sin: NDArray[np.float32] | None = None
    firsts: Ints | None = None  # (chunks,) the first position that a chunk sees, if not 0
    ends: Ints | None = None  # (chunks,) where its sight ends, if not with each token itself
    has_queries: bool = True  # without them, attention only stores
    has_kv: bool = True  # without them, it reads what is stored

    def padded_tables(self) -> Ints:
        """(chunks, the most pages of any). A shorter table repeats its last page."""
        firsts, ends = self.page_offsets[:-1, None], self.page_offsets[1:, None]
        tables: Ints = self.pages[np.minimum(firsts + np.arange((ends - firsts).max()), ends - 1)]
        return tables


def make_batch(
    starts: Sequence[int],
    counts: Sequence[int],
    tables: Sequence[Sequence[int]],
    page_tokens: int,
    rope: Rope | None = None,
) -> Batch:
    first, count = np.array(starts, np.int64), np.array(counts, np.int64)
    offsets = np.cumsum([0, *map(len, tables)], dtype=np.int64)
    pages = np.fromiter(chain.from_iterable(tables), np.int64)
    positions = np.arange(count.sum()) + np.repeat(first - count.cumsum() + count, count)
    slots = pages[np.repeat(offsets[:-1], count) + positions // page_tokens] * page_tokens + positions % page_tokens
    if rope is None:
        return Batch(first, count, offsets, pages, positions, slots)
    # Angles are float32 on purpose: checkpoints were trained with that rounding.
    angles = positions.astype(np.float32)[:, None] * np.array(rope.frequencies, np.float32)
    amplitude = np.float32(rope.amplitude)
    return Batch(first, count, offsets, pages, positions, slots, np.cos(angles) * amplitude, np.sin(angles) * amplitude)


def scratch_tables(starts: Sequence[int], counts: Sequence[int], page_tokens: int) -> list[range]:
    """Pages for KV that only this step needs, from page 0 on. A cut prompt always comes first, so it keeps its own."""
    return ranges(-(-(start + count) // page_tokens) for start, count in zip(starts, counts, strict=True))
