"""The ragged batch of one step, as arrays that any backend can use."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from xgpt.core.layout import ranges
from xgpt.core.model import Rope

Ints = NDArray[np.int64]


@dataclass(frozen=True)
class Batch:
    """Holds the attention metadata of one step.

    A chunk is the run of tokens that one request contributes to the step. The chunks lie end to end, without padding.
    By default a token attends to the keys from position 0 up to its own. `firsts` and `ends` change that range.
    """

    starts: Ints  # (chunks,) the position of each chunk's first token
    counts: Ints  # (chunks,) the number of tokens in each chunk
    page_offsets: Ints  # (chunks + 1,) where each chunk's page table begins in `pages`
    pages: Ints  # the page tables of all chunks, end to end
    positions: Ints  # (tokens,) each token's position in its request
    slots: Ints  # (tokens,) where each token's KV is stored: page * page_tokens + offset in the page
    cos: NDArray[np.float32] | None = None  # (tokens, rotated pairs), or None without rotary embeddings
    sin: NDArray[np.float32] | None = None  # (tokens, rotated pairs)
    query_scales: NDArray[np.float32] | None = None  # (tokens,) a further factor on each token's queries
    firsts: Ints | None = None  # (chunks,) the first key position that a chunk attends to; None means 0
    ends: Ints | None = None  # (chunks,) one past the last key position that a chunk attends to; None means causal
    has_queries: bool = True  # if False, attention only stores the keys and values
    has_kv: bool = True  # if False, attention stores nothing and reads the KV that is already in the pages

    def part(self, start: int, stop: int) -> "Batch":
        """Returns the batch of the chunks from `start` to `stop`, without their rotary factors."""
        tokens = slice(int(self.counts[:start].sum()), int(self.counts[:stop].sum()))
        return replace(
            self,
            starts=self.starts[start:stop],
            counts=self.counts[start:stop],
            page_offsets=self.page_offsets[start : stop + 1],
            positions=self.positions[tokens],
            slots=self.slots[tokens],
            cos=None,
            sin=None,
            query_scales=None,
            firsts=None if self.firsts is None else self.firsts[start:stop],
            ends=None if self.ends is None else self.ends[start:stop],
        )

    def padded_tables(self) -> Ints:
        """Returns the page tables as (chunks, longest table). A shorter table repeats its last page."""
        table_starts = self.page_offsets[:-1, None]
        table_ends = self.page_offsets[1:, None]
        longest = (table_ends - table_starts).max()
        tables: Ints = self.pages[np.minimum(table_starts + np.arange(longest), table_ends - 1)]
        return tables


def make_batch(
    starts: Sequence[int],
    counts: Sequence[int],
    tables: Sequence[Sequence[int]],
    page_tokens: int,
    rope: Rope | None = None,
    is_long: Sequence[bool] = (),
) -> Batch:
    """Returns the causal batch of the chunks with these first positions, token counts and page tables.

    `is_long` says for each chunk whether its sequence has outgrown LongRoPE's trained context.
    """
    chunk_starts = np.array(starts, np.int64)
    chunk_counts = np.array(counts, np.int64)
    page_offsets = np.cumsum([0, *map(len, tables)], dtype=np.int64)
    pages = np.fromiter(chain.from_iterable(tables), np.int64)

    first_rows = chunk_counts.cumsum() - chunk_counts
    positions = np.arange(chunk_counts.sum()) + np.repeat(chunk_starts - first_rows, chunk_counts)
    token_pages = pages[np.repeat(page_offsets[:-1], chunk_counts) + positions // page_tokens]
    slots = token_pages * page_tokens + positions % page_tokens

    if rope is None:
        return Batch(chunk_starts, chunk_counts, page_offsets, pages, positions, slots)
    frequencies = np.array(rope.frequencies, np.float32)
    if any(is_long):
        long_rows = np.repeat(np.array(is_long), chunk_counts)[:, None]
        frequencies = np.where(long_rows, np.array(rope.long_frequencies, np.float32), frequencies)
    # Angles are float32 on purpose: checkpoints were trained with that rounding.
    angles = positions.astype(np.float32)[:, None] * frequencies
    cos, sin = (wave(angles) * np.float32(rope.amplitude) for wave in (np.cos, np.sin))
    query_scales = None
    if rope.query_growth and rope.trained_context:
        query_scales = (1 + rope.query_growth * np.log1p(positions // rope.trained_context)).astype(np.float32)
    return Batch(chunk_starts, chunk_counts, page_offsets, pages, positions, slots, cos, sin, query_scales)


def scratch_tables(starts: Sequence[int], counts: Sequence[int], page_tokens: int) -> list[range]:
    """Returns page tables, numbered from page 0, for the KV of a model's own encoder. Every step reuses them."""
    return ranges(math.ceil((start + count) / page_tokens) for start, count in zip(starts, counts, strict=True))
