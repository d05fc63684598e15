"""The event simulator: the real batcher, with a cost model in place of the workers."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import cycle

from xgpt.batching.batcher import Batcher
from xgpt.batching.steps import Step, Ticket
from xgpt.core.memory import Pool
from xgpt.core.schedule import Schedule
from xgpt.core.stats import percentile
from xgpt.planning.costs import Load
from xgpt.planning.timing import Timing
from xgpt.planning.workload import Workload


@dataclass(frozen=True)
class Prediction:
    throughput_rps: float
    latency_s: float  # the 99th percentile
    latency_p50_s: float
    output_tokens_per_s: float


def load_of(step: Step) -> Load:
    prompts, starts, counts = step.prompts, step.starts, step.counts
    chunks = zip(starts[:prompts], counts[:prompts], strict=True)
    prompt_pairs = sum(count * (start + (count + 1) / 2) for start, count in chunks) if prompts else 0
    rows, outputs = sum(counts[prompts:]), len(step.outputs) + step.padding
    return Load(
        len(counts), outputs, rows, sum(starts[prompts:]) + rows, sum(counts[:prompts]), prompt_pairs, step.padding
    )


def replay(
    schedule: Schedule, pool: Pool, timing: Timing, lengths: Iterator[tuple[int, int]]
) -> Iterator[tuple[int, float, float]]:
    """Runs requests that are all waiting at time 0. Yields (index, start, end) as each one ends."""
    batcher = Batcher(schedule, pool, has_encoder=timing.has_encoder)
    arrivals, waiting = enumerate(lengths), batcher.lobby.waiting
    requests: dict[Ticket, tuple[int, int]] = {}  # index, and tokens known at its end
    landings: list[tuple[float, int, Step | None]] = []  # a heap, by time and id
    # When each stage of each replica falls free. Stages work in order, so a step's times are known as it is issued.
    free_s, now_s = [[0.0] * len(schedule.all_stages) for _ in range(schedule.replicas)], 0.0
    decoder, enough = len(schedule.encoder_stages), schedule.replicas * schedule.decode_batch
    while True:
        # Enough wait that the batcher never sees the queue's end before its time.
        while len(waiting) <= enough and (arrival := next(arrivals, None)):
            index, (prompt, output) = arrival
            ticket = batcher.add(prompt + timing.has_encoder)
            requests[ticket] = index, ticket.known + output
        for step in batcher.poll(now_s):
            if not isinstance(step, Step):
                heapq.heappush(landings, (now_s, step.id, None))
                continue
            at_s, free = now_s, free_s[step.replica]
            for stage, busy_s in enumerate(timing.step(load_of(step)), 0 if step.prompts else decoder):
                at_s = free[stage] = max(at_s, free[stage]) + busy_s
            heapq.heappush(landings, (at_s, step.id, step))
        if not landings:
            assert not requests, "a request does not fit the pool"
            return
        now_s, flight_id, landed = heapq.heappop(landings)
        if landed and landed.handover is not None:
            free = free_s[landed.replica]
            for stage, busy_s in enumerate(timing.handover(sum(landed.counts)), decoder):
                free[stage] = max(now_s, free[stage]) + busy_s
            heapq.heappush(landings, (max(free[decoder:]), landed.handover, None))
        for _, ticket in batcher.complete(flight_id):
            if ticket.known == requests[ticket][1]:
                batcher.remove(ticket)
                assert ticket.started_s is not None
                yield requests.pop(ticket)[0], ticket.started_s, now_s


def simulate(schedule: Schedule, pool: Pool, timing: Timing, workload: Workload) -> Prediction:
    """A job runs from an idle start to its last token. Endless traffic keeps the queue full.

    Its latency includes the start, which every burst repeats. Its throughput is that of whole
    rounds of the workload, after the batch has filled and mixed.
    """
    if workload.endless and (replicas := schedule.replicas) > 1:  # with a full queue, none affects another
        one = simulate(schedule.model_copy(update={"replicas": 1}), pool, timing, workload)
        return replace(
            one, throughput_rps=replicas * one.throughput_rps, output_tokens_per_s=replicas * one.output_tokens_per_s
        )
    lengths = list(zip(workload.inputs.tolist(), workload.outputs.tolist(), strict=True))
    if workload.endless:
        warm, measured = 2 * schedule.decode_batch, len(lengths) * -(-3 * schedule.decode_batch // len(lengths))
        if schedule.policy.startswith("static"):  # whole batches
            measured += -measured % schedule.decode_batch
        spans: dict[int, tuple[float, float]] = {}
        for index, start_s, end_s in replay(schedule, pool, timing, cycle(lengths)):
            if index <= warm + measured:
                spans[index] = start_s, end_s
                if len(spans) > warm + measured:
                    break
        # Requests of one step start together, so the window runs from the first of a step to the first of another.
        starts = [spans[index][0] for index in range(len(spans))]
        first, last = starts.index(starts[warm]), starts.index(starts[-1])
        throughput = (last - first) / (starts[last] - starts[first])
    else:
        spans = {index: (start_s, end_s) for index, start_s, end_s in replay(schedule, pool, timing, iter(lengths))}
        throughput = len(spans) / max(end_s for _, end_s in spans.values())
    latencies = [end_s - start_s for start_s, end_s in spans.values()]
    return Prediction(
        throughput,
        percentile(latencies, 99),
        percentile(latencies, 50),
        throughput * float(workload.outputs.mean()),
    )
