"""What a server tells the scheduler daemon."""

from collections.abc import Mapping

from xgpt.core.bounds import Bounds
from xgpt.core.memory import GPUMemory, Memory
from xgpt.core.record import Record
from xgpt.core.schedule import Schedule
from xgpt.core.settings import Settings
from xgpt.core.topology import SpreadMemory
from xgpt.planning.costs.model import Costs, profiled_costs
from xgpt.planning.costs.network import Machine, network_costs
from xgpt.planning.costs.profile import Split
from xgpt.planning.costs.speed import Totals
from xgpt.planning.online.lengths import RequestStats


class PlannerConfig(Record):
    """All that a plan needs, so that the daemon reads neither checkpoint nor profile."""

    settings: Settings
    memory: Memory | GPUMemory | SpreadMemory
    bounds: Bounds
    headroom: float
    splits: dict[int, Split] = {}
    # Or else, of several machines:
    machines: list[Machine] = []
    counts: list[int] = []  # of workers that a plan may use

    def costs(self, running: int) -> Mapping[int, Mapping[int, Costs]]:
        """`running` is the present number of workers."""
        if not isinstance(self.memory, SpreadMemory):
            return profiled_costs(self.splits)
        every = network_costs(self.machines, self.memory)
        return {workers: costs for workers, costs in every.items() if workers in (running, *self.counts)}


class ServerStats(Record):
    schedule: Schedule
    version: int
    seen: list[RequestStats]
    totals: Totals
    waiting: int
    longest: int  # the most tokens that a request may hold
    load_s: float  # how long the workers last took to start
    regroupings: int = 0  # each makes the brief stale
