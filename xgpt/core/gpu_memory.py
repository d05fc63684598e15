"""The memory formula for workers that each have their own GPU."""

from collections import Counter
from dataclasses import dataclass, replace

from xgpt.core.formats import DTYPE_BYTES
from xgpt.core.layout import Layout, Part, place
from xgpt.core.memory import OUTPUT_ROWS, USABLE_SHARE, Memory, Pool, WorkerBudget, inner_width
from xgpt.core.schedule import MAX_STEP_TOKENS
from xgpt.core.tensors import EXPERT, Pieces

DEVICE_BYTES = 2**30  # what a worker uses of a GPU before it loads anything: the CUDA context and library workspaces
ATTENTION_BYTES = 2**28  # the workspace of batched attention on a GPU
EXPANDED_BYTES = 2**26  # so much of a quantized matrix is expanded at a time, for a product with many rows
MAX_GRAPH_TOKENS = 512  # the largest step that runs from a CUDA graph
_GRAPH_WORKSPACE_BYTES = 2**25  # of cuBLAS, in the graphs' pool
_GRAPH_LAYER_BYTES = 2**23  # an allowance for what the driver keeps of one layer's launches in all graphs


@dataclass(frozen=True)
class ClusterMemory(Memory):
    """Models workers that each have their own GPU with `available_bytes`. The fullest GPU sets the pool's size."""

    machine_devices: int = 1  # GPUs per machine

    @property
    def machine_workers(self) -> int:
        return self.machine_devices

    @property
    def activation_bytes(self) -> int:
        return DTYPE_BYTES[self.dtype] * self.spec.hidden

    def pool(self, layout: Layout) -> Pool:
        parts = place(self.spec, layout.model_copy(update={"replicas": 1}))  # all replicas need the same
        budgets = (
            WorkerBudget(part, self.worker_fixed_bytes(part, DEVICE_BYTES), self.available_bytes) for part in parts
        )
        return self._pool_within_budgets(layout, budgets)


@dataclass(frozen=True, kw_only=True)
class GPUMemory(ClusterMemory):
    """Models this machine's GPUs, including the buffers that xgpt's own GPU workers allocate."""

    # What was free on the fullest GPU at start-up. A plan that is not run at once sets `available_bytes` higher.
    free_bytes: int

    @property
    def overlaps_steps(self) -> bool:
        return True

    @property
    def activation_bytes(self) -> int:
        return DTYPE_BYTES["float32"] * self.spec.hidden

    def worker_fixed_bytes(self, part: Part, process_bytes: int = DEVICE_BYTES) -> int:
        total_bytes = super().worker_fixed_bytes(part, DEVICE_BYTES) + ATTENTION_BYTES
        total_bytes += MAX_STEP_TOKENS * self._unfused_token_bytes(part)
        if self.spec.quantization:
            total_bytes += EXPANDED_BYTES
        if part.role == "encode":
            # One step's KV, packed for transfer.
            total_bytes += round(MAX_STEP_TOKENS * self.token_bytes(part))
        else:
            total_bytes += self.graph_bytes(part)
        if part.is_last:
            # Sampling takes 48 bytes per logit: the logits, and sorted copies with their sums.
            total_bytes += 48 * OUTPUT_ROWS * self.spec.vocabulary
        return total_bytes

    def _unfused_token_bytes(self, part: Part) -> int:
        """Returns what one token's activations take beyond those of a CPU worker."""
        # The feed-forward activation function is not fused, so its input and its output both exist.
        values = 2 * inner_width(part.shard)
        if experts := self.spec.experts:  # all of a token's experts run at once
            values += experts.chosen * (4 * len(part.shard.expert) + 2 * self.spec.hidden)
        return DTYPE_BYTES["float32"] * values

    def graph_bytes(self, part: Part) -> int:
        """Returns what a worker's CUDA graphs take: their one memory pool, their buffers, and the padding page."""
        buffer_bytes = 2 * self.activation_bytes + 8 * len(self.page_groups) * (self.spec.context // self.page_tokens)
        token_bytes = self._step_token_bytes(part) + self._unfused_token_bytes(part) + buffer_bytes
        layers = len(part.layers) + (self.draft.layers if self.draft and part.runs_draft else 0)
        expanded_bytes = EXPANDED_BYTES if self.spec.quantization else 0
        pool_bytes = round(MAX_GRAPH_TOKENS * token_bytes) + expanded_bytes + _GRAPH_WORKSPACE_BYTES
        return pool_bytes + layers * _GRAPH_LAYER_BYTES + self.page_bytes(part)

    def max_pages(self, layout: Layout) -> int:
        """Returns how many pages fit into the free memory, ignoring `kv_limit_bytes`."""
        return replace(self, available_bytes=self.free_bytes, kv_limit_bytes=None).pool(layout).pages

    def fits_together(self, *layouts: Layout) -> bool:
        """Returns whether the layouts fit on the GPUs at the same time, each with its whole pool."""
        bytes_by_worker = Counter[int]()
        for layout in layouts:
            pool = self.pool(layout)
            for part in place(self.spec, layout):
                bytes_by_worker[part.worker] += self.worker_fixed_bytes(part) + self.kv_bytes(part, pool)
        return max(bytes_by_worker.values()) < USABLE_SHARE * self.available_bytes


@dataclass(frozen=True, kw_only=True)
class SheetMemory(ClusterMemory):
    """Models the GPUs of a device sheet, as the engine that it assumes would use them."""

    fills_memory: bool = False  # whether the engine's margin has already been taken from `available_bytes`
    has_fp8_kv: bool = False
    sharing_replicas: int = 1  # which divide the experts among them

    @property
    def expert_replicas(self) -> int:
        return self.sharing_replicas

    def _pieces_bytes(self, pieces: Pieces, layer: int | None) -> int:
        experts = {role: piece for role, piece in pieces.items() if role.startswith(EXPERT)}
        expert_bytes = super()._pieces_bytes(experts, layer)
        return super()._pieces_bytes(pieces, layer) - expert_bytes + expert_bytes // self.sharing_replicas

    @property
    def kv_value_bytes(self) -> int:
        return 1 if self.has_fp8_kv else super().kv_value_bytes

    def _spare_bytes(self, available_bytes: int, fixed_bytes: int) -> int:
        if self.fills_memory:
            return available_bytes - fixed_bytes
        return super()._spare_bytes(available_bytes, fixed_bytes)
