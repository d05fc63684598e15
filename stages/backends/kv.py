"""The memory of one stage's KV pages."""

import mmap
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from xgpt.core.model import DTYPE_BYTES, DType

_MAP_NORESERVE = 0x4000  # Linux; the mmap module names it from Python 3.13 on


def reserve(size: int) -> mmap.mmap:
    """Zeroed address space, in huge pages where the system has them. It costs memory only once touched."""
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_NORESERVE)
    with suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memory


class KVPool:
    """`pages` is (page, layer, KV head, keys and values). A backend orders one head's numbers as it likes.

    All layers of a page lie together, so moving a page is one copy and shrinking is one call.
    """

    def __init__(self, dtype: DType, pages: int, layers: int, kv_heads: int, head_keys: int) -> None:
        """`head_keys` is the numbers in one head's keys of one page."""
        self.layer_bytes = kv_heads * 2 * head_keys * DTYPE_BYTES[dtype]
        self.page_bytes = layers * self.layer_bytes
        self.pages = self._allocate(getattr(torch, dtype), torch.Size([pages, layers, kv_heads, 2 * head_keys]))

    def _allocate(self, dtype: torch.dtype, shape: torch.Size) -> Tensor:
        # Vector loads may reach a little past the last page.
        self._memory = reserve(shape[0] * self.page_bytes + mmap.PAGESIZE)
        return torch.frombuffer(self._memory, dtype=dtype)[: shape.numel()].view(shape)

    def places(self, pages: list[int], fills: list[int]) -> list[int]:
        """What `pack` must take for the first so many tokens of each page. Here, that is the whole pages."""
        return pages

    def pack(self, places: list[int], layer: int, head: int, layers: int, heads: int) -> Tensor:
        """A copy, as (place, layer, KV head, 16-bit word): NumPy has no bfloat16."""
        words = self.pages.view(torch.uint16).numpy()
        return torch.from_numpy(words[places, layer : layer + layers, head : head + heads])

    def unpack(self, places: list[int], layer: int, head: int, packed: Tensor) -> None:
        words = self.pages.view(torch.uint16).numpy()
        words[places, layer : layer + packed.shape[1], head : head + packed.shape[2]] = packed.numpy()

    def _move(self, moves: Sequence[tuple[int, int]]) -> None:
        for source, target in moves:
            self.pages[target] = self.pages[source]

    def compact(self, moves: Sequence[tuple[int, int]], extent: int) -> None:
        """Copies each (source, target) page, then returns the memory of all pages from `extent` on."""
        self._move(moves)
        start = -(-extent * self.page_bytes // mmap.PAGESIZE) * mmap.PAGESIZE
        self._memory.madvise(mmap.MADV_DONTNEED, start, len(self._memory) - start)
