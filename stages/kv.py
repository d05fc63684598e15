"""The memory of one stage's KV pages."""

import mmap
from collections.abc import Sequence
from contextlib import suppress

import torch

from xgpt.core.model import DTYPE_BYTES, DType, ModelSpec

_MAP_NORESERVE = 0x4000  # Linux; the mmap module names it from Python 3.13 on


def reserve(size: int) -> mmap.mmap:
    """Zeroed address space, in huge pages where the system has them. It costs memory only once touched."""
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_NORESERVE)
    with suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memory


class KVPool:
    """`pages` is (page, layer, values). A backend orders one layer's values as it likes.

    All layers of a page lie together, so moving a page is one copy and shrinking is one call.
    """

    def __init__(self, spec: ModelSpec, dtype: DType, layers: int, pages: int, page_tokens: int) -> None:
        values = 2 * page_tokens * spec.kv_heads * spec.head_size
        self.layer_bytes = values * DTYPE_BYTES[dtype]
        self.page_bytes = layers * self.layer_bytes
        # Vector loads may reach a little past the last page.
        self._memory = reserve(pages * self.page_bytes + mmap.PAGESIZE)
        flat = torch.frombuffer(self._memory, dtype=getattr(torch, dtype), count=pages * layers * values)
        self.pages = flat.view(pages, layers, values)

    def compact(self, moves: Sequence[tuple[int, int]], extent: int) -> None:
        """Copies each (source, target) page, then returns the memory of all pages from `extent` on."""
        for source, target in moves:
            self.pages[target] = self.pages[source]
        start = -(-extent * self.page_bytes // mmap.PAGESIZE) * mmap.PAGESIZE
        self._memory.madvise(mmap.MADV_DONTNEED, start, len(self._memory) - start)
