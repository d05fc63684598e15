"""How long a step takes in each stage."""

from bisect import bisect
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import isotonic_regression, nnls

from xgpt.batching.steps import Phase
from xgpt.planning.profile import Split


class Load(NamedTuple):
    """The size of a step. The closed form asks about averages, so nothing need be whole."""

    phase: Phase
    requests: float
    tokens: float
    pairs: float  # of a query and a key
    outputs: float


class Costs(Protocol):
    def stage_times(self, layer_counts: Sequence[int], load: Load) -> list[float]:
        """The seconds for which each stage is busy."""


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
    """Messages and the head run on the workers' own cores, so their time counts as a stage's busy time."""

    def __init__(self, split: Split) -> None:
        self._dense, self._output, self._turn = (
            Curve(split.dense_s),
            Curve(split.output_s),
            Curve(split.turn_s),
        )
        self._transfer = Curve(split.transfer_s or split.turn_s)
        self._attention = {
            "encode": _fit_attention([(n * s, n * s * (s + 1) / 2, t) for n, s, t in split.encode_attention_s]),
            "decode": _fit_attention([(n, n * s, t) for n, s, t in split.decode_attention_s]),
        }

    def stage_times(self, layer_counts: Sequence[int], load: Load) -> list[float]:
        call_s, token_s, pair_s = self._attention[load.phase]
        layer_s = self._dense(load.tokens) + call_s + token_s * load.tokens + pair_s * load.pairs
        times = [layer_counts[0] * layer_s + self._turn(load.requests)]
        if len(layer_counts) > 1:
            transfer_s = self._transfer(load.tokens)
            times += [layers * layer_s + transfer_s for layers in layer_counts[1:]]
        if load.outputs:
            times[-1] += self._output(load.outputs)
        return times
