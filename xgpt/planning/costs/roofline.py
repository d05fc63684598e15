"""Prices a step on a device that is known only from its sheet, by dividing bytes and operations by their rates."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Literal, NamedTuple

from xgpt.batching.load import StepLoad
from xgpt.core.formats import WeightFormat
from xgpt.core.layout import Shard, shards
from xgpt.core.model import ModelSpec
from xgpt.core.tensors import EXPERT, TensorPiece, matrices, output_role, piece_bytes
from xgpt.planning.costs.model import Placement, all_reduces_per_layer
from xgpt.planning.costs.sheet import Compute, LinkSpec, Sheet

VALUE_BYTES = 2  # of a float weight or an activation; a sheet's rates are for 16-bit types
ROUTING_KERNELS = 4  # that a mixture adds to a layer, for routing, sorting and summing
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
        kernels += round(share * (ROUTING_KERNELS + 3 * bool(experts.shared_width)))
    return _DenseWork(weights, values, kernels)


def _with_cross_attention(work: _DenseWork, spec: ModelSpec, query_width: int) -> _DenseWork:
    return _DenseWork(work.weights + 2 * spec.hidden * query_width, work.values + 5 * spec.hidden, work.kernels + 5)


class _Weights(NamedTuple):
    """Describes the mean entry of a kind of matrix."""

    size_bytes: float = VALUE_BYTES
    fp8_share: float = 0.0  # of the entries that FP8 units can multiply
    int8_share: float = 0.0

    def speed(self, compute: Compute) -> float:
        """Returns the rate of arithmetic on these weights, as a multiple of that on 16-bit ones."""
        fp8, int8 = self.fp8_share, self.int8_share
        return 1 / (fp8 / compute.fp8_speed + int8 / compute.int8_speed + 1 - fp8 - int8)


def _units_for(weight_format: WeightFormat | None) -> Literal["fp8", "int8"] | None:
    """Returns the 8-bit units that can multiply such weights. Others are expanded to 16 bits on their way."""
    if not weight_format:
        return None
    if weight_format.codes == "float8":
        return "fp8"
    return "int8" if weight_format.bits == 8 and not (weight_format.group or weight_format.offset) else None


@lru_cache(8)
def _weights_by_kind(spec: ModelSpec) -> tuple[_Weights, _Weights, _Weights]:
    """Describes the layers' own matrices, the experts', and the output head's."""
    if not spec.quantization:
        return _Weights(), _Weights(), _Weights()

    def mean_of(chosen: Sequence[tuple[str, int | None, TensorPiece]]) -> _Weights:
        pieces = [(piece, spec.format_of(role, layer)) for role, layer, piece in chosen]
        totals = (
            sum(piece_bytes(piece, weight_format, "float16") for piece, weight_format in pieces),
            sum(piece.size for piece, weight_format in pieces if _units_for(weight_format) == "fp8"),
            sum(piece.size for piece, weight_format in pieces if _units_for(weight_format) == "int8"),
        )
        entries = max(1, sum(piece.size for piece, _ in pieces))
        return _Weights(*(total / entries for total in totals))

    in_layers = [(role, layer, piece) for role, layer, piece in matrices(spec) if layer is not None]
    head = [(role, layer, piece) for role, layer, piece in matrices(spec) if role == f"{output_role(spec)}.weight"]
    own = [matrix for matrix in in_layers if not matrix[0].startswith(EXPERT)]
    in_experts = [matrix for matrix in in_layers if matrix[0].startswith(EXPERT)]
    return mean_of(own), mean_of(in_experts), mean_of(head)


class _Product:
    """Prices products with one kind of matrix: the times to read a weight and to compute with it, blended at a knee."""

    def __init__(self, compute: Compute, weights: _Weights, speed: float = 1.0) -> None:
        self._knee = compute.knee
        self._read_term = (weights.size_bytes / compute.weight_bytes_per_s) ** compute.knee
        self._token_s = 2 / (compute.flops * speed * weights.speed(compute))

    def seconds(self, entries: float, tokens: float) -> float:
        """Returns the time to multiply tokens by matrices with this many entries in all."""
        return entries * math.pow(self._read_term + math.pow(tokens * self._token_s, self._knee), 1 / self._knee)


def _with_quantized_inputs(work: _DenseWork, spec: ModelSpec, query_width: int, shard: Shard) -> _DenseWork:
    """Adds the rounding of the four products' inputs to 8 bits, which reads each in 16 bits and writes half as much."""
    inputs = 2 * spec.hidden + query_width + len(shard.feed_forward)
    return _DenseWork(work.weights, work.values + 1.5 * inputs, work.kernels + 4)


def _all_reduce_terms(sheet: Sheet, degree: int, machines: int) -> tuple[float, float]:
    """Returns the fixed seconds of an all-reduce, and its seconds for each byte.

    In a ring, each member sends all but its own share twice, at the pace of the slowest link. Between machines, a small
    message goes up and down a tree.
    """
    inside = sheet.inside
    between = sheet.between
    local_devices = math.ceil(degree / machines)
    adapters = min(local_devices, between.adapters)
    start_s = inside.sum_start_s if degree > 1 else 0.0
    fixed_s = start_s + (local_devices - 1) * inside.sum_s + math.log2(machines) * between.sum_s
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
        kv_value_bytes: int = VALUE_BYTES,
        expert_replicas: int = 1,
    ) -> None:
        """`expert_replicas` is the number of replicas that divide the experts among them, and so step together."""
        self._with_same_options = partial(
            SheetCosts, draft=draft, kv_value_bytes=kv_value_bytes, expert_replicas=expert_replicas
        )
        self._expert_replicas = expert_replicas
        sharing_devices = expert_replicas * degree
        sharing_machines = math.ceil(sharing_devices / sheet.machine_devices)
        self._exchange_fixed_s, self._exchange_byte_s = _all_reduce_terms(sheet, sharing_devices, sharing_machines)
        self._draft = draft
        self._draft_costs = SheetCosts(sheet, draft, 1, kv_value_bytes=kv_value_bytes) if draft else None
        self.plans_ahead = sheet.plans_ahead
        self._sheet = sheet
        self._compute = sheet.compute
        self._spec = spec
        self._degree = degree
        self._placement = placement
        self._by_placement = {placement: self}

        all_shards = shards(spec, degree)
        self._query_width = max(len(shard.heads) for shard in all_shards) * spec.head_size
        self._kv_width = max(len(shard.kv_heads) for shard in all_shards) * spec.head_size  # of keys, or of values
        self._kv_token_bytes = 2 * self._kv_width * kv_value_bytes
        self._vocabulary = max(len(shard.vocabulary) for shard in all_shards)
        widest = all_shards[0]  # along the feed-forward blocks' inner axes
        self._expert_weights = _expert_share(spec) * 3 * spec.hidden * len(widest.expert)  # of one, in the mean layer

        own_weights, expert_weights, head_weights = _weights_by_kind(spec)
        self._own_product = _Product(sheet.compute, own_weights)
        self._expert_product = _Product(sheet.compute, expert_weights, sheet.compute.expert_speed)
        self._head_product = _Product(sheet.compute, head_weights)

        work = _layer_work(spec, self._query_width, self._kv_width, widest)
        if own_weights.speed(sheet.compute) > 1:
            work = _with_quantized_inputs(work, spec, self._query_width, widest)
        self._encode_work = work
        self._decode_work = _with_cross_attention(work, spec, self._query_width) if spec.encoder_layers else work
        self._token_bytes = VALUE_BYTES * spec.hidden  # of one token's activations
        self._all_reduce_fixed_s, self._all_reduce_byte_s = _all_reduce_terms(sheet, degree, placement.machines)

    def at(self, placement: Placement) -> "SheetCosts":
        if placement not in self._by_placement:
            self._by_placement[placement] = self._with_same_options(self._sheet, self._spec, self._degree, placement)
        return self._by_placement[placement]

    def layer_s(self, load: StepLoad) -> float:
        compute = self._compute
        tokens = load.tokens
        encoding = load.prompt_tokens > 0
        seconds = self.dense_s(tokens, encoding, load.shared_tokens) + self.attention_s(load)
        seconds += compute.hidden_s * self._spec.hidden
        if encoding:
            unfused_bytes = compute.prompt_passes * VALUE_BYTES * self._query_width * load.prompt_tokens
            seconds += unfused_bytes / compute.elementwise_bytes_per_s
        if self._degree > 1:
            all_reduces = all_reduces_per_layer(self._spec.encoder_layers > 0, encoding)
            seconds += all_reduces * self.sum_s(tokens * self._token_bytes)
        return seconds

    def dense_s(self, tokens: float, encoding: bool = False, shared_tokens: float = 0) -> float:
        """Returns the time of one layer without its attention and its all-reduces."""
        work = self._encode_work if encoding else self._decode_work
        seconds = self._own_product.seconds(work.weights, tokens) + work.kernels * self._compute.kernel_s
        seconds += self.elementwise_s(tokens, encoding)
        experts = self._spec.experts
        if not experts:
            return seconds
        replicas = self._expert_replicas
        if replicas == 1:
            return seconds + self.experts_s(tokens, experts.touched(tokens))
        # Every replica gathers all tokens, and the results are summed on their way back. Each is half an all-reduce.
        all_tokens = shared_tokens or replicas * tokens
        exchange_s = 2 * self._exchange_fixed_s + all_tokens * self._token_bytes * self._exchange_byte_s
        return seconds + exchange_s + self.experts_s(all_tokens, experts.touched(all_tokens)) / replicas

    def elementwise_s(self, tokens: float, encoding: bool = False) -> float:
        """Returns the time in which a layer's norms, residuals and activation function move their values."""
        work = self._encode_work if encoding else self._decode_work
        return VALUE_BYTES * work.values * tokens / self._compute.elementwise_bytes_per_s

    def experts_s(self, tokens: float, touched: float) -> float:
        """Returns the time of the experts' products. Only the `touched` are read, each for its own tokens."""
        assert self._spec.experts
        own_tokens = tokens * self._spec.experts.chosen / touched
        return self._expert_product.seconds(touched * self._expert_weights, own_tokens)

    def attention_s(self, load: StepLoad) -> float:
        """Returns the time of one layer's attention.

        A decode row reads its whole KV, while the queries of a prompt share one read, and proposals share their row's.
        Prompts and proposals are charged for arithmetic. So are rows that pass the kernel for prompts along with them.
        """
        compute = self._compute
        token_s = self._kv_token_bytes / compute.kv_bytes_per_s
        pair_s = 4 * self._query_width / compute.attention_flops
        row_pair_s = max(token_s, compute.mixed_queries * pair_s) if load.prompt_tokens else token_s
        rows_s = (load.row_pairs + compute.row_tokens * load.rows) * row_pair_s
        # The load counts causal pairs, but an encoder's queries see in both directions.
        pairs = 2 * load.prompt_pairs if self._spec.encoder_layers else load.prompt_pairs
        return compute.attention_s + rows_s + load.prompt_tokens * token_s + (pairs + load.proposal_pairs) * pair_s

    def sum_s(self, size_bytes: float) -> float:
        """Returns the time of one all-reduce among the stage's workers."""
        return self._all_reduce_fixed_s + size_bytes * self._all_reduce_byte_s

    def output_s(self, rows: float) -> float:
        """Assumes that each shard chooses among its own tokens, so that only the winners pass between workers."""
        width = self._spec.embedding_size or self._spec.hidden
        sampling_s = 2 * VALUE_BYTES * self._vocabulary * rows / self._compute.elementwise_bytes_per_s
        return self._head_product.seconds(width * self._vocabulary, rows) + sampling_s + self._all_reduce_fixed_s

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
            return self._compute.kernel_s + self._own_product.seconds(2 * self._kv_width * self._spec.hidden, tokens)
        # Each of the two sides reads and writes the keys and values once.
        return 4 * self._kv_token_bytes * tokens / self._compute.elementwise_bytes_per_s

    def kv_transfer_s(self, tokens: float) -> tuple[float, float]:
        """Charges the links alone. All devices of a machine send at once, so they share its network adapters."""
        sheet = self._sheet
        link: LinkSpec = sheet.inside
        link_share = 1.0
        if self._placement.spread:
            link = sheet.between
            link_share = min(1, sheet.between.adapters / sheet.machine_devices)
        return 0.0, link.send_s + tokens * self._token_bytes / (self._degree * link_share * link.send_bytes_per_s)
