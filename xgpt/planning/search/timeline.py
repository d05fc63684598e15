"""What each stage does and when, in the simulation behind a plan."""

from collections import defaultdict
from contextlib import suppress
from itertools import islice
from typing import Any

from xgpt.planning.search.planner import Plan
from xgpt.planning.simulation.replay import BusySpan, Replay, Work
from xgpt.planning.simulation.simulator import experiment

MOST_SPANS = 100_000


class _Full(Exception):
    """The timeline has all the spans that it may hold."""


def _run(plan: Plan, *, skips: bool, most: int) -> tuple[Replay, list[BusySpan]]:
    """A whole job, or of endless traffic two batches and a round of the workload."""
    best, workload, spans = plan.best, plan.problem.workload, list[BusySpan]()
    schedule, arrivals = experiment(
        best.schedule, workload, plan.problem.bounds.rate_rps, lambda: best.predicted.capacity_rps
    )

    def watch(span: BusySpan) -> None:
        spans.append(span)
        if len(spans) == most:
            raise _Full

    replay = Replay(schedule, best.pool, best.timing, arrivals, skips=skips, watch=watch)
    with suppress(_Full):
        for _ in islice(replay, 2 * min(schedule.decode_batch, best.pool.pages) + len(workload.sample)):
            pass
    return replay, spans


def spans(plan: Plan) -> list[BusySpan]:
    return _run(plan, skips=False, most=MOST_SPANS)[1]


def busy_shares(plan: Plan) -> list[dict[Work, float]]:
    """For each stage, the share of the time that it spends on each kind of work, in the mean over the replicas."""
    replay, found = _run(plan, skips=True, most=4 * MOST_SPANS)
    totals: list[dict[Work, float]] = [defaultdict(float) for _ in plan.best.schedule.all_stages]
    whole_s = max(span.start_s + span.busy_s for span in found) * len(replay.batcher.queues)
    for span in found:
        totals[span.stage][span.work] += span.busy_s / whole_s
    return totals


def trace_events(plan: Plan) -> dict[str, Any]:
    """Chrome's trace format, which Perfetto opens: a process for each replica, and a thread for each stage."""
    found, schedule = spans(plan), plan.best.schedule
    events: list[dict[str, Any]] = []
    for replica in sorted({span.replica for span in found}):
        events.append({"ph": "M", "name": "process_name", "pid": replica + 1, "args": {"name": f"replica {replica}"}})
        for stage in range(len(schedule.all_stages)):
            where = {"pid": replica + 1, "tid": _thread(replica, stage)}
            events.append({"ph": "M", "name": "thread_name", **where, "args": {"name": f"stage {stage}"}})
    for replica, stage, start_s, busy_s, work, load in found:
        # Whole microseconds, so that rounding cannot make neighbours overlap.
        start, end = (round(1e6 * at_s + 1e-3) for at_s in (start_s, start_s + busy_s))
        sizes = {"requests": load.requests, "prompt_tokens": load.prompt_tokens, "decode_rows": load.rows}
        where = {"pid": replica + 1, "tid": _thread(replica, stage)}
        events.append({"ph": "X", "name": work, **where, "ts": start, "dur": end - start, "args": sizes})
    return {"traceEvents": events, "displayTimeUnit": "ms", "otherData": {"simulated": str(schedule)}}


def _thread(replica: int, stage: int) -> int:
    """Unique among all threads and processes."""
    return 10_000 * (replica + 1) + stage
