"""The event simulator: the real batcher, with a cost model in place of the workers."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle

from xgpt.batching.batcher import Batcher
from xgpt.batching.steps import Step, Ticket
from xgpt.core.memory import Pool
from xgpt.core.schedule import Schedule
from xgpt.core.stats import percentile
from xgpt.planning.costs import Costs, Load
from xgpt.planning.workload import Workload


@dataclass(frozen=True)
class Prediction:
    throughput_rps: float
    latency_s: float  # the 99th percentile
    latency_p50_s: float
    output_tokens_per_s: float


def load_of(step: Step) -> Load:
    rows = len(step.tickets)
    if step.phase == "decode":
        return Load("decode", rows, rows, sum(step.starts) + rows, rows)
    pairs = sum(count * (start + (count + 1) / 2) for start, count in zip(step.starts, step.counts, strict=True))
    return Load("encode", rows, sum(step.counts), pairs, len(step.outputs))


def replay(
    schedule: Schedule, pool: Pool, costs: Costs, lengths: Iterator[tuple[int, int]]
) -> Iterator[tuple[int, float, float]]:
    """Runs requests that are all waiting at time 0. Yields (index, start, end) as each one ends."""
    batcher, layers = Batcher(schedule, pool), schedule.layer_counts
    arrivals = enumerate(lengths)
    requests: dict[Ticket, tuple[int, int]] = {}  # index, and tokens known at its end
    landings: deque[tuple[int, float]] = deque()  # stages work in order, so steps land in order
    free_s, now_s = [0.0] * len(layers), 0.0
    while True:
        # Enough wait that the batcher never sees the queue's end before its time.
        while len(batcher.queues.waiting) <= schedule.decode_batch and (arrival := next(arrivals, None)):
            index, (prompt, output) = arrival
            requests[batcher.add(prompt)] = index, prompt + output
        for step in batcher.poll(now_s):
            at_s = now_s
            if isinstance(step, Step):
                for stage, busy_s in enumerate(costs.stage_times(layers, load_of(step))):
                    at_s = free_s[stage] = max(at_s, free_s[stage]) + busy_s
            landings.append((step.id, at_s))
        if not landings:
            assert not requests, "a request does not fit the pool"
            return
        step_id, now_s = landings.popleft()
        for _, ticket in batcher.complete(step_id):
            if ticket.known == requests[ticket][1]:
                batcher.remove(ticket)
                assert ticket.started_s is not None
                yield requests.pop(ticket)[0], ticket.started_s, now_s


def simulate(schedule: Schedule, pool: Pool, costs: Costs, workload: Workload) -> Prediction:
    """A job runs from an idle start to its last token. Endless traffic keeps the queue full.

    Its latency includes the start, which every burst repeats. Its throughput is that of whole
    rounds of the workload, after the batch has filled and mixed.
    """
    lengths = list(zip(workload.inputs.tolist(), workload.outputs.tolist(), strict=True))
    if workload.endless:
        warm, measured = (
            2 * schedule.decode_batch,
            len(lengths) * -(-3 * schedule.decode_batch // len(lengths)),
        )
        spans: dict[int, tuple[float, float]] = {}
        for index, start_s, end_s in replay(schedule, pool, costs, cycle(lengths)):
            if index <= warm + measured:
                spans[index] = start_s, end_s
                if len(spans) > warm + measured:
                    break
        # Requests of one step start together, so the window runs from the first of a step to the first of another.
        starts = [spans[index][0] for index in range(len(spans))]
        first, last = starts.index(starts[warm]), starts.index(starts[-1])
        throughput = (last - first) / (starts[last] - starts[first])
    else:
        spans = {index: (start_s, end_s) for index, start_s, end_s in replay(schedule, pool, costs, iter(lengths))}
        throughput = len(spans) / max(end_s for _, end_s in spans.values())
    latencies = [end_s - start_s for start_s, end_s in spans.values()]
    return Prediction(
        throughput,
        percentile(latencies, 99),
        percentile(latencies, 50),
        throughput * float(workload.outputs.mean()),
    )
