"""The input of the planner."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from xgpt.core.bounds import Bounds
from xgpt.core.layout import Layout
from xgpt.core.memory import Memory
from xgpt.core.settings import Pins
from xgpt.planning.costs.model import Costs
from xgpt.planning.costs.timing import Timing
from xgpt.planning.workloads.moments import WorkloadMoments
from xgpt.planning.workloads.workload import Workload


@dataclass(frozen=True)
class Problem:
    """Holds all that a search needs: the model and hardware, the workload, and the user's pins and bounds."""

    memory: Memory
    costs: Mapping[int, Mapping[int, Costs]]  # by the number of workers to try, and then by tensor-parallel degree
    workload: Workload
    pins: Pins
    bounds: Bounds
    headroom: float = 1.0  # the bounds must still hold if the machine runs this many times slower than `costs` says
    layout: Layout | None = None  # if given, no other layout is searched

    @cached_property
    def tight_bounds(self) -> Bounds:
        """The bounds that the search works to: the user's, tightened by the headroom."""
        return self.bounds.with_headroom(self.headroom)

    def timing(self, layout: Layout) -> Timing:
        return Timing(self.memory, layout, self.costs[layout.workers], self.bounds.ttft_s)

    @cached_property
    def traffic(self) -> WorkloadMoments:
        """The workload's length statistics, which the closed form uses."""
        return WorkloadMoments(self.workload, has_encoder=self.memory.spec.encoder_layers > 0)

    @cached_property
    def scenarios(self) -> list[Workload]:
        """The variants of the workload in which a schedule must meet the bounds. The first is the workload itself."""
        return self.workload.scenarios()
