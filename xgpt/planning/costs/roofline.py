"""What the parts of a step cost on a device that is known only by its sheet: bytes and operations over their rates."""

from typing import NamedTuple

from xgpt.batching.load import StepLoad
from xgpt.core.layout import shards
from xgpt.core.model import ModelSpec
from xgpt.planning.costs.model import Placement, sums_a_layer
from xgpt.planning.costs.sheet import Sheet

VALUE_BYTES = 2
_ALONE = Placement()


class _DenseWork(NamedTuple):
    """A layer without its attention, on one worker."""

    weights: float
    values: float  # that norms, residuals, rotation and activation read and write, for each token
    kernels: int


class SheetCosts:
    """Of the largest shard, for which the others wait."""

    def __init__(self, sheet: Sheet, spec: ModelSpec, degree: int, placement: Placement = _ALONE) -> None:
        self._sheet, self._spec, self._degree, self._site, self._compute = sheet, spec, degree, placement, sheet.compute
        self._placed = {placement: self}
        heads, kv_heads, inner, self._vocabulary = (
            max(map(len, own)) for own in zip(*shards(spec, degree), strict=True)
        )
        self._queries, self._keys, hidden = heads * spec.head_size, kv_heads * spec.head_size, spec.hidden
        rotated = 2 * (self._queries + self._keys) * bool(spec.rope)
        self._encoding = self._decoding = plain = _DenseWork(
            hidden * (2 * self._queries + 2 * self._keys + (2 + spec.gated) * inner),
            10 * hidden + rotated + (2 + spec.gated) * inner,
            9 + bool(spec.rope),
        )
        if spec.encoder_layers:  # the decoder's cross-attention
            self._decoding = _DenseWork(
                plain.weights + 2 * hidden * self._queries, plain.values + 5 * hidden, plain.kernels + 5
            )
        self._token_bytes = VALUE_BYTES * hidden
        self._sum_s, self._sum_byte_s = self._all_reduce()

    def at(self, placement: Placement) -> "SheetCosts":
        if placement not in self._placed:
            self._placed[placement] = SheetCosts(self._sheet, self._spec, self._degree, placement)
        return self._placed[placement]

    def _all_reduce(self) -> tuple[float, float]:
        """Seconds a call and a byte. A ring passes all but its own share twice, at the pace of its slowest link."""
        inside, between, machines = self._sheet.inside, self._sheet.between, self._site.machines
        local = -(-self._degree // machines)
        lanes = min(local, between.adapters)
        return (local - 1) * inside.sum_s + (machines - 1) * between.sum_s, max(
            2 * (1 - 1 / local) / inside.sum_bytes_per_s, 2 * (1 - 1 / machines) / (lanes * between.sum_bytes_per_s)
        )

    def _roof_s(self, memory_s: float, arithmetic_s: float) -> float:
        knee = self._compute.knee
        return float((memory_s**knee + arithmetic_s**knee) ** (1 / knee))

    def _matrices_s(self, weights: float, tokens: float) -> float:
        compute = self._compute
        return weights * self._roof_s(VALUE_BYTES / compute.weight_bytes_per_s, 2 * tokens / compute.flops)

    def dense_s(self, tokens: float, encoding: bool = False) -> float:
        (weights, values, kernels), compute = self._encoding if encoding else self._decoding, self._compute
        elementwise_s = VALUE_BYTES * values * tokens / compute.elementwise_bytes_per_s
        return self._matrices_s(weights, tokens) + elementwise_s + kernels * compute.kernel_s

    def attention_s(self, load: StepLoad) -> float:
        """A decode row reads its whole KV. A prompt's queries share theirs, and an encoder's see both ways."""
        compute, pairs = self._compute, load.prompt_pairs * (2 if self._spec.encoder_layers else 1)
        read_s = (load.row_pairs + load.prompt_tokens) * 2 * self._keys * VALUE_BYTES / compute.kv_bytes_per_s
        return compute.attention_s + read_s + 4 * self._queries * pairs / compute.attention_flops

    def sum_s(self, size_bytes: float) -> float:
        return self._sum_s + size_bytes * self._sum_byte_s

    def layer_s(self, load: StepLoad) -> float:
        tokens, encoding = load.tokens, load.prompt_tokens > 0
        sums_s = sums_a_layer(self._spec.encoder_layers > 0, encoding) * self.sum_s(tokens * self._token_bytes)
        return self.dense_s(tokens, encoding) + self.attention_s(load) + sums_s

    def output_s(self, rows: float) -> float:
        """Each shard chooses among its own tokens, and only the winners are compared."""
        width = self._spec.embedding_size or self._spec.hidden
        choosing_s = 2 * VALUE_BYTES * self._vocabulary * rows / self._compute.elementwise_bytes_per_s
        return self._matrices_s(width * self._vocabulary, rows) + choosing_s + self._sum_s

    def turn_s(self, requests: float) -> float:
        return self._compute.step_s + requests * self._compute.request_s

    def send_s(self, size_bytes: float) -> float:
        link = self._sheet.between if self._site.remote else self._sheet.inside
        return link.send_s + size_bytes / link.send_bytes_per_s

    def transfer_s(self, tokens: float) -> float:
        return self.send_s(tokens * self._token_bytes)

    def handover_s(self, tokens: float) -> float:
        """Each side reads and writes the KV once. After an encoder, the decoder makes it from that one's output."""
        if self._spec.encoder_layers:
            return self._compute.kernel_s + self._matrices_s(2 * self._keys * self._spec.hidden, tokens)
        return 4 * 2 * self._keys * VALUE_BYTES * tokens / self._compute.elementwise_bytes_per_s

    def kv_transfer_s(self, tokens: float) -> tuple[float, float]:
        """All of a machine's devices hand over at once, and so share its adapters."""
        sheet = self._sheet
        link, share = sheet.inside, 1.0
        if self._site.spread:
            link, share = sheet.between, min(1, sheet.between.adapters / sheet.machine_devices)
        return 0.0, link.send_s + tokens * self._token_bytes / (self._degree * share * link.send_bytes_per_s)
