"""Finds the best schedule: the closed form proposes candidates, and the event simulator decides among them."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from xgpt.core.bounds import HasDelays
from xgpt.core.errors import InvalidRequest
from xgpt.core.memory import Pool
from xgpt.core.schedule import PolicyName, Schedule
from xgpt.planning.costs.timing import Timing
from xgpt.planning.search.branch_and_bound import Point
from xgpt.planning.search.candidates import GridCandidate, best_candidates
from xgpt.planning.search.finalists import verify_finalists, verify_until_one_passes
from xgpt.planning.search.grid import Grid
from xgpt.planning.search.ladder import is_short_job, verify_ladder
from xgpt.planning.search.problem import Problem
from xgpt.planning.search.refusal import refusal, verify_lowest_delays
from xgpt.planning.search.shapes import policies
from xgpt.planning.search.space import grids
from xgpt.planning.search.trial import delays_on_cold_cache, unlucky_delays
from xgpt.planning.search.verifier import SimulatedPoint, Verifier
from xgpt.planning.simulation.simulator import Delays, Prediction, simulate

MIN_ESTIMATE_SHARE = 0.85  # the closed form's throughput is taken to be at least this share of the simulated one


@dataclass(frozen=True)
class Candidate:
    """Holds a schedule, the KV pool and the timing of its layout, and the event simulator's prediction for it."""

    schedule: Schedule
    pool: Pool
    timing: Timing
    predicted: Prediction
    # Only for a given schedule, since the search has already held its own to these. The delays of other cases that the
    # bounds must allow for, each after a phrase that names it; and the capacity when no proposal is accepted.
    worst_cases: Sequence[tuple[str, HasDelays]] = ()
    collapsed_rps: float = math.inf

    def worst_delay(self, name: str) -> tuple[float, str]:
        """Returns the longest value of a delay, such as "latency_s", and the phrase for the case that has it."""
        cases = [("", self.predicted), *self.worst_cases]
        return max(((float(getattr(delays, name)), when) for when, delays in cases), key=lambda case: case[0])

    @property
    def sure_capacity_rps(self) -> float:
        """The capacity that does not depend on speculation."""
        return min(self.predicted.capacity_rps, self.collapsed_rps)


@dataclass(frozen=True)
class Plan:
    """Holds the schedule for a problem. The fields after `best` describe the search, and are empty without one."""

    problem: Problem
    best: Candidate
    by_policy: dict[PolicyName, Candidate | None] = field(default_factory=dict)  # each policy's best within the bounds
    choices: list[Grid] = field(default_factory=list)  # every grid that was searched
    found_at: tuple[Grid, Point] | None = None  # the grid and the point of `best`
    evaluated: int = 0  # the number of points that the closed form priced
    seconds: float = 0.0  # how long the search took
    # If the plan counts on speculation: the capacity without it, of the best schedule if the search had the choice.
    plain_rps: float | None = None

    def ranked_rps(self, candidate: Candidate) -> float:
        """Returns the figure that the search maximizes: the capacity, or the throughput of a replayed trace."""
        predicted = candidate.predicted
        return predicted.throughput_rps if self.problem.workload.replayed else predicted.capacity_rps


def plan(problem: Problem, *, exhaustive: bool = False, known: SimulatedPoint | None = None) -> Plan:
    """Searches for the schedule with the highest simulated throughput within the bounds.

    With `exhaustive`, the closed form prices every point of every grid. Raises `InvalidRequest` if no layout has room
    for the workload, and `NoSchedule`, whose message says what can be met, if no schedule meets the bounds.
    `known` is a point that `passing_point` has found, which need not be simulated again.
    """
    started_s = time.perf_counter()
    all_grids = list(grids(problem))
    if not all_grids:
        raise InvalidRequest(
            f"no layout has room for the workload's longest request, {problem.workload.max_request_tokens} tokens"
        )
    verifier = Verifier(problem)
    if known:
        verifier.adopt(known, all_grids)
    if is_short_job(problem):
        verify_ladder(verifier, problem, all_grids, partial(_verify_candidates, all_grids, exhaustive=exhaustive))
    else:
        _verify_candidates(all_grids, verifier, exhaustive=exhaustive)
    best = verifier.with_most_draft_tokens(verifier.confirmed_best() or _last_resort(verifier, problem, all_grids))

    by_policy: dict[PolicyName, Candidate | None] = {}
    for policy in policies(problem.memory.spec, problem.pins):
        policy_best = best if policy == best.grid.policy else verifier.best(policy)
        by_policy[policy] = _with_prediction(policy_best) if policy_best else None
    return Plan(
        problem,
        best=by_policy[best.grid.policy] or _with_prediction(best),
        by_policy=by_policy,
        choices=all_grids,
        found_at=(best.grid, best.point),
        plain_rps=_plain_rps(verifier, best),
        evaluated=sum(len(variant.prices) for grid in all_grids for variant in grid.variants.values()),
        seconds=time.perf_counter() - started_s,
    )


def _verify_candidates(all_grids: list[Grid], verifier: Verifier, *, exhaustive: bool) -> None:
    """Simulates the closed form's best candidates for the verifier's problem, and tunes them."""
    problem = verifier.problem
    # The schedules without speculation go first, so that a plan is never worse for having had the choice.
    for plain in (True, False) if len(problem.draft_token_choices) > 1 else (False,):
        candidates = _viable_candidates(problem, all_grids, exhaustive=exhaustive, plain=plain)
        if not (problem.bounds.rate_rps and verifier.best()):
            verify_until_one_passes(verifier, problem, candidates)
        verify_finalists(verifier, problem, candidates)
        if plain and (plain_best := verifier.confirmed_best()):
            verifier.with_most_draft_tokens(plain_best)


def passing_point(problem: Problem) -> SimulatedPoint | None:
    """Returns a schedule that meets the bounds, without looking for the best."""
    verifier = Verifier(problem)
    verify_until_one_passes(verifier, problem, _viable_candidates(problem, list(grids(problem)), plain=True))
    return verifier.confirmed_best()


def with_replicas(problem: Problem, known: SimulatedPoint, replicas: int) -> SimulatedPoint:
    """Returns the same point with another number of replicas. `problem` must have the costs for that many workers."""
    layout = known.grid.layout.model_copy(update={"replicas": replicas})
    timing = problem.timing(layout)
    setting = replace(known.grid.plain.setting, timing=timing)
    grid = type(known.grid)(problem, known.grid.policy, setting, known.grid.batches)
    return Verifier(problem).verify(grid.with_draft_tokens(known.grid.draft_tokens), known.point)


def simulate_schedule(problem: Problem, schedule: Schedule) -> Plan:
    """Simulates a given schedule and returns it as a plan, whether or not it meets the bounds."""
    pool = problem.memory.pool(schedule)
    timing = problem.timing(schedule)
    predicted = simulate(schedule, pool, timing, problem.workload, problem.bounds)
    worst_cases: list[tuple[str, HasDelays]] = [
        (" on a cold prefix cache", delays) for delays in delays_on_cold_cache(problem, schedule, pool, timing)
    ]
    speculative = problem.speculative_timing(
        schedule.layout, schedule.micro_batches, schedule.draft_tokens, is_priced=schedule.priced_drafts
    )
    if not speculative:
        return Plan(problem, Candidate(schedule, pool, timing, predicted, worst_cases))
    collapsed = predicted
    predicted = simulate(schedule, pool, speculative, problem.workload, problem.bounds)
    delays = Delays(predicted.latency_s, predicted.latency_p50_s, predicted.ttft_s, predicted.tpot_s)
    worst_cases += [
        (" if no proposal is accepted", collapsed),
        (" for a request that is hard to predict", unlucky_delays(delays, schedule, speculative)),
    ]
    best = Candidate(schedule, pool, speculative, predicted, worst_cases, collapsed.capacity_rps)
    return Plan(problem, best, plain_rps=collapsed.capacity_rps)


def _plain_rps(verifier: Verifier, best: SimulatedPoint) -> float | None:
    if best.grid.setting is best.grid.plain.setting:
        return None
    rival = verifier.best_without_speculation()
    trial = rival.trial if rival else verifier.trial_of(best.grid.plain, best.point)
    trial.confirm()
    return trial.prediction().capacity_rps


def _viable_candidates(
    problem: Problem, all_grids: list[Grid], *, exhaustive: bool = False, plain: bool = False
) -> list[GridCandidate]:
    """Returns the best candidates, without those that are clearly too slow for the arrival rate."""
    min_rps = MIN_ESTIMATE_SHARE * problem.needed_rps
    return best_candidates(all_grids, problem.tight_bounds, exhaustive=exhaustive, plain=plain, min_rps=min_rps)


def _last_resort(verifier: Verifier, problem: Problem, all_grids: list[Grid]) -> SimulatedPoint:
    """Tries the schedules with the lowest delays, after every finalist has failed. Raises `NoSchedule` if they fail."""
    tried = verify_lowest_delays(verifier, problem, all_grids)
    best = verifier.confirmed_best()
    if not best:
        for simulated in tried:  # so that what the error offers holds
            simulated.trial.confirm()
        raise refusal(problem, tried)
    _, column = best.point
    verifier.tune_batch(best.grid, column)
    return verifier.confirmed_best() or best


def _with_prediction(simulated: SimulatedPoint) -> Candidate:
    setting = simulated.grid.setting
    return Candidate(simulated.schedule, setting.pool, setting.timing, simulated.trial.prediction())
