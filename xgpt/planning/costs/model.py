"""What the parts of a step cost."""

from bisect import bisect
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import isotonic_regression, nnls

from xgpt.batching.load import StepLoad
from xgpt.planning.costs.profile import Times


class Placement(NamedTuple):
    """Where a stage lies in a cluster."""

    machines: int = 1  # that its own workers are on
    remote: bool = False  # its activations come from another machine
    spread: bool = False  # its replica is on several
    # Where machines are told apart, pairs of their numbers, for all replicas:
    hops: frozenset[tuple[int, int]] = frozenset()  # from which it gets activations, and its own
    ends: frozenset[tuple[int, int]] = frozenset()  # of its pipeline, which talk to the head
    handovers: frozenset[tuple[int, int]] = frozenset()  # between which its KV may pass


class Costs(Protocol):
    """Seconds, for a stage of one tensor-parallel degree."""

    def at(self, placement: Placement) -> "Costs": ...

    def layer_s(self, load: StepLoad) -> float:
        """For a model with an encoder, a load of prompts means a layer of that encoder."""

    def output_s(self, rows: float) -> float: ...

    def turn_s(self, requests: float) -> float:
        """From the last stage through the head to this one."""

    def transfer_s(self, tokens: float) -> float:
        """Of activations, from the stage before to this one."""

    def handover_s(self, tokens: float) -> float:
        """One layer's part of a hand-over, on both sides, without the transfer."""

    def kv_transfer_s(self, tokens: float) -> tuple[float, float]:
        """To hand over KV of the size of so many tokens' activations: the workers' own time, and the links'."""


class Curve:
    """Straight lines through measured points, after levelling any dip, which can only be noise."""

    def __init__(self, table: Mapping[int, float]) -> None:
        self._sizes = sorted(table)
        self._times: list[float] = isotonic_regression([table[size] for size in self._sizes]).x.tolist()

    def __call__(self, size: float) -> float:
        sizes, times = self._sizes, self._times
        right = bisect(sizes, size)
        if right == 0:
            return times[0]
        # Past the last point, the slope over the whole table is steadier than that of its last piece.
        left, right = (0, right - 1) if right == len(sizes) else (right - 1, right)
        return times[left] + (times[right] - times[left]) * (size - sizes[left]) / (sizes[right] - sizes[left])


def _fit_attention(points: Sequence[tuple[float, float, float]]) -> list[float]:
    """Seconds a call, a token and a pair, from (tokens, pairs, seconds), with the least relative error."""
    terms = np.array([[1 / seconds, tokens / seconds, pairs / seconds] for tokens, pairs, seconds in points])
    scale = terms.max(axis=0)
    return [float(weight) for weight in nnls(terms / scale, np.ones(len(points)))[0] / scale]


class ProfiledCosts:
    def __init__(self, times: Times) -> None:
        self.output_s, self.turn_s, self.handover_s = map(Curve, (times.output_s, times.turn_s, times.handover_s))
        self.transfer_s = Curve(times.transfer_s or times.turn_s)
        self._dense = Curve(times.dense_s)
        self._encoder_dense = Curve(times.encoder_dense_s) if times.encoder_dense_s else None
        self._sum = Curve(times.sum_s) if times.sum_s else None
        self._encode = _fit_attention([(n * s, n * s * (s + 1) / 2, t) for n, s, t in times.encode_attention_s])
        self._decode = _fit_attention([(n, n * s, t) for n, s, t in times.decode_attention_s])

    def at(self, placement: Placement) -> "ProfiledCosts":
        return self

    def kv_transfer_s(self, tokens: float) -> tuple[float, float]:
        """The workers' own cores do the copying."""
        return self.transfer_s(tokens), 0.0

    def layer_s(self, load: StepLoad) -> float:
        tokens, encode, decode = load.tokens, self._encode, self._decode
        seconds = (
            (encode[0] if load.prompt_tokens else decode[0])
            + (encode[1] * load.prompt_tokens + encode[2] * load.prompt_pairs)
            + (decode[1] * load.rows + decode[2] * load.row_pairs)
            + (self._encoder_dense if self._encoder_dense and load.prompt_tokens else self._dense)(tokens)
        )
        if self._sum:
            seconds += sums_a_layer(bool(self._encoder_dense), bool(load.prompt_tokens)) * self._sum(tokens)
        return seconds


def sums_a_layer(has_encoder: bool, encoding: bool) -> int:
    """One for each residual block."""
    return 3 if has_encoder and not encoding else 2


def profiled_costs(splits: Mapping[int, Mapping[int, Times]]) -> dict[int, dict[int, Costs]]:
    return {workers: {tp: ProfiledCosts(times) for tp, times in split.items()} for workers, split in splits.items()}
