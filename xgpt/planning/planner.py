"""Finds the best schedule: the closed form picks finalists, and the event simulator has the last word."""

import math
import time
from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import geometric_mean
from typing import NamedTuple

from xgpt.core.errors import NoSchedule
from xgpt.core.memory import Pool
from xgpt.core.schedule import Schedule
from xgpt.planning import search
from xgpt.planning.grid import Grid
from xgpt.planning.problem import Problem
from xgpt.planning.search import Point
from xgpt.planning.simulator import Prediction, simulate
from xgpt.planning.space import grids, waves
from xgpt.planning.workload import Workload

FINALISTS = 3
NOTABLE = 0.7  # the share of the best estimate below which branch and bound does not look
CONTENDING = 0.9  # the share of the best estimate, or of the best simulated throughput if lower, that a finalist needs
HOPEFUL = 0.99  # the share of the best simulated throughput that a finalist's corrected estimate needs
ENOUGH = 0.995  # the share of a grid's best throughput past which a larger batch only adds latency


@dataclass(frozen=True)
class Candidate:
    schedule: Schedule
    pool: Pool
    predicted: Prediction


@dataclass(frozen=True)
class Plan:
    best: Candidate
    workload: Workload
    evaluated: int = 0  # points priced in closed form
    seconds: float = 0.0


class _Verdict(NamedTuple):
    candidate: Candidate
    latency_s: float  # in the worst scenario
    throughput_rps: float  # over all scenarios


class _Judge:
    """Simulates schedules in every scenario of the workload, each once, and remembers them."""

    def __init__(self, problem: Problem) -> None:
        self.limit_s = problem.bound_s / problem.headroom
        self._scenarios = problem.workload.scenarios()
        self._seen: dict[Schedule, _Verdict] = {}

    def hear(self, grid: Grid, point: Point) -> _Verdict:
        schedule, setting = grid.schedule(point), grid.setting
        if schedule not in self._seen:
            found = [simulate(schedule, setting.pool, setting.timing, scenario) for scenario in self._scenarios]
            self._seen[schedule] = _Verdict(
                Candidate(schedule, setting.pool, found[0]),
                max(predicted.latency_s for predicted in found),
                geometric_mean(predicted.throughput_rps for predicted in found),
            )
        return self._seen[schedule]

    def best(self) -> _Verdict | None:
        within = [verdict for verdict in self._seen.values() if verdict.latency_s <= self.limit_s]
        return max(within, key=lambda verdict: verdict.throughput_rps, default=None)


def _settle(judge: _Judge, grid: Grid, point: Point) -> None:
    """Moves the decode batch to the largest that is worth having and that the simulator lets pass."""
    row, column = point
    rates, latencies = zip(*(grid.price((other, column)) for other in grid.box[0]), strict=True)
    passed, failed = -1, 1 + next(i for i, rate in enumerate(rates) if rate >= ENOUGH * max(rates))
    even = waves(grid.problem, grid.layout.replicas)
    if even:  # a job's last wave counts too, and the closed form knows nothing of it
        failed = len(rates)
    while failed - passed > 1:
        row = min(max(row, passed + 1), failed - 1)
        verdict = judge.hear(grid, (row, column))
        passed, failed = (row, failed) if verdict.latency_s <= judge.limit_s else (passed, row)
        # The next guess: the closed form, corrected by how wrong it was here.
        correction = verdict.throughput_rps / rates[row]
        row = bisect(latencies, judge.limit_s * latencies[row] / verdict.latency_s) - 1
        hope_rps = correction * max(rates[: max(passed, min(row + 1, failed - 1), 0) + 1])
        if not even and (best := judge.best()) and hope_rps < HOPEFUL * best.throughput_rps:
            return
    if rows := [row for row in range(passed + 1) if grid.batches[row] in even]:
        judge.hear(grid, (max(rows), column))


def _kinds(grid: Grid) -> set[object]:
    """The closed form's errors differ most between policies, and between shapes."""
    layout = grid.layout
    return {grid.policy, (layout.replicas, len(layout.encoder_stages), *(stage.tp for stage in layout.all_stages))}


def _lowest_latency_s(judge: _Judge, choices: list[Grid]) -> float:
    """Whatever the bound, it hears the same schedules, so a bound that it offers is one that it meets."""
    quickest = [(grid.price((0, column)).latency_s, grid, column) for grid in choices for column in grid.box[1]]
    quickest.sort(key=lambda choice: choice[0])
    heard: set[object] = set()
    lowest_s = math.inf
    for latency_s, grid, column in quickest:
        if _kinds(grid) - heard and latency_s < lowest_s:
            heard |= _kinds(grid)
            lowest_s = min(lowest_s, judge.hear(grid, (0, column)).latency_s)
    return lowest_s


def _finalists(judge: _Judge, leaders: list[tuple[float, Grid, Point]]) -> Iterator[tuple[Grid, Point]]:
    """The best few, and the best of each kind."""
    heard: set[object] = set()
    leaders = sorted(leaders, key=lambda leader: -leader[0])
    for rank, (throughput_rps, grid, (row, column)) in enumerate(leaders):
        best, kinds = judge.best(), _kinds(grid)
        needed_rps = CONTENDING * min(leaders[0][0], best.throughput_rps if best else 0)
        if (rank < FINALISTS or kinds - heard) and throughput_rps >= needed_rps:
            # The closed form is nearly flat in a policy's other variable, and blind to the grain of small batches.
            others = [column // 2, 0] if grid.policy == "rra" else [column - 1, column + 1]
            for tried in dict.fromkeys([column, *(others if grid.policy not in heard else [])]):
                if tried in grid.box[1]:
                    yield grid, (row, tried)
            heard |= kinds


def _round_up(seconds: float) -> str:
    step = 10 ** (math.floor(math.log10(seconds)) - 2)
    return f"{math.floor(seconds / step + 1) * step:g}"


def plan(problem: Problem, *, exhaustive: bool = False) -> Plan:
    began = time.perf_counter()
    judge, choices = _Judge(problem), list(grids(problem))
    leaders: list[tuple[float, Grid, Point]] = []
    floor_rps = 0.0  # below it, no point can be a finalist
    for grid in choices:
        if exhaustive:
            point = search.exhaustive(grid.box, grid.price, judge.limit_s)
        else:
            point = search.branch_and_bound(grid.box, grid.price, grid.promise, judge.limit_s, floor_rps)
        if point:
            leaders.append((grid.price(point).throughput_rps, grid, point))
            floor_rps = max(floor_rps, NOTABLE * leaders[-1][0])
    for grid, point in _finalists(judge, leaders):
        _settle(judge, grid, point)

    if judge.best() is None:
        lowest_s = _lowest_latency_s(judge, choices) * problem.headroom
        if judge.best() is None:
            pinned = " with the pinned values" if problem.pins.model_dump(exclude_none=True) else ""
            raise NoSchedule(
                f"no schedule{pinned} meets a latency bound of {problem.bound_s:g} s; "
                f"the lowest bound that can be met is {_round_up(lowest_s)} s"
            )
    best = judge.best()
    assert best is not None
    return Plan(best.candidate, problem.workload, sum(grid.evaluated for grid in choices), time.perf_counter() - began)
