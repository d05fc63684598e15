"""The interface that prices the parts of a step, and its implementation from a measured profile."""

from bisect import bisect
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import isotonic_regression, nnls

from xgpt.batching.load import StepLoad
from xgpt.core.gpu_memory import MAX_GRAPH_TOKENS
from xgpt.planning.costs.profile import Times


class Placement(NamedTuple):
    """Describes where a stage lies in a cluster, which decides the links that its data crosses.

    The first three fields are for a device sheet, whose machines are all alike. The others are for machines that were
    profiled one by one. They hold pairs of machine numbers, collected from all replicas.
    """

    machines: int = 1  # the number of machines that the stage's own workers are on
    remote: bool = False  # whether the stage gets its activations from another machine
    spread: bool = False  # whether the stage's replica is on several machines
    hops: frozenset[tuple[int, int]] = frozenset()  # the machines of the previous stage and of this one
    ends: frozenset[tuple[int, int]] = frozenset()  # those of the pipeline's two ends, which talk to the head
    handovers: frozenset[tuple[int, int]] = frozenset()  # those between which the stage's KV may be transferred


class Costs(Protocol):
    """Prices the parts of a step, in seconds, for a stage of one tensor-parallel degree.

    A *hand-over* passes encoded prompts to the stages that decode them. Under WAA it moves their KV to other workers.
    For an encoder-decoder model, the decoding stages make that KV from the encoder's output.
    """

    def at(self, placement: Placement) -> "Costs":
        """Returns the costs of such a stage at this placement."""

    def layer_s(self, load: StepLoad) -> float:
        """Returns the time of one layer. For an encoder-decoder model, a load of prompts means an encoder layer."""

    def output_s(self, rows: float) -> float:
        """Returns the time of the output head and greedy sampling."""

    def turn_s(self, requests: float) -> float:
        """Returns the time between two steps, from the last stage through the head to the first stage."""

    def transfer_s(self, tokens: float) -> float:
        """Returns the time to send activations from the previous stage to this one."""

    def handover_s(self, tokens: float) -> float:
        """Returns the time of one layer's part of a hand-over, on both sides together, without the transfer."""

    def kv_transfer_s(self, tokens: float) -> tuple[float, float]:
        """Returns the workers' time and the links' time to transfer KV as large as the activations of `tokens`."""

    def draft_s(self, load: StepLoad) -> float:
        """Returns the time of a whole pass of the draft model on the stage's first worker. There must be one."""


class Curve:
    """Interpolates measured times linearly. A time that falls as the size grows can only be noise, and is levelled."""

    def __init__(self, table: Mapping[int, float]) -> None:
        self._sizes = sorted(table)
        self._times: list[float] = isotonic_regression([table[size] for size in self._sizes]).x.tolist()

    def __call__(self, size: float) -> float:
        sizes = self._sizes
        times = self._times
        right = bisect(sizes, size)
        if right == 0:
            return times[0]
        if right < len(sizes):
            left = right - 1
        else:  # past the last point, the slope over the whole table is steadier than that of its last piece
            left = 0
            right -= 1
        return times[left] + (times[right] - times[left]) * (size - sizes[left]) / (sizes[right] - sizes[left])


class _AttentionFit(NamedTuple):
    """Models the time of one layer's attention as a sum of three terms."""

    call_s: float  # once
    token_s: float  # for each query token
    pair_s: float  # for each pair of a query and a key


def _fit_attention(points: Sequence[tuple[float, float, float]]) -> _AttentionFit:
    """Fits non-negative terms to points of (query tokens, pairs, seconds), minimizing the relative error."""
    terms = np.array([[1 / seconds, tokens / seconds, pairs / seconds] for tokens, pairs, seconds in points])
    scale = terms.max(axis=0)
    scaled_weights, _ = nnls(terms / scale, np.ones(len(points)))
    return _AttentionFit(*(float(weight) for weight in scaled_weights / scale))


class ProfiledCosts:
    """Implements `Costs` from the times that were measured on one machine."""

    def __init__(self, times: Times) -> None:
        self.output_s = Curve(times.output_s)
        self.turn_s = Curve(times.turn_s)
        self.handover_s = Curve(times.handover_s)
        self.transfer_s = Curve(times.transfer_s or times.turn_s)
        self._dense_s = Curve(times.dense_s)
        self._encoder_dense_s = Curve(times.encoder_dense_s) if times.encoder_dense_s else None
        self._all_reduce_s = Curve(times.sum_s) if times.sum_s else None
        prompts = [
            (requests * length, requests * length * (length + 1) / 2, seconds)
            for requests, length, seconds in times.encode_attention_s
        ]
        chunks = [
            (tokens, tokens * (context - (tokens - 1) / 2), seconds)
            for tokens, context, seconds in times.chunk_attention_s or ()
        ]
        self._encode_attention = _fit_attention(prompts + chunks)
        self._decode_attention = _fit_attention(
            [(requests, requests * context, seconds) for requests, context, seconds in times.decode_attention_s]
        )
        self._proposal_pair_s = self._fit_proposal_pair_s(times)
        self._launch_s = times.launch_s or 0.0
        self._draft = times.draft
        self._draft_pass_s = Curve(times.draft.pass_s) if times.draft else None

    def _fit_proposal_pair_s(self, times: Times) -> float:
        """Returns what a proposal's attention adds for each key. An older profile's prompts stand in for proposals."""
        if not times.verify_attention_s:
            return self._encode_attention.pair_s
        call_s, token_s, pair_s = self._decode_attention
        points = times.verify_attention_s
        added_s = sum(seconds - call_s - token_s * tokens - pair_s * context for tokens, context, seconds in points)
        return max(0.0, added_s / sum(max(1, tokens - 1) * context for tokens, context, _ in points))

    def draft_s(self, load: StepLoad) -> float:
        draft = self._draft
        assert draft and self._draft_pass_s
        return (
            self._draft_pass_s(load.tokens)
            + draft.row_pair_s * load.row_pairs
            + draft.prompt_pair_s * load.prompt_pairs
        )

    def at(self, placement: Placement) -> "ProfiledCosts":
        return self

    def kv_transfer_s(self, tokens: float) -> tuple[float, float]:
        """Charges the workers alone: within one machine, their own cores do the copying."""
        return self.transfer_s(tokens), 0.0

    def layer_s(self, load: StepLoad) -> float:
        tokens = load.tokens
        encode = self._encode_attention
        decode = self._decode_attention
        dense_s = self._encoder_dense_s if self._encoder_dense_s and load.prompt_tokens else self._dense_s
        seconds = (
            (encode.call_s if load.prompt_tokens else decode.call_s)
            + (encode.token_s * load.prompt_tokens + encode.pair_s * load.prompt_pairs)
            + (decode.token_s * load.rows + decode.pair_s * load.row_pairs)
            + dense_s(tokens)
        )
        if load.proposals:
            seconds += decode.token_s * load.proposals + self._proposal_pair_s * load.proposal_pairs
        if self._all_reduce_s:
            all_reduces = all_reduces_per_layer(
                has_encoder=bool(self._encoder_dense_s), encoding=bool(load.prompt_tokens)
            )
            seconds += all_reduces * self._all_reduce_s(tokens)
        if self._launch_s > seconds and (load.prompt_tokens or tokens > MAX_GRAPH_TOKENS):
            return self._launch_s  # without a graph, the GPU waits for its host
        return seconds


def all_reduces_per_layer(has_encoder: bool, encoding: bool) -> int:
    """Returns the number of tensor-parallel all-reduces in a layer, which is one for each residual block.

    The decoder of an encoder-decoder model has a third block, its cross-attention.
    """
    return 3 if has_encoder and not encoding else 2


def profiled_costs(splits: Mapping[int, Mapping[int, Times]]) -> dict[int, dict[int, Costs]]:
    """Returns the costs for a profile's times, by the number of workers and then by tensor-parallel degree."""
    return {
        workers: {degree: ProfiledCosts(times) for degree, times in split.items()} for workers, split in splits.items()
    }
