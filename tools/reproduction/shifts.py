"""Simulates how a schedule fares when the output lengths shift away from those that it was planned for."""

from copy import copy
from dataclasses import replace

from reproduction.scenario import WAA_POLICIES, Scenario, throughput_rps
from xgpt.cli.tables import print_table
from xgpt.core.bounds import Bounds
from xgpt.core.schedule import PolicyName, Schedule
from xgpt.core.settings import Sla
from xgpt.core.stats import percentile
from xgpt.core.units import figure
from xgpt.planning.search.planner import simulate_schedule
from xgpt.planning.workloads.distributions import Distribution, Distributions, tasks
from xgpt.planning.workloads.workload import SAMPLE_SIZE

# The shifts of the output lengths, one at a time. Those of the mean and the deviation are factors.
SHIFTS = {"mean": (0.7, 0.85, 1.15, 1.3), "deviation": (0.7, 1.3), "skewness": (-0.4, -0.2, 0.2, 0.4)}
POLICY_FAMILIES: dict[str, tuple[PolicyName, ...]] = {"WAA": WAA_POLICIES, "RRA": ("rra",)}
_SLAS: tuple[Sla, ...] = ("requests", "length")


def _shifted_task(mean: float = 1, deviation: float = 1, skewness: float = 0) -> Distributions:
    """Returns task T with its outputs' mean and deviation multiplied by these factors, and with this skewness.

    The longest output stays the same number of deviations above the mean.
    """
    task = tasks()["T"]
    original = task.output
    longest = mean * original.mean + deviation * (original.longest - original.mean)
    output = Distribution.parse(
        {
            "distribution": "skew-normal",
            "mean": mean * original.mean,
            "deviation": deviation * original.deviation,
            "skewness": skewness,
            "longest": round(longest),
        }
    )
    return Distributions(input=task.input, output=output)


def _with_task(scenario: Scenario, task: Distributions) -> Scenario:
    """Returns a copy of the scenario for searching and simulating with other lengths."""
    shifted = copy(scenario)
    shifted.problem = replace(scenario.problem, workload=task.draw("T", SAMPLE_SIZE))
    return shifted


def _p99_output_tokens(scenario: Scenario) -> float:
    return percentile(scenario.problem.workload.outputs.tolist(), 99)


def _latency_s(schedule: Schedule, sla: Sla, actual: Scenario, planned: Scenario) -> float:
    """Returns the latency to which the SLA applies, when the schedule serves the traffic of `actual`.

    The SLA "length" keeps applying to the answer length that was planned for, so the latency is scaled to that length.
    """
    latency_s = simulate_schedule(replace(actual.problem, bounds=Bounds(sla=sla)), schedule).best.predicted.latency_s
    if sla == "length":
        return latency_s * _p99_output_tokens(planned) / _p99_output_tokens(actual)
    return latency_s


class _FixedPlan:
    """Holds the schedule that one family of policies plans before the shift, and keeps using after it."""

    def __init__(self, planned: Scenario, policies: tuple[PolicyName, ...], bound_s: float) -> None:
        self._planned = planned
        self._policies = policies
        self._bound_s = bound_s
        best = planned.best_of(policies, bound_s, "requests")
        assert best
        self._schedule = best.schedule
        self._planned_latencies_s = {sla: _latency_s(best.schedule, sla, planned, planned) for sla in _SLAS}

    def changes(self, shifted: Scenario) -> list[str]:
        """Returns the change in latency under each SLA, and the throughput relative to a plan for the new traffic."""
        texts = []
        for sla in _SLAS:
            latency_s = _latency_s(self._schedule, sla, shifted, self._planned)
            texts.append(f"{latency_s / self._planned_latencies_s[sla] - 1:+.0%}")
        replanned = shifted.best_of(self._policies, self._bound_s, "requests")
        if not replanned:
            return [*texts, "-"]
        fixed_rps = throughput_rps(shifted.simulate(self._schedule))
        return [*texts, f"{fixed_rps / throughput_rps(replanned) - 1:+.0%}"]


def print_shifts() -> None:
    """Prints what each shift does to the WAA and RRA schedules that were planned for OPT 13B on task T."""
    scenario = Scenario("opt-13b", "a40:4", "T")
    bound_s = scenario.bounds_s[1]
    fixed_plans = [_FixedPlan(scenario, policies, bound_s) for policies in POLICY_FAMILIES.values()]
    rows = []
    for moment, values in SHIFTS.items():
        for value in values:
            shifted = _with_task(scenario, _shifted_task(**{moment: value}))
            row = [f"{moment} {value}" if moment == "skewness" else f"{moment} x{value}"]
            for fixed_plan in fixed_plans:
                row += fixed_plan.changes(shifted)
            rows.append(row)
    print(f"OPT 13B, planned for task T and {figure(bound_s)} s. Simulated changes when the outputs shift:")
    columns = ("p99", "planned length", "requests/s against a new plan")
    print_table(rows, ("shift", *(f"{family}: {column}" for family in POLICY_FAMILIES for column in columns)))
