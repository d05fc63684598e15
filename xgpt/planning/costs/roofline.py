"""Prices a step on a device that is known only from its sheet, by dividing bytes and operations by their rates."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from xgpt.batching.load import StepLoad
from xgpt.core.layout import Shard, shards
from xgpt.core.model import ModelSpec
from xgpt.core.tensors import EXPERT, TensorPiece, matrices, output_role, piece_bytes
from xgpt.planning.costs.model import Placement, all_reduces_per_layer
from xgpt.planning.costs.sheet import Sheet

VALUE_BYTES = 2  # of a float weight, an activation or a KV entry; a sheet's rates are for 16-bit types
_ON_ONE_MACHINE = Placement()


class _DenseWork(NamedTuple):
    """Counts one worker's work in a layer, apart from the attention."""

    weights: float  # the entries of its matrices, without those of the experts that a router chooses among
    values: float  # read and written for each token by norms, residuals, RoPE and the activation function
    kernels: int  # the number of launches


def _expert_share(spec: ModelSpec) -> float:
    """Returns the share of the layers that have experts."""
    return 1 - len(spec.experts.dense_layers) / spec.layers if spec.experts else 0


def _layer_work(spec: ModelSpec, query_width: int, kv_width: int, shard: Shard) -> _DenseWork:
    """Returns the work in the mean layer without cross-attention, for a shard of these widths."""
    feed_forward_matrices = 3 if spec.gated else 2
    share = _expert_share(spec)
    feed_forward_width = (1 - share) * len(shard.feed_forward) + share * len(shard.shared_expert)
    weights = spec.hidden * (2 * query_width + 2 * kv_width + feed_forward_matrices * feed_forward_width)
    values = 10 * spec.hidden + feed_forward_matrices * feed_forward_width
    kernels = 9
    if spec.rope:
        values += 2 * (query_width + kv_width)
        kernels += 1
    if experts := spec.experts:
        # Each chosen expert's input is gathered, and its output written and then read for the sum.
        weights += share * spec.hidden * experts.count
        values += share * experts.chosen * (4 * spec.hidden + feed_forward_matrices * len(shard.expert))
        kernels += round(share * (7 if experts.shared_width else 4))  # routing, sorting and summing
    return _DenseWork(weights, values, kernels)


def _with_cross_attention(work: _DenseWork, spec: ModelSpec, query_width: int) -> _DenseWork:
    return _DenseWork(work.weights + 2 * spec.hidden * query_width, work.values + 5 * spec.hidden, work.kernels + 5)


@lru_cache(8)
def _bytes_per_weight(spec: ModelSpec) -> tuple[float, float, float]:
    """Returns the mean size of an entry of the layers' own matrices, of the experts', and of the output head's."""
    if not spec.quantization:
        return VALUE_BYTES, VALUE_BYTES, VALUE_BYTES

    def mean_bytes(chosen: Sequence[tuple[str, int | None, TensorPiece]]) -> float:
        size_bytes = sum(piece_bytes(piece, spec.format_of(role, layer), "float16") for role, layer, piece in chosen)
        return size_bytes / max(1, sum(piece.size for _, _, piece in chosen))

    in_layers = [(role, layer, piece) for role, layer, piece in matrices(spec) if layer is not None]
    head = [(role, layer, piece) for role, layer, piece in matrices(spec) if role == f"{output_role(spec)}.weight"]
    own = [matrix for matrix in in_layers if not matrix[0].startswith(EXPERT)]
    in_experts = [matrix for matrix in in_layers if matrix[0].startswith(EXPERT)]
    return mean_bytes(own), mean_bytes(in_experts), mean_bytes(head)


def _all_reduce_terms(sheet: Sheet, degree: int, machines: int) -> tuple[float, float]:
    """Returns the fixed seconds of an all-reduce, and its seconds for each byte.

    In a ring, each member sends all but its own share twice, at the pace of the slowest link.
    """
    inside = sheet.inside
    between = sheet.between
    local_devices = math.ceil(degree / machines)
    adapters = min(local_devices, between.adapters)
    fixed_s = (local_devices - 1) * inside.sum_s + (machines - 1) * between.sum_s
    inside_byte_s = 2 * (1 - 1 / local_devices) / inside.sum_bytes_per_s
    between_byte_s = 2 * (1 - 1 / machines) / (adapters * between.sum_bytes_per_s)
    return fixed_s, max(inside_byte_s, between_byte_s)


class SheetCosts:
    """Implements `Costs` with a roofline model. It prices a stage's largest shard, since the others wait for that."""

    def __init__(
        self,
        sheet: Sheet,
        spec: ModelSpec,
        degree: int,
        placement: Placement = _ON_ONE_MACHINE,
        *,
        draft: ModelSpec | None = None,
    ) -> None:
        self._draft = draft
        self._draft_costs = SheetCosts(sheet, draft, 1) if draft else None
        self._sheet = sheet
        self._compute = sheet.compute
        self._spec = spec
        self._degree = degree
        self._placement = placement
        self._by_placement = {placement: self}

        all_shards = shards(spec, degree)
        self._query_width = max(len(shard.heads) for shard in all_shards) * spec.head_size
        self._kv_width = max(len(shard.kv_heads) for shard in all_shards) * spec.head_size  # of keys, or of values
        self._vocabulary = max(len(shard.vocabulary) for shard in all_shards)
        widest = all_shards[0]  # along the feed-forward blocks' inner axes
        self._expert_weights = _expert_share(spec) * 3 * spec.hidden * len(widest.expert)  # of one, in the mean layer

        work = _layer_work(spec, self._query_width, self._kv_width, widest)
        self._encode_work = work
        self._decode_work = _with_cross_attention(work, spec, self._query_width) if spec.encoder_layers else work
        self._weight_bytes, self._expert_weight_bytes, self._head_weight_bytes = _bytes_per_weight(spec)
        self._token_bytes = VALUE_BYTES * spec.hidden  # of one token's activations
        self._all_reduce_fixed_s, self._all_reduce_byte_s = _all_reduce_terms(sheet, degree, placement.machines)

    def at(self, placement: Placement) -> "SheetCosts":
        if placement not in self._by_placement:
            self._by_placement[placement] = SheetCosts(
                self._sheet, self._spec, self._degree, placement, draft=self._draft
            )
        return self._by_placement[placement]

    def layer_s(self, load: StepLoad) -> float:
        tokens = load.tokens
        encoding = load.prompt_tokens > 0
        all_reduces_s = all_reduces_per_layer(self._spec.encoder_layers > 0, encoding) * self.sum_s(
            tokens * self._token_bytes
        )
        return self.dense_s(tokens, encoding) + self.attention_s(load) + all_reduces_s

    def dense_s(self, tokens: float, encoding: bool = False) -> float:
        """Returns the time of one layer without its attention and its all-reduces."""
        weights, values, kernels = self._encode_work if encoding else self._decode_work
        compute = self._compute
        elementwise_s = VALUE_BYTES * values * tokens / compute.elementwise_bytes_per_s
        seconds = self._matmul_s(weights, tokens, self._weight_bytes) + elementwise_s + kernels * compute.kernel_s
        if experts := self._spec.experts:  # only the experts that the step touches are read, each for its own tokens
            touched = experts.touched(tokens)
            own_tokens = tokens * experts.chosen / touched
            seconds += self._matmul_s(touched * self._expert_weights, own_tokens, self._expert_weight_bytes)
        return seconds

    def attention_s(self, load: StepLoad) -> float:
        """Returns the time of one layer's attention.

        A decode row reads its whole KV, while the queries of a prompt share one read, and proposals share their row's.
        Only prompts and proposals are charged for arithmetic.
        """
        compute = self._compute
        tokens_read = load.row_pairs + load.prompt_tokens
        read_s = tokens_read * 2 * self._kv_width * VALUE_BYTES / compute.kv_bytes_per_s
        # The load counts causal pairs, but an encoder's queries see in both directions.
        pairs = 2 * load.prompt_pairs if self._spec.encoder_layers else load.prompt_pairs
        return (
            compute.attention_s
            + read_s
            + 4 * self._query_width * (pairs + load.proposal_pairs) / compute.attention_flops
        )

    def sum_s(self, size_bytes: float) -> float:
        """Returns the time of one all-reduce among the stage's workers."""
        return self._all_reduce_fixed_s + size_bytes * self._all_reduce_byte_s

    def output_s(self, rows: float) -> float:
        """Assumes that each shard chooses among its own tokens, so that only the winners pass between workers."""
        width = self._spec.embedding_size or self._spec.hidden
        sampling_s = 2 * VALUE_BYTES * self._vocabulary * rows / self._compute.elementwise_bytes_per_s
        return (
            self._matmul_s(width * self._vocabulary, rows, self._head_weight_bytes)
            + sampling_s
            + self._all_reduce_fixed_s
        )

    def draft_s(self, load: StepLoad) -> float:
        """Charges each pass the host's time for a step, since the next pass waits for its tokens."""
        costs = self._draft_costs
        assert self._draft and costs
        return self._draft.layers * costs.layer_s(load) + costs.output_s(load.requests) + self._compute.step_s

    def turn_s(self, requests: float) -> float:
        return self._compute.step_s + requests * self._compute.request_s

    def send_s(self, size_bytes: float) -> float:
        """Returns the time of one message from the previous stage to this one."""
        link = self._sheet.between if self._placement.remote else self._sheet.inside
        return link.send_s + size_bytes / link.send_bytes_per_s

    def transfer_s(self, tokens: float) -> float:
        return self.send_s(tokens * self._token_bytes)

    def handover_s(self, tokens: float) -> float:
        if self._spec.encoder_layers:  # the decoder projects the encoder's output to keys and values
            return self._compute.kernel_s + self._matmul_s(
                2 * self._kv_width * self._spec.hidden, tokens, self._weight_bytes
            )
        # Each of the two sides reads and writes the keys and values once.
        return 4 * 2 * self._kv_width * VALUE_BYTES * tokens / self._compute.elementwise_bytes_per_s

    def kv_transfer_s(self, tokens: float) -> tuple[float, float]:
        """Charges the links alone. All devices of a machine send at once, so they share its network adapters."""
        sheet = self._sheet
        link = sheet.inside
        link_share = 1.0
        if self._placement.spread:
            link = sheet.between
            link_share = min(1, sheet.between.adapters / sheet.machine_devices)
        return 0.0, link.send_s + tokens * self._token_bytes / (self._degree * link_share * link.send_bytes_per_s)

    def _matmul_s(self, weights: float, tokens: float, weight_bytes: float) -> float:
        """Returns the time to multiply tokens by matrices with this many entries in all, each of `weight_bytes`.

        The times to read a weight and to compute with it are blended into a roofline with a rounded knee.
        Quantized weights take less time to read, and are charged the same arithmetic as 16-bit ones.
        """
        compute = self._compute
        read_s = weight_bytes / compute.weight_bytes_per_s
        arithmetic_s = 2 * tokens / compute.flops
        knee = compute.knee
        return weights * float((read_s**knee + arithmetic_s**knee) ** (1 / knee))
