"""The latency bounds that a schedule must meet."""

import math
from dataclasses import dataclass
from typing import Protocol

from xgpt.core.settings import Sla

# The command-line flag that sets each bound.
FLAGS = {"latency_s": "latency", "ttft_s": "ttft", "tpot_s": "tpot"}


class HasDelays(Protocol):
    """Describes any measurement or prediction that can be compared with `Bounds`."""

    @property
    def latency_s(self) -> float: ...
    @property
    def ttft_s(self) -> float: ...
    @property
    def tpot_s(self) -> float: ...


@dataclass(frozen=True)
class Bounds:
    """Holds the upper bound on each delay. An infinite bound is no bound.

    With `rate_rps`, latency and time to first token count from a request's arrival, so they include queueing.
    """

    latency_s: float = math.inf  # time to the last token
    ttft_s: float = math.inf  # time to the first token
    tpot_s: float = math.inf  # a request's mean time per output token
    sla: Sla = "requests"
    rate_rps: float | None = None  # the arrival rate to plan for; None means that the queue is always full

    @property
    def given(self) -> list[str]:
        """Returns the field names of the finite bounds."""
        return [name for name in FLAGS if math.isfinite(getattr(self, name))]

    def strain(self, delays: HasDelays) -> float:
        """Returns the largest ratio of a delay to its bound. All bounds are met if the ratio is at most 1."""
        return max(delays.latency_s / self.latency_s, delays.ttft_s / self.ttft_s, delays.tpot_s / self.tpot_s)

    def without_limits(self) -> "Bounds":
        """Returns the same rate and kind of SLA, with no bound on any delay."""
        return Bounds(sla=self.sla, rate_rps=self.rate_rps)

    def with_headroom(self, slowdown: float) -> "Bounds":
        """Returns the bounds to plan for, so that these still hold on a machine that is `slowdown` times slower.

        Slowing the machine is equivalent to tightening the bounds and raising the arrival rate by that factor.
        """
        return Bounds(
            latency_s=self.latency_s / slowdown,
            ttft_s=self.ttft_s / slowdown,
            tpot_s=self.tpot_s / slowdown,
            sla=self.sla,
            rate_rps=None if self.rate_rps is None else self.rate_rps * slowdown,
        )
