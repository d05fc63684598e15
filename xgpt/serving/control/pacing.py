"""Ties the cost model to a running head: it prices the steps, and keeps the governor informed."""

import asyncio

from xgpt.planning.costs.speed import nearest_costs, prices
from xgpt.planning.costs.timing import Timing
from xgpt.planning.online.governor import Governor
from xgpt.planning.online.lengths import TRUSTED, RecentTraffic, recent_traffic
from xgpt.planning.workloads.workload import Workload
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.head.head import Head

_TICK_S = 1.0


class Pacing:
    def __init__(self, head: Head, deployment: Deployment, workload: Workload) -> None:
        self._head, self._deployment = head, deployment
        self.governor = Governor(
            deployment.bounds, head.clock.speed, lambda sequence: head.generations[sequence].course
        )
        _, self.governor.mean, self.governor.tail = RecentTraffic(workload, 0).moments
        self.follow()

    def follow(self) -> None:
        """Call it when the schedule or the costs have changed."""
        head, bounds = self._head, self._deployment.bounds
        if costs := self._deployment.known_costs():
            timing = Timing(self._deployment.memory, head.schedule, nearest_costs(costs, head.schedule), bounds.ttft_s)
            head.clock.follow(timing, is_exact=prices(costs, head.schedule))
            self.governor.follow(head.schedule, timing)
            head.batcher.lobby.gate = self.governor if bounds.given else None

    async def run(self) -> None:
        head, governor = self._head, self.governor
        while True:
            await asyncio.sleep(_TICK_S)
            if (
                head.batcher.lobby.gate
                and head.generations
                and (found := recent_traffic([c.seen for c in head.history]))
            ):
                _, mean, tail = found.moments
                governor.mean, governor.tail = mean, tail if found.requests >= TRUSTED else max(tail, governor.tail)
