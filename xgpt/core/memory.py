"""The one memory formula, for planner and runner alike."""

from dataclasses import dataclass

from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import Layout, Part, place
from xgpt.core.model import DTYPE_BYTES, DType, ModelSpec
from xgpt.core.schedule import MAX_STEP_TOKENS
from xgpt.core.tensors import ENCODER, end_pieces, layer_pieces, whole
from xgpt.core.units import format_bytes

PROCESS_BYTES = 300 * 2**20  # a worker before it loads anything: Python and torch


@dataclass(frozen=True)
class Pool:
    """The size of each replica's KV pool. Every decoding worker holds its own layers' and heads' part of each page.

    KV that is handed over, or that a model's own encoder uses once, lies in scratch pages, which every step reuses.
    """

    pages: int
    page_tokens: int
    scratch_pages: int = 0
    scratch_holds_all: bool = False  # a paused request's output too, as it is encoded again with its prompt

    @property
    def tokens(self) -> int:
        return self.pages * self.page_tokens

    @property
    def longest(self) -> int:
        """The most tokens that one request may hold."""
        return min(self.pages, self.scratch_pages if self.scratch_holds_all else self.pages) * self.page_tokens


@dataclass(frozen=True)
class Memory:
    """What a model needs, and what the workers of one machine have between them."""

    spec: ModelSpec
    dtype: DType
    page_tokens: int
    available_bytes: int
    kv_limit_bytes: int | None = None  # for each worker

    def weight_bytes(self, part: Part) -> int:
        values = sum(piece.size for piece in end_pieces(self.spec, part).values())
        for stack, layers in (("", part.layers), (ENCODER, part.encoder_layers)):
            if layers:
                values += len(layers) * sum(p.size for p in layer_pieces(self.spec, part.shard, stack).values())
        return DTYPE_BYTES[self.dtype] * values

    @property
    def layer_bytes(self) -> int:
        pieces = layer_pieces(self.spec, whole(self.spec).shard)
        return DTYPE_BYTES[self.dtype] * sum(piece.size for piece in pieces.values())

    def page_bytes(self, part: Part) -> int:
        return len(part.layers) * self._layer_page_bytes(part)

    def _layer_page_bytes(self, part: Part) -> int:
        return self.page_tokens * 2 * len(part.shard.kv_heads) * self.spec.head_size * DTYPE_BYTES[self.dtype]

    def kv_bytes(self, part: Part, pool: Pool) -> int:
        return self.page_bytes(part) * (pool.scratch_pages if part.role == "encode" else pool.pages)

    @property
    def step_pages(self) -> int:
        """Room for the largest step, and for the rounding of many short prompts."""
        return 2 * -(-MAX_STEP_TOKENS // self.page_tokens)

    def fixed_bytes(self, layout: Layout) -> int:
        """All but the KV pool."""
        return sum(map(self._fixed_bytes, place(self.spec, layout)))

    def _fixed_bytes(self, part: Part) -> int:
        activations = 4 * MAX_STEP_TOKENS * (6 * self.spec.hidden + 2 * len(part.shard.feed_forward))
        scratch = self.step_pages * self._layer_page_bytes(part) if part.encoder_layers else 0
        return self.weight_bytes(part) + activations + scratch + PROCESS_BYTES

    def pool(self, layout: Layout) -> Pool:
        """The largest pool that fits beside the weights. Its pages cost memory only once used."""
        parts, fixed = place(self.spec, layout), self.fixed_bytes(layout)
        decoding = [self.page_bytes(part) for part in parts if part.role != "encode"]
        encoding = [self.page_bytes(part) for part in parts if part.role == "encode" and part.layers]
        room = int(0.9 * (self.available_bytes - fixed))  # a tenth stays with the head and the operating system
        if room < (least := sum(decoding + encoding)):
            halved = fixed - sum(map(self.weight_bytes, parts)) // 2
            hint = "; try --dtype bfloat16" if self.dtype == "float32" and halved < self.available_bytes else ""
            where = f" on {layout}" if len(parts) > 1 else ""
            raise InvalidRequest(
                f"the model is too large: it needs {format_bytes(fixed + least)} of memory in "
                f"{self.dtype}{where}, and {format_bytes(self.available_bytes)} is available{hint}"
            )
        if not encoding:
            scratch = self.step_pages if self.spec.encoder_layers else 0
            return Pool(self._limit(room // least, decoding), self.page_tokens, scratch)
        wanted = max(self.step_pages, -(-self.spec.context // self.page_tokens))
        scratch = self._limit(min(wanted, room // least), encoding)
        pages = self._limit((room - scratch * sum(encoding)) // sum(decoding), decoding)
        return Pool(pages, self.page_tokens, scratch, scratch_holds_all=True)

    def _limit(self, pages: int, page_bytes: list[int]) -> int:
        if self.kv_limit_bytes is None:
            return pages
        if self.kv_limit_bytes < max(page_bytes):
            raise InvalidRequest(
                f"--kv-memory {format_bytes(self.kv_limit_bytes)} is less than one KV page, "
                f"which takes {format_bytes(max(page_bytes))}"
            )
        return min(pages, self.kv_limit_bytes // max(page_bytes))
