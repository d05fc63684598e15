"""Tests the paper's claim that latency and throughput are monotone in each control variable."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import product
from statistics import fmean
from typing import NamedTuple

from reproduction.scenario import Scenario
from xgpt.cli.tables import print_table
from xgpt.core.errors import InvalidRequest
from xgpt.core.schedule import Schedule
from xgpt.planning.search.shapes import Shape
from xgpt.planning.search.space import requests_held
from xgpt.planning.simulation.simulator import Prediction

TASKS = ("S", "T")
# The values of each variable, in the order in which the paper expects both latency and throughput to rise. B_E is the
# encode batch, N_D the decode iterations, TP the number of tensor-parallel pairs, and B_m the number of micro-batches.
RRA_AXES = {"RRA B_E": [4, 8, 12, 16, 24, 32, 48, 64], "RRA N_D": [32, 24, 16, 12, 8, 4]}
WAA_AXES = {"WAA B_E": [1, 2, 3, 4, 6, 8], "WAA TP": [4, 3, 2, 1, 0], "WAA B_m": [8, 4, 2]}

SimulatedGrid = dict[tuple[int, ...], Prediction]  # by the index of each variable's value on its axis


class Drop(NamedTuple):
    """Holds how far the figures fall from one point to the next on an axis. A positive value is not monotone."""

    latency: float  # as a share of the latency bound
    throughput: float  # as a share of the first point's throughput


def _rra_schedule(scenario: Scenario, encode_batch: int, decode_iterations: int) -> Schedule:
    stages = scenario.stage_per_machine()
    return Schedule.parse(
        {
            "stages": stages,
            "encode_batch": encode_batch,
            "decode_batch": round(encode_batch * scenario.problem.traffic.cycles(decode_iterations)),
            "decode_iterations": decode_iterations,
            "micro_batches": len(stages),
        }
    )


def _waa_schedule(scenario: Scenario, encode_batch: int, tp_pairs: int, micro_batches: int) -> Schedule:
    """Returns a schedule with 8 encoding and 8 decoding devices. Of the latter, `tp_pairs` pairs share a stage."""
    encoder_degrees = (1,) * 8
    decoder_degrees = (2,) * tp_pairs + (1,) * (8 - 2 * tp_pairs)
    layout = Shape(1, encoder_degrees, decoder_degrees).layout_by_memory(scenario.problem.memory)
    controls = {
        "policy": "waa-c",
        "encode_batch": encode_batch,
        "decode_batch": round(encode_batch * scenario.problem.traffic.decodes),
        "micro_batches": micro_batches,
    }
    return Schedule.parse(dict(layout) | controls)


def _simulate_grid(scenario: Scenario, axes: list[list[int]], make_schedule: Callable[..., Schedule]) -> SimulatedGrid:
    """Simulates every combination of the axes' values. Schedules that do not fit in memory are left out."""
    grid = {}
    for indices in product(*(range(len(axis)) for axis in axes)):
        values = [axis[index] for axis, index in zip(axes, indices, strict=True)]
        schedule = make_schedule(*values)
        with suppress(InvalidRequest):
            pool = scenario.problem.memory.pool(schedule)
            if schedule.decode_batch <= requests_held(scenario.problem, pool):
                grid[indices] = scenario.simulate(schedule).predicted
    return grid


def _drops_along(grid: SimulatedGrid, axis: int, bound_s: float) -> list[Drop]:
    drops = []
    for indices, point in grid.items():
        next_indices = list(indices)
        next_indices[axis] += 1
        next_point = grid.get(tuple(next_indices))
        if next_point:
            latency_drop = (point.latency_s - next_point.latency_s) / bound_s
            throughput_drop = 1 - next_point.throughput_rps / point.throughput_rps
            drops.append(Drop(latency_drop, throughput_drop))
    return drops


def _drops_by_variable(task: str) -> dict[str, list[Drop]]:
    scenario = Scenario("gpt3-39b", "a40:16", task)
    bound_s = scenario.bounds_s[2]
    drops = {}
    for axes, make_schedule in (
        (RRA_AXES, partial(_rra_schedule, scenario)),
        (WAA_AXES, partial(_waa_schedule, scenario)),
    ):
        grid = _simulate_grid(scenario, list(axes.values()), make_schedule)
        for axis, variable in enumerate(axes):
            drops[variable] = _drops_along(grid, axis, bound_s)
    return drops


def _violations_text(drops: list[Drop], tolerance: float) -> str:
    """Returns the percentages of points at which latency, and throughput, drop by more than the tolerance."""
    latency_share = fmean(drop.latency > tolerance for drop in drops)
    throughput_share = fmean(drop.throughput > tolerance for drop in drops)
    return f"{100 * latency_share:.1f}, {100 * throughput_share:.1f}"


def print_monotonicity() -> None:
    """Prints how often each control variable is not monotone, for GPT-3 39B on 16 A40s."""
    with ProcessPoolExecutor() as pool:
        drops_by_task = dict(zip(TASKS, pool.map(_drops_by_variable, TASKS), strict=True))
    rows = []
    all_drops = []
    for task, drops_by_variable in drops_by_task.items():
        for tolerance in (0.02, 0.05, 0.1):
            texts = [_violations_text(drops, tolerance) for drops in drops_by_variable.values()]
            rows.append((task, f"{tolerance:.0%}", *texts))
        for drops in drops_by_variable.values():
            all_drops += drops
    print("GPT-3 39B: the simulated percentage of points that are not monotone, in latency and in throughput")
    print_table(rows, ("task", "tolerance", *RRA_AXES, *WAA_AXES))
    print(f"Of all {len(all_drops)} points, at 5%: {_violations_text(all_drops, 0.05)} (published: 4, 3)\n")
