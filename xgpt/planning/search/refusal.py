"""When no finalist passes: the quickest schedules, and what to tell the user if they fail too.

Whatever the bounds' values, the same schedules are heard here, so a bound that is offered is one that is met.
"""

import heapq
import math
from bisect import bisect_left
from collections.abc import Iterator
from itertools import islice

from xgpt.core.bounds import FLAGS, Bounds
from xgpt.core.errors import NoSchedule
from xgpt.planning.search.candidates import best_candidates
from xgpt.planning.search.grid import Grid
from xgpt.planning.search.problem import Problem
from xgpt.planning.search.verifier import Verdict, Verifier, worthwhile

MOST_HEARD = 12  # for each bound
_SPARE = 1.25  # the throughput that a batch needs beyond the rate, if its queue is to stay short


def _quickest(choices: list[Grid], name: str, rate_rps: float) -> Iterator[tuple[float, Grid, int]]:
    """Columns by rising delay, each at the smallest batch that carries the rate. The first row's is a lower bound."""
    columns = [(grid, column) for grid in choices for column in grid.box[1]]
    heap = [(getattr(grid.price((0, at)), name), not rate_rps, index) for index, (grid, at) in enumerate(columns)]
    heapq.heapify(heap)
    while heap:
        delay_s, is_final, index = heapq.heappop(heap)
        grid, column = columns[index]
        if is_final:
            yield delay_s, grid, column
        elif (row := _carrying(grid, column, _SPARE * rate_rps)) is not None:
            heapq.heappush(heap, (getattr(grid.price((row, column)), name), True, index))


def _carrying(grid: Grid, column: int, rate_rps: float) -> int | None:
    rows = grid.box[0]
    if grid.price((rows[-1], column)).throughput_rps < rate_rps:
        return None
    return bisect_left(rows, True, key=lambda row: grid.price((row, column)).throughput_rps >= rate_rps)


def hear_quickest(judge: Verifier, problem: Problem, choices: list[Grid]) -> list[Verdict]:
    rate_rps, heard = problem.aim.rate_rps or 0, []
    if rate_rps:
        fastest = islice(best_candidates(choices, Bounds()), 2)
        heard += [judge.hear(grid, (worthwhile(grid, point[1]), point[1])) for _, grid, point in fastest]
    for name in problem.aim.given:
        kinds: set[object] = set()
        lowest_s, count = math.inf, 0
        for delay_s, grid, column in _quickest(choices, name, rate_rps):
            if delay_s >= lowest_s or count == MOST_HEARD:
                break
            if grid.kinds - kinds:
                kinds, count = kinds | grid.kinds, count + 1
                heard.append(judge.hear(grid, (worthwhile(grid, column) if rate_rps else 0, column)))
                if getattr(heard[-1].trial.delays, name) < lowest_s and heard[-1].trial.keeps_up:
                    lowest_s = getattr(heard[-1].trial.delays, name)
    return heard


def _round(value: float, *, up: bool) -> str:
    step = 10 ** (math.floor(math.log10(value or 1e-9)) - 2)
    return f"{(math.floor(value / step) + up) * step:g}"


def refusal(problem: Problem, heard: list[Verdict]) -> NoSchedule:
    bounds, trials = problem.bounds, [verdict.trial for verdict in heard]
    subject = "no schedule" + " with the pinned values" * bool(problem.pins.model_dump(exclude_none=True))
    trials.sort(key=lambda trial: bounds.strain(trial.delays) if bounds.given else 0)
    if not (nearest := next((trial for trial in trials if trial.keeps_up), None)):
        most = _round(max(trial.capacity_rps for trial in trials) / problem.headroom, up=False)
        return NoSchedule(f"{subject} keeps up with {bounds.rate_rps:g} requests/s; the highest rate is {most}")
    lowest = {name: _round(getattr(nearest.delays, name) * problem.headroom, up=True) for name in bounds.given}
    load = f" at {bounds.rate_rps:g} requests/s" if bounds.rate_rps else ""
    if len(lowest) == 1:
        [(name, offer)] = lowest.items()
        return NoSchedule(
            f"{subject} meets a {FLAGS[name]} bound of {getattr(bounds, name):g} s{load}; "
            f"the lowest bound that can be met is {offer} s"
        )
    offers = " ".join(f"--{FLAGS[name]} {max(float(offer), getattr(bounds, name)):g}" for name, offer in lowest.items())
    return NoSchedule(f"{subject} meets all the bounds{load}; the lowest that can be met together are {offers}")
