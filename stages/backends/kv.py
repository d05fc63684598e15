"""The memory that holds one worker's KV pages."""

import math
import mmap
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from xgpt.core.formats import DTYPE_BYTES, DType

_MAP_NORESERVE = 0x4000  # Linux's value of the flag, which the mmap module has only from Python 3.13 on


def reserve(size_bytes: int) -> mmap.mmap:
    """Returns zeroed address space, in huge pages if the system has them. Only the touched parts cost memory."""
    memory = mmap.mmap(-1, size_bytes, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_NORESERVE)
    with suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memory


class KVPool:
    """Holds KV pages in host memory.

    `pages` has the shape (page, layer, KV head, keys and values). Each backend chooses the order within the last axis.
    All layers of a page are adjacent, so moving a page is one copy and shrinking the pool is one system call.
    """

    def __init__(self, dtype: DType, pages: int, layers: int, kv_heads: int, key_elements: int) -> None:
        """`key_elements` is the size of one head's keys in one page: page tokens times head size."""
        self.layer_bytes = kv_heads * 2 * key_elements * DTYPE_BYTES[dtype]
        self.page_bytes = layers * self.layer_bytes
        self.pages = self._allocate(getattr(torch, dtype), torch.Size([pages, layers, kv_heads, 2 * key_elements]))

    def _allocate(self, dtype: torch.dtype, shape: torch.Size) -> Tensor:
        # The C kernels' vector loads may read a little past the last page.
        self._memory = reserve(shape[0] * self.page_bytes + mmap.PAGESIZE)
        return torch.frombuffer(self._memory, dtype=dtype)[: shape.numel()].view(shape)

    def places(self, pages: list[int], token_counts: list[int]) -> list[int]:
        """Returns the places that hold the first `token_counts[i]` tokens of each `pages[i]`.

        A place is the unit that `pack` and `unpack` copy. In this pool it is a whole page.
        """
        return pages

    def pack(self, places: list[int], first_layer: int, first_head: int, layers: int, heads: int) -> Tensor:
        """Returns a copy of some layers and heads of `places`, as (place, layer, KV head, 16-bit word).

        The values are raw words because they are sent as a NumPy array, and NumPy has no bfloat16.
        """
        words = self.pages.view(torch.uint16).numpy()
        packed = words[places, first_layer : first_layer + layers, first_head : first_head + heads]
        return torch.from_numpy(packed)

    def unpack(self, places: list[int], first_layer: int, first_head: int, packed: Tensor) -> None:
        """Writes a result of `pack` into `places`."""
        _, layers, heads, _ = packed.shape
        words = self.pages.view(torch.uint16).numpy()
        words[places, first_layer : first_layer + layers, first_head : first_head + heads] = packed.numpy()

    def _move(self, moves: Sequence[tuple[int, int]]) -> None:
        for source, target in moves:
            self.pages[target] = self.pages[source]

    def compact(self, moves: Sequence[tuple[int, int]], extent: int) -> None:
        """Copies each (source, target) page, then gives the memory of the pages from `extent` on back to the system."""
        self._move(moves)
        kept_bytes = math.ceil(extent * self.page_bytes / mmap.PAGESIZE) * mmap.PAGESIZE
        self._memory.madvise(mmap.MADV_DONTNEED, kept_bytes, len(self._memory) - kept_bytes)
