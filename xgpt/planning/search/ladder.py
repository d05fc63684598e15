"""Searches for a short job's schedule in such a way that a looser latency bound never gives a slower one.

A job's ramp and tail make its throughput jagged, so a search that aims at one bound may miss what a search for a
tighter bound finds. Here the search is made for each *rung* of a fixed ladder of bounds, up to the user's. What is
simulated for one bound is thus simulated for every looser one too, and the fastest schedule within the bound wins.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from xgpt.planning.search.grid import Grid
from xgpt.planning.search.problem import Problem
from xgpt.planning.search.refusal import verify_lowest_delays
from xgpt.planning.search.verifier import Verifier

MAX_JOB_TOKENS = 8192  # of output; a longer job has enough waves to be smooth, and would take long to search so often
RUNG_RATIO = 1.07
_REACH = 1.3  # the closed form overrates a short job's latency, so rungs up to this multiple of the bound are of use
_MAX_RUNGS = 32  # over a wider range of latencies, rungs lie further apart


def is_short_job(problem: Problem) -> bool:
    workload = problem.workload
    return not (workload.endless or problem.bounds.rate_rps) and int(workload.outputs.sum()) <= MAX_JOB_TOKENS


def verify_ladder(verifier: Verifier, problem: Problem, grids: list[Grid], search: Callable[[Verifier], None]) -> None:
    """Calls `search` for each rung, and leaves all its points in the verifier.

    Nothing here may depend on the user's latency bound, except for where the ladder ends.
    """

    def at(latency_s: float) -> Verifier:
        return verifier.with_bounds(replace(problem.bounds, latency_s=latency_s))

    unbounded = at(math.inf)
    search(unbounded)
    any_bound = at(1.0)
    quickest = verify_lowest_delays(any_bound, any_bound.problem, grids)
    lowest_s = problem.headroom * min(point.trial.delays.latency_s for point in quickest)
    fastest = unbounded.best()
    highest_s = problem.headroom * fastest.trial.delays.latency_s if fastest else lowest_s

    ratio = max(RUNG_RATIO, (highest_s / lowest_s) ** (1 / _MAX_RUNGS))
    rung_s = lowest_s * ratio
    while rung_s < min(ratio * highest_s, _REACH * problem.bounds.latency_s):
        search(at(rung_s))
        rung_s *= ratio
