"""How much slower than its profile the machine runs, and a cost model that is corrected by that."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from xgpt.batching.load import StepLoad
from xgpt.core.layout import Layout
from xgpt.planning.costs.model import Costs, Placement

_MEMORY_S = 2.0  # of work, after which a step weighs 1/e in the present slowness
_STALL = 4  # a step that takes this many times its due was interrupted, which says nothing of the next
_PRIOR_S = 0.5  # of work at the common slowness, which a kind of step that is seldom seen falls back on


class Slowness(NamedTuple):
    encode: float = 1.0
    decode: float = 1.0


class Totals(NamedTuple):
    """Seconds of steps, as measured and as predicted. A mixed step is shared out by its tokens."""

    encode_s: float = 0.0
    encode_due_s: float = 0.0
    decode_s: float = 0.0
    decode_due_s: float = 0.0

    @property
    def busy_s(self) -> float:
        return self.encode_s + self.decode_s

    def since(self, before: "Totals") -> "Totals":
        return Totals(*(now - then for now, then in zip(self, before, strict=True)))

    @property
    def slowness(self) -> Slowness:
        prior_s = _PRIOR_S * (self.busy_s + 1e-3) / (self.encode_due_s + self.decode_due_s + 1e-3)
        return Slowness(
            (self.encode_s + prior_s) / (self.encode_due_s + _PRIOR_S),
            (self.decode_s + prior_s) / (self.decode_due_s + _PRIOR_S),
        )


class Speed:
    def __init__(self) -> None:
        self.totals = Totals()
        self.forget()

    def forget(self) -> None:
        """The prices have changed."""
        self._took_s = self._due_s = 0.1 * _MEMORY_S

    @property
    def slowness(self) -> float:
        """Of the last few seconds."""
        return self._took_s / self._due_s

    def add(self, load: StepLoad, took_s: float, due_s: float, *, lasting: bool = True) -> None:
        """Only `lasting` conditions enter the totals."""
        took_s = min(took_s, 0.1 + _STALL * self.slowness * due_s)
        kept = math.exp(-took_s / _MEMORY_S)
        self._took_s, self._due_s = kept * self._took_s + took_s, kept * self._due_s + due_s
        if lasting:
            share, old = load.prompt_tokens / load.tokens, self.totals
            encode = old.encode_s + share * took_s, old.encode_due_s + share * due_s
            self.totals = Totals(*encode, old.decode_s + (1 - share) * took_s, old.decode_due_s + (1 - share) * due_s)


@dataclass(frozen=True)
class Corrected:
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

    def handover_s(self, tokens: float) -> float:
        return self.costs.handover_s(tokens)

    def kv_transfer_s(self, tokens: float) -> tuple[float, float]:
        return self.costs.kv_transfer_s(tokens)


def prices(profiled: Mapping[int, Mapping[int, object]], layout: Layout) -> bool:
    return all(stage.tp in profiled.get(layout.workers, ()) for stage in layout.all_stages)


def nearest_costs(costs: Mapping[int, Mapping[int, Costs]], layout: Layout) -> dict[int, Costs]:
    """By degree. What was never profiled borrows the costs of its like, which the slowness then corrects."""
    split = costs[min(costs, key=lambda workers: abs(workers - layout.workers))]
    return {stage.tp: split[min(split, key=lambda degree: abs(degree - stage.tp))] for stage in layout.all_stages}
