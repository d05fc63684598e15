"""The one memory formula, for planner and runner alike."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import Layout, Part, place
from xgpt.core.model import DTYPE_BYTES, DType, ModelSpec
from xgpt.core.schedule import MAX_STEP_TOKENS
from xgpt.core.tensors import ENCODER, end_pieces, layer_pieces, whole
from xgpt.core.units import format_bytes

PROCESS_BYTES = 300 * 2**20  # a worker before it loads anything: Python and torch
DEVICE_BYTES = 2**30  # the same on a GPU: its context, and the workspaces of its libraries
ATTENTION_BYTES = 2**28  # the workspace of batched attention on a GPU
OUTPUT_ROWS = 96  # logits are made for this many rows at a time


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

    @property
    def machine_workers(self) -> int | None:
        """How many GPUs each of several equal machines has, if they are such."""
        return None

    @property
    def has_gpus(self) -> bool:
        return self.machine_workers is not None

    def allows(self, replicas: int, degrees: Sequence[int]) -> bool:
        """Whether there are places for stages of these degrees."""
        return True

    def stage_rooms(self, replicas: int, degrees: Sequence[int]) -> Sequence[int]:
        """In proportion to the memory of each such stage."""
        return degrees

    @property
    def activation_bytes(self) -> int:
        """Of one token, between two layers."""
        return 4 * self.spec.hidden

    @cached_property
    def _weighed(self) -> dict[object, int]:
        return {}

    def weight_bytes(self, part: Part) -> int:
        kind = (part.role, part.is_first, part.is_last, part.shard, len(part.layers), len(part.encoder_layers))
        if kind not in self._weighed:  # a search asks about thousands of parts
            self._weighed[kind] = self._weigh(part)
        return self._weighed[kind]

    def _weigh(self, part: Part) -> int:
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

    def _fixed_bytes(self, part: Part, process_bytes: int = PROCESS_BYTES) -> int:
        width = 6 + 2 * len(part.shard.feed_forward) / self.spec.hidden
        activations = round(MAX_STEP_TOKENS * width * self.activation_bytes)
        scratch = self.step_pages * self._layer_page_bytes(part) if part.encoder_layers else 0
        return self.weight_bytes(part) + activations + scratch + process_bytes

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
        scratch = self._limit(min(self._scratch_wanted, room // least), encoding)
        pages = self._limit((room - scratch * sum(encoding)) // sum(decoding), decoding)
        return Pool(pages, self.page_tokens, scratch, scratch_holds_all=True)

    def _pool_apart(self, layout: Layout, budgets: Iterable[tuple[Part, int, int]]) -> Pool:
        """For workers with a memory each: what they need beside their pool, and what they have."""
        decoding: list[int] = []
        encoding: list[int] = []
        for part, fixed, available in budgets:
            if (room := int(0.9 * (available - fixed))) < (page_bytes := self.page_bytes(part)):
                raise InvalidRequest(
                    f"the model is too large: on {layout} a device needs {format_bytes(fixed + page_bytes)} of "
                    f"memory, and has {format_bytes(available)}"
                )
            if page_bytes:
                (encoding if part.role == "encode" else decoding).append(self._limit(room // page_bytes, [page_bytes]))
        if encoding:
            return Pool(min(decoding), self.page_tokens, min(self._scratch_wanted, *encoding), scratch_holds_all=True)
        return Pool(min(decoding), self.page_tokens, self.step_pages if self.spec.encoder_layers else 0)

    @property
    def _scratch_wanted(self) -> int:
        return max(self.step_pages, -(-self.spec.context // self.page_tokens))

    def _limit(self, pages: int, page_bytes: list[int]) -> int:
        if self.kv_limit_bytes is None:
            return pages
        if self.kv_limit_bytes < max(page_bytes):
            raise InvalidRequest(
                f"--kv-memory {format_bytes(self.kv_limit_bytes)} is less than one KV page, "
                f"which takes {format_bytes(max(page_bytes))}"
            )
        return min(pages, self.kv_limit_bytes // max(page_bytes))


@dataclass(frozen=True)
class ClusterMemory(Memory):
    """Each worker has a device of its own, with `available_bytes`. The fullest one sets the pool's size."""

    machine_devices: int = 1

    @property
    def machine_workers(self) -> int:
        return self.machine_devices

    @property
    def activation_bytes(self) -> int:
        return DTYPE_BYTES[self.dtype] * self.spec.hidden

    def pool(self, layout: Layout) -> Pool:
        parts = place(self.spec, layout.model_copy(update={"replicas": 1}))
        return self._pool_apart(layout, ((p, self._fixed_bytes(p, DEVICE_BYTES), self.available_bytes) for p in parts))


@dataclass(frozen=True, kw_only=True)
class GPUMemory(ClusterMemory):
    """The GPUs of this machine, as xgpt's own workers use them."""

    free_bytes: int  # on the fullest, at the start; a mere plan counts on `available_bytes`

    @property
    def activation_bytes(self) -> int:
        return 4 * self.spec.hidden

    def _fixed_bytes(self, part: Part, process_bytes: int = DEVICE_BYTES) -> int:
        parcels = MAX_STEP_TOKENS * self.page_bytes(part) // self.page_tokens if part.role == "encode" else 0
        sampling = 48 * OUTPUT_ROWS * self.spec.vocabulary * part.is_last  # logits, and sorted copies with their sums
        unfused = 2 * 4 * MAX_STEP_TOKENS * len(part.shard.feed_forward)  # the activation's input and output
        return super()._fixed_bytes(part, DEVICE_BYTES) + ATTENTION_BYTES + unfused + parcels + sampling

    def most_pages(self, layout: Layout) -> int:
        """That fit into the free memory, whatever the cap."""
        return replace(self, available_bytes=self.free_bytes, kv_limit_bytes=None).pool(layout).pages

    def holds(self, *layouts: Layout) -> bool:
        """All at once, each with its whole pool."""
        needs = Counter[int]()
        for layout in layouts:
            pool = self.pool(layout)
            needs.update({p.worker: self._fixed_bytes(p) + self.kv_bytes(p, pool) for p in place(self.spec, layout)})
        return max(needs.values()) < 0.9 * self.available_bytes
