"""Decides when a running server needs a new plan, and whether that plan is worth a swap of schedules.

The scheduler daemon passes in the server's stats and the time, so this module needs no socket and no clock.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count

from xgpt.core.bounds import FLAGS, Bounds
from xgpt.core.errors import InvalidRequest, NoSchedule
from xgpt.core.schedule import Schedule
from xgpt.core.units import figure
from xgpt.planning.costs.speed import Corrected, Slowness, Totals
from xgpt.planning.online.acceptance import learned_acceptance
from xgpt.planning.online.lengths import TRUSTED, RecentTraffic, recent_traffic
from xgpt.planning.online.server_stats import ServerStats
from xgpt.planning.search.planner import Candidate, Plan, plan, simulate_schedule
from xgpt.planning.search.problem import Problem
from xgpt.planning.simulation.simulator import Prediction
from xgpt.planning.workloads.acceptance import Acceptance

DRIFT = 0.08  # the relative change in a length or in the speed, beyond sampling noise, that starts a search
ACCEPTANCE_DRIFT = 0.1  # the same for an acceptance rate, as a difference
MIN_GAIN = 1.02  # the ratio of new to current capacity that is worth a swap on the running layout, which is free
LAYOUT_GAIN = 1.1  # the least ratio that is worth another layout
LARGE_GAIN = 1.3  # the ratio that is worth a swap even during the cooldown
COOLDOWN_S = 120.0  # the initial cooldown after a swap, and the time in which a new layout must repay its loading
MAX_WAIT_S = 3600.0  # the limit to which the cooldown and the retry delay double
# The speed is measured over both of these spans of busy time, and the slower result counts. So a slowdown is noticed
# soon and forgotten late.
SPEED_WINDOWS_S = (30.0, 300.0)
MIN_SEARCH_INTERVAL_S = 5.0
RETRY_S = 10.0  # the initial delay before a failed swap for safety is tried again
_RELAXATION = 1.15  # the factor by which bounds that cannot be met are loosened at each try


@dataclass(frozen=True)
class Advice:
    """Holds the outcome of one search, with the reason for the daemon's log."""

    schedule: Schedule | None  # the schedule to swap to, or None to keep the current one
    reason: str
    predicted: Prediction | None = None  # for `schedule`


@dataclass(frozen=True)
class _Conditions:
    """Holds the traffic, the machine's speed and the schedule at the time of a decision."""

    traffic: RecentTraffic
    slowness: Slowness
    schedule: Schedule
    acceptance: Acceptance

    def news_of_traffic(self, old: "_Conditions") -> str | None:
        """Describes what is now known of the traffic and was not before, or returns None."""
        requests = self.traffic.requests
        old_requests = old.traffic.requests
        sampling_noise = min(requests, old_requests) ** -0.5
        if _any_differs(self.traffic.moments, old.traffic.moments, DRIFT + sampling_noise):
            return "lengths have changed"
        if _any_differs([1 - self.traffic.hit_rate], [1 - old.traffic.hit_rate], DRIFT + sampling_noise):
            return "the hit rate has changed"
        return "more traffic has been seen" if requests >= 2 * old_requests else None

    def change_since(self, old: "_Conditions") -> str | None:
        """Describes what has changed enough to call for a new search, or returns None."""
        if news := self.news_of_traffic(old):
            return news
        if _any_differs(self.slowness, old.slowness, DRIFT):
            return "the speed has changed"
        rates = zip(self.acceptance, old.acceptance, strict=True)
        if any(rate and before and abs(rate.mean - before.mean) > ACCEPTANCE_DRIFT for rate, before in rates):
            return "the acceptance rate has changed"
        if self.schedule != old.schedule:
            return "the schedule has changed"
        return None

    def __str__(self) -> str:
        prompt, output, tail = self.traffic.moments
        encode, decode = self.slowness
        cached = f" ({self.traffic.hit_rate:.0%} cached)" if self.traffic.hit_rate else ""
        rates = zip(("lookup", "the draft"), self.acceptance, strict=True)
        predicts = "".join(
            f"{name} predicts {rate.mean:.0%}; " for name, rate in rates if rate and rate.basis == "measured"
        )
        return (
            f"{self.traffic.requests} requests of {prompt:.0f} tokens in{cached}, {output:.0f} out, p99 {tail:.0f}; "
            f"{predicts}encoding takes {encode:.2f} and decoding {decode:.2f} of the profile's time"
        )


def _any_differs(values: Iterable[float], old_values: Iterable[float], tolerance: float) -> bool:
    return any(abs(math.log(value / old)) > tolerance for value, old in zip(values, old_values, strict=True))


class _SlownessTracker:
    """Turns the server's running totals of step times into its recent slowness against the profile."""

    def __init__(self) -> None:
        self._excluded = Totals()  # the part of the server's totals that fell into searches
        self._counted = Totals()  # the rest of them, at the latest report
        self._history = deque([Totals()])  # earlier values of `_counted`, at least 1 s of busy time apart
        self._excludes_next = False

    def exclude_until_next_report(self) -> None:
        """Leaves out the steps that run during a search, because the search takes a core from the workers."""
        self._excludes_next = True

    def update(self, reported: Totals) -> Slowness:
        """Takes the server's latest totals, and returns the highest slowness in any of `SPEED_WINDOWS_S`."""
        if self._excludes_next:
            self._excluded = reported.since(self._counted)
            self._excludes_next = False
        self._counted = reported.since(self._excluded)

        history = self._history
        busy_s = self._counted.busy_s
        if busy_s >= history[-1].busy_s + 1:
            history.append(self._counted)
        while len(history) > 1 and busy_s - history[1].busy_s >= max(SPEED_WINDOWS_S):
            history.popleft()

        by_window = [self._slowness_over(window_s) for window_s in SPEED_WINDOWS_S]
        return Slowness(max(window.encode for window in by_window), max(window.decode for window in by_window))

    def _slowness_over(self, window_s: float) -> Slowness:
        """Returns the slowness over the last `window_s` of busy time, or over the whole history if that is shorter."""
        old_enough = (old for old in reversed(self._history) if self._counted.busy_s - old.busy_s >= window_s)
        return self._counted.since(next(old_enough, self._history[0])).slowness


class Advisor:
    """Plans again when a server's traffic or speed drifts, and advises a swap for safety or for a gain.

    A swap is for safety if the current schedule would now miss a bound or the rate. A new schedule must meet the bounds
    with headroom, while the current one may use them fully, and this gap keeps the advisor from swapping back and
    forth. For the same reason each swap starts a cooldown, during which only a large gain is taken. News of the traffic
    ends the cooldown, since the last swap was then made for other traffic.
    """

    def __init__(self, problem: Problem) -> None:
        """The problem's workload is ignored: each search uses the traffic that the server has seen."""
        # The speed is measured, and back-off bridges its changes, so half of the headroom is enough here.
        self.problem = replace(problem, headroom=math.sqrt(problem.headroom))
        self._acceptance = problem.acceptance
        self._slowness = _SlownessTracker()
        self._conditions: _Conditions | None = None  # at the last search
        self._searched_at_s = -math.inf
        self._is_at_risk = False  # whether the last search found that the running schedule misses a bound or the rate
        self._cooldown_s = COOLDOWN_S
        self._cooldown_ends_s = -math.inf
        self._gained_at_s = -math.inf  # the time of the last swap, if that was for a gain
        self._retry_s = RETRY_S
        self._reconsider_at_s = math.inf  # when to search again for a swap that was put off or refused

    def consider(self, stats: ServerStats, now_s: float) -> Advice | None:
        """Searches and returns advice if there is cause to. Otherwise returns None, which takes little time."""
        slowness = self._slowness.update(stats.totals)
        if now_s < self._searched_at_s + MIN_SEARCH_INTERVAL_S:
            return None
        traffic = recent_traffic(stats.seen)
        if not traffic or traffic.requests < TRUSTED:  # until then, back-off holds the bound
            return None
        self._acceptance = learned_acceptance(stats.seen, self._acceptance)
        conditions = _Conditions(traffic, slowness, stats.schedule, self._acceptance)
        cause = self._cause_to_search(conditions, stats, now_s)
        if not cause:
            return None

        if now_s > self._cooldown_ends_s + MAX_WAIT_S:  # no swap has been advised for a long time
            self._cooldown_s = COOLDOWN_S
            self._retry_s = RETRY_S
        if self._conditions and conditions.news_of_traffic(self._conditions):
            self._cooldown_ends_s = min(self._cooldown_ends_s, now_s)
            self._gained_at_s = -math.inf
        self._reconsider_at_s = math.inf
        self._searched_at_s = now_s
        self._slowness.exclude_until_next_report()
        problem = self._observed_problem(conditions, stats.longest)
        advice = self._decide(problem, stats, now_s)
        self._conditions = replace(conditions, schedule=advice.schedule or stats.schedule)
        return replace(advice, reason=f"{cause} ({conditions}): {advice.reason}")

    def refused(self, schedule: Schedule, now_s: float) -> None:
        """Notes that the server did not take the advice and still runs `schedule`. Each retry waits longer."""
        if self._conditions:
            self._conditions = replace(self._conditions, schedule=schedule)
        wait_s = self._retry_s if self._is_at_risk else max(self._retry_s, self._cooldown_s)
        self._reconsider_at_s = now_s + wait_s
        self._retry_s = min(2 * self._retry_s, MAX_WAIT_S)

    def _cause_to_search(self, conditions: _Conditions, stats: ServerStats, now_s: float) -> str | None:
        if not self._conditions:
            return "first look"
        if change := conditions.change_since(self._conditions):
            return change
        if (stats.waiting or self._is_at_risk) and now_s >= self._reconsider_at_s:
            return "second look"
        return None

    def _observed_problem(self, conditions: _Conditions, max_request_tokens: int) -> Problem:
        """Returns the problem with the observed traffic as its workload, and its costs scaled to the observed speed."""
        corrected = {
            workers: {degree: Corrected(costs, conditions.slowness) for degree, costs in by_degree.items()}
            for workers, by_degree in self.problem.costs.items()
        }
        memory = self.problem.memory
        workload = conditions.traffic.workload.fitted(memory.spec, max_request_tokens).for_memory(memory)
        return replace(self.problem, costs=corrected, workload=workload, acceptance=conditions.acceptance)

    def _decide(self, wanted: Problem, stats: ServerStats, now_s: float) -> Advice:
        """Searches, and compares the result with the running schedule."""
        problem, current, best = _first_attainable(wanted, stats.schedule)
        self._is_at_risk = _strain(problem.bounds, current) > 1
        if best:
            best = self._weigh_layout_change(problem, best, stats, now_s)
        note = "" if best and problem is wanted else "no schedule meets the bounds with headroom; "

        if best and best.schedule != stats.schedule:
            change = f"{figure(_capacity_rps(current))} to {figure(_capacity_rps(best))} requests/s"
            if self._is_at_risk:
                self._start_cooldown_after_risk(now_s)
                risk = _describe_risk(problem.bounds, current, best)
                return Advice(best.schedule, f"{note}{risk}, {change}, simulated", best.predicted)
            needed_gain = MIN_GAIN if now_s >= self._cooldown_ends_s else LARGE_GAIN
            if _capacity_rps(best) >= needed_gain * _capacity_rps(current):
                self._cooldown_ends_s = now_s + self._cooldown_s
                self._gained_at_s = now_s
                return Advice(best.schedule, f"{note}a gain, {change}, simulated", best.predicted)
            if _capacity_rps(best) >= MIN_GAIN * _capacity_rps(current):
                self._reconsider_at_s = self._cooldown_ends_s
        return Advice(None, note + ("none is safer" if self._is_at_risk else "no gain repays a swap"))

    def _start_cooldown_after_risk(self, now_s: float) -> None:
        """Starts the cooldown of a swap for safety. It doubles if a recent swap for a gain has proved unsafe."""
        if now_s < self._gained_at_s + 2 * self._cooldown_s:
            self._cooldown_s = min(2 * self._cooldown_s, MAX_WAIT_S)
        self._cooldown_ends_s = now_s + self._cooldown_s
        self._gained_at_s = -math.inf

    def _weigh_layout_change(
        self, problem: Problem, best: Candidate, stats: ServerStats, now_s: float
    ) -> Candidate | None:
        """Returns `best` if its layout is running or worth loading, and otherwise the best on the running layout.

        A new layout is worth loading if safety needs it, or if requests are waiting and its gain repays the loading
        within `COOLDOWN_S`. While new workers load, the serving ones run at half their speed.
        """
        layout = stats.schedule.layout
        if best.schedule.layout == layout:
            return best
        same_layout_best = _best_or_none(replace(problem, layout=layout))
        if not same_layout_best and self._is_at_risk:
            return best
        same_layout_rps = _capacity_rps(same_layout_best or simulate_schedule(problem, stats.schedule).best)
        needed_gain = max(LAYOUT_GAIN, 1 + stats.load_s / 2 / COOLDOWN_S)
        if _capacity_rps(best) >= same_layout_rps * needed_gain:
            if stats.waiting:
                return best
            self._reconsider_at_s = now_s + COOLDOWN_S / 4  # more throughput is of no use until requests wait
        return same_layout_best


def nearest_plan(problem: Problem) -> Plan:
    """Returns a plan for the problem or, if no schedule meets it, for the first relaxation of it that one meets."""
    for relaxed in _relaxations(problem):
        with suppress(NoSchedule):
            return plan(relaxed)
    raise AssertionError  # the relaxations never end


def _relaxations(problem: Problem) -> Iterator[Problem]:
    """Yields the problem, and then ever easier ones: without the headroom, without the rate, and with looser bounds."""
    yield problem
    yield replace(problem, headroom=1.0)
    if problem.bounds.rate_rps:
        yield from _relaxations(replace(problem, bounds=replace(problem.bounds, rate_rps=None)))
    for steps in count(1):
        yield replace(problem, headroom=1.0, bounds=problem.bounds.with_headroom(_RELAXATION**-steps))


def _first_attainable(wanted: Problem, schedule: Schedule) -> tuple[Problem, Candidate, Candidate | None]:
    """Finds the first relaxation of a problem that a search or the running schedule can meet.

    Returns that relaxation, the running schedule's prediction under it, and the search's best schedule, if any.
    """
    current = simulate_schedule(wanted, schedule).best
    simulated_rate_rps = wanted.bounds.rate_rps
    for problem in _relaxations(wanted):
        if problem.bounds.rate_rps != simulated_rate_rps:  # no other relaxation changes the prediction
            current = simulate_schedule(problem, schedule).best
            simulated_rate_rps = problem.bounds.rate_rps
        best = _best_or_none(problem)
        if best or _strain(problem.bounds, current) <= 1:
            break
    return problem, current, best


def _best_or_none(problem: Problem) -> Candidate | None:
    try:
        return plan(problem).best
    except (NoSchedule, InvalidRequest):
        return None


def _capacity_rps(candidate: Candidate) -> float:
    return candidate.predicted.capacity_rps


def _strain(bounds: Bounds, candidate: Candidate) -> float:
    """Returns the largest ratio of a delay to its bound, or of the rate to the capacity. Above 1 is a miss."""
    delay_strain = max(candidate.worst_delay(name)[0] / float(getattr(bounds, name)) for name in FLAGS)
    return max(delay_strain, (bounds.rate_rps or 0) / candidate.sure_capacity_rps)


def _describe_risk(bounds: Bounds, current: Candidate, best: Candidate) -> str:
    """Names what the current schedule misses: the rate, or else its worst delay, before and after the swap."""
    if current.sure_capacity_rps < (bounds.rate_rps or 0):
        return "the rate is at risk"
    name = max(FLAGS, key=lambda name: current.worst_delay(name)[0] / getattr(bounds, name))
    before_s, when = current.worst_delay(name)
    after = figure(getattr(best.predicted, name))
    if getattr(current.predicted, name) > getattr(bounds, name):
        when = ""
    return f"the bound is at risk{when}, {FLAGS[name]} {figure(before_s)} to {after} s"
