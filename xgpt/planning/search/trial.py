"""Simulates one schedule in every scenario of a problem, and says whether it meets the bounds."""

from functools import cached_property
from statistics import geometric_mean

from xgpt.core.bounds import Bounds
from xgpt.core.memory import Pool
from xgpt.core.schedule import Schedule
from xgpt.planning.costs.timing import Timing
from xgpt.planning.search.grid import GridSetup
from xgpt.planning.search.problem import Problem
from xgpt.planning.simulation.simulator import (
    Delays,
    Missed,
    Prediction,
    SimulatedRun,
    at_rate,
    cold_delays,
    predict,
    replayed,
    saturated,
)
from xgpt.planning.simulation.speculation import SpeculativeTiming
from xgpt.planning.workloads.workload import Workload


def delays_on_cold_cache(problem: Problem, schedule: Schedule, pool: Pool, timing: Timing) -> list[Delays]:
    """Returns the delays of each scenario with a cold prefix cache. A job has none: its own simulation starts cold.

    So does that of a replayed trace.
    """
    workload = problem.workload
    if workload.replayed or not (workload.prefixes and workload.endless and problem.bounds.given):
        return []
    scenarios = problem.abridged_scenarios(pool, schedule.replicas)
    return [cold_delays(schedule, pool, timing, scenario, problem.bounds) for scenario in scenarios]


def unlucky_delays(delays: Delays, schedule: Schedule, timing: Timing) -> Delays:
    """Returns the delays of a request that is hard to predict, while the others' proposals lengthen its steps."""
    if not isinstance(timing, SpeculativeTiming):
        return delays
    slowdown = timing.unlucky_slowdown(schedule.decode_batch)
    return delays._replace(latency_s=slowdown * delays.latency_s, tpot_s=slowdown * delays.tpot_s)


class ScheduleTrial:
    """Runs each simulation when it is first needed.

    With a full queue, traffic with shared prefixes is simulated in an abridged form, until `confirm` is called.
    A schedule that counts on speculation has a `collapsed` trial, which must pass too. That is the same schedule
    without speculation, since rows stop proposing when nothing is accepted.
    """

    def __init__(
        self,
        problem: Problem,
        schedule: Schedule,
        setting: GridSetup,
        collapsed: "ScheduleTrial | None" = None,
        *,
        known: list[SimulatedRun] | None = None,
    ) -> None:
        """`known` are the results with a full queue, if another trial has them."""
        self._setting = setting
        self._known = known
        self._problem = problem
        self._collapsed = collapsed
        self._subject = (schedule, setting.pool, setting.timing)
        self._abridged = problem.abridged_scenarios(setting.pool, schedule.replicas)
        self._unabridged: list[SimulatedRun] = []  # the result for the workload itself, once it is confirmed
        self._may_end_early = True
        self._has_ended_early = False

    @property
    def throughput_rps(self) -> float:
        """The throughput with a full queue, as the geometric mean of the scenarios. Schedules are ranked by it."""
        return geometric_mean(saturation.throughput_rps for saturation in self._saturated)

    @property
    def capacity_rps(self) -> float:
        """The throughput with a full queue, in the worst scenario."""
        capacity_rps = min(saturation.throughput_rps for saturation in self._unabridged + self._saturated)
        return min(capacity_rps, self._collapsed.capacity_rps) if self._collapsed else capacity_rps

    @property
    def delays(self) -> Delays:
        """Each delay in its worst scenario: at the arrival rate if there is one, and otherwise with a full queue."""
        if self._problem.bounds.rate_rps:
            by_scenario = self._tight_delays_at_rate
        else:
            by_scenario = [saturation.delays for saturation in self._unabridged + self._saturated]
        schedule, _, timing = self._subject
        unlucky = [unlucky_delays(delays, schedule, timing) for delays in by_scenario]
        worst_cases = [self._collapsed.delays] if self._collapsed else self._cold_delays
        return Delays(*map(max, zip(*unlucky, *worst_cases, strict=True)))

    @property
    def keeps_up(self) -> bool:
        """Whether the capacity covers the arrival rate, if there is one."""
        needed_rps = self._problem.needed_rps
        return not needed_rps or self.capacity_rps >= needed_rps

    @property
    def passes(self) -> bool:
        """Whether the schedule keeps up and meets the bounds, with headroom."""
        bounds = self._problem.tight_bounds
        if not (bounds.given or bounds.rate_rps):
            return True
        return self.keeps_up and (not bounds.given or bounds.strain(self.delays) <= 1)

    def judged_by(self, problem: Problem) -> "ScheduleTrial":
        """Returns the same simulations under the bounds of another problem. Neither may have a rate."""
        schedule, _, _ = self._subject
        collapsed = self._collapsed.judged_by(problem) if self._collapsed else None
        return ScheduleTrial(problem, schedule, self._setting, collapsed, known=self._saturated)

    def run_in_full(self) -> None:
        """Makes `delays` those of whole simulations, even where a bound is missed."""
        self._may_end_early = False
        if self._has_ended_early:
            self._has_ended_early = False
            del self._tight_delays_at_rate
        if self._collapsed:
            self._collapsed.run_in_full()

    def confirm(self) -> bool:
        """Simulates the workload's real prefixes, if they were abridged. Returns whether the schedule still passes."""
        workload = self._problem.workload
        if self._abridged[0] is not workload and not self._unabridged:
            self._unabridged = [saturated(*self._subject, workload, self._problem.bounds.sla)]
        if self._collapsed and (self._problem.bounds.given or self._problem.bounds.rate_rps):
            self._collapsed.confirm()
        return self.passes

    def prediction(self) -> Prediction:
        """Returns the figures to report, which are for the workload itself at the user's rate, without headroom."""
        problem = self._problem
        saturation, *_ = self._unabridged + self._saturated
        rate_rps = problem.bounds.rate_rps
        capacity_rps = saturation.throughput_rps
        if not rate_rps:
            return predict(problem.workload, saturation, capacity_rps)
        if problem.headroom == 1:
            delays = self._tight_delays_at_rate[0]
        else:
            delays = self._delays_at_rate(problem.workload, problem.bounds.without_limits())
        outcome = SimulatedRun(min(capacity_rps, rate_rps), delays, saturation.cache_hit_rate)
        return predict(problem.workload, outcome, capacity_rps)

    @cached_property
    def _saturated(self) -> list[SimulatedRun]:
        """Each scenario with a full queue."""
        sla = self._problem.bounds.sla
        return self._known or [saturated(*self._subject, scenario, sla) for scenario in self._abridged]

    @cached_property
    def _cold_delays(self) -> list[Delays]:
        return delays_on_cold_cache(self._problem, *self._subject)

    @cached_property
    def _tight_delays_at_rate(self) -> list[Delays]:
        """The delays of each scenario at the arrival rate with its headroom. A miss ends the simulations early."""
        bounds = self._problem.tight_bounds
        try:
            return self._delays_in_scenarios(bounds if self._may_end_early else bounds.without_limits())
        except Missed as missed:
            self._has_ended_early = True
            return [missed.delays]

    def _delays_in_scenarios(self, bounds: Bounds) -> list[Delays]:
        return [self._delays_at_rate(scenario, bounds) for scenario in self._problem.scenarios]

    def _delays_at_rate(self, workload: Workload, bounds: Bounds) -> Delays:
        return at_rate(*self._subject, workload, bounds, lambda: self.capacity_rps)


class ReplayTrial(ScheduleTrial):
    """Judges a schedule by one run of the whole trace. It need not keep up, since the trace ends."""

    _tight_outcome: SimulatedRun | None = None  # once the trace has run to its end

    @property
    def throughput_rps(self) -> float:
        """The trace's requests over the time to its last token, or 0 if it has missed a bound on the way."""
        return self._tight_outcome.throughput_rps if self._tight_delays_at_rate and self._tight_outcome else 0.0

    def confirm(self) -> bool:
        return self.passes

    def prediction(self) -> Prediction:
        problem = self._problem
        outcome = self._tight_outcome if problem.headroom == 1 else None
        outcome = outcome or replayed(*self._subject, problem.workload, problem.bounds.without_limits())
        return predict(problem.workload, outcome, self._saturated[0].throughput_rps)

    def _delays_in_scenarios(self, bounds: Bounds) -> list[Delays]:
        self._tight_outcome = replayed(*self._subject, self._problem.workload, bounds)
        return [self._tight_outcome.delays]


def new_trial(
    problem: Problem, schedule: Schedule, setting: GridSetup, collapsed: ScheduleTrial | None = None
) -> ScheduleTrial:
    trial_type = ReplayTrial if problem.workload.replayed else ScheduleTrial
    return trial_type(problem, schedule, setting, collapsed)
