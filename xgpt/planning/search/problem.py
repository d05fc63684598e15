"""What the planner is asked."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from xgpt.core.bounds import Bounds
from xgpt.core.layout import Layout
from xgpt.core.memory import Memory
from xgpt.core.settings import Pins
from xgpt.planning.costs.model import Costs
from xgpt.planning.costs.timing import Timing
from xgpt.planning.workloads.moments import Traffic
from xgpt.planning.workloads.workload import Workload


@dataclass(frozen=True)
class Problem:
    memory: Memory
    costs: Mapping[int, Mapping[int, Costs]]  # for each number of workers that the devices allow, by degree
    workload: Workload
    pins: Pins
    bounds: Bounds
    headroom: float = 1.0  # how many times slower than its costs the machine may run, and still hold the bounds
    layout: Layout | None = None  # the only one to be searched

    @cached_property
    def aim(self) -> Bounds:
        return self.bounds.with_headroom(self.headroom)

    def timing(self, layout: Layout) -> Timing:
        return Timing(self.memory, layout, self.costs[layout.workers], self.bounds.ttft_s)

    @cached_property
    def traffic(self) -> Traffic:
        return Traffic(self.workload, has_encoder=self.memory.spec.encoder_layers > 0)

    @cached_property
    def scenarios(self) -> list[Workload]:
        return self.workload.scenarios()
