"""Paged attention through torch's SDPA, for what FlashAttention lacks: a bias, a cap, sinks, float32 and older GPUs.

Each chunk's queries are cut into *tiles*. Tiles that attend to a similar number of keys are padded to the same number
and form a *band*. A band is one SDPA call, as large as the workspace allows, so the number of calls grows with the
amount of work and not with the number of requests.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from xgpt.core.device import GPU_PAGE_TOKENS
from xgpt.core.gpu_memory import ATTENTION_BYTES
from xgpt.stages.backends.batch import Batch, Ints
from xgpt.stages.backends.interface import AttentionSite, Heads
from xgpt.stages.backends.reference import explicit_attention
from xgpt.stages.backends.staging import Upload

_MAX_TILE_QUERIES = 128


class _Band(NamedTuple):
    """Describes the tiles of one SDPA call. A tile with too few queries repeats its last one."""

    first_keys: Tensor  # (tiles, 1) the position of the first key that a tile attends to
    last_keys: Tensor  # (tiles, 1) the position of the last such key
    rows: Tensor  # (tiles, tile size) each query's row in the step
    positions: Tensor  # (tiles, tile size) each query's position in its request
    tables: Tensor  # (tiles, pages) the page table of each tile's request
    key_count: int  # the maximum number of keys that one of the tiles attends to


class BatchedAttention:
    """Computes one step's attention on KV that it gathers from the pages."""

    def __init__(self, heads: Heads, batch: Batch, upload: Upload, workspace_bytes: int = ATTENTION_BYTES) -> None:
        self._heads = heads
        self._batch = batch
        self._upload = upload
        self._workspace_bytes = workspace_bytes
        self._bands_by_window: dict[int, list[_Band]] = {}

    def __call__(self, queries: Tensor, stored: Tensor, site: AttentionSite) -> Tensor:
        """Attends with `queries`, (tokens, heads, head size), over `stored`, which is one layer of `GPUPool.rows`."""
        window = site.window
        if window not in self._bands_by_window:
            self._bands_by_window[window] = list(self._make_bands(window))
        output = queries.new_empty(queries.shape)
        for band in self._bands_by_window[window]:
            output[band.rows] = self._attend(queries[band.rows], stored, band, site)
        return output

    def _make_bands(self, window: int) -> Iterator[_Band]:
        """Yields separate bands for prompts and for single tokens, so that no single token is padded to a tile."""
        is_prompt = self._batch.counts > 1
        for chunks in (np.flatnonzero(is_prompt), np.flatnonzero(~is_prompt)):
            if len(chunks):
                yield from self._bands_of(chunks, window)

    def _bytes_per_key(self, tile_size: int) -> int:
        """Returns the workspace for one key of a tile: its KV, mask, scores and indices.

        This assumes the worst case, in which SDPA falls back on plain float32 products.
        """
        return 16 * self._heads.kv * self._heads.size + tile_size * (16 * self._heads.queries + 32)

    def _tile_size(self, chunks: Ints) -> int:
        """Returns the queries per tile, halved until the scores of the longest context fit the workspace.

        The gathered KV is not counted, because a smaller tile would gather just as much.
        """
        batch = self._batch
        key_counts = batch.starts + batch.counts if batch.ends is None else batch.ends
        max_keys = int(key_counts[chunks].max())
        size = min(_MAX_TILE_QUERIES, int(batch.counts[chunks].max()))
        while size > 1 and max_keys * (self._bytes_per_key(size) - self._bytes_per_key(0)) > self._workspace_bytes:
            size //= 2
        return size

    def _cut_into_tiles(self, chunks: Ints, tile_size: int) -> tuple[Ints, Ints]:
        """Returns each tile's chunk, (tiles,), and the step's rows that the tile holds, (tiles, tile size)."""
        counts = self._batch.counts
        tile_counts = (counts[chunks] + tile_size - 1) // tile_size
        tile_chunks = np.repeat(chunks, tile_counts)
        first_tiles = tile_counts.cumsum() - tile_counts
        tile_in_chunk = np.arange(tile_counts.sum()) - np.repeat(first_tiles, tile_counts)
        row_in_chunk = tile_in_chunk[:, None] * tile_size + np.arange(tile_size)
        row_in_chunk = np.minimum(row_in_chunk, counts[tile_chunks, None] - 1)
        first_rows = counts.cumsum() - counts
        return tile_chunks, first_rows[tile_chunks, None] + row_in_chunk

    def _bands_of(self, chunks: Ints, window: int) -> Iterator[_Band]:
        batch = self._batch
        tile_size = self._tile_size(chunks)
        tile_chunks, rows = self._cut_into_tiles(chunks, tile_size)
        positions = batch.positions[rows]
        last_keys = positions[:, -1] if batch.ends is None else batch.ends[tile_chunks] - 1
        first_keys = np.zeros_like(last_keys) if batch.firsts is None else batch.firsts[tile_chunks]
        if window:
            first_keys = np.maximum(first_keys, positions[:, 0] - window + 1)

        # The tiles with the most keys come first, so a band's first tile sets its size. One upload carries all fields.
        order = np.argsort(first_keys - last_keys)
        key_counts = (last_keys - first_keys + 1)[order]
        columns = np.column_stack([first_keys, last_keys, rows, positions, batch.padded_tables()[tile_chunks]])[order]
        fields = self._upload(columns).tensor_split([1, 2, 2 + tile_size, 2 + 2 * tile_size], dim=1)
        start = 0
        while start < len(order):
            key_count = int(key_counts[start])
            stop = start + max(1, self._workspace_bytes // (key_count * self._bytes_per_key(tile_size)))
            yield _Band._make([*(field[start:stop] for field in fields), key_count])
            start = stop

    def _attend(self, queries: Tensor, stored: Tensor, band: _Band, site: AttentionSite) -> Tensor:
        """Returns one band's attention. `queries` and the result are (tiles, tile size, heads, head size)."""
        heads = self._heads
        tiles = len(queries)
        padded_keys = band.first_keys + torch.arange(band.key_count, device=stored.device)  # (tiles, keys)
        # Padding repeats the last real key, because a stale NaN in an unused slot would pass through any mask.
        key_positions = padded_keys.minimum(band.last_keys)
        pages = band.tables.gather(1, key_positions // GPU_PAGE_TOKENS)
        # (tiles, KV heads, keys, key or value, head size)
        kv = stored[pages, :, :, key_positions % GPU_PAGE_TOKENS].transpose(1, 2)
        distances = key_positions[:, None] - band.positions[:, :, None]
        mask = self._mask(distances, padded_keys == key_positions, site.window, stored.dtype)
        # SDPA's masked kernel has no grouped heads, so the query heads of one KV head become additional rows.
        folded = queries.transpose(1, 2).reshape(tiles, heads.kv, -1, heads.size)
        keys, values = kv.unbind(3)
        if heads.score_cap or site.sinks is not None:
            sinks = (
                None if site.sinks is None else site.sinks[:, None].repeat(1, queries.shape[1]).view(heads.kv, -1, 1)
            )
            output = explicit_attention(folded.float(), keys.float(), values.float(), mask, heads, sinks).to(kv.dtype)
        else:
            output = functional.scaled_dot_product_attention(folded, keys, values, mask, scale=heads.scale)
        return output.reshape(tiles, heads.queries, -1, heads.size).transpose(1, 2)

    def _mask(self, distances: Tensor, is_real_key: Tensor, window: int, dtype: torch.dtype) -> Tensor:
        """Returns a band's SDPA mask, (tiles, 1 or KV heads, query heads per KV head * tile size, keys).

        `distances` is key position minus query position, (tiles, tile size, keys). `is_real_key` is (tiles, keys).
        """
        heads = self._heads
        visible = is_real_key[:, None].expand(distances.shape)
        if self._batch.ends is None:
            visible = visible & (distances <= 0)
        if window:
            visible = visible & (distances > -window)
        if heads.bias is None:
            return visible[:, None].repeat(1, 1, heads.queries // heads.kv, 1)
        reach = heads.bias.shape[1] // 2
        bias = heads.bias[:, distances + reach].where(visible, -torch.inf).to(dtype)
        tiles, _, keys = distances.shape
        return bias.transpose(0, 1).reshape(tiles, heads.kv, -1, keys)
