"""RRA's steady state in closed form (ExeGPT, section 6): quick enough to price thousands of schedules."""

from bisect import bisect
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from xgpt.batching.rra import encode_steps
from xgpt.core.stats import percentile
from xgpt.planning.costs import Costs, Load
from xgpt.planning.workload import Workload

_KNOTS = [1.2**power for power in range(50)]


class Estimate(NamedTuple):
    throughput_rps: float
    latency_s: float


class Traffic:
    """The moments of a workload that the closed form needs."""

    def __init__(self, workload: Workload) -> None:
        prompts = workload.inputs.astype(float)
        self._decodes = decodes = workload.outputs - 1  # encoding gives the first token
        self.prompt = float(prompts.mean())
        self.prompt_pairs = float((prompts * (prompts + 1) / 2).mean())
        self.decodes = float(decodes.mean())
        self.tail_decodes = percentile(decodes.tolist(), 99)
        # The mean context of a running request. Long requests run longer, so they weigh more.
        weighted = float((decodes * (prompts + (decodes + 1) / 2)).mean())
        self.context = weighted / self.decodes if self.decodes else self.prompt

    def cycles(self, decode_iterations: int) -> float:
        """How many cycles a request keeps its place: B_D = B_E * E[ceil(S / N_D)], by Little's law.

        The paper has 1 / E[1 / ceil(S / N_D)], which overlooks that long requests pile up in a batch.
        """
        return float(np.ceil(self._decodes / decode_iterations).clip(min=1).mean())


class SteadyState:
    """Prices one layout. A state is its mean requests an encode phase, and its mean rows a decode iteration."""

    def __init__(self, traffic: Traffic, costs: Costs, layer_counts: Sequence[int], micro_batches: int) -> None:
        self._traffic, self._costs, self._layers, self._micro_batches = (
            traffic,
            costs,
            layer_counts,
            micro_batches,
        )
        self._encode_s, self._iteration_s = cache(self._price_encode), cache(self._price_iteration)

    def _price_encode(self, requests: float) -> float:
        """The share of an encode phase that falls to one request."""
        traffic = self._traffic
        steps = encode_steps(requests * traffic.prompt, requests, len(self._layers))
        each = requests / steps
        load = Load("encode", each, each * traffic.prompt, each * traffic.prompt_pairs, each)
        times = self._costs.stage_times(self._layers, load)
        return (sum(times) + (steps - 1) * max(times)) / requests

    def _price_iteration(self, rows: float) -> float:
        """One token for every row: a trip down the pipeline, or all micro-batches through its slowest stage."""
        steps = min(self._micro_batches, rows)
        each = rows / steps
        times = self._costs.stage_times(self._layers, Load("decode", each, each, each * self._traffic.context, each))
        return max(sum(times), steps * max(times))

    def estimate(self, encoded: float, rows: float) -> Estimate:
        return self.best_between((encoded, encoded), (rows, rows))

    def best_between(self, encoded: tuple[float, float], rows: tuple[float, float]) -> Estimate:
        """The best that any state within these ranges can do, up to what lies between two knots."""
        traffic = self._traffic
        # Below one, a phase or an iteration is sometimes skipped; it never gets cheaper.
        least_encoded, least_rows = max(1, encoded[0]), max(1, rows[0])
        encode_s = min(self._encode_s(size) for size in _probes(least_encoded, max(1, encoded[1])))
        row_s = min(self._iteration_s(size) / size for size in _probes(least_rows, max(1, rows[1])))
        # A long request waits for its own encode phase, and for every prompt that enters while it decodes.
        entering = traffic.tail_decodes * (least_rows - 1) / traffic.decodes if traffic.decodes else 0
        latency_s = max(least_encoded, 1 + entering) * encode_s + traffic.tail_decodes * self._iteration_s(least_rows)
        return Estimate(1 / (encode_s + traffic.decodes * row_s), latency_s)


def _probes(low: float, high: float) -> list[float]:
    """Costs need not be monotone, so the ends are not enough. All ranges share the knots, and so their prices."""
    return [low, *_KNOTS[bisect(_KNOTS, low) : bisect(_KNOTS, high)], high]
