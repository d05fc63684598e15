"""Records what each stage does and when, in the simulation behind a plan."""

from collections import defaultdict
from contextlib import suppress
from itertools import islice
from typing import Any

from xgpt.planning.search.planner import Plan
from xgpt.planning.simulation.replay import BusySpan, Replay, Work
from xgpt.planning.simulation.simulator import experiment, replay_of_trace
from xgpt.planning.workloads.arrivals import whole_trace

MAX_SPANS = 100_000


class _Full(Exception):
    """The timeline has all the spans that it may hold."""


def _run(plan: Plan, *, skips: bool, max_spans: int) -> tuple[Replay, list[BusySpan]]:
    """Simulates a whole job or replayed trace, or of endless traffic two batches and one pass over the workload."""
    best = plan.best
    workload = plan.problem.workload
    rate_rps = plan.problem.bounds.rate_rps
    if rate_rps and workload.replayed:
        schedule = best.schedule
        arrivals = whole_trace(workload, rate_rps, caches_prefixes=best.timing.caches_prefixes)
        requests = len(workload.inputs)
    else:
        schedule, arrivals = experiment(
            best.schedule, best.timing, workload, rate_rps, lambda: best.predicted.capacity_rps
        )
        requests = 2 * min(schedule.decode_batch, best.pool.pages) + len(workload.sample)
    recorded: list[BusySpan] = []

    def watch(span: BusySpan) -> None:
        recorded.append(span)
        if len(recorded) == max_spans:
            raise _Full

    replay = Replay(schedule, best.pool, best.timing, arrivals, skips=skips, watch=watch)
    with suppress(_Full):
        for _ in islice(replay, requests):
            pass
    return replay, recorded


def spans(plan: Plan) -> list[BusySpan]:
    """Returns a span for each step in each stage, up to `MAX_SPANS`."""
    return _run(plan, skips=False, max_spans=MAX_SPANS)[1]


def busy_shares(plan: Plan) -> list[dict[Work, float]]:
    """Returns, for each stage, the share of the time that it spends on each kind of work, as a mean over replicas."""
    replay, recorded = _run(plan, skips=True, max_spans=4 * MAX_SPANS)
    shares: list[dict[Work, float]] = [defaultdict(float) for _ in plan.best.schedule.all_stages]
    total_s = max(span.start_s + span.busy_s for span in recorded) * replay.batcher.schedule.replicas
    for span in recorded:
        shares[span.stage][span.work] += span.busy_s / total_s
    return shares


def request_times(plan: Plan) -> list[dict[str, float]]:
    """Returns a row for each request of a replayed trace, in order of arrival. Times count from the first arrival."""
    best = plan.best
    workload = plan.problem.workload
    assert workload.replayed and plan.problem.bounds.rate_rps
    replay = replay_of_trace(best.schedule, best.pool, best.timing, workload, plan.problem.bounds.rate_rps)
    rows = []
    for request in sorted(replay, key=lambda request: request.index):
        started_s, first_token_s = request.sequence.started_s, request.first_token_s
        assert started_s is not None and first_token_s is not None
        rows.append(
            {
                "arrived_at": round(request.arrived_s, 6),
                "input_tokens": int(workload.inputs[request.index]),
                "output_tokens": request.output_tokens,
                "cached_tokens": request.sequence.cached_tokens,
                "scheduled_at": round(started_s, 6),
                "first_token_at": round(first_token_s, 6),
                "last_token_at": round(request.ended_s, 6),
            }
        )
    return rows


def trace_events(plan: Plan, basis: str = "") -> dict[str, Any]:
    """Returns the timeline in Chrome's trace format, for Perfetto. A replica is a process, and a stage is a thread."""
    recorded = spans(plan)
    schedule = plan.best.schedule
    events: list[dict[str, Any]] = []
    for replica in sorted({span.replica for span in recorded}):
        events.append({"ph": "M", "name": "process_name", "pid": replica + 1, "args": {"name": f"replica {replica}"}})
        for stage in range(len(schedule.all_stages)):
            where = {"pid": replica + 1, "tid": _thread(replica, stage)}
            events.append({"ph": "M", "name": "thread_name", **where, "args": {"name": f"stage {stage}"}})
    for replica, stage, start_s, busy_s, work, load in recorded:
        # Both ends are rounded to whole microseconds, so that neighbours cannot overlap.
        start_us, end_us = (round(1e6 * time_s + 1e-3) for time_s in (start_s, start_s + busy_s))
        sizes = {"requests": load.requests, "prompt_tokens": load.prompt_tokens, "decode_rows": load.rows}
        where = {"pid": replica + 1, "tid": _thread(replica, stage)}
        events.append({"ph": "X", "name": work, **where, "ts": start_us, "dur": end_us - start_us, "args": sizes})
    return {"traceEvents": events, "displayTimeUnit": "ms", "otherData": {"simulated": str(schedule), "devices": basis}}


def _thread(replica: int, stage: int) -> int:
    """Returns a thread id that no other thread or process of the trace has."""
    return 10_000 * (replica + 1) + stage
