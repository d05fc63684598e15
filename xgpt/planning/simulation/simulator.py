"""The event simulator's experiments: a job, a queue that is always full, and arrivals at a rate."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle
from statistics import fmean
from typing import NamedTuple

from xgpt.core.bounds import Bounds
from xgpt.core.memory import Pool
from xgpt.core.schedule import Schedule
from xgpt.core.settings import Sla
from xgpt.core.stats import percentile
from xgpt.planning.costs.timing import Timing
from xgpt.planning.simulation.replay import Replay, SimulatedRequest
from xgpt.planning.workloads.arrivals import STRETCH, Arrival, poisson, traced
from xgpt.planning.workloads.workload import Workload

MOST_SHARING = 4  # replicas that are simulated behind one queue; more would share it a little better
_NO_BOUNDS = Bounds()


@dataclass(frozen=True)
class Prediction:
    throughput_rps: float
    latency_s: float  # the 99th percentile, as the kind of SLA has it
    latency_p50_s: float
    output_tokens_per_s: float
    ttft_s: float  # the 99th percentile
    tpot_s: float  # the 99th percentile
    capacity_rps: float  # with a full queue


class Delays(NamedTuple):
    latency_s: float
    latency_p50_s: float
    ttft_s: float
    tpot_s: float


def _started_s(trip: SimulatedRequest) -> float:
    assert trip.sequence.started_s is not None
    return trip.sequence.started_s


def _delays(trips: Sequence[SimulatedRequest], sla: Sla, *, queueing: bool) -> Delays:
    begins = [trip.arrived_s if queueing else _started_s(trip) for trip in trips]
    wholes = [trip.ended_s - begin_s for trip, begin_s in zip(trips, begins, strict=True)]
    firsts = [(trip.first_s or 0) - begin_s for trip, begin_s in zip(trips, begins, strict=True)]
    paces = [(trip.ended_s - (trip.first_s or 0)) / max(1, trip.output - 1) for trip in trips]
    latency_s = percentile(wholes, 99)
    if sla == "length":  # the slowest of those that reach that length, at their mean pace
        length, timed = percentile([trip.output for trip in trips], 99), zip(trips, firsts, paces, strict=True)
        latency_s = max(first_s + (length - 1) * pace_s for trip, first_s, pace_s in timed if trip.output >= length)
    return Delays(
        latency_s, percentile(wholes, 50), percentile(firsts, 99), percentile([p for p in paces if p] or [0], 99)
    )


def experiment(
    schedule: Schedule,
    workload: Workload,
    rate_rps: float | None = None,
    capacity: Callable[[], float] = lambda: math.inf,
) -> tuple[Schedule, Iterator[Arrival]]:
    """The replicas that are simulated, and their requests. With a full queue, no replica affects another."""
    replicas = min(schedule.replicas, MOST_SHARING if rate_rps else 1 if workload.endless else schedule.replicas)
    waiting, share = [(*lengths, 0.0) for lengths in workload.sample], replicas / schedule.replicas
    arrivals: Iterator[Arrival] = cycle(waiting) if workload.endless else iter(waiting)
    if rate_rps:
        arrivals = (
            traced(workload, rate_rps, capacity(), share) if workload.rate_rps else poisson(workload, rate_rps * share)
        )
    return schedule.model_copy(update={"replicas": replicas}), arrivals


def saturated(schedule: Schedule, pool: Pool, timing: Timing, workload: Workload, sla: Sla) -> tuple[float, Delays]:
    """Throughput and delays. A job runs from an idle start to its last token; endless traffic keeps the queue full.

    Its delays include the start, which every burst repeats. Its throughput is that of whole rounds of the workload,
    after the batch has filled and mixed.
    """
    simulated, arrivals = experiment(schedule, workload)
    replay, batch, each = Replay(simulated, pool, timing, arrivals), schedule.decode_batch, len(workload.sample)
    if not workload.endless:
        trips = list(replay)
        return len(trips) / replay.now_s, _delays(trips, sla, queueing=False)
    batch = min(batch, pool.pages)
    judged, warm = batch + each * -(-batch // each), 3 * batch // 2
    trips, ended, needed = replay.trips, 0, warm + each * -(-warm // each) + batch
    for trip in replay:
        ended += trip.index < judged
        if ended == judged and len(trips) >= needed and trips[needed - 1].sequence.started_s is not None:
            break
    starts = [trip.sequence.started_s for trip in trips if trip.sequence.started_s is not None]
    # Requests start in bunches, up to a whole batch; the mean of a batch's starts does not depend on where it is cut.
    count = (len(starts) - warm - batch) // each * each
    elapsed_s = fmean(starts[warm + count : warm + count + batch]) - fmean(starts[warm : warm + batch])
    return schedule.replicas * count / elapsed_s, _delays(trips[:judged], sla, queueing=False)


def at_rate(
    schedule: Schedule,
    pool: Pool,
    timing: Timing,
    workload: Workload,
    sla: Sla,
    rate_rps: float,
    capacity: Callable[[], float],
) -> Delays:
    """Of a trace's whole stretch, or of enough arrivals to fill the batch several times over while more keep coming."""
    simulated, arrivals = experiment(schedule, workload, rate_rps, capacity)
    replay, judged, done = Replay(simulated, pool, timing, arrivals), STRETCH, 0
    trips, lobby = replay.trips, replay.batcher.lobby
    if workload.rate_rps:
        return _delays(list(replay), sla, queueing=True)
    for _ in replay:
        judged = max(judged, 4 * lobby.running)
        while done < len(trips) and trips[done].ended_s <= replay.now_s:
            done += 1
        if done >= judged:
            break
    return _delays(trips[:judged], sla, queueing=True)


def predict(workload: Workload, capacity_rps: float, delays: Delays, rate_rps: float | None) -> Prediction:
    throughput_rps = min(capacity_rps, rate_rps or capacity_rps)
    tokens = throughput_rps * float(workload.outputs.mean())
    return Prediction(throughput_rps, output_tokens_per_s=tokens, capacity_rps=capacity_rps, **delays._asdict())


def simulate(
    schedule: Schedule, pool: Pool, timing: Timing, workload: Workload, bounds: Bounds = _NO_BOUNDS
) -> Prediction:
    """Of the bounds, only the kind of SLA and the rate matter."""
    capacity_rps, delays = saturated(schedule, pool, timing, workload, bounds.sla)
    if bounds.rate_rps:
        delays = at_rate(schedule, pool, timing, workload, bounds.sla, bounds.rate_rps, lambda: capacity_rps)
    return predict(workload, capacity_rps, delays, bounds.rate_rps)
