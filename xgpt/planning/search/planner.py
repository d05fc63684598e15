"""Finds the best schedule: the closed form picks finalists, and the event simulator has the last word."""

import time
from dataclasses import dataclass, field

from xgpt.core.errors import InvalidRequest
from xgpt.core.memory import Pool
from xgpt.core.schedule import PolicyName, Schedule
from xgpt.planning.costs.timing import Timing
from xgpt.planning.search.branch_and_bound import Point
from xgpt.planning.search.candidates import GridCandidate, best_candidates, first_equal_column
from xgpt.planning.search.grid import Grid
from xgpt.planning.search.problem import Problem
from xgpt.planning.search.refusal import hear_quickest, refusal
from xgpt.planning.search.shapes import policies
from xgpt.planning.search.space import grids
from xgpt.planning.search.verifier import Verdict, Verifier
from xgpt.planning.simulation.simulator import Prediction, simulate

FIRST = 4  # finalists that are enough to tell whether any will pass
FINALISTS = 6  # besides each policy's best
CONTENDING = 0.9  # the share of the best simulated throughput, or of the best estimate if lower, that a finalist needs
CLOSE = 0.97  # the share of the best simulated throughput at which a policy's other variable is worth trying
UNDERRATED = 0.85  # the least that the closed form makes of a simulated throughput


@dataclass(frozen=True)
class Candidate:
    schedule: Schedule
    pool: Pool
    timing: Timing
    predicted: Prediction


@dataclass(frozen=True)
class Plan:
    problem: Problem
    best: Candidate
    by_policy: dict[PolicyName, Candidate | None] = field(default_factory=dict)  # each one's best within the bounds
    choices: list[Grid] = field(default_factory=list)
    found_at: tuple[Grid, Point] | None = None
    evaluated: int = 0  # points priced in closed form
    seconds: float = 0.0


def _finalists(found: list[GridCandidate]) -> list[GridCandidate]:
    """Each policy's best, and then the best of further arrangements of the workers."""
    firsts = {leader.grid.policy: leader for leader in reversed(found)}
    chosen = [leader for leader in found if leader is firsts[leader.grid.policy]]
    kinds = set().union(*(leader.grid.kinds for leader in chosen))
    for rank, leader in enumerate(found):
        if leader not in chosen and (rank < 3 or leader.grid.kinds - kinds) and len(chosen) < len(firsts) + FINALISTS:
            chosen.append(leader)
            kinds |= leader.grid.kinds
    return chosen


def _able(problem: Problem, choices: list[Grid], *, exhaustive: bool = False) -> list[GridCandidate]:
    found = best_candidates(choices, problem.aim, exhaustive=exhaustive)
    return [leader for leader in found if leader.throughput_rps >= UNDERRATED * (problem.aim.rate_rps or 0)]


def _hear_until_one_passes(judge: Verifier, problem: Problem, found: list[GridCandidate]) -> None:
    """The closed form knows nothing of the queue. So if the first fail, the nearest gets other columns and layouts."""
    for leader in _finalists(found)[:FIRST]:
        judge.settle(leader.grid, first_equal_column(leader, problem.aim))
        if judge.best():
            return
    if problem.aim.given and (nearest := judge.nearest()):
        judge.climb(nearest)
    if problem.aim.given and (nearest := judge.nearest()):
        own = [grid for _, grid, _ in found if grid.policy == nearest.grid.policy and grid is not nearest.grid]
        kinds = [grid.kinds for grid in own]
        for grid in [grid for place, grid in enumerate(own) if kinds.index(grid.kinds) == place][:FIRST]:
            if not judge.best():
                judge.settle(grid, min(nearest.point[1], grid.box[1][-1]))


def _hear_finalists(judge: Verifier, problem: Problem, found: list[GridCandidate]) -> None:
    heard: set[PolicyName] = set()
    needed = CONTENDING if problem.aim.given else CLOSE  # the closed form knows throughput better than delays
    for leader in _finalists(found):
        best_rps = min(judge.best_rps(), found[0].throughput_rps)
        if leader.grid.policy not in heard or leader.throughput_rps >= needed * best_rps:
            heard.add(leader.grid.policy)
            judge.settle(leader.grid, first_equal_column(leader, problem.aim))
    for verdict in _worth_climbing(judge, problem, found):
        judge.climb(verdict)


def _worth_climbing(judge: Verifier, problem: Problem, found: list[GridCandidate]) -> list[Verdict]:
    """The two best policies. Where the closed form was far too hopeful of one, another column may do much better."""
    best_rps = judge.best_rps()
    bests = sorted(filter(None, map(judge.best, policies(problem.memory.spec, problem.pins))), key=_slowness)
    most = 2 if problem.aim.given else 1
    chosen = [verdict for verdict in bests[:most] if verdict.trial.throughput_rps >= CLOSE * best_rps]
    for throughput_rps, grid, _ in _finalists(found)[:3]:
        if CONTENDING * throughput_rps > best_rps and all(verdict.grid is not grid for verdict in chosen):
            chosen += [verdict for verdict in judge.verdicts.values() if verdict.grid is grid][:1]
    return chosen


def _slowness(verdict: Verdict) -> float:
    return -verdict.trial.throughput_rps


def _candidate(verdict: Verdict) -> Candidate:
    setting = verdict.grid.setting
    return Candidate(verdict.schedule, setting.pool, setting.timing, verdict.trial.prediction())


def passing_schedule(problem: Problem) -> Schedule | None:
    """The first finalist that passes. Where there is one, `plan` succeeds too."""
    judge = Verifier(problem)
    _hear_until_one_passes(judge, problem, _able(problem, list(grids(problem))))
    return best.schedule if (best := judge.best()) else None


def plan(problem: Problem, *, exhaustive: bool = False) -> Plan:
    began = time.perf_counter()
    judge, choices = Verifier(problem), list(grids(problem))
    if not choices:
        raise InvalidRequest(
            f"no layout has room for the workload's longest request, {problem.workload.longest} tokens"
        )
    found = _able(problem, choices, exhaustive=exhaustive)
    _hear_until_one_passes(judge, problem, found)
    _hear_finalists(judge, problem, found)
    if not (best := judge.best()):
        heard = hear_quickest(judge, problem, choices)
        if not (best := judge.best()):
            raise refusal(problem, heard)
        judge.settle(best.grid, best.point[1])
        best = judge.best() or best
    bests = {policy: judge.best(policy) for policy in policies(problem.memory.spec, problem.pins)}
    by_policy = {policy: _candidate(verdict) if verdict else None for policy, verdict in bests.items()}
    evaluated = sum(grid.evaluated for grid in choices)
    return Plan(
        problem,
        by_policy[best.grid.policy] or _candidate(best),
        by_policy,
        choices,
        (best.grid, best.point),
        evaluated,
        time.perf_counter() - began,
    )


def follow(problem: Problem, schedule: Schedule) -> Plan:
    """What a given schedule would do."""
    pool, timing = problem.memory.pool(schedule), problem.timing(schedule)
    return Plan(
        problem, Candidate(schedule, pool, timing, simulate(schedule, pool, timing, problem.workload, problem.bounds))
    )
