"""The memory formula, which sizes the KV pool for both the planner and the running server."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from xgpt.core.errors import InvalidRequest
from xgpt.core.formats import DTYPE_BYTES, DType
from xgpt.core.layout import Layout, PageGroups, Part, Shard, place
from xgpt.core.model import ModelSpec
from xgpt.core.schedule import MAX_STEP_TOKENS
from xgpt.core.tensors import ENCODER, Pieces, describe_weights, end_pieces, layer_pieces, piece_bytes, whole
from xgpt.core.units import ceil_div, format_bytes

PROCESS_BYTES = 300 * 2**20  # what a CPU worker uses before it loads anything: Python and torch
OUTPUT_ROWS = 96  # logits are computed for at most this many rows at a time
_ANY_LENGTH = 2**31  # more tokens than any context has
USABLE_SHARE = 0.9  # the share of memory that is planned with; the rest stays with the head and the operating system


@dataclass(frozen=True)
class Pool:
    """Holds the size of each replica's KV pool. A decoding worker stores its own layers and heads of every page.

    Scratch pages hold short-lived KV, and every step reuses them. They are for KV that an encoding worker hands over,
    and for KV that the encoder of an encoder-decoder model uses once. The former also keep WAA's prefix cache.
    """

    pages: int
    page_tokens: int
    scratch_pages: int = 0
    # Whether a request's prompt and output must fit into the scratch pages together. The output counts because a
    # preempted request is encoded again with the tokens that it has generated.
    scratch_holds_all: bool = False
    groups: PageGroups = field(default_factory=PageGroups)
    long_rope_tokens: int | None = None  # a request that outgrows this length needs all its KV computed anew
    can_shrink: bool = True  # whether a compaction gives memory back; a GPU's pool is one allocation

    @property
    def tokens(self) -> int:
        """Returns for how many tokens the pool has room in every layer."""
        return self.pages // len(self.groups) * self.page_tokens

    @property
    def max_request_tokens(self) -> int:
        """Returns the maximum number of tokens that one request may hold."""
        pages = min(self.pages, self.scratch_pages) if self.scratch_holds_all else self.pages
        groups = len(self.groups)
        for ring in sorted(ring_pages(window, self.page_tokens) for window in self.groups.windows if window):
            if ring * groups <= pages:  # this group never needs more, and leaves the rest to the others
                pages -= ring
                groups -= 1
        return pages // groups * self.page_tokens if groups else _ANY_LENGTH


def ring_pages(window: int, page_tokens: int) -> int:
    """Returns how many pages a group with this window needs at most: those that the largest step attends to."""
    return ceil_div(window + MAX_STEP_TOKENS, page_tokens) + 1


def inner_width(shard: Shard) -> int:
    """Returns the inner size of a shard's widest feed-forward block."""
    return max(len(shard.feed_forward), len(shard.expert), len(shard.shared_expert))


class WorkerBudget(NamedTuple):
    """Holds the memory figures of a worker that shares its memory with no other."""

    part: Part
    fixed_bytes: int  # what the worker needs besides its KV pool
    available_bytes: int


@dataclass(frozen=True)
class Memory:
    """Computes what a model needs, and how large a KV pool fits, when CPU workers share one machine's memory.

    Subclasses cover workers that each have their own memory.
    """

    spec: ModelSpec
    dtype: DType
    page_tokens: int
    available_bytes: int  # for all workers together
    kv_limit_bytes: int | None = None  # the user's limit on each worker's KV memory (--kv-memory)
    has_prefix_cache: bool = field(default=True, kw_only=True)
    draft: ModelSpec | None = field(default=None, kw_only=True)  # the draft model, as it is held

    @property
    def machine_workers(self) -> int | None:
        """Returns the number of GPUs per machine if the hardware is one or more equal GPU machines, or else None."""
        return None

    @property
    def weight_type(self) -> str:
        """Names the type of the weights, for messages."""
        return describe_weights(self.spec) or self.dtype

    @property
    def caches_prefixes(self) -> bool:
        """Whether the prefix cache is on and can work. An encoder's KV for one token depends on the whole prompt."""
        return self.has_prefix_cache and not self.spec.encoder_layers

    @property
    def expert_replicas(self) -> int:
        """Returns how many replicas divide the experts among them. xgpt's own replicas each hold all."""
        return 1

    @property
    def has_gpus(self) -> bool:
        return self.machine_workers is not None

    @property
    def overlaps_steps(self) -> bool:
        """Whether a replica of one stage gets its next step while one runs. A CPU's workers leave no core for that."""
        return False

    def allows(self, replicas: int, degrees: Sequence[int]) -> bool:
        """Returns whether stages with these tensor-parallel degrees can be placed on the hardware."""
        return True

    def stage_memory_shares(self, replicas: int, degrees: Sequence[int]) -> Sequence[int]:
        """Returns a number for each stage that is proportional to the memory of that stage's workers."""
        return degrees

    @property
    def activation_bytes(self) -> int:
        """Returns the size of one token's hidden state between two layers."""
        return DTYPE_BYTES["float32"] * self.spec.hidden

    @property
    def kv_value_bytes(self) -> int:
        """Returns the size of one entry of a key or a value."""
        return DTYPE_BYTES[self.dtype]

    @cached_property
    def page_groups(self) -> PageGroups:
        """A draft model keeps its own KV in the model's pages. So with one, no window may free any."""
        return PageGroups() if self.draft else PageGroups.of(self.spec)

    def _pool_of(self, pages: int, scratch_pages: int, *, scratch_holds_all: bool = False) -> Pool:
        return Pool(
            pages,
            self.page_tokens,
            scratch_pages,
            scratch_holds_all,
            self.page_groups,
            self.spec.long_rope_tokens,
            can_shrink=not self.has_gpus,
        )

    @cached_property
    def _weight_bytes_cache(self) -> dict[object, int]:
        return {}

    @cached_property
    def _layer_bytes_cache(self) -> dict[tuple[Shard, str], list[int]]:
        return {}

    def weight_bytes(self, part: Part) -> int:
        """Returns the size of one worker's weights. Results are cached, since a search tries thousands of parts."""
        key = (part.role, part.is_first, part.is_last, part.shard, part.layers, part.encoder_layers)
        if key not in self._weight_bytes_cache:
            size_bytes = self._pieces_bytes(end_pieces(self.spec, part), None)
            for stack, layers in (("", part.layers), (ENCODER, part.encoder_layers)):
                size_bytes += sum(self.bytes_by_layer(part.shard, stack)[layers.start : layers.stop])
            self._weight_bytes_cache[key] = size_bytes
        return self._weight_bytes_cache[key]

    def _pieces_bytes(self, pieces: Pieces, layer: int | None) -> int:
        return sum(piece_bytes(piece, self.spec.format_of(role, layer), self.dtype) for role, piece in pieces.items())

    def bytes_by_layer(self, shard: Shard, stack: str = "") -> list[int]:
        """Returns the size of a shard of each layer. `stack` is "" for the decoder and `ENCODER` for the encoder."""
        if (shard, stack) not in self._layer_bytes_cache:
            spec = self.spec
            layers = spec.encoder_layers if stack == ENCODER else spec.layers
            if spec.quantization or spec.experts:
                sizes = [self._pieces_bytes(layer_pieces(spec, shard, stack, layer), layer) for layer in range(layers)]
            else:
                sizes = [self._pieces_bytes(layer_pieces(spec, shard, stack), 0)] * layers
            self._layer_bytes_cache[shard, stack] = sizes
        return self._layer_bytes_cache[shard, stack]

    @property
    def layer_bytes(self) -> int:
        """Returns the mean size of the weights of one unsharded decoder layer."""
        return sum(self.bytes_by_layer(whole(self.spec).shard)) // self.spec.layers

    def page_bytes(self, part: Part) -> int:
        """Returns the size of one worker's share of a KV page, with the draft model's own KV for those tokens."""
        size_bytes = self.page_groups.page_layers(part.layers) * self._layer_page_bytes(part)
        if part.runs_draft and self._draft_memory:
            size_bytes += self._draft_memory.page_bytes(self._draft_part)
        return size_bytes

    def token_bytes(self, part: Part) -> float:
        """Returns the size of one worker's KV for a token that is still in every window."""
        return len(self.page_groups) * self.page_bytes(part) / self.page_tokens

    @cached_property
    def _draft_memory(self) -> "Memory | None":
        if not self.draft:
            return None
        return replace(self, spec=self.draft.model_copy(update={"windows": ()}), draft=None)

    @cached_property
    def _draft_part(self) -> Part:
        assert self.draft
        return whole(self.draft)

    def draft_bytes(self, part: Part) -> int:
        """Returns the size of the draft model's weights in one worker. Its activations reuse the model's memory."""
        if not (part.runs_draft and self._draft_memory):
            return 0
        return self._draft_memory.weight_bytes(self._draft_part)

    def _layer_page_bytes(self, part: Part) -> int:
        values_per_token = 2 * len(part.shard.kv_heads) * self.spec.head_size  # keys and values
        return self.page_tokens * values_per_token * self.kv_value_bytes

    def kv_bytes(self, part: Part, pool: Pool) -> int:
        """Returns the size of one worker's share of `pool`. An encoding worker has only scratch pages."""
        pages = pool.scratch_pages if part.role == "encode" else pool.pages
        return self.page_bytes(part) * pages

    @property
    def step_pages(self) -> int:
        """Returns the scratch pages for the largest step, doubled because many short prompts leave pages part full."""
        return 2 * ceil_div(MAX_STEP_TOKENS, self.page_tokens)

    @property
    def _encoder_scratch_pages(self) -> int:
        """Returns the scratch pages that the model's encoder needs. A decoder-only model needs none."""
        return self.step_pages if self.spec.encoder_layers else 0

    @property
    def _handover_scratch_pages(self) -> int:
        """Returns the scratch pages that an encoding worker should have: enough for a step or a full context."""
        return len(self.page_groups) * max(self.step_pages, ceil_div(self.spec.context, self.page_tokens))

    def fixed_bytes(self, layout: Layout) -> int:
        """Returns the memory that all workers of `layout` need besides the KV pool."""
        return sum(self.worker_fixed_bytes(part) for part in place(self.spec, layout))

    def _step_token_bytes(self, part: Part) -> float:
        """Returns the size of the activations of one of a step's tokens."""
        hidden_states = 6 + 2 * inner_width(part.shard) / self.spec.hidden
        if self.spec.experts:  # the router's input, and the outputs of the experts that run together
            hidden_states += 3
        return hidden_states * self.activation_bytes

    def worker_fixed_bytes(self, part: Part, process_bytes: int = PROCESS_BYTES) -> int:
        step_bytes = round(MAX_STEP_TOKENS * self._step_token_bytes(part))
        scratch_bytes = self.step_pages * self._layer_page_bytes(part) if part.encoder_layers else 0
        return self.weight_bytes(part) + self.draft_bytes(part) + step_bytes + scratch_bytes + process_bytes

    def pool(self, layout: Layout) -> Pool:
        """Returns the largest pool that fits beside the weights, or raises `InvalidRequest` if no page fits.

        On a CPU, a page takes physical memory only once it is used.
        """
        parts = place(self.spec, layout)
        decoder_page_bytes = [self.page_bytes(part) for part in parts if part.role != "encode"]
        encoder_page_bytes = [self.page_bytes(part) for part in parts if part.role == "encode" and part.layers]
        total_page_bytes = sum(decoder_page_bytes + encoder_page_bytes)
        fixed_bytes = self.fixed_bytes(layout)
        spare_bytes = self._spare_bytes(self.available_bytes, fixed_bytes)
        if spare_bytes < (min_bytes := len(self.page_groups) * total_page_bytes):
            raise self._too_large_error(layout, fixed_bytes, min_bytes)

        fitting_pages = spare_bytes // total_page_bytes
        if not encoder_page_bytes:
            pages = self._within_kv_limit(fitting_pages, max(decoder_page_bytes))
            return self._pool_of(pages, self._encoder_scratch_pages)
        cache_pages = fitting_pages // 2 if self.has_prefix_cache else 0  # a quarter of the spare memory
        scratch_pages = min(max(self._handover_scratch_pages, cache_pages), fitting_pages)
        scratch_pages = self._within_kv_limit(scratch_pages, max(encoder_page_bytes))
        spare_bytes -= scratch_pages * sum(encoder_page_bytes)
        pages = self._within_kv_limit(spare_bytes // sum(decoder_page_bytes), max(decoder_page_bytes))
        return self._pool_of(pages, scratch_pages, scratch_holds_all=True)

    def _spare_bytes(self, available_bytes: int, fixed_bytes: int) -> int:
        """Returns the memory that is left for KV."""
        return int(USABLE_SHARE * (available_bytes - fixed_bytes))

    @property
    def _subject(self) -> str:
        return "the model, with its draft, is" if self.draft else "the model is"

    def _too_large_error(self, layout: Layout, fixed_bytes: int, page_bytes: int) -> InvalidRequest:
        parts = place(self.spec, layout)
        where = f" on {layout}" if len(parts) > 1 else ""
        return InvalidRequest(
            f"{self._subject} too large: it needs {format_bytes(fixed_bytes + page_bytes)} of memory in "
            f"{self.weight_type}{where}, and {format_bytes(self.available_bytes)} is available"
            + self._smaller_type_hint(fixed_bytes, sum(map(self.weight_bytes, parts)))
        )

    def _smaller_type_hint(self, fixed_bytes: int, weight_bytes: int) -> str:
        """Returns the advice to try the mildest flag with which float weights would fit, or "" if there is none."""
        values = weight_bytes / DTYPE_BYTES[self.dtype]
        for flag, bits in (("--dtype bfloat16", 16), ("--quantization int8", 8.7), ("--quantization int4", 4.9)):
            if not self.spec.quantization and fixed_bytes - weight_bytes + values * bits / 8 < self.available_bytes:
                return f"; try {flag}" if bits < 8 * DTYPE_BYTES[self.dtype] else ""
        return ""

    def _pool_within_budgets(self, layout: Layout, budgets: Iterable[WorkerBudget]) -> Pool:
        """Returns the largest pool that fits on every worker, when each worker has its own memory."""
        decoder_pages: list[int] = []
        encoder_pages: list[int] = []
        for part, fixed_bytes, available_bytes in budgets:
            spare_bytes = self._spare_bytes(available_bytes, fixed_bytes)
            page_bytes = self.page_bytes(part)
            if spare_bytes < (min_bytes := len(self.page_groups) * page_bytes):
                raise InvalidRequest(
                    f"{self._subject} too large: on {layout} a device needs {format_bytes(fixed_bytes + min_bytes)} "
                    f"of memory, and has {format_bytes(available_bytes)}"
                )
            if not page_bytes:  # the worker holds only encoder layers
                continue
            pages = self._within_kv_limit(spare_bytes // page_bytes, page_bytes)
            if part.role == "encode":
                encoder_pages.append(pages)
            else:
                decoder_pages.append(pages)
        if not encoder_pages:
            return self._pool_of(min(decoder_pages), self._encoder_scratch_pages)
        scratch_pages = min(encoder_pages)
        if not self.has_prefix_cache:
            scratch_pages = min(scratch_pages, self._handover_scratch_pages)
        return self._pool_of(min(decoder_pages), scratch_pages, scratch_holds_all=True)

    def _within_kv_limit(self, pages: int, page_bytes: int) -> int:
        """Returns `pages`, reduced so that a worker with `page_bytes` per page stays within `kv_limit_bytes`."""
        if self.kv_limit_bytes is None:
            return pages
        if self.kv_limit_bytes < (min_bytes := len(self.page_groups) * page_bytes):
            raise InvalidRequest(
                f"--kv-memory {format_bytes(self.kv_limit_bytes)} is less than one KV page, "
                f"which takes {format_bytes(min_bytes)}"
            )
        return min(pages, self.kv_limit_bytes // page_bytes)
