"""Repeats the evaluation of ExeGPT (Oh et al., ASPLOS 2024) in simulation, beside the figures that it publishes."""

import argparse
import math
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import replace
from itertools import product
from statistics import fmean, median
from typing import NamedTuple

from reproduction.setup import PAPER_POLICIES, Scenario

from xgpt.cli.tables import print_table
from xgpt.core.bounds import Bounds
from xgpt.core.errors import InvalidRequest
from xgpt.core.schedule import PolicyName, Schedule
from xgpt.core.settings import Sla
from xgpt.core.stats import percentile
from xgpt.core.units import figure
from xgpt.planning.search.planner import Candidate, follow
from xgpt.planning.search.shapes import Shape
from xgpt.planning.search.space import requests_held
from xgpt.planning.simulation.simulator import Prediction
from xgpt.planning.workloads.distributions import Distribution, Distributions, tasks
from xgpt.planning.workloads.workload import SAMPLE

SMALL = [("t5-11b", "a40:8"), ("opt-13b", "a40:4"), ("gpt3-39b", "a40:16"), ("gpt3-101b", "a100-80gb:16")]
LARGE = [("gpt3-101b", "a100-80gb:16"), ("gpt3-175b", "a100-80gb:16"), ("gpt3-175b", "a40:32"), ("gpt3-341b", "a40:48")]
FURTHER_POLICIES: tuple[PolicyName, ...] = ("chunked", "iteration", "prefill-first")


class PaperCell(NamedTuple):
    """Each throughput is a multiple of the baseline's."""

    bound_s: float
    winner: str
    paper: float
    further: float
    free: float
    tuned: float


TITLES = {
    "paper": "RRA or WAA",
    "further": "all policies",
    "free": "all policies, with replicas",
    "tuned": "static, searched like the others",
}


def _rps(found: Candidate | None) -> float:
    return found.predicted.throughput_rps if found else 0.0


def _cells(model: str, cluster: str, task: str) -> list[PaperCell | None]:
    scenario, cells = Scenario(model, cluster, task), list[PaperCell | None]()
    further = tuple(policy for policy in FURTHER_POLICIES if (model, policy) != ("t5-11b", "chunked"))
    for bound_s in scenario.bounds_s:
        baseline, paper = scenario.baseline(bound_s), scenario.best_of(PAPER_POLICIES, bound_s)
        if not (baseline and paper and (free := scenario.search(bound_s))):
            cells.append(None)
            continue
        rates = (_rps(paper), max(_rps(paper), _rps(scenario.best_of(further, bound_s))), _rps(free.best))
        ratios = (rate / _rps(baseline) for rate in (*rates, _rps(free.by_policy["static"])))
        cells.append(PaperCell(bound_s, paper.schedule.policy[:3], *ratios))
    return cells


def overall() -> None:
    small, large = (
        [(*machine, task) for machine in machines for task in names]
        for machines, names in ((SMALL, ("S", "T", "C1")), (LARGE, ("G", "C1", "C2")))
    )
    with ProcessPoolExecutor() as pool:
        jobs = {scenario: pool.submit(_cells, *scenario) for scenario in dict.fromkeys(small + large)}
        found = {scenario: job.result() for scenario, job in jobs.items()}
    print("Simulated: the better of RRA and WAA, in multiples of FasterTransformer's throughput (bound in s)")
    texts = {
        scenario: [f"{cell.paper:.2f} {cell.winner} ({figure(cell.bound_s)})" if cell else "-" for cell in cells]
        for scenario, cells in found.items()
    }
    print_table([(*key, *own) for key, own in texts.items()], ("model", "cluster", "task", "10%", "30%", "70%", "none"))
    groups = {
        title: [cell for scenario in scenarios for cell in found[scenario][first:] if cell]
        for title, scenarios, first in (
            ("all", list(found), 0),
            ("11B to 101B", small, 0),
            ("101B to 341B", large, 0),
            ("the same, no bound", large, 3),
        )
    }
    table: list[tuple[object, ...]] = [("cells", *map(len, groups.values())), ("published mean", 2.9, 2, 3.2, 2.2)]
    for name, title in TITLES.items():
        ratios = ([getattr(cell, name) for cell in cells] for cells in groups.values())
        table.append((title, *(f"{fmean(own):.2f} ({median(own):.2f}; {max(own):.1f})" for own in ratios)))
    print_table(table, ("mean (median; most)", *groups))


def case_study() -> None:
    scenario, table = Scenario("opt-13b", "a40:4", "S"), []
    for bound_s, encode_batch, iterations, latency_s, throughput_rps in (
        (3.1, 4, None, 3.01, 22.41),
        (5.9, 10, None, 4.11, 23.76),
        (11.5, 52, 13, 10.23, 25.23),
        (math.inf, 49, 7, 16.87, 26.15),
    ):
        if iterations:
            batch = round(encode_batch * scenario.problem.traffic.cycles(iterations))
            found = scenario.search(
                math.inf,
                policy="rra",
                tp="4",
                encode_batch=encode_batch,
                decode_iterations=iterations,
                decode_batch=batch,
            )
        else:  # the paper gives no decode batch, so the search chooses it
            found = scenario.search(bound_s, policy="waa-c", tp="2", replicas=1, encode_batch=encode_batch)
        own = scenario.best_of(PAPER_POLICIES, bound_s)
        assert found and own
        pairs = ((latency_s, found.best.predicted.latency_s), (throughput_rps, _rps(found.best)))
        figures = (f"{theirs} / {figure(ours)} ({ours / theirs - 1:+.0%})" for theirs, ours in pairs)
        table.append((bound_s, found.best.schedule, *figures, f"{figure(_rps(own))}: {own.schedule}"))
    print("OPT 13B on task S, with the paper's schedules: published / simulated")
    print_table(table, ("bound", "schedule", "latency, s", "requests/s", "our best of RRA and WAA"))
    print(f"Its bounds by the paper's rule: {', '.join(map(figure, scenario.bounds_s[:3]))} s\n")


PaperSweep = dict[tuple[int, ...], Prediction]


def _sweep(scenario: Scenario, axes: list[list[int]], make: Callable[..., Schedule]) -> PaperSweep:
    """By each variable's place on its axis. Points that do not fit the memory are left out."""
    found = {}
    for places in product(*(range(len(axis)) for axis in axes)):
        schedule = make(*(axis[place] for axis, place in zip(axes, places, strict=True)))
        with suppress(InvalidRequest):
            if schedule.decode_batch <= requests_held(scenario.problem, scenario.problem.memory.pool(schedule)):
                found[places] = scenario.simulate(schedule).predicted
    return found


def _setbacks(sweep: PaperSweep, axis: int, bound_s: float) -> list[tuple[float, float]]:
    """How far latency and throughput fall from each point to the next, as shares of the bound and of the throughput."""
    nexts = ((one, sweep.get((*at[:axis], at[axis] + 1, *at[axis + 1 :]))) for at, one in sweep.items())
    return [((a.latency_s - b.latency_s) / bound_s, 1 - b.throughput_rps / a.throughput_rps) for a, b in nexts if b]


def _sweeps(task: str) -> dict[str, list[tuple[float, float]]]:
    """Every axis runs in the direction in which the paper expects both latency and throughput to rise."""
    scenario = Scenario("gpt3-39b", "a40:16", task)
    traffic, stages = scenario.problem.traffic, scenario.machine_stages()

    def rra(requests: int, iterations: int) -> Schedule:
        batches = {"encode_batch": requests, "decode_batch": round(requests * traffic.cycles(iterations))}
        return Schedule.parse(
            batches | {"stages": stages, "decode_iterations": iterations, "micro_batches": len(stages)}
        )

    def waa(requests: int, pairs: int, micro_batches: int) -> Schedule:
        layout = Shape(1, (1,) * 8, (2,) * pairs + (1,) * (8 - 2 * pairs)).roomy_layout(scenario.problem.memory)
        batches = {"encode_batch": requests, "decode_batch": round(requests * traffic.decodes)}
        return Schedule.parse(dict(layout) | batches | {"policy": "waa-c", "micro_batches": micro_batches})

    sweeps = {
        ("RRA B_E", "RRA N_D"): _sweep(scenario, [[4, 8, 12, 16, 24, 32, 48, 64], [32, 24, 16, 12, 8, 4]], rra),
        ("WAA B_E", "WAA TP", "WAA B_m"): _sweep(scenario, [[1, 2, 3, 4, 6, 8], [4, 3, 2, 1, 0], [8, 4, 2]], waa),
    }
    bound_s = scenario.bounds_s[2]
    return {name: _setbacks(sweep, axis, bound_s) for names, sweep in sweeps.items() for axis, name in enumerate(names)}


def monotonicity() -> None:
    with ProcessPoolExecutor() as pool:
        found = dict(zip("ST", pool.map(_sweeps, "ST"), strict=True))

    def shares(setbacks: list[tuple[float, float]], tolerance: float) -> str:
        return ", ".join(f"{100 * fmean(one > tolerance for one in side):.1f}" for side in zip(*setbacks, strict=True))

    print("GPT-3 39B: the simulated percentage of points that are not monotone, in latency and in throughput")
    rows = product(found, (0.02, 0.05, 0.1))
    table = [(task, f"{share:.0%}", *(shares(own, share) for own in found[task].values())) for task, share in rows]
    print_table(table, ("task", "tolerance", *found["S"]))
    every = [one for own in found.values() for setbacks in own.values() for one in setbacks]
    print(f"Of all {len(every)} points, at 5%: {shares(every, 0.05)} (published: 4, 3)\n")


def _shifted(mean: float = 1, deviation: float = 1, skewness: float = 0) -> Distributions:
    """Task T. The longest output stays as many deviations above the mean."""
    task = tasks()["T"]
    own, longest = task.output, mean * task.output.mean + deviation * (task.output.longest - task.output.mean)
    moments = {"mean": mean * own.mean, "deviation": deviation * own.deviation, "skewness": skewness}
    output = Distribution.parse(moments | {"distribution": "skew-normal", "longest": round(longest)})
    return Distributions(input=task.input, output=output)


def shifts() -> None:
    scenario = Scenario("opt-13b", "a40:4", "T")
    bound_s, start = scenario.bounds_s[1], scenario.problem
    sides: tuple[tuple[PolicyName, ...], ...] = (PAPER_POLICIES[1:], PAPER_POLICIES[:1])
    planned = [scenario.best_of(policies, bound_s, "requests") for policies in sides]

    def delay_s(schedule: Schedule, sla: Sla) -> float:
        """Under the second kind of SLA, the length that is promised stays that of the plan."""
        found_s = follow(replace(scenario.problem, bounds=Bounds(sla=sla)), schedule).best.predicted.latency_s
        promised, now = (percentile(one.workload.outputs.tolist(), 99) for one in (start, scenario.problem))
        return found_s * promised / now if sla == "length" else found_s

    slas: tuple[Sla, ...] = ("requests", "length")
    before = {(kept.schedule, sla): delay_s(kept.schedule, sla) for kept in planned if kept for sla in slas}
    table = []
    for name, values in {
        "mean": (0.7, 0.85, 1.15, 1.3),
        "deviation": (0.7, 1.3),
        "skewness": (-0.4, -0.2, 0.2, 0.4),
    }.items():
        for value in values:
            scenario.problem, row = replace(start, workload=_shifted(**{name: value}).draw("T", SAMPLE)), []
            for kept, policies in zip(planned, sides, strict=True):
                assert kept
                row += [f"{delay_s(kept.schedule, sla) / before[kept.schedule, sla] - 1:+.0%}" for sla in slas]
                anew = scenario.best_of(policies, bound_s, "requests")
                row.append(f"{_rps(scenario.simulate(kept.schedule)) / _rps(anew) - 1:+.0%}" if anew else "-")
            table.append((f"{name} {'' if name == 'skewness' else 'x'}{value}", *row))
    print(f"OPT 13B, planned for task T and {figure(bound_s)} s. Simulated changes when the outputs shift:")
    columns = ("p99", "planned length", "requests/s against a new plan")
    print_table(table, ("shift", *(f"{side}: {column}" for side in ("WAA", "RRA") for column in columns)))


if __name__ == "__main__":
    parts = {part.__name__.replace("_", "-"): part for part in (overall, case_study, monotonicity, shifts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    for part in [parts[only]] if only else parts.values():
        part()
