"""When to plan again, and whether the new plan is worth a swap. No socket or clock."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count

from xgpt.core.bounds import FLAGS, Bounds
from xgpt.core.errors import InvalidRequest, NoSchedule
from xgpt.core.schedule import Schedule
from xgpt.core.units import figure
from xgpt.planning.costs.speed import Corrected, Slowness, Totals
from xgpt.planning.online.lengths import TRUSTED, RecentTraffic, recent_traffic
from xgpt.planning.online.server_stats import ServerStats
from xgpt.planning.search.planner import Candidate, Plan, follow, plan
from xgpt.planning.search.problem import Problem
from xgpt.planning.simulation.simulator import Prediction

DRIFT = 0.08  # by which a length or the speed must move, beyond what chance would move it
GAIN = 1.1  # the least that is worth a swap
GREAT_GAIN = 1.3  # which does not wait for the rest to end
REST_S = 120.0  # after a swap. It is also the time in which a new layout must repay its loading
MOST_REST_S = 3600.0
SPEED_SPANS_S = (30.0, 300.0)  # of work; the slower counts, so a slow spell is heeded soon and forgotten late
GAP_S = 5.0  # the least time between two searches
RETRY_S = 10.0  # after a swap for safety has failed
_LOOSER = 1.15


@dataclass(frozen=True)
class Advice:
    schedule: Schedule | None  # None: keep the present one
    reason: str
    predicted: Prediction | None = None  # of `schedule`


@dataclass(frozen=True)
class _Basis:
    """What a decision rested on."""

    traffic: RecentTraffic
    slowness: Slowness
    schedule: Schedule

    def drift(self, old: "_Basis") -> str | None:
        chance = min(self.traffic.requests, old.traffic.requests) ** -0.5
        for name, tolerance, now, then in (
            ("lengths have changed", DRIFT + chance, self.traffic.moments, old.traffic.moments),
            ("the speed has changed", DRIFT, self.slowness, old.slowness),
        ):
            if any(abs(math.log(a / b)) > tolerance for a, b in zip(now, then, strict=True)):
                return name
        if self.schedule != old.schedule:
            return "the schedule has changed"
        seen, before = self.traffic.requests, old.traffic.requests
        return "more traffic has been seen" if seen >= 2 * before or before < TRUSTED <= seen else None

    def __str__(self) -> str:
        (prompt, output, tail), (encode, decode) = self.traffic.moments, self.slowness
        return (
            f"{self.traffic.requests} requests of {prompt:.0f} tokens in, {output:.0f} out, p99 {tail:.0f}; "
            f"encoding takes {encode:.2f} and decoding {decode:.2f} of the profile's time"
        )


def _rps(found: Candidate) -> float:
    return found.predicted.capacity_rps


def _strain(bounds: Bounds, found: Candidate) -> float:
    return max(bounds.strain(found.predicted), (bounds.rate_rps or 0) / _rps(found))


def _best(problem: Problem) -> Candidate | None:
    with suppress(NoSchedule, InvalidRequest):
        return plan(problem).best
    return None


def _relaxed(problem: Problem) -> Iterator[Problem]:
    """What to ask for, in turn, while no schedule is found: it gives up the headroom, the rate, and then the bounds."""
    yield problem
    yield replace(problem, headroom=1.0)
    if problem.bounds.rate_rps:
        yield from _relaxed(replace(problem, bounds=replace(problem.bounds, rate_rps=None)))
    for steps in count(1):
        yield replace(problem, headroom=1.0, bounds=problem.bounds.with_headroom(_LOOSER**-steps))


def nearest_plan(asked: Problem) -> Plan:
    """For the first of those that some schedule meets."""
    for problem in _relaxed(asked):
        with suppress(NoSchedule):
            return plan(problem)
    raise AssertionError


def _attainable(asked: Problem, schedule: Schedule) -> tuple[Problem, Candidate, Candidate | None]:
    """The first of those that some schedule meets, with the present schedule's figures and the best."""
    present, rate_rps = follow(asked, schedule).best, asked.bounds.rate_rps
    for problem in _relaxed(asked):
        if problem.bounds.rate_rps != rate_rps:
            present, rate_rps = follow(problem, schedule).best, None
        if (best := _best(problem)) or _strain(problem.bounds, present) <= 1:
            break
    return problem, present, best


class Advisor:
    """A new plan has headroom, while the present one may use the whole bound. Between the two, nothing is swapped."""

    def __init__(self, problem: Problem) -> None:
        """The problem's workload is never used."""
        self.problem = problem
        self._totals, self._latest = deque([Totals()]), Totals()
        self._unheeded, self._has_planned = Totals(), False
        self._basis: _Basis | None = None
        self._rest_s, self._rested_at_s, self._gained_at_s = REST_S, -math.inf, -math.inf
        self._planned_at_s = -math.inf
        self._again_at_s = math.inf  # when advice that had to wait is due for another look
        self._is_risky, self._retry_s = False, RETRY_S

    def _slowness(self, reported: Totals) -> Slowness:
        """A search takes a core from the workers, so the steps of that time do not count."""
        if self._has_planned:
            self._unheeded, self._has_planned = reported.since(self._latest), False
        known = self._totals
        self._latest = totals = reported.since(self._unheeded)
        if totals.busy_s >= known[-1].busy_s + 1:
            known.append(totals)
        while len(known) > 1 and totals.busy_s - known[1].busy_s >= max(SPEED_SPANS_S):
            known.popleft()
        starts = ([known[0], *(old for old in known if totals.busy_s - old.busy_s >= s)][-1] for s in SPEED_SPANS_S)
        return Slowness(*map(max, zip(*(totals.since(start).slowness for start in starts), strict=True)))

    def consider(self, news: ServerStats, now_s: float) -> Advice | None:
        """None, at little cost, unless something has drifted."""
        slowness = self._slowness(news.totals)
        if now_s < self._planned_at_s + GAP_S or not (traffic := recent_traffic(news.seen)):
            return None
        basis = _Basis(traffic, slowness, news.schedule)
        cause = basis.drift(self._basis) if self._basis else "first look"
        if not cause and (news.waiting or self._is_risky) and now_s >= self._again_at_s:
            cause = "second look"
        if not cause:
            return None
        if now_s > self._rested_at_s + MOST_REST_S:
            self._rest_s, self._retry_s = REST_S, RETRY_S
        self._again_at_s, self._planned_at_s, self._has_planned = math.inf, now_s, True
        advice = self._decide(self._corrected(basis, news.longest), news, now_s, may_gain=traffic.requests >= TRUSTED)
        self._basis = replace(basis, schedule=advice.schedule or news.schedule)
        return replace(advice, reason=f"{cause} ({basis}): {advice.reason}")

    def refused(self, schedule: Schedule, now_s: float) -> None:
        """The server still runs `schedule`. Each try waits longer than the last."""
        self._basis = self._basis and replace(self._basis, schedule=schedule)
        self._again_at_s = now_s + (self._retry_s if self._is_risky else max(self._retry_s, self._rest_s))
        self._retry_s = min(2 * self._retry_s, MOST_REST_S)

    def _corrected(self, basis: _Basis, longest: int) -> Problem:
        costs = {
            workers: {degree: Corrected(own, basis.slowness) for degree, own in split.items()}
            for workers, split in self.problem.costs.items()
        }
        workload = basis.traffic.workload.fitted(self.problem.memory.spec, longest)
        return replace(self.problem, costs=costs, workload=workload)

    def _decide(self, asked: Problem, news: ServerStats, now_s: float, *, may_gain: bool) -> Advice:
        problem, present, best = _attainable(asked, news.schedule)
        self._is_risky = is_risky = _strain(problem.bounds, present) > 1
        if not (is_risky or may_gain):
            return Advice(None, "it is safe, and too few requests have been seen to try for a gain")
        best = best and self._worth_loading(problem, best, news, now_s, needed=is_risky)
        note = "" if best and problem is asked else "no schedule meets the bounds with headroom; "
        if best and best.schedule != news.schedule:
            change = f"{figure(_rps(present))} to {figure(_rps(best))} requests/s"
            if is_risky:
                if now_s < self._gained_at_s + 2 * self._rest_s:  # the last gain did not hold
                    self._rest_s = min(2 * self._rest_s, MOST_REST_S)
                self._rested_at_s, self._gained_at_s = now_s + self._rest_s, -math.inf
                risk = _risk(problem.bounds, present, best)
                return Advice(best.schedule, f"{note}{risk}, {change}, simulated", best.predicted)
            if _rps(best) >= (GAIN if now_s >= self._rested_at_s else GREAT_GAIN) * _rps(present):
                self._rested_at_s, self._gained_at_s = now_s + self._rest_s, now_s
                return Advice(best.schedule, f"{note}a gain, {change}, simulated", best.predicted)
            if _rps(best) >= GAIN * _rps(present):
                self._again_at_s = self._rested_at_s
        return Advice(None, note + ("none is safer" if is_risky else "no gain repays a swap"))

    def _worth_loading(
        self, problem: Problem, best: Candidate, news: ServerStats, now_s: float, *, needed: bool
    ) -> Candidate | None:
        """The best, or else the best on the present layout. Loading costs the serving workers half their speed."""
        layout = news.schedule.layout
        if best.schedule.layout == layout:
            return best
        if not (near := _best(replace(problem, layout=layout))) and needed:
            return best
        kept_rps = _rps(near or follow(problem, news.schedule).best)
        if _rps(best) >= kept_rps * max(GAIN, 1 + news.load_s / 2 / REST_S):
            if news.waiting:
                return best
            self._again_at_s = now_s + REST_S / 4  # more throughput is of no use without a queue
        return near


def _risk(bounds: Bounds, present: Candidate, best: Candidate) -> str:
    if _rps(present) < (bounds.rate_rps or 0):
        return "the rate is at risk"
    name = max(FLAGS, key=lambda name: getattr(present.predicted, name) / getattr(bounds, name))
    before, after = (figure(getattr(one.predicted, name)) for one in (present, best))
    return f"the bound is at risk, {FLAGS[name]} {before} to {after} s"
