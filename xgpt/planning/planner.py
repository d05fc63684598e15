"""Finds the best schedule: the closed form picks finalists, and the event simulator has the last word."""

import math
import time
from bisect import bisect
from dataclasses import dataclass
from statistics import geometric_mean
from typing import NamedTuple

from xgpt.core.errors import NoSchedule
from xgpt.core.memory import Pool
from xgpt.core.schedule import Schedule
from xgpt.planning import search
from xgpt.planning.search import Point
from xgpt.planning.simulator import Prediction, simulate
from xgpt.planning.space import Layout, Problem, layouts
from xgpt.planning.workload import Workload

FINALISTS = 3
CONTENDING = 0.85  # the share of the best estimate that a finalist needs
ENOUGH = 0.995  # the share of a layout's best throughput past which a larger batch only adds latency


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

    def latency_s(self, layout: Layout, point: Point) -> float:
        schedule = layout.schedule(point)
        if schedule not in self._seen:
            found = [simulate(schedule, layout.pool, layout.costs, scenario) for scenario in self._scenarios]
            self._seen[schedule] = _Verdict(
                Candidate(schedule, layout.pool, found[0]),
                max(predicted.latency_s for predicted in found),
                geometric_mean(predicted.throughput_rps for predicted in found),
            )
        return self._seen[schedule].latency_s

    def best(self) -> Candidate | None:
        within = [verdict for verdict in self._seen.values() if verdict.latency_s <= self.limit_s]
        return max(within, key=lambda verdict: verdict.throughput_rps).candidate if within else None


def _settle(judge: _Judge, layout: Layout, point: Point) -> None:
    """Moves the decode batch to the largest that is worth having and that the simulator lets pass."""
    row, column = point
    estimates = [layout.price((other, column)) for other in layout.box[0]]
    wanted_rps = ENOUGH * max(estimate.throughput_rps for estimate in estimates)
    passed, failed = -1, 1 + next(i for i, found in enumerate(estimates) if found.throughput_rps >= wanted_rps)
    if layout.even_rows:  # a job's last wave counts too, and the closed form knows nothing of it
        failed = len(estimates)
    latencies = [estimate.latency_s for estimate in estimates]
    while failed - passed > 1:
        row = min(max(row, passed + 1), failed - 1)
        latency_s = judge.latency_s(layout, (row, column))
        passed, failed = (row, failed) if latency_s <= judge.limit_s else (passed, row)
        # The next guess: the closed form, corrected by how wrong it was here.
        row = bisect(latencies, judge.limit_s * latencies[row] / latency_s) - 1
    if even := [row for row in layout.even_rows if row <= passed]:
        judge.latency_s(layout, (max(even), column))


def _round_up(seconds: float) -> str:
    step = 10 ** (math.floor(math.log10(seconds)) - 2)
    return f"{math.floor(seconds / step + 1) * step:g}"


def plan(problem: Problem, *, exhaustive: bool = False) -> Plan:
    began = time.perf_counter()
    judge, choices = _Judge(problem), list(layouts(problem))
    leaders: list[tuple[float, Layout, Point]] = []
    for layout in choices:
        if exhaustive:
            point = search.exhaustive(layout.box, layout.price, judge.limit_s)
        else:
            point = search.branch_and_bound(layout.box, layout.price, layout.promise, judge.limit_s)
        if point:
            leaders.append((layout.price(point).throughput_rps, layout, point))
    leaders.sort(key=lambda leader: -leader[0])

    # The closed form's errors differ most between stage counts, so each count's leader gets a hearing.
    heard: set[int] = set()
    for rank, (throughput_rps, layout, point) in enumerate(leaders):
        stages = len(layout.layer_counts)
        if (rank < FINALISTS or stages not in heard) and throughput_rps >= CONTENDING * leaders[0][0]:
            heard.add(stages)
            # The closed form is nearly flat in N_D, and blind to the grain of small batches.
            for column in {point[1], point[1] // 2, 0} if rank == 0 else {point[1], 0}:
                _settle(judge, layout, (point[0], column))

    if judge.best() is None:
        quickest = [(layout, (0, column)) for layout in choices for column in layout.box[1]]
        quickest.sort(key=lambda choice: choice[0].price(choice[1]).latency_s)
        lowest_s = judge.latency_s(*quickest[0]) * problem.headroom
        if judge.best() is None:
            pinned = " with the pinned values" if problem.pins.model_dump(exclude_none=True) else ""
            raise NoSchedule(
                f"no schedule{pinned} meets a latency bound of {problem.bound_s:g} s; "
                f"the lowest bound that can be met is {_round_up(lowest_s)} s"
            )
    best = judge.best()
    assert best is not None
    return Plan(best, problem.workload, sum(layout.evaluated for layout in choices), time.perf_counter() - began)
