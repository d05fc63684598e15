"""The schedules that the search may choose from."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from xgpt.batching.rra import CATCH_UP
from xgpt.core.errors import InvalidRequest
from xgpt.core.memory import Memory, Pool
from xgpt.core.schedule import Schedule, Stage, even_shares
from xgpt.core.settings import Pins
from xgpt.planning.costs import Costs, Load
from xgpt.planning.search import Box, Point
from xgpt.planning.steady import Estimate, SteadyState, Traffic
from xgpt.planning.workload import Workload

MOST_RUNNING = 1024  # unless a larger decode batch is pinned
MOST_ITERATIONS = 1024


@dataclass(frozen=True)
class Problem:
    memory: Memory
    costs: Mapping[int, Costs]  # for each number of stages that the devices allow
    workload: Workload
    pins: Pins
    bound_s: float
    headroom: float = 1.0  # how many times slower than its costs the machine may run, and still hold the bound


def _ladder(top: int, growth: float) -> list[int]:
    """1, 2, 3 ... top, in steps that widen once `growth` is more than one."""
    rungs = [1]
    while rungs[-1] < top:
        rungs.append(min(top, max(rungs[-1] + 1, int(rungs[-1] * growth))))
    return rungs


def layer_splits(layers: int, stages: int, costs: Costs) -> list[tuple[int, ...]]:
    """From even shares, which suit encoding, to a last stage short enough to make up for the output head."""
    if stages == 1:
        return [(layers,)]
    bare, one, with_head = (
        costs.stage_times([count] * stages, Load("decode", 4, 4, 4, outputs))[-1]
        for count, outputs in ((0, 0), (1, 0), (0, 4))
    )
    head_layers = (with_head - bare) / (one - bare)
    shortest = min(max(1, round((layers + head_layers) / stages - head_layers)), layers // stages)
    lasts = {round(last) for last in np.linspace(shortest, layers // stages, 4).tolist()}
    return [(*even_shares(layers - last, stages - 1), last) for last in sorted(lasts)]


class Layout:
    """One placement of layers with one number of micro-batches, and its grid of (decode batch, iterations)."""

    def __init__(
        self,
        problem: Problem,
        traffic: Traffic,
        layer_counts: tuple[int, ...],
        micro_batches: int,
        pool: Pool,
    ) -> None:
        self.layer_counts, self.micro_batches, self.pool = layer_counts, micro_batches, pool
        self.costs = problem.costs[len(layer_counts)]
        self.evaluated = 0
        self._problem, self._traffic = problem, traffic
        self._steady = SteadyState(traffic, self.costs, layer_counts, micro_batches)
        pins, workload = problem.pins, problem.workload

        # Half a page is lost to rounding, and admission keeps one spare for each request.
        most = min(MOST_RUNNING, max(1, int(pool.tokens / (traffic.context + 1.5 * pool.page_tokens))))
        waves: set[int] = set()  # the batches that cut a job into equal waves
        if not workload.endless:
            most = min(most, len(workload.inputs))
            waves = {size for parts in range(1, 17) if (size := -(-len(workload.inputs) // parts)) <= most}
        batches = [pins.decode_batch] if pins.decode_batch else sorted({*_ladder(most, 1.06), *waves})
        self.even_rows = [row for row, batch in enumerate(batches) if batch in waves]
        longest = min(MOST_ITERATIONS, int(workload.outputs.max()) - 1)
        self._iterations = [pins.decode_iterations] if pins.decode_iterations else _ladder(longest, 1.25)
        self._cycles = np.array([traffic.cycles(iterations) for iterations in self._iterations])
        self.box: Box = (range(len(batches)), range(len(self._iterations)))

        self._batch = np.repeat(np.array(batches)[:, None], len(self._iterations), axis=1)
        if pins.encode_batch and not pins.decode_batch:  # no larger than that encode batch keeps full
            self._batch = np.minimum(self._batch, np.round(pins.encode_batch * self._cycles).astype(int))
        self._encoded = np.minimum(self._batch / self._cycles, CATCH_UP * (pins.encode_batch or math.inf))
        self._rows = self._encoded * traffic.decodes / np.array(self._iterations)

    def price(self, point: Point) -> Estimate:
        self.evaluated += 1
        return self._steady.estimate(float(self._encoded[point]), float(self._rows[point]))

    def promise(self, box: Box) -> Estimate:
        within = tuple(slice(side.start, side.stop) for side in box)
        encoded, rows = ((float(g[within].min()), float(g[within].max())) for g in (self._encoded, self._rows))
        return self._steady.best_between(encoded, rows)

    def decode_batch(self, point: Point) -> int:
        return int(self._batch[point])

    def schedule(self, point: Point) -> Schedule:
        pins, decode_batch = self._problem.pins, self.decode_batch(point)
        encode_batch = pins.encode_batch or math.ceil(decode_batch / self._cycles[point[1]] - 1e-9)
        return Schedule(
            model=self._problem.memory.spec.shape,
            stages=tuple(Stage(layers=layers) for layers in self.layer_counts),
            encode_batch=encode_batch,
            encode_tokens=math.ceil(encode_batch * self._traffic.prompt),
            decode_batch=decode_batch,
            decode_iterations=self._iterations[point[1]],
            micro_batches=self.micro_batches,
        )


def layouts(problem: Problem) -> Iterator[Layout]:
    """Every layout whose pool holds the workload's longest request."""
    traffic, pinned = Traffic(problem.workload), problem.pins.micro_batches
    for stages, costs in problem.costs.items():
        layers = problem.memory.spec.layers
        for layer_counts in dict.fromkeys([*layer_splits(layers, stages, costs), even_shares(layers, stages)]):
            try:
                pool = problem.memory.pool(layer_counts)
            except InvalidRequest:  # its fullest stage does not fit
                continue
            if pool.tokens >= problem.workload.longest:
                for micro_batches in (
                    [pinned] if pinned else sorted({1, -(-stages // 2), stages, stages + (stages > 1)})
                ):
                    yield Layout(problem, traffic, layer_counts, micro_batches, pool)
