"""Keeps a running head's step prices and expected answer lengths up to date."""

import asyncio

from xgpt.batching.backoff import Backoff
from xgpt.planning.costs.speed import has_costs_for, nearest_costs
from xgpt.planning.costs.timing import Timing
from xgpt.planning.online.lengths import learn_lengths, length_summary
from xgpt.planning.workloads.workload import Workload
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.head.head import Head

_TICK_S = 1.0


class Pacing:
    """Gives the batcher what it needs for multi-step decoding and back-off. Both stay off while there is no profile."""

    def __init__(self, head: Head, deployment: Deployment, workload: Workload) -> None:
        self._head = head
        self._deployment = deployment
        lengths = length_summary(workload)
        self.backoff = Backoff(
            deployment.bounds, lengths.mean_output, lengths.tail_output, lambda: head.clock.speed.slowness
        )
        self._backs_off = False
        self.update_prices()

    def update_prices(self) -> None:
        """Prices the head's layout anew. Call it when the schedule or the costs have changed."""
        schedule = self._head.schedule
        costs = self._deployment.known_costs(schedule.workers)
        if not costs:
            return
        bounds = self._deployment.bounds
        timing = Timing(self._deployment.memory, schedule, nearest_costs(costs, schedule), bounds.ttft_s)
        self._backs_off = bool(bounds.given)
        self._head.set_timing(
            timing, self.backoff if self._backs_off else None, is_exact=has_costs_for(costs, schedule)
        )

    async def run(self) -> None:
        """Tells the back-off the lengths of recent answers, until cancelled."""
        while True:
            await asyncio.sleep(_TICK_S)
            if self._backs_off and self._head.open_requests:
                learn_lengths(self.backoff, self._head.recent_requests())
