"""How many devices a rate of requests needs."""

import logging
import math
from collections.abc import Callable
from functools import cache

from xgpt.core.layout import MOST_WORKERS
from xgpt.core.schedule import Schedule
from xgpt.planning.search.planner import passing_schedule
from xgpt.planning.search.problem import Problem

log = logging.getLogger(__name__)


def devices_needed(pose: Callable[[int], Problem], least: int, enough: int | None = None) -> int | None:
    """The fewest that were found to meet the bounds.

    `pose` gives the problem for a count. `least` is the fewest that the pins allow, and `enough` is known to do.
    It doubles the count until one
    passes, and then bisects in steps of that one's groups.
    """

    @cache
    def passing(count: int) -> Schedule | None:
        log.info("sizing: trying %d devices", count)
        return passing_schedule(pose(count))

    doubling = [count for power in range(MOST_WORKERS.bit_length()) if (count := least << power) <= MOST_WORKERS]
    if not (high := next((count for count in doubling if count < (enough or math.inf) and passing(count)), enough)):
        return None
    low = max((count for count in doubling if count < high), default=least - 1)
    while schedule := passing(high):
        high = schedule.workers
        groups = (schedule.workers // schedule.replicas, max(stage.tp for stage in schedule.all_stages), 1)
        steps = (math.lcm(size, pose(high).pins.replicas or 1) for size in groups)
        if not (step := next((step for step in steps if high - step > low), 0)):
            break
        middle = high - max(1, (high - low) // (2 * step)) * step
        low, high = (low, middle) if passing(middle) else (middle, high)
    return high
