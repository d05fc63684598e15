"""The closed form's part in the search: the best point of every grid that matters."""

from bisect import bisect_left
from collections import defaultdict
from typing import NamedTuple

from xgpt.core.bounds import Bounds
from xgpt.core.schedule import PolicyName
from xgpt.planning.search import branch_and_bound
from xgpt.planning.search.grid import Grid

EQUAL = 0.997
NOTABLE = 0.85  # the share of the best estimate below which only each policy's best is kept


class GridCandidate(NamedTuple):
    throughput_rps: float
    grid: Grid
    point: branch_and_bound.Point


def best_candidates(choices: list[Grid], bounds: Bounds, *, exhaustive: bool = False) -> list[GridCandidate]:
    """The best first."""
    found, best_rps = [], defaultdict[PolicyName | None, float](float)

    def floor_rps(grid: Grid) -> float:
        return min(best_rps[grid.policy], NOTABLE * best_rps[None])

    for grid in choices:
        if exhaustive:
            point = branch_and_bound.exhaustive(grid.box, grid.price, bounds)
        else:
            point = branch_and_bound.branch_and_bound(grid.box, grid.price, grid.promise, bounds, floor_rps(grid))
        if point:
            found.append(GridCandidate(grid.price(point).throughput_rps, grid, point))
            for key in (grid.policy, None):
                best_rps[key] = max(best_rps[key], found[-1].throughput_rps)
    return sorted((one for one in found if one.throughput_rps >= floor_rps(one.grid)), key=lambda one: -one[0])


def first_equal_column(leader: GridCandidate, bounds: Bounds) -> int:
    """Many columns are as good as the leader's. The first makes the most even steps, however the search came there."""
    grid, rows = leader.grid, leader.grid.box[0]
    for column in grid.box[1][: leader.point[1]]:
        over = bisect_left(rows, True, key=lambda row: bounds.strain(grid.price((row, column))) > 1)
        if over and grid.price((over - 1, column)).throughput_rps >= EQUAL * leader.throughput_rps:
            return column
    return leader.point[1]
