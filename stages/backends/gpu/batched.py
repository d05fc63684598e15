"""Paged attention through SDPA, for what FlashAttention cannot do: T5's bias, float32, older cards.

Queries are cut into tiles, and tiles of like sight are padded into bands. A band is one call, as large as the
workspace allows, so the calls grow with the work and not with the requests.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from xgpt.core.device import GPU_PAGE_TOKENS
from xgpt.core.memory import ATTENTION_BYTES
from xgpt.stages.backends.batch import Batch, Ints
from xgpt.stages.backends.interface import Heads
from xgpt.stages.backends.staging import Upload

_TILE = 128  # queries


class _Band(NamedTuple):
    """Each tensor has a row for each tile. A short tile repeats its last query."""

    firsts: Tensor  # the first key that the tile sees
    lasts: Tensor
    rows: Tensor  # of the step
    positions: Tensor
    tables: Tensor
    keys: int  # the most that a tile sees


class Batched:
    def __init__(self, heads: Heads, batch: Batch, upload: Upload, workspace_bytes: int = ATTENTION_BYTES) -> None:
        self._heads, self._batch, self._upload, self._workspace_bytes = heads, batch, upload, workspace_bytes
        self._bands: dict[int, list[_Band]] = {}  # by window

    def _key_bytes(self, tile: int) -> int:
        """For one key of a tile, if SDPA falls back on plain float32 products: its KV, mask, scores and indices."""
        return 16 * self._heads.kv * self._heads.size + tile * (16 * self._heads.queries + 32)

    def _lay_out(self, chunks: Ints, window: int) -> Iterator[_Band]:
        batch, counts = self._batch, self._batch.counts
        longest = int((batch.starts + counts if batch.ends is None else batch.ends)[chunks].max())
        tile = min(_TILE, int(counts[chunks].max()))
        # Smaller tiles have fewer scores, but each gathers the same KV.
        while tile > 1 and longest * (self._key_bytes(tile) - self._key_bytes(0)) > self._workspace_bytes:
            tile //= 2
        tiles = -(-counts[chunks] // tile)
        chunk, nth = np.repeat(chunks, tiles), np.arange(tiles.sum()) - np.repeat(tiles.cumsum() - tiles, tiles)
        within = np.minimum(nth[:, None] * tile + np.arange(tile), counts[chunk, None] - 1)
        rows = (counts.cumsum() - counts)[chunk, None] + within
        positions = batch.positions[rows]
        lasts = positions[:, -1] if batch.ends is None else batch.ends[chunk] - 1
        firsts = np.zeros_like(lasts) if batch.firsts is None else batch.firsts[chunk]
        firsts = np.maximum(firsts, positions[:, 0] - window + 1) if window else firsts
        order, first = np.argsort(firsts - lasts), 0
        columns = np.column_stack([firsts, lasts, rows, positions, batch.padded_tables()[chunk]])[order]
        uploaded = self._upload(columns).tensor_split([1, 2, 2 + tile, 2 + 2 * tile], dim=1)
        while first < len(order):
            keys = int(columns[first, 1] - columns[first, 0]) + 1
            own = slice(first, first := first + max(1, self._workspace_bytes // (keys * self._key_bytes(tile))))
            yield _Band._make([*(column[own] for column in uploaded), keys])

    def __call__(self, queries: Tensor, stored: Tensor, window: int) -> Tensor:
        if window not in self._bands:
            kinds = (np.flatnonzero((self._batch.counts > 1) == wide) for wide in (True, False))
            self._bands[window] = [band for chunks in kinds if len(chunks) for band in self._lay_out(chunks, window)]
        output = queries.new_empty(queries.shape)
        for band in self._bands[window]:
            output[band.rows] = self._attend(queries[band.rows], stored, band, window)
        return output

    def _attend(self, queries: Tensor, stored: Tensor, band: _Band, window: int) -> Tensor:
        """A KV head's queries are taken as further rows, since SDPA's masked kernel has no grouped heads."""
        heads, group = self._heads, self._heads.queries // self._heads.kv
        keys = band.firsts + torch.arange(band.keys, device=stored.device)
        seen = keys.minimum(band.lasts)  # padding repeats a real key: a stale NaN would pass through any mask
        kv = stored[band.tables.gather(1, seen // GPU_PAGE_TOKENS), :, :, seen % GPU_PAGE_TOKENS].transpose(1, 2)
        distances = seen[:, None] - band.positions[:, :, None]  # (tile, query, key)
        sees = (keys == seen)[:, None].expand(distances.shape)
        if self._batch.ends is None:
            sees = sees & (distances <= 0)
        if window:
            sees = sees & (distances > -window)
        if heads.bias is None:
            mask = sees[:, None].repeat(1, 1, group, 1)
        else:
            bias = heads.bias[:, distances + heads.bias.shape[1] // 2].where(sees, -torch.inf).to(stored.dtype)
            mask = bias.transpose(0, 1).reshape(len(keys), heads.kv, -1, band.keys)
        folded = queries.transpose(1, 2).reshape(len(keys), heads.kv, -1, heads.size)
        output = functional.scaled_dot_product_attention(
            folded, kv[:, :, :, 0], kv[:, :, :, 1], mask, scale=heads.scale
        )
        return output.reshape(len(keys), heads.queries, -1, heads.size).transpose(1, 2)
