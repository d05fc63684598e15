"""Branch and bound over a grid of control variables (ExeGPT, section 5.1)."""

import heapq
from collections.abc import Callable
from itertools import product

from xgpt.core.bounds import Bounds
from xgpt.planning.simulation.closed_form import Estimate

Point = tuple[int, ...]
Box = tuple[range, ...]

THROUGHPUT_GAP = 0.002  # a box that promises no more gain than this is not opened
THROUGHPUT_TOLERANCE = 0.1  # by how much a large box may beat the points by which it is judged
LATENCY_TOLERANCE = 0.02  # costs are not quite monotone, so a box just over the bound is still opened


def branch_and_bound(
    box: Box,
    price: Callable[[Point], Estimate],
    promise: Callable[[Box], Estimate],
    bounds: Bounds,
    floor_rps: float = 0.0,
) -> Point | None:
    """The best point within the bound and above the floor. `promise` gives the best that a box could hold.

    Unlike the paper's Algorithm 1, it starts from no point, and every point that it prices can win.
    """
    best, best_rps = None, floor_rps
    queue: list[tuple[float, Point, Box]] = []

    def consider(box: Box) -> None:
        nonlocal best, best_rps
        hope = promise(box)
        if bounds.strain(hope) > 1 + LATENCY_TOLERANCE or hope.throughput_rps <= best_rps:
            return
        middle = tuple(side[len(side) // 2] for side in box)
        found = price(middle)
        if bounds.strain(found) <= 1 and found.throughput_rps > best_rps:
            best, best_rps = middle, found.throughput_rps
        if any(len(side) > 1 for side in box):
            heapq.heappush(queue, (-hope.throughput_rps, middle, box))  # queued boxes never share a middle

    consider(box)
    while queue and -queue[0][0] > best_rps * (1 + THROUGHPUT_GAP):
        box = heapq.heappop(queue)[2]
        axis = max(range(len(box)), key=lambda axis: len(box[axis]))
        half = len(box[axis]) // 2
        for side in (box[axis][:half], box[axis][half:]):
            consider((*box[:axis], side, *box[axis + 1 :]))
    return best


def exhaustive(box: Box, price: Callable[[Point], Estimate], bounds: Bounds) -> Point | None:
    priced = ((price(point), point) for point in product(*box))
    within = [(found.throughput_rps, point) for found, point in priced if bounds.strain(found) <= 1]
    return max(within)[1] if within else None
