"""One policy on one layout: its grid of batch variables, and what the closed form says of each point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from xgpt.batching.intake import CATCH_UP
from xgpt.core.memory import Pool
from xgpt.core.schedule import CONTROLS, MAX_STEP_TOKENS, PolicyName, Schedule, is_waa
from xgpt.planning.costs.timing import Timing
from xgpt.planning.search.branch_and_bound import THROUGHPUT_TOLERANCE, Box, Point
from xgpt.planning.search.problem import Problem
from xgpt.planning.simulation.closed_form import Estimate, SteadyState

MOST_ITERATIONS = 1024
_STEP_TOKENS = (16, 32, 64, 96, 128, 192, 256, 384, 512, 1024, MAX_STEP_TOKENS)
_NARROW = 8  # rows of a box whose ends and middle stand for all of it


@cache
def ladder(top: int, growth: float) -> tuple[int, ...]:
    """1, 2, 3 ... top, in steps that widen once `growth` is more than one."""
    rungs = [1]
    while rungs[-1] < top:
        rungs.append(min(top, max(rungs[-1] + 1, int(rungs[-1] * growth))))
    return tuple(rungs)


@dataclass(frozen=True)
class Setting:
    """What a grid holds fixed."""

    timing: Timing
    pool: Pool
    micro_batches: int
    steady: SteadyState


class Grid:
    """Rows are decode batches. Columns are the policy's other variable, if it has one."""

    def __init__(self, problem: Problem, policy: PolicyName, setting: Setting, batches: Sequence[int]) -> None:
        self.problem, self.policy, self.setting, self.batches = problem, policy, setting, batches
        self.layout, self.columns = setting.timing.layout, self._columns()
        self.box: Box = (range(len(batches)), range(len(self.columns)))
        self.prices: dict[Point, Estimate] = {}

    @property
    def evaluated(self) -> int:
        return len(self.prices)

    @property
    def kinds(self) -> set[object]:
        """The closed form's errors differ most between policies, and between arrangements of the workers."""
        layout = self.layout
        return {self.policy, (layout.replicas, len(layout.encoder_stages), *(stage.tp for stage in layout.all_stages))}

    def _columns(self) -> Sequence[int]:
        pins, traffic = self.problem.pins, self.problem.traffic
        if self.policy == "chunked":
            return [pins.step_tokens] if pins.step_tokens else _STEP_TOKENS
        if "encode_batch" not in CONTROLS[self.policy]:
            return [0]
        most = min(self.batches[-1], int(MAX_STEP_TOKENS / traffic.prompt))
        return [pins.encode_batch] if pins.encode_batch else ladder(most, 2)

    def _estimate(self, point: Point) -> Estimate:
        steady, batch, value = self.setting.steady, self.batches[point[0]], self.columns[point[1]]
        match self.policy:
            case "waa-c" | "waa-m":
                return steady.waa(batch, value)
            case "static" | "static-hybrid":
                return steady.static(batch, value)
            case "chunked":
                return steady.mixed(batch, None, value)
            case "iteration" if not self.setting.timing.has_encoder:
                return steady.mixed(batch, value, None)
        # A place that falls free is filled before the next decode step.
        cycles = self.problem.traffic.cycles(1)
        encoded = min(batch / cycles, value * self.setting.micro_batches or math.inf)
        return steady.phased((encoded, encoded), (encoded * cycles,) * 2)

    def _for_all_replicas(self, one: Estimate) -> Estimate:
        return Estimate(self.layout.replicas * one.throughput_rps, one.latency_s, one.ttft_s, one.tpot_s)

    def price(self, point: Point) -> Estimate:
        if point not in self.prices:
            self.prices[point] = self._for_all_replicas(self._estimate(point))
        return self.prices[point]

    def promise(self, box: Box) -> Estimate:
        """Delays rise with the batch. Throughput need not, so in a tall box it may lie well above the probes."""
        rows, columns = box
        _, latencies, ttfts, tpots = zip(*(self.price((rows[0], column)) for column in columns), strict=True)
        probes = ((row, column) for row in (rows[0], rows[len(rows) // 2], rows[-1]) for column in columns)
        best_rps = max(self.price(probe).throughput_rps for probe in probes)
        tolerance = THROUGHPUT_TOLERANCE * (len(rows) > _NARROW)
        return Estimate(best_rps * (1 + tolerance), min(latencies), min(ttfts), min(tpots))

    def _controls(self, point: Point) -> dict[str, int]:
        controls = dict.fromkeys(CONTROLS[self.policy], self.columns[point[1]])
        return controls | {"decode_batch": self.batches[point[0]]}

    def schedule(self, point: Point) -> Schedule:
        controls = self._controls(point)
        if self.policy == "rra" or is_waa(self.policy):
            controls["encode_tokens"] = math.ceil(controls["encode_batch"] * self.problem.traffic.prompt)
        fixed = {"model": self.problem.memory.spec.shape, "policy": self.policy, **dict(self.layout)}
        return Schedule.model_validate(fixed | controls | {"micro_batches": self.setting.micro_batches})


class RRAGrid(Grid):
    """Columns are decode iterations, and the encode batch follows from both."""

    def __init__(self, problem: Problem, policy: PolicyName, setting: Setting, batches: Sequence[int]) -> None:
        super().__init__(problem, policy, setting, batches)
        pins, traffic = problem.pins, problem.traffic
        self._cycles = np.array([traffic.cycles(iterations) for iterations in self.columns])
        self._batch = np.repeat(np.array(batches)[:, None], len(self.columns), axis=1)
        if pins.encode_batch and not pins.decode_batch:  # no larger than that encode batch keeps full
            self._batch = np.minimum(self._batch, np.round(pins.encode_batch * self._cycles).astype(int))
        self._encoded = np.minimum(self._batch / self._cycles, CATCH_UP * (pins.encode_batch or math.inf))
        self._rows = self._encoded * traffic.decodes / np.array(self.columns)

    def _columns(self) -> Sequence[int]:
        """With the lengths that just spare a long request one more encode phase."""
        pinned, traffic = self.problem.pins.decode_iterations, self.problem.traffic
        most = min(MOST_ITERATIONS, traffic.most_decodes)
        sparing = (math.ceil(traffic.tail_decodes / phases) for phases in range(1, 7))
        return [pinned] if pinned else sorted({*ladder(most, 1.25), *(count for count in sparing if 0 < count < most)})

    def _estimate(self, point: Point) -> Estimate:
        encoded, rows = float(self._encoded[point]), float(self._rows[point])
        steps = self.problem.traffic.tail_decodes - (self.setting.micro_batches > 1)  # one may be in flight already
        later_phases = max(0, math.ceil(steps / self.columns[point[1]]) - 1)
        met = later_phases * encoded * (1 - 1 / int(self._batch[point]))  # its own place is not refilled
        return self.setting.steady.phased((encoded, encoded), (rows, rows), met)

    def promise(self, box: Box) -> Estimate:
        within = tuple(slice(side.start, side.stop) for side in box)
        encoded, rows = ((float(g[within].min()), float(g[within].max())) for g in (self._encoded, self._rows))
        return self._for_all_replicas(self.setting.steady.phased(encoded, rows))

    def _controls(self, point: Point) -> dict[str, int]:
        batch = int(self._batch[point])
        return {
            "encode_batch": self.problem.pins.encode_batch or math.ceil(batch / self._cycles[point[1]] - 1e-9),
            "decode_batch": batch,
            "decode_iterations": self.columns[point[1]],
        }
