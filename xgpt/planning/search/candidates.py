"""Finds the best point of each grid by the closed form's estimates."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from xgpt.core.bounds import Bounds
from xgpt.core.schedule import PolicyName
from xgpt.planning.search import branch_and_bound
from xgpt.planning.search.grid import Grid
from xgpt.planning.simulation.closed_form import Estimate

TIE_SHARE = 0.997  # a column that reaches this share of a candidate's throughput counts as equally good
KEEP_SHARE = 0.85  # below this share of the highest estimate, only each policy's best candidate is kept


class GridCandidate(NamedTuple):
    """Holds a grid's best point within the bounds, and the closed form's estimate of its throughput."""

    throughput_rps: float
    grid: Grid
    point: branch_and_bound.Point


def best_of_variants(
    grid: Grid, bounds: Bounds, choices: Sequence[int], floor_rps: float = 0.0, *, exhaustive: bool = False
) -> GridCandidate | None:
    """Searches a grid's rows and columns together with `choices` of draft tokens, which begin with the grid's own."""

    def price(point: branch_and_bound.Point) -> Estimate:
        return grid.with_draft_tokens(choices[point[2]]).price(point[:2])

    def best_case(box: branch_and_bound.Box) -> Estimate:
        """Throughput rises with the draft tokens, since each proposal is priced. Delays are lowest without any."""
        lowest = grid.best_case(box[:2])
        most = grid.with_draft_tokens(choices[box[2][-1]])
        if most is grid or bounds.strain(lowest) > 1 + branch_and_bound.LATENCY_TOLERANCE:
            return lowest
        return lowest._replace(throughput_rps=most.best_case(box[:2]).throughput_rps)

    box = (*grid.box, range(len(choices)))
    if exhaustive:
        point = branch_and_bound.exhaustive(box, price, bounds)
    else:
        point = branch_and_bound.branch_and_bound(box, price, best_case, bounds, floor_rps)
    if point is None:
        return None
    return GridCandidate(price(point).throughput_rps, grid.with_draft_tokens(choices[point[2]]), point[:2])


def best_candidates(
    grids: list[Grid], bounds: Bounds, *, exhaustive: bool = False, plain: bool = False, min_rps: float = 0.0
) -> list[GridCandidate]:
    """Returns each policy's best candidate and all others that are near the best overall, by falling throughput.

    With `plain`, the grids' other variants are left out. So is every candidate below `min_rps`.
    """
    candidates = []
    best_rps = 0.0
    policy_best_rps = defaultdict[PolicyName, float](float)

    def floor_rps(grid: Grid) -> float:
        """Returns the throughput below which a point of this grid is of no interest."""
        return max(min_rps, min(policy_best_rps[grid.policy], KEEP_SHARE * best_rps))

    # Speculation may lift a grid above its ceiling, so only a search without any can pass grids over.
    prunes = not exhaustive and all(
        grid.has_ceiling and (plain or len(grid.problem.draft_token_choices) == 1) for grid in grids
    )
    for grid in sorted(grids, key=lambda grid: -grid.ceiling.throughput_rps) if prunes else grids:
        if prunes and (grid.ceiling.throughput_rps < floor_rps(grid) or bounds.strain(grid.ceiling) > 1):
            continue
        choices = [grid.draft_tokens] if plain else grid.problem.draft_token_choices
        candidate = best_of_variants(grid, bounds, choices, floor_rps(grid), exhaustive=exhaustive)
        if candidate:
            candidates.append(candidate)
            best_rps = max(best_rps, candidate.throughput_rps)
            policy_best_rps[grid.policy] = max(policy_best_rps[grid.policy], candidate.throughput_rps)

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
