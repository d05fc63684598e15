"""Each policy's highest throughput at every latency, in closed form."""

import math
from dataclasses import replace

import numpy as np

from xgpt.core.schedule import PolicyName
from xgpt.planning.search.candidates import best_candidates
from xgpt.planning.search.planner import Plan
from xgpt.planning.simulation.closed_form import Estimate

_SEARCHES = 8


def frontiers(plan: Plan) -> dict[PolicyName, list[Estimate]]:
    """By rising latency, and within the other bounds. It is made of all the points that a few more searches price."""
    bounds, choices = replace(plan.problem.aim, latency_s=math.inf), plan.choices
    least_s = min(grid.price((0, 0)).latency_s for grid in choices)
    most_s = max((grid.price(point).latency_s for _, grid, point in best_candidates(choices, bounds)), default=least_s)
    for latency_s in np.geomspace(least_s, most_s, _SEARCHES + 2)[1:-1]:
        best_candidates(choices, replace(bounds, latency_s=float(latency_s)))
    found: dict[PolicyName, list[Estimate]] = {grid.policy: [] for grid in choices}
    priced = ((one, grid.policy) for grid in choices for one in grid.prices.values() if bounds.strain(one) <= 1)
    for estimate, policy in sorted(priced, key=lambda pair: (pair[0].latency_s, -pair[0].throughput_rps)):
        if not found[policy] or estimate.throughput_rps > 1.002 * found[policy][-1].throughput_rps:
            found[policy].append(estimate)
    return {policy: points for policy, points in found.items() if points}
