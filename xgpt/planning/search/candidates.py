"""Finds the best point of each grid by the closed form's estimates."""

from bisect import bisect_left
from collections import defaultdict
from typing import NamedTuple

from xgpt.core.bounds import Bounds
from xgpt.core.schedule import PolicyName
from xgpt.planning.search import branch_and_bound
from xgpt.planning.search.grid import Grid

TIE_SHARE = 0.997  # a column that reaches this share of a candidate's throughput counts as equally good
KEEP_SHARE = 0.85  # below this share of the highest estimate, only each policy's best candidate is kept


class GridCandidate(NamedTuple):
    """Holds a grid's best point within the bounds, and the closed form's estimate of its throughput."""

    throughput_rps: float
    grid: Grid
    point: branch_and_bound.Point


def best_candidates(grids: list[Grid], bounds: Bounds, *, exhaustive: bool = False) -> list[GridCandidate]:
    """Returns each policy's best candidate and all others that are near the best overall, by falling throughput."""
    candidates = []
    best_rps = 0.0
    policy_best_rps = defaultdict[PolicyName, float](float)

    def floor_rps(grid: Grid) -> float:
        """Returns the throughput below which a point of this grid is of no interest."""
        return min(policy_best_rps[grid.policy], KEEP_SHARE * best_rps)

    for grid in grids:
        if exhaustive:
            point = branch_and_bound.exhaustive(grid.box, grid.price, bounds)
        else:
            point = branch_and_bound.branch_and_bound(grid.box, grid.price, grid.best_case, bounds, floor_rps(grid))
        if point is None:
            continue
        throughput_rps = grid.price(point).throughput_rps
        candidates.append(GridCandidate(throughput_rps, grid, point))
        best_rps = max(best_rps, throughput_rps)
        policy_best_rps[grid.policy] = max(policy_best_rps[grid.policy], throughput_rps)

    # The floors have risen since the first grids were searched.
    kept = [candidate for candidate in candidates if candidate.throughput_rps >= floor_rps(candidate.grid)]
    return sorted(kept, key=lambda candidate: -candidate.throughput_rps)


def first_tied_column(candidate: GridCandidate, bounds: Bounds) -> int:
    """Returns the first column of the candidate's grid that is as good as the candidate's own.

    Many columns often tie. The first makes the most even steps, and does not depend on the path that the search took.
    """
    grid = candidate.grid
    rows, columns = grid.box
    _, own_column = candidate.point
    for column in columns[:own_column]:
        rows_within = bisect_left(rows, True, key=lambda row: bounds.strain(grid.price((row, column))) > 1)
        if rows_within and grid.price((rows_within - 1, column)).throughput_rps >= TIE_SHARE * candidate.throughput_rps:
            return column
    return own_column
