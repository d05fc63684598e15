"""The memory of one stage's KV pages."""

import mmap
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import torch
from numpy.typing import NDArray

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
        # Vector loads may reach a little past the last page.
        self._memory = reserve(pages * self.page_bytes + mmap.PAGESIZE)
        flat = torch.frombuffer(self._memory, dtype=getattr(torch, dtype))
        self.pages = flat[: pages * self.page_bytes // flat.element_size()].view(pages, layers, kv_heads, 2 * head_keys)
        self._words = self.pages.view(torch.uint16).numpy()  # NumPy has no bfloat16

    def pack(self, pages: list[int], layer: int, head: int, layers: int, heads: int) -> NDArray[np.uint16]:
        """A copy of some layers' and heads' part of these pages."""
        return self._words[pages, layer : layer + layers, head : head + heads]

    def unpack(self, pages: list[int], layer: int, head: int, words: NDArray[np.uint16]) -> None:
        self._words[pages, layer : layer + words.shape[1], head : head + words.shape[2]] = words

    def compact(self, moves: Sequence[tuple[int, int]], extent: int) -> None:
        """Copies each (source, target) page, then returns the memory of all pages from `extent` on."""
        for source, target in moves:
            self.pages[target] = self.pages[source]
        start = -(-extent * self.page_bytes // mmap.PAGESIZE) * mmap.PAGESIZE
        self._memory.madvise(mmap.MADV_DONTNEED, start, len(self._memory) - start)
