"""Branch and bound over a grid of control variables (ExeGPT, section 5.1)."""

import heapq
from collections.abc import Callable
from itertools import product

from xgpt.core.bounds import Bounds
from xgpt.planning.simulation.closed_form import Estimate

Point = tuple[int, ...]  # an index on each axis of a grid
Box = tuple[range, ...]  # a range of indices on each axis; the paper calls it a block

# A box is split only if it could beat the best throughput so far by more than this share.
MIN_GAIN = 0.002
# Costs are not quite monotone, so the search has two tolerances, the paper's epsilon_T and epsilon_L.
THROUGHPUT_TOLERANCE = 0.1  # the share by which a large box's throughput may exceed that of the points probed in it
LATENCY_TOLERANCE = 0.02  # the share by which a box's lowest delays may exceed the bounds before it is dropped


def branch_and_bound(
    box: Box,
    price: Callable[[Point], Estimate],
    best_case: Callable[[Box], Estimate],
    bounds: Bounds,
    floor_rps: float = 0.0,
) -> Point | None:
    """Returns the point with the highest throughput within the bounds, or None if no such point beats `floor_rps`.

    `price` estimates one point. `best_case` gives the highest throughput and the lowest delays that a box could hold.
    Unlike the paper's Algorithm 1, the search has no starting point, and the middle of every box that it keeps can win.
    """
    best: Point | None = None
    best_rps = floor_rps
    # A heap, with the highest best-case throughput first. No two queued boxes share a middle, so that breaks ties.
    queue: list[tuple[float, Point, Box]] = []

    def visit(box: Box) -> None:
        nonlocal best, best_rps
        optimistic = best_case(box)
        if bounds.strain(optimistic) > 1 + LATENCY_TOLERANCE or optimistic.throughput_rps <= best_rps:
            return
        middle = tuple(side[len(side) // 2] for side in box)
        estimate = price(middle)
        if bounds.strain(estimate) <= 1 and estimate.throughput_rps > best_rps:
            best = middle
            best_rps = estimate.throughput_rps
        if any(len(side) > 1 for side in box):
            heapq.heappush(queue, (-optimistic.throughput_rps, middle, box))

    visit(box)
    while queue:
        negated_rps, _, box = heapq.heappop(queue)
        if -negated_rps <= best_rps * (1 + MIN_GAIN):
            break
        for half in _halves(box):
            visit(half)
    return best


def _halves(box: Box) -> list[Box]:
    """Splits a box across its longest side."""
    axis = max(range(len(box)), key=lambda axis: len(box[axis]))
    side = box[axis]
    cut = len(side) // 2
    return [(*box[:axis], half, *box[axis + 1 :]) for half in (side[:cut], side[cut:])]


def exhaustive(box: Box, price: Callable[[Point], Estimate], bounds: Bounds) -> Point | None:
    """Prices every point, and returns the one with the highest throughput within the bounds, if there is one."""
    feasible = []
    for point in product(*box):
        estimate = price(point)
        if bounds.strain(estimate) <= 1:
            feasible.append((estimate.throughput_rps, point))
    return max(feasible)[1] if feasible else None
