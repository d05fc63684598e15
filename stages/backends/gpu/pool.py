"""KV pages on a GPU, moved by the raw kernels or else by torch."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from xgpt.core.device import GPU_PAGE_TOKENS
from xgpt.core.model import DType
from xgpt.cuda.pages import PageKernels
from xgpt.stages.backends.kv import KVPool
from xgpt.stages.backends.staging import Staging


class GPUPool(KVPool):
    """It is allocated whole. A page is large, so a hand-over's places are single tokens' slots."""

    def __init__(
        self, dtype: DType, shape: tuple[int, int, int, int], staging: Staging, kernels: PageKernels | None
    ) -> None:
        """`shape` is (pages, layers, KV heads, head size)."""
        self._staging, self._kernels = staging, kernels
        *counts, size = shape
        super().__init__(dtype, *shape[:3], GPU_PAGE_TOKENS * size)
        self.rows = self.pages.view(*counts, 2, GPU_PAGE_TOKENS, size)  # keys and then values, as in the reference

    def _allocate(self, dtype: torch.dtype, shape: torch.Size) -> Tensor:
        return torch.zeros(shape, dtype=dtype, device=self._staging.device)

    def places(self, pages: list[int], fills: list[int]) -> list[int]:
        tokens = np.arange(GPU_PAGE_TOKENS)
        slots = np.array(pages, np.int64)[:, None] * GPU_PAGE_TOKENS + tokens
        return list(slots[tokens < np.array(fills)[:, None]].tolist())

    def pack(self, places: list[int], layer: int, head: int, layers: int, heads: int) -> Tensor:
        rows, slots = self.rows[:, layer : layer + layers, head : head + heads], self._indices(places)
        if self._kernels:
            self._kernels.pack(rows, slots, packed := rows.new_empty(len(places), layers, heads, 2, rows.shape[5]))
        else:
            packed = rows[slots // GPU_PAGE_TOKENS, :, :, :, slots % GPU_PAGE_TOKENS].contiguous()
        return packed.flatten(3).view(torch.uint16)

    def unpack(self, places: list[int], layer: int, head: int, packed: Tensor) -> None:
        rows = self.rows[:, layer : layer + packed.shape[1], head : head + packed.shape[2]]
        values, slots = packed.view(rows.dtype).view(*packed.shape[:3], 2, -1), self._indices(places)
        if self._kernels:
            self._kernels.unpack(rows, slots, values)
        else:
            rows[slots // GPU_PAGE_TOKENS, :, :, :, slots % GPU_PAGE_TOKENS] = values

    def write(self, layer: int, slots: Tensor, kv: Tensor) -> None:
        """`kv` is (token, the heads of the keys and then of the values, number)."""
        if self._kernels:
            self._kernels.write(self.rows[:, layer : layer + 1], slots, kv)
        else:
            values = torch.stack(kv.chunk(2, dim=1), 2)
            self.rows[:, layer][slots // GPU_PAGE_TOKENS, :, :, slots % GPU_PAGE_TOKENS] = values

    def compact(self, moves: Sequence[tuple[int, int]], extent: int) -> None:
        """It frees nothing: torch cannot give back part of an allocation."""
        if self._kernels:
            self._kernels.move(self.rows, self._staging.upload(np.array(moves, np.int64).reshape(-1, 2)))
        else:
            self._move(moves)

    def _indices(self, places: list[int]) -> Tensor:
        slots = np.array(places, np.int64)
        if len(slots) and not 0 <= slots.min() <= slots.max() < len(self.pages) * GPU_PAGE_TOKENS:
            raise IndexError("a KV slot lies outside the pool")
        return self._staging.upload(slots)
