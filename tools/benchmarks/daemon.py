"""Simulates a server whose traffic changes, with and without the scheduler daemon, over many seeds.

Run it as `PYTHONPATH=tools python -m benchmarks.daemon MODEL`. The batcher, the back-off and the daemon's advisor are
the real ones. Steps take the time of this machine's profile, times a speed that drifts. The queue is never empty.
"""

import argparse
import math
import random
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np

from xgpt.batching.backoff import Backoff
from xgpt.batching.load import StepLoad
from xgpt.cli.tables import print_table
from xgpt.core.bounds import Bounds
from xgpt.core.errors import BoundTooTight
from xgpt.core.schedule import CONTROLS, Schedule
from xgpt.core.settings import Pins, Settings
from xgpt.planning.costs.speed import Speed
from xgpt.planning.costs.timing import Timing
from xgpt.planning.online.advisor import Advisor
from xgpt.planning.online.lengths import HISTORY, RequestStats, learn_lengths, length_summary
from xgpt.planning.online.server_stats import ServerStats
from xgpt.planning.search.planner import plan
from xgpt.planning.search.problem import Problem
from xgpt.planning.simulation.replay import Replay
from xgpt.planning.workloads.arrivals import Arrival
from xgpt.planning.workloads.reading import named_workload
from xgpt.serving.deployment.local import Deployment

_HIDDEN_LIMIT = 1024  # the max_tokens that the server sees
_DRIFT = 0.03  # the standard deviation of the machine's speed
_DRIFT_PERIOD_S = 30.0
_POLL_S = 1.0
_HEADROOMS = (1.1, 1.05, 1.0)  # with which the fixed schedules for the new traffic are planned


class TrafficChange(NamedTuple):
    """A change of traffic. Times are counted in latency bounds, so that they suit any machine."""

    before: str
    after: str
    bounds_before: int = 10
    bounds_settling: int = 10  # after the change, throughput does not count for so long; latency always does
    bounds_after: int = 60


class Result(NamedTuple):
    """Holds what a server did after the change."""

    tokens_per_s: float
    requests: int
    late: int
    swaps: int


class _DriftingTiming(Timing):
    """Takes a drifting multiple of the profile's times, and tells `speed` what each step took."""

    def __init__(self, problem: Problem, schedule: Schedule, speed: Speed, seed: int) -> None:
        super().__init__(problem.memory, schedule.layout, problem.costs[schedule.workers])
        self._speed = speed
        self._factors = np.random.default_rng(seed).normal(1, _DRIFT, 1000).tolist()
        self.now_s = 0.0

    def step(self, load: StepLoad) -> list[float]:
        factor = self._factors[int(self.now_s / _DRIFT_PERIOD_S) % len(self._factors)]
        stages_s = super().step(load)
        self._speed.add(load, factor * sum(stages_s), sum(stages_s))
        return [factor * stage_s for stage_s in stages_s]


def _recent_requests(replay: Replay) -> list[RequestStats]:
    started = (request for request in replay.requests[-HISTORY:] if request.sequence.started_s is not None)
    return [
        RequestStats(
            request.sequence.prompt_tokens, request.sequence.output_tokens, _HIDDEN_LIMIT, request.ended_s < math.inf
        )
        for request in started
    ]


def serve(
    problem: Problem, schedule: Schedule, shift: TrafficChange, seed: int, *, backs_off: bool, has_daemon: bool
) -> Result:
    """Simulates one server of one worker. The same seed gives the same requests and the same drift."""
    bound_s = problem.bounds.latency_s
    shift_s = shift.bounds_before * bound_s
    settled_s = shift_s + shift.bounds_settling * bound_s
    end_s = settled_s + shift.bounds_after * bound_s
    speed = Speed()
    timing = _DriftingTiming(problem, schedule, speed, seed)

    def arrivals() -> Iterator[Arrival]:
        for task, until_s in ((shift.before, shift_s), (shift.after, math.inf)):
            lengths, generator = named_workload(task, 4000).sample, random.Random(seed)
            while timing.now_s < until_s:
                yield Arrival(*generator.choice(lengths), 0.0)

    _, mean_output, tail_output = length_summary(named_workload(shift.before))
    backoff = Backoff(problem.bounds, mean_output, tail_output, lambda: speed.slowness)
    pool = problem.memory.pool(schedule)
    replay = Replay(schedule, pool, timing, arrivals(), skips=False)
    replay.batcher.set_timing(problem.timing(schedule), backoff if backs_off else None)
    advisor = Advisor(problem)
    swaps = 0
    polled_s = 0.0
    for _ in replay:
        timing.now_s = now_s = replay.now_s
        if now_s > end_s + 2 * bound_s:
            break
        if now_s < polled_s + _POLL_S or not backs_off:
            continue
        polled_s = now_s
        seen = _recent_requests(replay)
        learn_lengths(backoff, seen)
        stats = ServerStats.model_construct(
            schedule=replay.batcher.schedule,
            version=1,
            seen=seen,
            totals=speed.totals,
            waiting=1,
            longest=pool.max_request_tokens,
            load_s=0.0,
        )
        if has_daemon and (advice := advisor.consider(stats, now_s)) and advice.schedule:
            replay.reschedule(advice.schedule)
            swaps += 1

    starts_s = [(request.sequence.started_s or 0, request) for request in replay.requests]
    counted = [(start_s, request) for start_s, request in starts_s if shift_s <= start_s < end_s]
    tokens = sum(
        request.sequence.prompt_tokens + request.output_tokens for start_s, request in counted if start_s >= settled_s
    )
    late = sum(request.ended_s - start_s > bound_s for start_s, request in counted)
    return Result(tokens / (end_s - settled_s), len(counted), late, swaps)


def planned_for(problem: Problem, task: str, headroom: float) -> Schedule:
    return plan(replace(problem, workload=named_workload(task), headroom=headroom)).best.schedule


def _run_seed(problem: Problem, shift: TrafficChange, old: Schedule, fixed: list[Schedule], seed: int) -> list[Result]:
    """Returns the results with back-off alone, with the daemon, and of each fixed schedule."""
    run = partial(serve, problem, shift=shift, seed=seed)
    adapting = [run(old, backs_off=True, has_daemon=has_daemon) for has_daemon in (False, True)]
    return adapting + [run(schedule, backs_off=False, has_daemon=False) for schedule in fixed]


def _best_fixed(by_schedule: list[list[Result]]) -> list[Result]:
    """Returns the results of the fastest schedule that has 99% within the bound, or else of the most cautious."""
    sound = [
        results
        for results in by_schedule
        if sum(result.late for result in results) <= 0.01 * sum(result.requests for result in results)
    ]
    return max(sound, key=lambda results: fmean(result.tokens_per_s for result in results), default=by_schedule[0])


def _lowest_bound_s(problem: Problem, task: str) -> float:
    try:
        plan(replace(problem, workload=named_workload(task), bounds=Bounds(1e-9)))
    except BoundTooTight as error:
        return error.lowest_s
    raise AssertionError("no schedule answers within a nanosecond")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("--seeds", type=int, choices=range(1, 1001), default=20, metavar="N")
    parser.add_argument("--looseness", type=float, default=2.0, help="the bound, as a multiple of task G's lowest")
    parser.add_argument(
        "--first-policy", choices=CONTROLS, help="of the schedule for the old traffic; default: the best"
    )
    flags = parser.parse_args()
    problem = Deployment(Settings(model=str(flags.model), devices="cpu:1", draft_tokens=0), weights=False).problem()
    bound_s = flags.looseness * _lowest_bound_s(problem, "G")
    problem = replace(problem, bounds=Bounds(bound_s))
    rows = []
    for shift in (TrafficChange("S", "G"), TrafficChange("G", "S")):
        first_problem = replace(problem, pins=Pins(policy=flags.first_policy, draft_tokens=0))
        old = planned_for(first_problem, shift.before, problem.headroom)
        fixed = list(dict.fromkeys(planned_for(problem, shift.after, headroom) for headroom in _HEADROOMS))
        with ProcessPoolExecutor() as pool:
            by_seed = pool.map(partial(_run_seed, problem, shift, old, fixed), range(flags.seeds))
            alone, with_daemon, *by_schedule = map(list, zip(*by_seed, strict=True))
        best = _best_fixed(by_schedule)
        servers = {"the best fixed schedule": best, "back-off alone": alone, "with the daemon": with_daemon}
        for title, own in servers.items():
            shares = [result.tokens_per_s / rival.tokens_per_s for result, rival in zip(own, best, strict=True)]
            within = [1 - result.late / result.requests for result in own]
            rows.append(
                (
                    f"{shift.before} to {shift.after}",
                    title,
                    f"{fmean(shares):.1%} ({min(shares):.1%})",
                    f"{fmean(within):.2%} ({min(within):.2%})",
                    f"{fmean(result.swaps for result in own):.1f}",
                )
            )
    print(f"Simulated under a bound of {bound_s:.3g} s: the mean of {flags.seeds} seeds, and the worst in brackets")
    print_table(rows, ("traffic", "server", "throughput", "within the bound", "swaps"))


if __name__ == "__main__":
    main()
