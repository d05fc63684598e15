"""The one memory formula, for planner and runner alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from xgpt.core.errors import InvalidRequest
from xgpt.core.model import DTYPE_BYTES, DType, ModelSpec
from xgpt.core.schedule import MAX_STEP_TOKENS, layer_ranges
from xgpt.core.units import format_bytes

PROCESS_BYTES = 300 * 2**20  # a worker before it loads anything: Python and torch


@dataclass(frozen=True)
class Pool:
    """The size of the KV pool. Every stage holds its own layers' part of each page."""

    pages: int
    page_tokens: int
    page_bytes: int  # over all stages

    @property
    def tokens(self) -> int:
        return self.pages * self.page_tokens


@dataclass(frozen=True)
class Memory:
    """What a model needs, and what the workers of one machine have between them."""

    spec: ModelSpec
    dtype: DType
    page_tokens: int
    available_bytes: int
    kv_limit_bytes: int | None = None  # for each worker

    def weight_bytes(self, layers: range) -> int:
        return DTYPE_BYTES[self.dtype] * sum(math.prod(shape) for *_, shape in self.spec.tensors(layers))

    @property
    def layer_bytes(self) -> int:
        return DTYPE_BYTES[self.dtype] * sum(map(math.prod, self.spec.layer_tensors().values()))

    def page_bytes(self, layers: int) -> int:
        values = 2 * self.spec.kv_heads * self.spec.head_size
        return layers * self.page_tokens * values * DTYPE_BYTES[self.dtype]

    def fixed_bytes(self, layer_counts: Sequence[int]) -> int:
        """All but the KV pool."""
        activations = 4 * MAX_STEP_TOKENS * (6 * self.spec.hidden + 2 * self.spec.feed_forward)
        return sum(self.weight_bytes(r) + activations + PROCESS_BYTES for r in layer_ranges(layer_counts))

    def pool(self, layer_counts: Sequence[int]) -> Pool:
        """The largest pool that fits beside these stages. Its pages cost memory only once used."""
        fixed, page_bytes = self.fixed_bytes(layer_counts), self.page_bytes(self.spec.layers)
        # A tenth of what is left stays with the head and the operating system.
        pages = int(0.9 * (self.available_bytes - fixed)) // page_bytes
        if pages < 1:
            halved = fixed - self.weight_bytes(range(self.spec.layers)) // 2
            hint = "; try --dtype bfloat16" if self.dtype == "float32" and halved < self.available_bytes else ""
            raise InvalidRequest(
                f"the model is too large: it needs {format_bytes(fixed + page_bytes)} of memory in "
                f"{self.dtype}, and {format_bytes(self.available_bytes)} is available{hint}"
            )
        if self.kv_limit_bytes is not None:
            largest = self.page_bytes(max(layer_counts))
            if self.kv_limit_bytes < largest:
                raise InvalidRequest(
                    f"--kv-memory {format_bytes(self.kv_limit_bytes)} is less than one KV page, "
                    f"which takes {format_bytes(largest)}"
                )
            pages = min(pages, self.kv_limit_bytes // largest)
        return Pool(pages, self.page_tokens, page_bytes)
