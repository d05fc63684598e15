"""The event simulator's experiments: a job, a queue that is always full, arrivals at a rate, and a replayed trace."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import NamedTuple

from xgpt.core.bounds import Bounds
from xgpt.core.memory import Pool
from xgpt.core.schedule import Schedule
from xgpt.core.settings import Sla
from xgpt.core.stats import percentile
from xgpt.planning.costs.timing import Timing
from xgpt.planning.simulation.replay import Replay, SimulatedRequest
from xgpt.planning.workloads.arrivals import MIN_ARRIVALS, Arrival, poisson, traced, waiting, whole_trace
from xgpt.planning.workloads.workload import Workload

MAX_SHARING = 4  # at most this many replicas are simulated behind one queue; more would share it a little better
COLD_EVERY = 50  # requests between two losses of the cache; so more are cold than the 1% that a bound exempts
_NO_BOUNDS = Bounds()


@dataclass(frozen=True)
class Prediction:
    """The simulated performance of a schedule."""

    throughput_rps: float
    latency_s: float  # the 99th percentile, as the kind of SLA defines it
    latency_p50_s: float
    output_tokens_per_s: float
    ttft_s: float  # the 99th percentile
    tpot_s: float  # the 99th percentile
    capacity_rps: float  # the throughput with a full queue
    # The share of the prompts' tokens that come from the prefix cache, with a full queue or in a replayed trace.
    cache_hit_rate: float = 0.0


class Delays(NamedTuple):
    """The times of a `Prediction`, without its rates."""

    latency_s: float
    latency_p50_s: float
    ttft_s: float
    tpot_s: float


class SimulatedRun(NamedTuple):
    """Holds what happens with a full queue, or in a replayed trace."""

    throughput_rps: float
    delays: Delays
    cache_hit_rate: float


def _hit_rate(requests: Sequence[SimulatedRequest]) -> float:
    sequences = [request.sequence for request in requests]
    return sum(sequence.cached_tokens for sequence in sequences) / sum(sequence.prompt_tokens for sequence in sequences)


def _delays(requests: Sequence[SimulatedRequest], sla: Sla, *, queueing: bool) -> Delays:
    """Summarizes ended requests. With `queueing`, times count from arrival, and else from the start of encoding."""
    latencies_s = []
    ttfts_s = []
    tpots_s = []
    for request in requests:
        began_s = request.arrived_s if queueing else request.sequence.started_s
        assert began_s is not None and request.first_token_s is not None
        latencies_s.append(request.ended_s - began_s)
        ttfts_s.append(request.first_token_s - began_s)
        tpots_s.append((request.ended_s - request.first_token_s) / max(1, request.output_tokens - 1))
    if sla == "length":  # the time in which the slowest request reaches the 99th-percentile length, at its mean pace
        length = percentile([request.output_tokens for request in requests], 99)
        latency_s = max(
            ttft_s + (length - 1) * tpot_s
            for request, ttft_s, tpot_s in zip(requests, ttfts_s, tpots_s, strict=True)
            if request.output_tokens >= length
        )
    else:
        latency_s = percentile(latencies_s, 99)
    tpots_s = [tpot_s for tpot_s in tpots_s if tpot_s]  # an answer of one token has none
    return Delays(latency_s, percentile(latencies_s, 50), percentile(ttfts_s, 99), percentile(tpots_s or [0], 99))


def experiment(
    schedule: Schedule,
    timing: Timing,
    workload: Workload,
    rate_rps: float | None = None,
    capacity: Callable[[], float] = lambda: math.inf,
) -> tuple[Schedule, Iterator[Arrival]]:
    """Returns the schedule with as many replicas as need to be simulated, and the arrivals for those replicas.

    `capacity` returns the schedule's throughput with a full queue. Only a trace with arrival times needs it.
    """
    arrivals: Iterator[Arrival]
    if rate_rps:
        replicas = schedule.replicas if timing.steps_together else min(schedule.replicas, MAX_SHARING)
        share = replicas / schedule.replicas
        if workload.rate_rps:
            arrivals = traced(workload, rate_rps, capacity(), share)
        else:
            arrivals = poisson(workload, rate_rps * share)
    else:
        replicas = schedule.replicas
        # With a full queue, independent replicas affect each other only through their caches.
        if workload.endless and not timing.steps_together:
            needs_routing = workload.prefixes and not workload.prefixes[0].is_hit
            replicas = min(replicas, MAX_SHARING if needs_routing else 1)
        arrivals = waiting(workload)
    return schedule.model_copy(update={"replicas": replicas}), arrivals


def saturated(schedule: Schedule, pool: Pool, timing: Timing, workload: Workload, sla: Sla) -> SimulatedRun:
    """Simulates a queue that is always full, from an empty prefix cache on.

    A job runs from an idle start to its last token. For endless traffic, the delays include the idle start, since every
    burst of traffic repeats it. The throughput is that of whole passes over the workload, once the batch has filled and
    its requests are of mixed ages.
    """
    simulated, arrivals = experiment(schedule, timing, workload)
    replay = Replay(simulated, pool, timing, arrivals)
    if not workload.endless:
        ended = list(replay)
        return SimulatedRun(len(ended) / replay.now_s, _delays(ended, sla, queueing=False), _hit_rate(ended))

    batch = simulated.replicas * min(schedule.decode_batch, pool.pages)
    one_pass = len(workload.sample)
    timed = batch + one_pass * math.ceil(batch / one_pass)  # the first requests, whose delays count
    warm_up = 3 * batch // 2
    must_start = warm_up + one_pass * math.ceil(warm_up / one_pass) + batch
    requests = replay.requests
    timed_left = timed
    started = 0  # all requests before this one have started; a later one may have, at the replica with its prefix
    for request in replay:
        if request.index < timed:
            timed_left -= 1
        while started < len(requests) and requests[started].sequence.started_s is not None:
            started += 1
        if not timed_left and started >= must_start:
            break

    starts_s = [request.sequence.started_s or 0.0 for request in requests[:started]]
    counted = (len(starts_s) - warm_up - batch) // one_pass * one_pass
    # Requests start in bunches, up to a whole batch; the mean of a batch's starts does not depend on where it is cut.
    from_s = fmean(starts_s[warm_up : warm_up + batch])
    to_s = fmean(starts_s[warm_up + counted : warm_up + counted + batch])
    throughput_rps = schedule.replicas / simulated.replicas * counted / (to_s - from_s)
    return SimulatedRun(throughput_rps, _delays(requests[:timed], sla, queueing=False), _hit_rate(requests[:one_pass]))


def cold_delays(schedule: Schedule, pool: Pool, timing: Timing, workload: Workload, bounds: Bounds) -> Delays:
    """Returns the delays that the bounds must allow for if the prefix cache may be lost at any time.

    With a full queue, the cache is emptied again and again. At a rate, `at_rate` already begins with an empty cache,
    but may exempt the few requests that fill it. So here each request runs alone, and finds nothing.
    """
    if bounds.rate_rps:
        alone = schedule.model_copy(update={"decode_batch": 1})
        return saturated(alone, pool, timing, replace(workload, prefixes=None), bounds.sla).delays
    return saturated(schedule, pool, timing, replace(workload, cold_every=COLD_EVERY), bounds.sla).delays


def replay_of_trace(schedule: Schedule, pool: Pool, timing: Timing, workload: Workload, rate_rps: float) -> Replay:
    """Returns the simulation of a whole trace on all replicas, which has yet to be run."""
    return Replay(schedule, pool, timing, whole_trace(workload, rate_rps, caches_prefixes=timing.caches_prefixes))


class Missed(Exception):
    """More requests have missed a bound than it exempts, so the rest of the simulation could not save the schedule."""

    def __init__(self, delays: Delays) -> None:
        self.delays = delays  # of the requests that have ended so far


def _run_to_the_end(replay: Replay, requests: int, bounds: Bounds) -> list[SimulatedRequest]:
    """Returns the ended requests of a finite run of so many. Raises `Missed` as soon as a bound cannot be met."""
    exempt = requests - math.ceil(0.99 * requests) + 1  # one more than the 99th percentile leaves out, to be sure
    latency_s = bounds.latency_s if bounds.sla == "requests" else math.inf
    ended = []
    late = late_first_tokens = slow = 0
    for request in replay:
        ended.append(request)
        first_token_s = request.first_token_s or 0
        late += request.ended_s - request.arrived_s > latency_s
        late_first_tokens += first_token_s - request.arrived_s > bounds.ttft_s
        slow += request.ended_s - first_token_s > bounds.tpot_s * max(1, request.output_tokens - 1)
        if max(late, late_first_tokens, slow) > exempt:
            raise Missed(_delays(ended, bounds.sla, queueing=True))
    return ended


def replayed(schedule: Schedule, pool: Pool, timing: Timing, workload: Workload, bounds: Bounds) -> SimulatedRun:
    """Simulates a trace from its first arrival to its last token. The delays include the queue.

    Raises `Missed` if it finds on the way that one of the bounds is missed.
    """
    assert bounds.rate_rps
    replay = replay_of_trace(schedule, pool, timing, workload, bounds.rate_rps)
    ended = _run_to_the_end(replay, len(workload.inputs), bounds)
    return SimulatedRun(len(ended) / replay.now_s, _delays(ended, bounds.sla, queueing=True), _hit_rate(ended))


def at_rate(
    schedule: Schedule, pool: Pool, timing: Timing, workload: Workload, bounds: Bounds, capacity: Callable[[], float]
) -> Delays:
    """Returns the delays, queueing included, when requests arrive at the bounds' rate.

    A trace runs to the end of its stretch, or raises `Missed` on the way. Of Poisson arrivals, enough are timed to fill
    the batch several times over, while more keep coming.
    """
    simulated, arrivals = experiment(schedule, timing, workload, bounds.rate_rps, capacity)
    if workload.rate_rps:
        stretch = list(arrivals)
        ended = _run_to_the_end(Replay(simulated, pool, timing, iter(stretch)), len(stretch), bounds)
        return _delays(ended, bounds.sla, queueing=True)
    replay = Replay(simulated, pool, timing, arrivals)
    requests = replay.requests
    timed = MIN_ARRIVALS
    first_open = 0  # every request before this one has ended
    for _ in replay:
        timed = max(timed, 4 * replay.batcher.running)
        while first_open < len(requests) and requests[first_open].ended_s <= replay.now_s:
            first_open += 1
        if first_open >= timed:
            break
    return _delays(requests[:timed], bounds.sla, queueing=True)


def predict(workload: Workload, outcome: SimulatedRun, capacity_rps: float) -> Prediction:
    """Joins the results of the experiments into one prediction."""
    return Prediction(
        outcome.throughput_rps,
        output_tokens_per_s=outcome.throughput_rps * float(workload.outputs.mean()),
        capacity_rps=capacity_rps,
        cache_hit_rate=outcome.cache_hit_rate,
        **outcome.delays._asdict(),
    )


def simulate(
    schedule: Schedule, pool: Pool, timing: Timing, workload: Workload, bounds: Bounds = _NO_BOUNDS
) -> Prediction:
    """Predicts a schedule's performance. Of the bounds, only the kind of SLA and the rate matter.

    Back-off is left out: a plan has to meet its bounds without it.
    """
    outcome = saturated(schedule, pool, timing, workload, bounds.sla)
    capacity_rps = outcome.throughput_rps
    if bounds.rate_rps and workload.replayed:
        outcome = replayed(schedule, pool, timing, workload, bounds.without_limits())
    elif bounds.rate_rps:
        delays = at_rate(schedule, pool, timing, workload, bounds.without_limits(), lambda: capacity_rps)
        outcome = SimulatedRun(min(capacity_rps, bounds.rate_rps), delays, outcome.cache_hit_rate)
    return predict(workload, outcome, capacity_rps)
