"""Handles a search in which no finalist passes: tries the lowest delays, and words the error if those fail too.

The schedules that are tried here do not depend on the values of the delay bounds. So if the user plans again with a
bound that the error offers, the schedule behind that offer is tried again, and passes.
"""

import heapq
import math
from bisect import bisect_left
from collections.abc import Iterator

from xgpt.core.bounds import FLAGS, Bounds
from xgpt.core.errors import BoundTooTight, NoSchedule
from xgpt.planning.search.candidates import best_candidates
from xgpt.planning.search.grid import Grid
from xgpt.planning.search.problem import Problem
from xgpt.planning.search.verifier import SimulatedPoint, Verifier, last_worthwhile_row

MAX_TRIES = 12  # schedules that are simulated for each bound
_RATE_MARGIN = 1.25  # a batch needs this many times the arrival rate in throughput to keep the waiting queue short


def verify_lowest_delays(verifier: Verifier, problem: Problem, grids: list[Grid]) -> list[SimulatedPoint]:
    """Simulates and returns the schedules that have the lowest estimate of each bounded delay.

    With an arrival rate it adds the two with the highest throughput, which show what rate can be reached at all.
    """
    rate_rps = problem.tight_bounds.rate_rps or 0
    tried = []
    if rate_rps:
        for _, grid, (_, column) in best_candidates(grids, Bounds())[:2]:
            tried.append(verifier.verify(grid, (last_worthwhile_row(grid, column), column)))
            tried[-1].trial.run_in_full()
    for delay_name in problem.tight_bounds.given:
        tried += _verify_lowest(verifier, grids, delay_name, rate_rps)
    return tried


def _verify_lowest(verifier: Verifier, grids: list[Grid], delay_name: str, rate_rps: float) -> list[SimulatedPoint]:
    """Simulates schedules by rising estimate of one delay, until the estimates reach the lowest simulated value.

    A grid is skipped unless it brings a new policy or a new arrangement of the workers.
    """
    tried: list[SimulatedPoint] = []
    covered_traits: set[object] = set()
    lowest_s = math.inf
    for estimated_s, grid, column in _columns_by_delay(grids, delay_name, rate_rps):
        if estimated_s >= lowest_s or len(tried) == MAX_TRIES:
            break
        if grid.traits <= covered_traits:
            continue
        covered_traits |= grid.traits
        row = last_worthwhile_row(grid, column) if rate_rps else 0
        simulated = verifier.verify(grid, (row, column))
        simulated.trial.run_in_full()
        tried.append(simulated)
        delay_s = getattr(simulated.trial.delays, delay_name)
        if delay_s < lowest_s and simulated.trial.keeps_up:
            lowest_s = delay_s
    return tried


def _columns_by_delay(grids: list[Grid], delay_name: str, rate_rps: float) -> Iterator[tuple[float, Grid, int]]:
    """Yields (delay, grid, column) by rising delay, taking each column at the smallest batch that sustains the rate.

    A column enters the heap with its first row's delay, which is a lower bound. The right row is looked for only once
    the column reaches the top, so most columns are never priced further.
    """
    columns = [(grid, column) for grid in grids for column in grid.box[1]]
    first_row_is_right = not rate_rps
    heap = [
        (getattr(grid.price((0, column)), delay_name), first_row_is_right, index)
        for index, (grid, column) in enumerate(columns)
    ]
    heapq.heapify(heap)
    while heap:
        delay_s, is_final, index = heapq.heappop(heap)
        grid, column = columns[index]
        if is_final:
            yield delay_s, grid, column
            continue
        row = _first_row_reaching(grid, column, _RATE_MARGIN * rate_rps)
        if row is not None:
            heapq.heappush(heap, (getattr(grid.price((row, column)), delay_name), True, index))


def _first_row_reaching(grid: Grid, column: int, throughput_rps: float) -> int | None:
    rows = grid.box[0]
    if grid.price((rows[-1], column)).throughput_rps < throughput_rps:
        return None
    return bisect_left(rows, True, key=lambda row: grid.price((row, column)).throughput_rps >= throughput_rps)


def refusal(problem: Problem, tried: list[SimulatedPoint]) -> NoSchedule:
    """Returns the error for bounds that cannot be met. It offers the nearest rate or bounds that can, with headroom."""
    bounds = problem.bounds
    has_pins = bool(problem.pins.model_dump(exclude_none=True))
    subject = "no schedule with the pinned values" if has_pins else "no schedule"
    trials = [simulated.trial for simulated in tried]
    if bounds.given:
        trials.sort(key=lambda trial: bounds.strain(trial.delays))
    nearest = next((trial for trial in trials if trial.keeps_up), None)
    if not nearest:
        highest = _three_digits(max(trial.capacity_rps for trial in trials) / problem.headroom, round_up=False)
        return NoSchedule(f"{subject} keeps up with {bounds.rate_rps:g} requests/s; the highest rate is {highest}")

    offers = {
        name: _three_digits(getattr(nearest.delays, name) * problem.headroom, round_up=True) for name in bounds.given
    }
    load = f" at {bounds.rate_rps:g} requests/s" if bounds.rate_rps else ""
    if len(offers) == 1:
        [(name, offer)] = offers.items()
        return BoundTooTight(
            f"{subject} meets a {FLAGS[name]} bound of {getattr(bounds, name):g} s{load}; "
            f"the lowest bound that can be met is {offer} s",
            float(offer),
        )
    # A bound that is already met is offered unchanged.
    flags = " ".join(f"--{FLAGS[name]} {max(float(offer), getattr(bounds, name)):g}" for name, offer in offers.items())
    return NoSchedule(f"{subject} meets all the bounds{load}; the lowest that can be met together are {flags}")


def _three_digits(value: float, *, round_up: bool) -> str:
    """Formats a value with three significant digits, rounded to the side on which an offer still holds."""
    unit = 10 ** (math.floor(math.log10(value or 1e-9)) - 2)
    units = math.floor(value / unit)
    if round_up:
        units += 1
    return f"{units * unit:g}"
