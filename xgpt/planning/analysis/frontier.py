"""Estimates each policy's highest throughput at every latency, for the report's plot."""

import math
from dataclasses import replace

import numpy as np

from xgpt.core.bounds import Bounds
from xgpt.core.schedule import PolicyName
from xgpt.planning.search.candidates import best_candidates
from xgpt.planning.search.grid import Grid
from xgpt.planning.search.planner import Plan
from xgpt.planning.simulation.closed_form import Estimate

_SEARCHES = 8  # latency bounds that are searched, between the lowest latency and that of the highest throughput
_MIN_RISE = 1.002  # a point joins a frontier only if its throughput is this many times that of the point before


def frontiers(plan: Plan) -> dict[PolicyName, list[Estimate]]:
    """Returns each policy's Pareto frontier of throughput against latency, in order of rising latency.

    The points are closed-form estimates. They ignore the plan's latency bound and meet its other bounds.
    """
    grids = plan.choices
    bounds = replace(plan.problem.tight_bounds, latency_s=math.inf)
    _price_across_latencies(grids, bounds)
    feasible: dict[PolicyName, list[Estimate]] = {grid.policy: [] for grid in grids}
    for grid in grids:
        variants = (variant for tokens, variant in grid.variants.items() if tokens in plan.problem.draft_token_choices)
        estimates = (estimate for variant in variants for estimate in variant.prices.values())
        feasible[grid.policy] += [estimate for estimate in estimates if bounds.strain(estimate) <= 1]
    return {policy: _pareto_frontier(estimates) for policy, estimates in feasible.items() if estimates}


def _price_across_latencies(grids: list[Grid], bounds: Bounds) -> None:
    """Searches under several latency bounds, only for the estimates that this leaves in each grid's `prices`."""
    lowest_s = min(grid.price((0, 0)).latency_s for grid in grids)
    unbounded = best_candidates(grids, bounds)
    highest_s = max((grid.price(point).latency_s for _, grid, point in unbounded), default=lowest_s)
    for latency_s in np.geomspace(lowest_s, highest_s, _SEARCHES + 2)[1:-1]:
        best_candidates(grids, replace(bounds, latency_s=float(latency_s)))


def _pareto_frontier(estimates: list[Estimate]) -> list[Estimate]:
    frontier: list[Estimate] = []
    for estimate in sorted(estimates, key=lambda estimate: (estimate.latency_s, -estimate.throughput_rps)):
        if not frontier or estimate.throughput_rps > _MIN_RISE * frontier[-1].throughput_rps:
            frontier.append(estimate)
    return frontier
