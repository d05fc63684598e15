"""Verifies points of a grid with the event simulator, and tunes each towards the best point near it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from xgpt.core.bounds import Bounds
from xgpt.core.schedule import PolicyName, Schedule, is_waa
from xgpt.planning.search.branch_and_bound import Point
from xgpt.planning.search.grid import Grid
from xgpt.planning.search.problem import Problem
from xgpt.planning.search.space import equal_wave_batches
from xgpt.planning.search.trial import ScheduleTrial, new_trial
from xgpt.planning.simulation.closed_form import Estimate

PLATEAU_SHARE = 0.995  # once a batch reaches this share of its column's best throughput, a larger one only adds latency
HOPELESS_STRAIN = 2.5  # if a delay is more than this many times its bound, the neighbouring schedules are not tried
# The error that an estimate is allowed: it may miss the bounds or the rate by this factor and still be simulated, and
# a corrected estimate must beat the best throughput so far by this factor.
ESTIMATE_SLACK = 1.01
MAX_ROWS_AT_RATE = 3  # the decode batches of one column that are simulated under an arrival rate


@dataclass(frozen=True)
class SimulatedPoint:
    """Holds a point of a grid, the schedule that it stands for, and that schedule's simulation."""

    grid: Grid
    point: Point
    schedule: Schedule
    trial: ScheduleTrial


def _trial_key(schedule: Schedule) -> Schedule:
    """WAA-C and WAA-M differ only in how they choose a layout, so on the same layout they share a simulation."""
    return schedule.model_copy(update={"policy": "waa-c"}) if is_waa(schedule.policy) else schedule


class Verifier:
    """Remembers every point that a search has tried, so that each schedule is simulated only once."""

    def __init__(self, problem: Problem, parent: "Verifier | None" = None) -> None:
        self._parent = parent
        self.problem = problem
        self._bounds = problem.tight_bounds
        self._trials: dict[Schedule, ScheduleTrial] = {}
        self._points: dict[Schedule, SimulatedPoint] = {}

    def with_bounds(self, bounds: Bounds) -> "Verifier":
        """Returns a verifier for other bounds, which shares this one's simulations and adds its points to this one."""
        assert not (bounds.rate_rps or self._bounds.rate_rps)
        return Verifier(replace(self.problem, bounds=bounds), parent=self)

    def verify(self, grid: Grid, point: Point) -> SimulatedPoint:
        """Adds a point to those that compete, and returns it. The simulation runs when a result is first read."""
        schedule = self._parent.verify(grid, point).schedule if self._parent else grid.schedule(point)
        return self._points.setdefault(schedule, SimulatedPoint(grid, point, schedule, self.trial_of(grid, point)))

    def adopt(self, known: SimulatedPoint, grids: Iterable[Grid]) -> None:
        """Adds a point that passed in another search of the same traffic and bounds, if these grids have it."""
        for grid in grids:
            if (grid.policy, grid.layout) == (known.grid.policy, known.grid.layout):
                row, column = known.point
                if row in grid.box[0] and column in grid.box[1] and grid.schedule(known.point) == known.schedule:
                    self._trials[_trial_key(known.schedule)] = known.trial
                    self.verify(grid, known.point)

    def trial_of(self, grid: Grid, point: Point) -> ScheduleTrial:
        """Returns a point's simulation, without making the point compete."""
        schedule = grid.schedule(point)
        key = _trial_key(schedule)
        if key not in self._trials and self._parent:
            self._trials[key] = self._parent.trial_of(grid, point).judged_by(self.problem)
        elif key not in self._trials:
            collapsed = None if grid.setting is grid.plain.setting else self.trial_of(grid.plain, point)
            self._trials[key] = new_trial(self.problem, schedule, grid.setting, collapsed)
        return self._trials[key]

    def points_of(self, grid: Grid) -> list[SimulatedPoint]:
        """Returns the points of a grid that have been tried, the earliest first."""
        return [tried for tried in self._points.values() if tried.grid is grid]

    def best(self, policy: PolicyName | None = None) -> SimulatedPoint | None:
        """Returns the passing point with the highest throughput so far, of one policy or of all."""
        eligible = (tried for tried in self._points.values() if policy in (None, tried.grid.policy))
        return _fastest_passing(eligible)

    def confirmed_best(self) -> SimulatedPoint | None:
        """Returns the best point that also passes unabridged. For each that does not, it tries smaller batches."""
        while (best := self.best()) and not best.trial.confirm():
            _, column = best.point
            self.tune_batch(best.grid, column)
        return best

    def best_without_speculation(self) -> SimulatedPoint | None:
        """Returns the best passing point so far among those with no draft tokens."""
        return _fastest_passing(tried for tried in self._points.values() if not tried.grid.draft_tokens)

    def with_most_draft_tokens(self, best: SimulatedPoint) -> SimulatedPoint:
        """Returns the point with as many draft tokens as the bounds allow, if that is as good.

        What gains nothing with a full batch may still gain while few requests run.
        """
        for draft_tokens in reversed(self.problem.draft_token_choices):
            if draft_tokens <= best.grid.draft_tokens:
                break
            tried = self.verify(best.grid.with_draft_tokens(draft_tokens), best.point)
            trial = tried.trial
            if trial.passes and trial.throughput_rps * ESTIMATE_SLACK >= best.trial.throughput_rps and trial.confirm():
                return tried
        return best

    def best_rps(self) -> float:
        """Returns the highest throughput of a passing point so far, or 0."""
        best = self.best()
        return best.trial.throughput_rps if best else 0.0

    def nearest_miss(self) -> SimulatedPoint | None:
        """Returns the point that keeps up with the rate and is nearest to the bounds, unless even that is hopeless."""

        def strain(tried: SimulatedPoint) -> float:
            return self._bounds.strain(tried.trial.delays)

        nearest = min((tried for tried in self._points.values() if tried.trial.keeps_up), key=strain, default=None)
        return nearest if nearest and strain(nearest) <= HOPELESS_STRAIN else None

    def tune_batch(self, grid: Grid, column: int) -> None:
        """Simulates rows of one column, in search of the largest worthwhile decode batch that passes."""
        estimates = [grid.price((row, column)) for row in range(last_worthwhile_row(grid, column) + 1)]
        if self._bounds.rate_rps:
            self._tune_batch_at_rate(grid, column, estimates)
        else:
            self._tune_batch_saturated(grid, column, estimates)

    def _tune_batch_saturated(self, grid: Grid, column: int, estimates: list[Estimate]) -> None:
        """Narrows the gap between the last row that passed and the first that failed.

        The next row to try is the last that meets the bounds by the estimates, corrected by the simulations so far.
        """
        wave_batches = equal_wave_batches(self.problem, grid.layout.replicas)
        last_passed = -1
        first_failed = len(estimates)
        tried: dict[int, SimulatedPoint] = {}  # by row
        while first_failed - last_passed > 1:
            corrected = _corrected(estimates[:first_failed], tried)
            within = (row for row, estimate in enumerate(corrected) if self._bounds.strain(estimate) <= ESTIMATE_SLACK)
            row = max(within, default=0)
            # For endless traffic, the corrected estimates are trusted to say when more tries would gain nothing.
            if tried and not wave_batches:
                cannot_win = corrected[row].throughput_rps < ESTIMATE_SLACK * self.best_rps()
                if row <= last_passed or (cannot_win and self.best(grid.policy)):
                    return
            row = max(row, last_passed + 1)
            tried[row] = self.verify(grid, (row, column))
            if tried[row].trial.passes:
                last_passed = row
            else:
                first_failed = row
        # A job may end sooner with a smaller batch, if that cuts it into equal waves.
        wave_rows = [row for row in range(last_passed + 1) if grid.batches[row] in wave_batches]
        if wave_rows:
            self.verify(grid, (max(wave_rows), column))

    def _tune_batch_at_rate(self, grid: Grid, column: int, estimates: list[Estimate]) -> None:
        """Starts from the largest batch that would meet the bounds when full, and moves by the way in which it fails.

        A larger batch shortens the wait in the queue, and a smaller batch shortens each step.
        """
        bounds = self._bounds
        rate_rps = bounds.rate_rps or 0
        last_row = len(estimates) - 1
        fast_rows = [
            row for row, estimate in enumerate(estimates) if ESTIMATE_SLACK * estimate.throughput_rps >= rate_rps
        ]
        row = max((row for row in fast_rows if bounds.strain(estimates[row]) <= 1), default=last_row)
        rival = self.best(grid.policy)
        tried: dict[int, SimulatedPoint] = {}  # by row
        while row not in tried and len(tried) < MAX_ROWS_AT_RATE:
            tried[row] = self.verify(grid, (row, column))
            trial = tried[row].trial
            if rival and row == last_row and trial.throughput_rps <= ESTIMATE_SLACK * rival.trial.throughput_rps:
                return
            if trial.passes or (trial.keeps_up and bounds.strain(trial.delays) > HOPELESS_STRAIN):
                return
            if not trial.keeps_up:
                row = last_row
            elif trial.delays.tpot_s > bounds.tpot_s:
                corrected = _corrected(estimates, tried)
                smaller = [other for other in fast_rows if other < row and corrected[other].tpot_s <= bounds.tpot_s]
                row = max(smaller, default=row)
            elif trial.delays.ttft_s > bounds.ttft_s or len(tried) == 1:
                row = last_row
            else:  # only the latency is too high: go halfway down to the smallest batch that keeps up
                row = (min(tried) + min(fast_rows, default=last_row)) // 2

    def tune_column(self, start: SimulatedPoint) -> None:
        """Tries the columns on each side of a point, and goes on in a direction while the grid's result improves.

        The closed form cannot choose the column well: its estimates are nearly flat in a policy's other variable, and
        its averages hide that a small batch holds an integer number of requests.
        """
        grid = start.grid
        stride = 3 if grid.policy == "rra" else 1
        for step in (-stride, stride):
            _, column = start.point
            previous_score = (-math.inf, -math.inf)
            while True:
                score = self._score(grid)
                next_column = min(max(column + step, 0), grid.last_column)
                if score <= previous_score or next_column == column:
                    break
                previous_score = score
                column = next_column
                self.tune_batch(grid, column)
        if grid.policy == "rra" and self._bounds.given:
            # In the last column a whole batch has one encode phase, and the closed form misjudges when that batch ends.
            self.tune_batch(grid, grid.last_column)

    def _score(self, grid: Grid) -> tuple[float, float]:
        """Rates a grid's tried points by their best passing throughput or, if none passes, by their nearest miss."""
        points = self.points_of(grid)
        if best := _fastest_passing(points):
            return best.trial.throughput_rps, 0.0
        trials = (tried.trial for tried in points if tried.trial.keeps_up)
        return 0.0, -min((self._bounds.strain(trial.delays) for trial in trials), default=math.inf)


def _fastest_passing(points: Iterable[SimulatedPoint]) -> SimulatedPoint | None:
    """Returns the passing point with the highest throughput. Slower points are not simulated at the arrival rate."""
    fastest_first = sorted(points, key=lambda tried: -tried.trial.throughput_rps)
    return next((tried for tried in fastest_first if tried.trial.passes), None)


def _corrected(estimates: list[Estimate], tried: dict[int, SimulatedPoint]) -> list[Estimate]:
    """Returns a column's estimates, scaled by the ratios of simulated to estimated values in the rows that were tried.

    Between two such rows the ratios are interpolated, and beyond them the nearest row's ratios apply.
    """
    if not tried:
        return estimates
    tried_rows = sorted(tried)
    ratios = np.array([_simulated_over_estimated(tried[row]) for row in tried_rows])  # [tried rows, fields]
    all_rows = range(len(estimates))
    scales = np.array([np.interp(all_rows, tried_rows, field) for field in ratios.T]).T  # [all rows, fields]
    return [Estimate(*values) for values in (scales * estimates).tolist()]


def _simulated_over_estimated(tried: SimulatedPoint) -> list[float]:
    """Returns the ratio for each field of `Estimate`."""
    trial = tried.trial
    simulated = Estimate(trial.throughput_rps, trial.delays.latency_s, trial.delays.ttft_s, trial.delays.tpot_s)
    estimated = tried.grid.price(tried.point)
    return [actual / expected if expected else 1 for actual, expected in zip(simulated, estimated, strict=True)]


def last_worthwhile_row(grid: Grid, column: int) -> int:
    """Returns the last row of a column that is worth trying. A larger decode batch would only add latency.

    For a finite job that is the grid's last row: the job's last wave counts too, and the closed form ignores it.
    """
    rows = grid.box[0]
    if not grid.problem.workload.endless:
        return rows[-1]
    estimates = [grid.price((row, column)) for row in rows]
    plateau_rps = PLATEAU_SHARE * max(estimate.throughput_rps for estimate in estimates)
    plateau_row = next(row for row in rows if estimates[row].throughput_rps >= plateau_rps)
    # If latency stops rising too, something else limits the mean batch. Then a decode batch up to half as large again
    # costs nothing, and leaves room for swings around that mean.
    max_batch = 1.5 * grid.batches[plateau_row] + 1
    last_row = plateau_row
    for row in rows[plateau_row + 1 :]:
        is_level = math.isclose(estimates[row].latency_s, estimates[row - 1].latency_s, rel_tol=0.005)
        if is_level and grid.batches[row] <= max_batch:
            last_row = row
    return last_row
