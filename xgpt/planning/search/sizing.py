"""Finds how many devices a rate of requests needs."""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

from xgpt.core.layout import MAX_WORKERS
from xgpt.core.schedule import Schedule
from xgpt.planning.search.planner import passing_point, with_replicas
from xgpt.planning.search.problem import Problem
from xgpt.planning.search.verifier import SimulatedPoint

log = logging.getLogger(__name__)

_GROWTH_NEAR_CAPACITY = 1.15  # replicas are first tried with so many times the capacity that the rate needs


class Size(NamedTuple):
    """Holds a number of devices that suffices."""

    devices: int
    point: SimulatedPoint | None  # a schedule for them that passes; None if the number was already known


def devices_needed(problem_for: Callable[[int], Problem], minimum: int, enough: int | None = None) -> Size | None:
    """Returns the smallest number of devices that was found to meet the bounds, or None if none was.

    `problem_for` gives the problem for a number of devices. `minimum` is the smallest number that the pins allow, and
    `enough` is a number that is already known to suffice. The search doubles the number until one passes, and then
    bisects. Each schedule that it finds loses as many replicas as it can, which takes no further search.
    """

    def search(count: int) -> SimulatedPoint | None:
        log.info("sizing: trying %d devices", count)
        found = passing_point(problem_for(count))
        return found and _with_fewest_replicas(problem_for, found)

    too_few = minimum - 1
    count = minimum
    while not (best := search(min(count, enough or count))):
        if enough and count >= enough:
            return Size(enough, None)
        too_few = count
        count *= 2
        if count > MAX_WORKERS:
            return Size(enough, None) if enough else None

    pinned_replicas = problem_for(best.schedule.workers).pins.replicas
    while step := _bisection_step(best.schedule, pinned_replicas, gap=best.schedule.workers - too_few):
        high = best.schedule.workers
        # If a whole replica cannot be spared, another layout can save only little.
        is_near = best.schedule.replicas > 1 and not pinned_replicas
        middle = high - 1 if is_near else high - max(1, (high - too_few) // (2 * step)) * step
        if found := search(middle):
            best = found
        else:
            too_few = middle
    return Size(best.schedule.workers, best)


def _with_fewest_replicas(problem_for: Callable[[int], Problem], best: SimulatedPoint) -> SimulatedPoint:
    """Returns the same schedule with the fewest replicas that pass. The capacity says how few may be worth trying."""
    replicas = best.schedule.replicas
    replica_workers = best.schedule.workers // replicas
    problem = problem_for(best.schedule.workers)
    if problem.pins.replicas:
        return best
    at_capacity = replicas * problem.needed_rps / best.trial.capacity_rps
    too_few = max(0, math.ceil(at_capacity) - 1)
    tried = math.ceil(_GROWTH_NEAR_CAPACITY * at_capacity)
    while replicas - too_few > 1:
        if not too_few < tried < replicas:
            tried = (too_few + replicas) // 2
        smaller = with_replicas(problem_for(tried * replica_workers), best, tried)
        if smaller.trial.passes and smaller.trial.confirm():
            best = smaller
            replicas = tried
        else:
            too_few = tried
    return best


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
