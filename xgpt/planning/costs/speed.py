"""Tracks how much slower than its profile the machine runs, and corrects a cost model by that factor."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from xgpt.batching.load import StepLoad
from xgpt.core.layout import Layout
from xgpt.planning.costs.model import Costs, Placement

_MEMORY_S = 2.0  # after this much further work, a step weighs 1/e in the present slowness
_STALL = 4  # a step that takes this many times longer than expected was interrupted, which says nothing of the next
_PRIOR_S = 0.5  # each phase starts with this much work at the common slowness, in case it is seldom seen


class Slowness(NamedTuple):
    """How many times longer than predicted the steps of each phase take."""

    encode: float = 1.0
    decode: float = 1.0


class Totals(NamedTuple):
    """Seconds of steps, as measured and as predicted. A mixed step is divided between the phases by its tokens."""

    encode_s: float = 0.0
    encode_predicted_s: float = 0.0
    decode_s: float = 0.0
    decode_predicted_s: float = 0.0

    @property
    def busy_s(self) -> float:
        return self.encode_s + self.decode_s

    def since(self, before: "Totals") -> "Totals":
        return Totals(*(now - then for now, then in zip(self, before, strict=True)))

    @property
    def slowness(self) -> Slowness:
        prior_s = _PRIOR_S * (self.busy_s + 1e-3) / (self.encode_predicted_s + self.decode_predicted_s + 1e-3)
        return Slowness(
            (self.encode_s + prior_s) / (self.encode_predicted_s + _PRIOR_S),
            (self.decode_s + prior_s) / (self.decode_predicted_s + _PRIOR_S),
        )


class Speed:
    """Compares measured with predicted step times: over the last seconds for back-off, and in totals for the daemon."""

    def __init__(self) -> None:
        self.totals = Totals()
        self.forget()

    def forget(self) -> None:
        """Resets the present slowness to 1. Call it when the prices have changed."""
        self._recent_s = 0.1 * _MEMORY_S
        self._recent_predicted_s = self._recent_s

    @property
    def slowness(self) -> float:
        """How many times longer than predicted the steps of the last few seconds took."""
        return self._recent_s / self._recent_predicted_s

    def add(self, load: StepLoad, took_s: float, predicted_s: float, *, lasting: bool = True) -> None:
        """Records one step. It enters the totals only if it ran under `lasting` conditions."""
        took_s = min(took_s, 0.1 + _STALL * self.slowness * predicted_s)
        kept = math.exp(-took_s / _MEMORY_S)
        self._recent_s = kept * self._recent_s + took_s
        self._recent_predicted_s = kept * self._recent_predicted_s + predicted_s
        if lasting:
            encode_share = load.prompt_tokens / load.tokens
            self.totals = Totals(
                self.totals.encode_s + encode_share * took_s,
                self.totals.encode_predicted_s + encode_share * predicted_s,
                self.totals.decode_s + (1 - encode_share) * took_s,
                self.totals.decode_predicted_s + (1 - encode_share) * predicted_s,
            )


@dataclass(frozen=True)
class Corrected:
    """A cost model that is scaled by the measured slowness. The costs of hand-overs stay as they are."""

    costs: Costs
    slowness: Slowness

    def at(self, placement: Placement) -> "Corrected":
        return Corrected(self.costs.at(placement), self.slowness)

    def layer_s(self, load: StepLoad) -> float:
        encode, decode = self.slowness
        return self.costs.layer_s(load) * (decode + (encode - decode) * load.prompt_tokens / (load.tokens or 1))

    def output_s(self, rows: float) -> float:
        return self.slowness.decode * self.costs.output_s(rows)

    def turn_s(self, requests: float) -> float:
        return self.slowness.decode * self.costs.turn_s(requests)

    def transfer_s(self, tokens: float) -> float:
        return self.slowness.decode * self.costs.transfer_s(tokens)

    def draft_s(self, load: StepLoad) -> float:
        return self.slowness.decode * self.costs.draft_s(load)

    def handover_s(self, tokens: float) -> float:
        return self.costs.handover_s(tokens)

    def kv_transfer_s(self, tokens: float) -> tuple[float, float]:
        return self.costs.kv_transfer_s(tokens)


def has_costs_for(profiled: Mapping[int, Mapping[int, object]], layout: Layout) -> bool:
    """Returns whether a profile, keyed by workers and then by degree, has times for every stage of the layout."""
    return all(stage.tp in profiled.get(layout.workers, ()) for stage in layout.all_stages)


def nearest_costs(costs: Mapping[int, Mapping[int, Costs]], layout: Layout) -> dict[int, Costs]:
    """Returns the costs for a layout's stages, keyed by tensor-parallel degree.

    What was never profiled borrows the costs of the nearest number of workers and degree. The slowness corrects them.
    """
    split = costs[min(costs, key=lambda workers: abs(workers - layout.workers))]
    return {stage.tp: split[min(split, key=lambda degree: abs(degree - stage.tp))] for stage in layout.all_stages}
