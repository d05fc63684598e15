"""The two answers that a server gives the scheduler daemon: what to plan for, and what has happened lately."""

from collections.abc import Mapping

from xgpt.core.bounds import Bounds
from xgpt.core.gpu_memory import GPUMemory
from xgpt.core.memory import Memory
from xgpt.core.record import Record
from xgpt.core.schedule import Schedule
from xgpt.core.settings import Settings
from xgpt.planning.costs.model import Costs, profiled_costs
from xgpt.planning.costs.network import Machine, network_costs
from xgpt.planning.costs.profile import Split
from xgpt.planning.costs.speed import Totals
from xgpt.planning.costs.topology import SpreadMemory
from xgpt.planning.online.lengths import RequestStats


class PlannerConfig(Record):
    """Holds all that planning needs, so that the daemon reads neither checkpoint nor profile."""

    settings: Settings
    memory: Memory | GPUMemory | SpreadMemory
    bounds: Bounds
    headroom: float
    splits: dict[int, Split] = {}  # the profile of a single machine, by number of workers
    # For several machines, in place of `splits`:
    machines: list[Machine] = []
    counts: list[int] = []  # the numbers of workers that a plan may use

    def costs(self, running: int) -> Mapping[int, Mapping[int, Costs]]:
        """Returns the costs by number of workers and by degree. `running` is the present number of workers."""
        if not isinstance(self.memory, SpreadMemory):
            return profiled_costs(self.splits)
        all_costs = network_costs(self.machines, self.memory)
        return {workers: costs for workers, costs in all_costs.items() if workers in (running, *self.counts)}


class ServerStats(Record):
    """A server's state and its recent traffic."""

    schedule: Schedule
    version: int
    seen: list[RequestStats]  # the latest requests, in the order in which they started
    totals: Totals
    waiting: int
    longest: int  # the most tokens that a request may hold
    load_s: float  # how long the workers last took to start
    regroupings: int = 0  # changes of machines; after one, the daemon must fetch the planner config again
