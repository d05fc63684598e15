"""What a schedule must achieve."""

import math
from dataclasses import dataclass
from typing import Protocol

from xgpt.core.settings import Sla

FLAGS = {"latency_s": "latency", "ttft_s": "ttft", "tpot_s": "tpot"}


class HasDelays(Protocol):
    @property
    def latency_s(self) -> float: ...
    @property
    def ttft_s(self) -> float: ...
    @property
    def tpot_s(self) -> float: ...


@dataclass(frozen=True)
class Bounds:
    """With a rate, latency and time to first token count from a request's arrival."""

    latency_s: float = math.inf
    ttft_s: float = math.inf
    tpot_s: float = math.inf
    sla: Sla = "requests"
    rate_rps: float | None = None

    @property
    def given(self) -> list[str]:
        return [name for name in FLAGS if math.isfinite(getattr(self, name))]

    def strain(self, found: HasDelays) -> float:
        """The largest share that it uses of any bound. Up to 1, it meets them all."""
        return max(found.latency_s / self.latency_s, found.ttft_s / self.ttft_s, found.tpot_s / self.tpot_s)

    def with_headroom(self, slowness: float) -> "Bounds":
        """To a machine that is this much slower, bounds are tighter and arrivals closer."""
        delays_s = (bound_s / slowness for bound_s in (self.latency_s, self.ttft_s, self.tpot_s))
        return Bounds(
            next(delays_s), next(delays_s), next(delays_s), self.sla, self.rate_rps and self.rate_rps * slowness
        )
