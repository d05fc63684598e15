"""Ties the cost model to a running head: it prices the steps, and keeps the governor informed."""

import asyncio
from collections.abc import Mapping

from xgpt.core.memory import Memory
from xgpt.planning.bounds import Bounds
from xgpt.planning.costs import profiled_costs
from xgpt.planning.governor import Governor
from xgpt.planning.lengths import TRUSTED, Lately, lately
from xgpt.planning.profile import Times
from xgpt.planning.speed import nearest_costs, prices
from xgpt.planning.timing import Timing
from xgpt.planning.workload import Workload
from xgpt.serving.head import Head

Splits = Mapping[int, Mapping[int, Times]]

_TICK_S = 1.0


class Pacing:
    def __init__(self, head: Head, memory: Memory, bounds: Bounds, workload: Workload, splits: Splits) -> None:
        self._head, self._memory, self._bounds = head, memory, bounds
        self.governor = Governor(bounds, head.clock.speed, lambda ticket: head.generations[ticket].course)
        _, self.governor.mean, self.governor.tail = Lately(workload, 0).moments
        self.splits: dict[int, dict[int, Times]] = {}
        self.learn(splits)

    def learn(self, splits: Splits) -> None:
        self.splits |= {workers: {**self.splits.get(workers, {}), **split} for workers, split in splits.items()}
        self._costs = profiled_costs(self.splits)
        self.follow()

    def follow(self) -> None:
        """Call it when the schedule has changed."""
        if self._costs:
            schedule = self._head.schedule
            timing = Timing(self._memory, schedule, nearest_costs(self._costs, schedule), self._bounds.ttft_s)
            self._head.clock.follow(timing, is_exact=prices(self._costs, schedule))
            self.governor.follow(schedule, timing)
            self._head.batcher.lobby.gate = self.governor if self._bounds.given else None

    async def run(self) -> None:
        head, governor = self._head, self.governor
        while True:
            await asyncio.sleep(_TICK_S)
            if head.batcher.lobby.gate and head.generations and (found := lately([c.seen for c in head.history])):
                _, mean, tail = found.moments
                governor.mean, governor.tail = mean, tail if found.requests >= TRUSTED else max(tail, governor.tail)
