"""The KV pages on a GPU, which the raw CUDA kernels move if they are enabled, and torch otherwise."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from xgpt.core.device import GPU_PAGE_TOKENS
from xgpt.core.formats import DType
from xgpt.cuda.pages import PageKernels
from xgpt.stages.backends.kv import KVPool
from xgpt.stages.backends.staging import Staging


class GPUPool(KVPool):
    """Holds KV pages in GPU memory, all allocated at the start.

    `rows` is a view of `pages` as (page, layer, KV head, keys or values, token, head size), the reference's layout.
    A GPU page is large, so a KV transfer copies single tokens: its places are token slots, not pages.
    """

    def __init__(
        self, dtype: DType, shape: tuple[int, int, int, int], staging: Staging, kernels: PageKernels | None
    ) -> None:
        """`shape` is (pages, layers, KV heads, head size)."""
        self._staging = staging
        self._kernels = kernels
        pages, layers, kv_heads, head_size = shape
        super().__init__(dtype, pages, layers, kv_heads, GPU_PAGE_TOKENS * head_size)
        self.rows = self.pages.view(pages, layers, kv_heads, 2, GPU_PAGE_TOKENS, head_size)

    def _allocate(self, dtype: torch.dtype, shape: torch.Size) -> Tensor:
        return torch.zeros(shape, dtype=dtype, device=self._staging.device)

    def places(self, pages: list[int], token_counts: list[int]) -> list[int]:
        offsets = np.arange(GPU_PAGE_TOKENS)
        slots = np.array(pages, np.int64)[:, None] * GPU_PAGE_TOKENS + offsets
        return list(slots[offsets < np.array(token_counts)[:, None]].tolist())

    def pack(self, places: list[int], first_layer: int, first_head: int, layers: int, heads: int) -> Tensor:
        rows = self.rows[:, first_layer : first_layer + layers, first_head : first_head + heads]
        slots = self._upload_slots(places)
        if self._kernels:
            packed = rows.new_empty(len(places), layers, heads, 2, rows.shape[-1])
            self._kernels.pack(rows, slots, packed)
        else:
            packed = rows[slots // GPU_PAGE_TOKENS, :, :, :, slots % GPU_PAGE_TOKENS].contiguous()
        return packed.flatten(3).view(torch.uint16)

    def unpack(self, places: list[int], first_layer: int, first_head: int, packed: Tensor) -> None:
        tokens, layers, heads, _ = packed.shape
        rows = self.rows[:, first_layer : first_layer + layers, first_head : first_head + heads]
        values = packed.view(rows.dtype).view(tokens, layers, heads, 2, -1)
        slots = self._upload_slots(places)
        if self._kernels:
            self._kernels.unpack(rows, slots, values)
        else:
            rows[slots // GPU_PAGE_TOKENS, :, :, :, slots % GPU_PAGE_TOKENS] = values

    def write(self, layer: int, slots: Tensor, kv: Tensor) -> None:
        """Stores one layer's new KV in `slots`. `kv` is (tokens, key heads and then value heads, head size)."""
        if self._kernels:
            self._kernels.write(self.rows[:, layer : layer + 1], slots, kv)
        else:
            values = torch.stack(kv.chunk(2, dim=1), 2)
            self.rows[:, layer][slots // GPU_PAGE_TOKENS, :, :, slots % GPU_PAGE_TOKENS] = values

    def compact(self, moves: Sequence[tuple[int, int]], extent: int) -> None:
        """Copies each (source, target) page, but frees nothing: torch cannot give back part of an allocation."""
        if self._kernels:
            self._kernels.move(self.rows, self._staging.upload(np.array(moves, np.int64).reshape(-1, 2)))
        else:
            self._move(moves)

    def _upload_slots(self, places: list[int]) -> Tensor:
        """Checks the slots' bounds, which the raw kernels do not, and returns the slots on the GPU."""
        slots = np.array(places, np.int64)
        if len(slots) and not 0 <= slots.min() <= slots.max() < len(self.pages) * GPU_PAGE_TOKENS:
            raise IndexError("a KV slot lies outside the pool")
        return self._staging.upload(slots)
