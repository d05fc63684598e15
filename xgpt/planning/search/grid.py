"""The schedules of one policy on one layout, as a grid whose points the closed form prices."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from xgpt.batching.policies.intake import CATCH_UP
from xgpt.core.memory import Pool
from xgpt.core.schedule import CONTROLS, MAX_STEP_TOKENS, PolicyName, Schedule, is_waa
from xgpt.planning.costs.timing import Timing
from xgpt.planning.search.branch_and_bound import THROUGHPUT_TOLERANCE, Box, Point
from xgpt.planning.search.problem import Problem
from xgpt.planning.simulation.closed_form import Estimate, SteadyState
from xgpt.planning.simulation.speculation import SpeculativeTiming

MAX_DECODE_ITERATIONS = 1024  # the most that RRA's search puts between two encode phases
_STEP_TOKENS = (16, 32, 64, 96, 128, 192, 256, 384, 512, 1024, MAX_STEP_TOKENS)  # the limits tried for `chunked`
_SMALL_BOX_ROWS = 8  # in a box of at most this many rows, the first, middle and last row stand for all


@cache
def geometric_sizes(maximum: int, growth: float) -> tuple[int, ...]:
    """Returns integers from 1 to `maximum`. Each is about `growth` times the one before, and at least 1 more."""
    sizes = [1]
    while sizes[-1] < maximum:
        grown = max(sizes[-1] + 1, int(sizes[-1] * growth))
        sizes.append(min(maximum, grown))
    return tuple(sizes)


@dataclass(frozen=True)
class GridSetup:
    """Holds what all points of a grid share: a layout's timing and KV pool, and a number of micro-batches.

    The grids of different policies share one setting, and so the prices that its `steady_state` has cached.
    """

    timing: Timing
    pool: Pool
    micro_batches: int
    steady_state: SteadyState
    _by_draft_tokens: dict[int, "GridSetup"] = field(default_factory=dict, init=False, compare=False)

    def with_draft_tokens(self, problem: Problem, draft_tokens: int) -> "GridSetup":
        """Returns this setting with the prices of speculation, or itself if no proposal is expected."""
        if draft_tokens not in self._by_draft_tokens:
            is_priced = problem.pins.draft_tokens is None
            timing = problem.speculative_timing(
                self.timing.layout, self.micro_batches, draft_tokens, is_priced=is_priced
            )
            if not timing:
                return self
            steady_state = SteadyState(problem.traffic, timing, self.micro_batches)
            self._by_draft_tokens[draft_tokens] = replace(self, timing=timing, steady_state=steady_state)
        return self._by_draft_tokens[draft_tokens]


class Grid:
    """Spans the schedules of one policy in one setting. A point is a pair of indices, (row, column).

    The row chooses the decode batch, the paper's B_D, from `batches`. The column chooses the policy's other variable
    from `columns`: the tokens of a step for `chunked`, and otherwise the encode batch, B_E. Both lists rise. A policy
    without another variable has a single column, whose value is 0.

    A new grid has no speculation. Its *variants* differ from it only in `draft_tokens`, the search's third axis.
    """

    def __init__(self, problem: Problem, policy: PolicyName, setting: GridSetup, batches: Sequence[int]) -> None:
        self.problem = problem
        self.policy = policy
        self.setting = setting
        self.layout = setting.timing.layout
        self.batches = batches
        self.columns = self._column_values()
        self.box: Box = (range(len(batches)), range(len(self.columns)))  # the whole grid
        self.last_column = len(self.columns) - 1
        self.prices: dict[Point, Estimate] = {}  # every point that has been priced so far
        self.draft_tokens = 0
        self.plain = self
        self.variants = {0: self}  # those that have been made so far, by `draft_tokens`; they all share this dict

    def with_draft_tokens(self, draft_tokens: int) -> "Grid":
        if draft_tokens not in self.variants:
            variant = self.variants[draft_tokens] = copy.copy(self.plain)
            variant.draft_tokens = draft_tokens
            variant.setting = self.plain.setting.with_draft_tokens(self.problem, draft_tokens)
            variant.prices = {}
        return self.variants[draft_tokens]

    @property
    def traits(self) -> set[object]:
        """The grid's policy and its arrangement of the workers, as a set of two.

        The closed form's errors differ most between grids with different traits, so the search simulates a variety.
        """
        layout = self.layout
        arrangement = (layout.replicas, len(layout.encoder_stages), *(stage.tp for stage in layout.all_stages))
        return {self.policy, arrangement}

    @property
    def has_ceiling(self) -> bool:
        """Whether `ceiling` holds. It needs costs that never grow faster than a step does, which measured ones may."""
        return self.setting is self.plain.setting and self.setting.timing.is_from_sheet

    @cached_property
    def ceiling(self) -> Estimate:
        """A throughput that no point of the grid exceeds, and delays that none falls below. It is quick to compute."""
        shares_steps = self.policy in ("chunked", "iteration")
        return self._for_all_replicas(self.setting.steady_state.ceiling(self.batches[-1], shares_steps))

    def price(self, point: Point) -> Estimate:
        """Returns the closed form's estimate of a point, with the throughput of all replicas together.

        With speculation, each delay is the worse of two cases: a request that is hard to predict, and no speculation.
        """
        if point not in self.prices:
            estimate = self._for_all_replicas(self._estimate_replica(point))
            timing = self.setting.timing
            if isinstance(timing, SpeculativeTiming):
                slowdown = timing.unlucky_slowdown(self._controls(point)["decode_batch"])
                plain = self.plain.price(point)
                estimate = estimate._replace(
                    latency_s=max(plain.latency_s, slowdown * estimate.latency_s),
                    ttft_s=max(plain.ttft_s, estimate.ttft_s),
                    tpot_s=max(plain.tpot_s, slowdown * estimate.tpot_s),
                )
            self.prices[point] = estimate
        return self.prices[point]

    def best_case(self, box: Box) -> Estimate:
        """Returns the highest throughput and the lowest delays that any point in the box is expected to have.

        Delays rise with the decode batch, so the first row has the lowest. Throughput need not rise, so three rows are
        probed, and a box with many rows gets a tolerance for what may lie between them.
        """
        rows, columns = box
        first_row = [self.price((rows[0], column)) for column in columns]
        _, latencies, ttfts, tpots = zip(*first_row, strict=True)
        probed_rows = (rows[0], rows[len(rows) // 2], rows[-1])
        best_rps = max(self.price((row, column)).throughput_rps for row in probed_rows for column in columns)
        if len(rows) > _SMALL_BOX_ROWS:
            best_rps *= 1 + THROUGHPUT_TOLERANCE
        return Estimate(best_rps, min(latencies), min(ttfts), min(tpots))

    def schedule(self, point: Point) -> Schedule:
        """Returns the schedule that a point stands for."""
        controls = self._controls(point)
        if self.policy == "rra" or is_waa(self.policy):
            controls["encode_tokens"] = math.ceil(controls["encode_batch"] * self.problem.traffic.prompt)
        fixed = {"model": self.problem.memory.spec.shape, "policy": self.policy, **dict(self.layout)}
        is_priced = self.draft_tokens > 0 and self.problem.pins.draft_tokens is None
        speculation = {"draft_tokens": self.draft_tokens, "priced_drafts": is_priced}
        return Schedule.model_validate(fixed | controls | speculation | {"micro_batches": self.setting.micro_batches})

    def _column_values(self) -> Sequence[int]:
        pins = self.problem.pins
        if self.policy == "chunked":
            return [pins.step_tokens] if pins.step_tokens else _STEP_TOKENS
        if "encode_batch" not in CONTROLS[self.policy]:
            return [0]
        if pins.encode_batch:
            return [pins.encode_batch]
        prompts_in_full_step = int(MAX_STEP_TOKENS / self.problem.traffic.prompt)
        return geometric_sizes(min(self.batches[-1], prompts_in_full_step), 2)

    def _controls(self, point: Point) -> dict[str, int]:
        """Returns a point's control variables, under the names of the schedule's fields."""
        _, column = point
        controls = dict.fromkeys(CONTROLS[self.policy], self.columns[column])
        return controls | {"decode_batch": self._batch_at(point)}

    def _batch_at(self, point: Point) -> int:
        row, column = point
        batch = self.batches[row]
        return self.problem.limits.decode_batch(batch, self.columns[column]) if self.policy == "chunked" else batch

    def _estimate_replica(self, point: Point) -> Estimate:
        _, column = point
        batch = self._batch_at(point)
        column_value = self.columns[column]
        steady_state = self.setting.steady_state
        match self.policy:
            case "waa-c" | "waa-m":
                return steady_state.waa(batch, encode_batch=column_value)
            case "static" | "static-hybrid":
                return steady_state.static(batch, encode_batch=column_value)
            case "chunked":
                return steady_state.mixed(batch, encode_batch=None, step_tokens=column_value)
            case "iteration" if not self.setting.timing.has_encoder:
                return steady_state.mixed(batch, encode_batch=column_value, step_tokens=None)
        # This leaves `prefill-first`, and `iteration` on an encoder-decoder model. Both replace a finished request
        # before the next decode step, so they behave as RRA does with one decode iteration in each cycle.
        cycles = self.problem.traffic.cycles(1)
        max_encoded = column_value * self.setting.micro_batches if column_value else math.inf
        encoded = min(batch / cycles, max_encoded)
        decode_rows = encoded * cycles
        return steady_state.phased((encoded, encoded), (decode_rows, decode_rows))

    def _for_all_replicas(self, replica: Estimate) -> Estimate:
        throughput_rps = self.layout.replicas * replica.throughput_rps
        return Estimate(throughput_rps, replica.latency_s, replica.ttft_s, replica.tpot_s)


class RRAGrid(Grid):
    """Spans the schedules of RRA, which repeats a cycle of one encode phase and N_D decode iterations.

    The column chooses N_D. The encode batch B_E is not searched but follows from the decode batch B_D: a request with
    S decode steps stays for ceil(S / N_D) cycles, so B_D = B_E * E[ceil(S / N_D)] by Little's law. The paper derives
    B_D from B_E instead, but under a tight bound less than one request ends in a cycle, which no integer B_E expresses.
    """

    def __init__(self, problem: Problem, policy: PolicyName, setting: GridSetup, batches: Sequence[int]) -> None:
        super().__init__(problem, policy, setting, batches)
        pins = problem.pins
        traffic = problem.traffic
        # For each column, the mean number of cycles that a request stays.
        self._cycles = np.array([traffic.cycles(iterations) for iterations in self.columns])
        # The other arrays are [rows, columns].
        self._decode_batches = np.repeat(np.array(batches)[:, None], len(self.columns), axis=1)
        if pins.encode_batch and not pins.decode_batch:
            kept_full = np.round(pins.encode_batch * self._cycles).astype(int)  # by the pinned encode batch
            self._decode_batches = np.minimum(self._decode_batches, kept_full)
        # The mean requests of an encode phase, and the mean rows of a decode iteration.
        self._encoded = np.minimum(self._decode_batches / self._cycles, CATCH_UP * (pins.encode_batch or math.inf))
        self._decode_rows = self._encoded * traffic.decodes / np.array(self.columns)

    def best_case(self, box: Box) -> Estimate:
        """Returns the closed form's best case over the box's ranges of encode phases and decode iterations."""
        region = tuple(slice(side.start, side.stop) for side in box)
        encoded = self._encoded[region]
        decode_rows = self._decode_rows[region]
        encoded_range = (float(encoded.min()), float(encoded.max()))
        rows_range = (float(decode_rows.min()), float(decode_rows.max()))
        return self._for_all_replicas(self.setting.steady_state.phased(encoded_range, rows_range))

    def _column_values(self) -> Sequence[int]:
        if pinned := self.problem.pins.decode_iterations:
            return [pinned]
        traffic = self.problem.traffic
        maximum = min(MAX_DECODE_ITERATIONS, traffic.max_decodes)
        values = set(geometric_sizes(maximum, 1.25))
        # These are just enough for a long request to end within 1 to 6 cycles, which spares it one more encode phase.
        for cycles in range(1, 7):
            iterations = math.ceil(traffic.tail_decodes / cycles)
            if 0 < iterations < maximum:
                values.add(iterations)
        return sorted(values)

    def _controls(self, point: Point) -> dict[str, int]:
        _, column = point
        batch = int(self._decode_batches[point])
        return {
            "encode_batch": self.problem.pins.encode_batch or math.ceil(batch / self._cycles[column] - 1e-9),
            "decode_batch": batch,
            "decode_iterations": self.columns[column],
        }

    def _estimate_replica(self, point: Point) -> Estimate:
        _, column = point
        encoded = float(self._encoded[point])
        decode_rows = float(self._decode_rows[point])
        long_request_steps = self.problem.traffic.tail_decodes
        if self.setting.micro_batches > 1:
            long_request_steps -= 1  # one step may already be in flight when an encode phase begins
        later_phases = max(0, math.ceil(long_request_steps / self.columns[column]) - 1)
        # Those phases refill every slot of the batch except the long request's own.
        later_prompts = later_phases * encoded * (1 - 1 / int(self._decode_batches[point]))
        return self.setting.steady_state.phased((encoded, encoded), (decode_rows, decode_rows), later_prompts)
