"""The event simulator's part in the search: it hears the finalists, and moves each to the best point near it."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import geometric_mean

import numpy as np

from xgpt.core.schedule import PolicyName, Schedule, is_waa
from xgpt.planning.search.branch_and_bound import Point
from xgpt.planning.search.grid import Grid, Setting
from xgpt.planning.search.problem import Problem
from xgpt.planning.search.space import waves
from xgpt.planning.simulation.closed_form import Estimate
from xgpt.planning.simulation.simulator import Delays, Prediction, at_rate, predict, saturated
from xgpt.planning.workloads.workload import Workload

ENOUGH = 0.995  # the share of a grid's best throughput past which a larger batch only adds latency
FAR = 2.5  # how many times over a bound a schedule at a rate must be for its neighbours to be hopeless
GRAIN = 1.01  # by how much a corrected estimate must beat the best so far, and may exceed the bounds


class _Trial:
    """One schedule in every scenario of the workload. Each experiment runs when it is first needed."""

    def __init__(self, problem: Problem, schedule: Schedule, setting: Setting) -> None:
        self._problem, self._subject = problem, (schedule, setting.pool, setting.timing)

    @cached_property
    def _full(self) -> list[tuple[float, Delays]]:
        return [saturated(*self._subject, scenario, self._problem.bounds.sla) for scenario in self._problem.scenarios]

    @cached_property
    def throughput_rps(self) -> float:
        return geometric_mean(throughput_rps for throughput_rps, _ in self._full)

    def _at_rate(self, workload: Workload, rate_rps: float) -> Delays:
        return at_rate(*self._subject, workload, self._problem.bounds.sla, rate_rps, lambda: self.capacity_rps)

    @cached_property
    def delays(self) -> Delays:
        """The worst of the scenarios."""
        aim, scenarios = self._problem.aim, self._problem.scenarios
        if aim.rate_rps:
            found = [self._at_rate(scenario, aim.rate_rps) for scenario in scenarios]
        else:
            found = [delays for _, delays in self._full]
        return Delays(*map(max, zip(*found, strict=True)))

    @property
    def keeps_up(self) -> bool:
        return self.capacity_rps >= (self._problem.aim.rate_rps or 0)

    @property
    def capacity_rps(self) -> float:
        return min(throughput_rps for throughput_rps, _ in self._full)

    @cached_property
    def passes(self) -> bool:
        aim = self._problem.aim
        return self.keeps_up and (not aim.given or aim.strain(self.delays) <= 1)

    def prediction(self) -> Prediction:
        problem, (capacity_rps, delays) = self._problem, self._full[0]
        if rate_rps := problem.bounds.rate_rps:
            is_known = problem.headroom == 1 and len(problem.scenarios) == 1
            delays = self.delays if is_known else self._at_rate(problem.workload, rate_rps)
        return predict(problem.workload, capacity_rps, delays, rate_rps)


@dataclass(frozen=True)
class Verdict:
    grid: Grid
    point: Point
    schedule: Schedule
    trial: _Trial


class Verifier:
    """Simulates each schedule once, and remembers it."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._aim = problem, problem.aim
        self._trials: dict[Schedule, _Trial] = {}
        self.verdicts: dict[Schedule, Verdict] = {}

    def hear(self, grid: Grid, point: Point) -> Verdict:
        schedule = grid.schedule(point)
        twin = schedule.model_copy(update={"policy": "waa-c"}) if is_waa(schedule.policy) else schedule
        trial = self._trials.setdefault(twin, _Trial(self._problem, schedule, grid.setting))
        return self.verdicts.setdefault(schedule, Verdict(grid, point, schedule, trial))

    def best(self, policy: PolicyName | None = None) -> Verdict | None:
        own = (one for one in self.verdicts.values() if policy in (None, one.grid.policy) and one.trial.passes)
        return max(own, key=lambda one: one.trial.throughput_rps, default=None)

    def best_rps(self, policy: PolicyName | None = None) -> float:
        return best.trial.throughput_rps if (best := self.best(policy)) else 0.0

    def settle(self, grid: Grid, column: int) -> None:
        """Moves the decode batch to the largest that is worth having and that the simulator lets pass."""
        estimates = [grid.price((row, column)) for row in range(worthwhile(grid, column) + 1)]
        if self._aim.rate_rps:
            self._settle_at_rate(grid, column, estimates)
            return
        even = waves(self._problem, grid.layout.replicas)
        passed, failed, heard = -1, len(estimates), dict[int, Verdict]()
        while failed - passed > 1:
            hopes = _corrected(estimates[:failed], heard)
            row = max((row for row, hope in enumerate(hopes) if self._aim.strain(hope) <= GRAIN), default=0)
            if heard and not even:
                is_hopeless = hopes[row].throughput_rps < GRAIN * self.best_rps() and self.best(grid.policy)
                if row <= passed or is_hopeless:
                    return
            row = max(row, passed + 1)
            heard[row] = self.hear(grid, (row, column))
            passed, failed = (row, failed) if heard[row].trial.passes else (passed, row)
        if rows := [row for row in range(passed + 1) if grid.batches[row] in even]:
            self.hear(grid, (max(rows), column))

    def _settle_at_rate(self, grid: Grid, column: int, estimates: list[Estimate]) -> None:
        """From the batch that meets the bounds when full. A larger one shortens the queue; a smaller, each step."""
        aim, top, heard = self._aim, len(estimates) - 1, dict[int, Verdict]()
        able = [row for row, hope in enumerate(estimates) if GRAIN * hope.throughput_rps >= (aim.rate_rps or 0)]
        row = max((row for row in able if aim.strain(estimates[row]) <= 1), default=top)
        while row not in heard and len(heard) < 3:
            heard[row] = self.hear(grid, (row, column))
            trial = heard[row].trial
            if trial.passes or (trial.keeps_up and aim.strain(trial.delays) > FAR):
                return
            if not trial.keeps_up:
                row = top
            elif trial.delays.tpot_s > aim.tpot_s:
                hopes = _corrected(estimates, heard)
                row = max((own for own in able if own < row and hopes[own].tpot_s <= aim.tpot_s), default=row)
            elif trial.delays.ttft_s > aim.ttft_s or len(heard) == 1:
                row = top
            else:
                row = (min(heard) + min(able, default=top)) // 2

    def nearest(self) -> Verdict | None:
        """Of the schedules that have failed, the nearest to the bounds, if it came near at all."""
        able = (one for one in self.verdicts.values() if one.trial.keeps_up)
        found = min(able, key=lambda one: self._aim.strain(one.trial.delays), default=None)
        return found if found and self._aim.strain(found.trial.delays) <= FAR else None

    def climb(self, start: Verdict) -> None:
        """The closed form is nearly flat in a policy's other variable, and blind to the grain of small batches."""
        grid, stride = start.grid, 3 if start.grid.policy == "rra" else 1

        def merit() -> tuple[float, float]:
            own = [one.trial for one in self.verdicts.values() if one.grid is grid]
            best_rps = max((trial.throughput_rps for trial in own if trial.passes), default=0.0)
            return best_rps, 0 if best_rps else -min(self._aim.strain(trial.delays) for trial in own)

        for step in (-stride, stride):
            column, before = start.point[1], (-math.inf, -math.inf)
            while before < (before := merit()):
                if column == (column := min(max(column + step, 0), grid.box[1][-1])):
                    break
                self.settle(grid, column)
        if grid.policy == "rra" and self._aim.given:  # one phase for a whole batch, whose end the closed form misjudges
            self.settle(grid, grid.box[1][-1])


def _corrected(estimates: list[Estimate], heard: dict[int, Verdict]) -> list[Estimate]:
    """By how wrong they were in the rows that were heard, and in proportion between those."""
    if not heard:
        return estimates
    rows, factors = sorted(heard), []
    for verdict in map(heard.__getitem__, rows):
        trial, hoped = verdict.trial, verdict.grid.price(verdict.point)
        found = (trial.throughput_rps, trial.delays.latency_s, trial.delays.ttft_s, trial.delays.tpot_s)
        factors.append([real / hope if hope else 1 for real, hope in zip(found, hoped, strict=True)])
    scales = np.array([np.interp(range(len(estimates)), rows, own) for own in np.array(factors).T]).T
    return [Estimate(*one) for one in (scales * estimates).tolist()]


def worthwhile(grid: Grid, column: int) -> int:
    """The last row that is. A job's last wave counts too, and the closed form knows nothing of it."""
    if not grid.problem.workload.endless:
        return grid.box[0][-1]
    estimates = [grid.price((row, column)) for row in grid.box[0]]
    enough_rps = ENOUGH * max(one.throughput_rps for one in estimates)
    first = next(row for row, one in enumerate(estimates) if one.throughput_rps >= enough_rps)
    # Where something else caps the mean batch, some room for its swings is free.
    near = (row for row in grid.box[0][first:] if grid.batches[row] <= 1.5 * grid.batches[first] + 1)
    level = (
        row
        for row in near
        if row > first and math.isclose(estimates[row].latency_s, estimates[row - 1].latency_s, rel_tol=0.005)
    )
    return max(level, default=first)
