"""Finds how many devices a rate of requests needs."""

import logging
import math
from collections.abc import Callable
from functools import cache

from xgpt.core.layout import MAX_WORKERS
from xgpt.core.schedule import Schedule
from xgpt.planning.search.planner import passing_schedule
from xgpt.planning.search.problem import Problem

log = logging.getLogger(__name__)


def devices_needed(problem_for: Callable[[int], Problem], minimum: int, enough: int | None = None) -> int | None:
    """Returns the smallest number of devices that was found to meet the bounds, or None if none was.

    `problem_for` gives the problem for a number of devices. `minimum` is the smallest number that the pins allow, and
    `enough` is a number that is already known to suffice. The search doubles the number until one passes, and then
    bisects.
    """

    @cache
    def passing(count: int) -> Schedule | None:
        log.info("sizing: trying %d devices", count)
        return passing_schedule(problem_for(count))

    doublings = []
    count = minimum
    while count <= MAX_WORKERS:
        doublings.append(count)
        count *= 2

    # From here on, `high` devices suffice and `low` devices do not.
    high = next((count for count in doublings if count < (enough or math.inf) and passing(count)), enough)
    if not high:
        return None
    low = max((count for count in doublings if count < high), default=minimum - 1)
    while schedule := passing(high):
        high = schedule.workers  # a schedule may leave devices idle
        step = _bisection_step(schedule, problem_for(high).pins.replicas, gap=high - low)
        if not step:
            break
        middle = high - max(1, (high - low) // (2 * step)) * step
        if passing(middle):
            high = middle
        else:
            low = middle
    return high


def _bisection_step(schedule: Schedule, pinned_replicas: int | None, gap: int) -> int | None:
    """Returns the unit in which to take devices away from a schedule, or None if no unit is smaller than `gap`.

    A whole replica is preferred, then a tensor-parallel group, then one device. The unit is rounded up to a common
    multiple with a pinned number of replicas.
    """
    replica_workers = schedule.workers // schedule.replicas
    largest_group = max(stage.tp for stage in schedule.all_stages)
    for size in (replica_workers, largest_group, 1):
        step = math.lcm(size, pinned_replicas or 1)
        if step < gap:
            return step
    return None
