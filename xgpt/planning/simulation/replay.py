"""The event loop of the simulator: the real batcher, with a cost model in place of the workers."""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from xgpt.batching.backoff import Backoff
from xgpt.batching.batcher import Batcher
from xgpt.batching.load import StepLoad, load_of
from xgpt.batching.routing import LOOKAHEAD
from xgpt.batching.steps import Compaction, SequenceState, Step
from xgpt.core.memory import Pool
from xgpt.core.schedule import Schedule
from xgpt.planning.costs.timing import Timing
from xgpt.planning.workloads.arrivals import Arrival

Work = Literal["encode", "decode", "mixed", "hand-over"]

_MIN_SKIP = 3  # iterations; pricing fewer at once saves nothing
_NO_LIMIT = 2**31  # the max_tokens of every request, so that the batcher cannot tell when an answer will end


@dataclass(slots=True)
class SimulatedRequest:
    """The length of one request's answer, and the times at which things happened to it."""

    index: int
    output_tokens: int
    sequence: SequenceState
    arrived_s: float
    first_token_s: float | None = None
    ended_s: float = math.inf


class BusySpan(NamedTuple):
    """A time in which one stage works. A span of several iterations has their busy time, without the gaps."""

    replica: int
    stage: int
    start_s: float
    busy_s: float
    work: Work
    load: StepLoad


def _kind_of(load: StepLoad) -> Work:
    if not load.prompt_tokens:
        return "decode"
    return "mixed" if load.rows else "encode"


def _max_waiting(schedule: Schedule) -> int:
    """A longer queue would change no decision."""
    return schedule.replicas * schedule.decode_batch + (LOOKAHEAD if schedule.replicas > 1 else 0)


class Replay:
    """Simulates a stream of requests. Iterating over it runs them, and yields each as it ends.

    While a replica decodes the same rows again and again, the simulation `skips` ahead to the next event that could
    change that. A `backoff` may change its mind at any step, so it turns skipping off. `watch` sees every busy span.
    """

    def __init__(
        self,
        schedule: Schedule,
        pool: Pool,
        timing: Timing,
        arrivals: Iterator[Arrival],
        *,
        skips: bool = True,
        backoff: Backoff | None = None,
        watch: Callable[[BusySpan], object] | None = None,
    ) -> None:
        self.requests: list[SimulatedRequest] = []  # all that have arrived, in order
        self.now_s = 0.0
        self.batcher = Batcher(schedule, pool, has_encoder=timing.has_encoder)
        self.batcher.set_timing(timing, backoff)
        self._timing = timing
        self._skips = skips and not (backoff or timing.steps_together)
        self._plans_ahead = timing.plans_ahead
        self._max_steps = 1 if timing.steps_together else schedule.replicas * schedule.micro_batches  # in flight
        self._watch = watch
        self._arrivals = arrivals
        self._next_arrival = next(arrivals, None)
        self._waiting = self.batcher.waiting
        self._max_waiting = _max_waiting(schedule)
        self._first_decoder = len(schedule.encoder_stages)
        self._open: dict[SequenceState, SimulatedRequest] = {}
        # How many tokens a request knows at its next event: its first token, and after that its last.
        self._next_event: dict[SequenceState, int] = {}
        self._landings: list[tuple[float, int, Step | None]] = []  # a heap of (time, flight id, step)
        # When each stage of each replica falls free. Stages work in order, so a step's times are known as it is issued.
        self._free_at_s = [[0.0] * len(schedule.all_stages) for _ in range(schedule.replicas)]
        self._link_free_at_s = [0.0] * schedule.replicas
        self._same_steps = [0] * schedule.replicas  # decode steps in a row that were followed by the same rows again

    def __iter__(self) -> Iterator[SimulatedRequest]:
        landed: Step | None = None
        while True:
            # An engine that plans ahead formed its next step before it saw who has arrived during the last.
            is_formed = (
                landed and self._plans_ahead and self._next_arrival and 0 < self._next_arrival.time_s <= self.now_s
            )
            issued = self._issue() if is_formed else []
            self._take_arrivals()
            issued += self._issue()
            arrival_s = math.inf
            if self._next_arrival and self._next_arrival.time_s > self.now_s:
                arrival_s = self._next_arrival.time_s
            if landed and self._skips and not is_formed:
                self._skip_if_repeating(landed, issued, arrival_s)
            landing_s = self._landings[0][0] if self._landings else math.inf
            if arrival_s < landing_s and not (self._plans_ahead and len(self._landings) >= self._max_steps):
                self.now_s = arrival_s
                landed = None
            elif self._landings:
                self.now_s, flight_id, landed = heapq.heappop(self._landings)
                if landed and landed.handover is not None:
                    self._hand_over(landed, landed.handover)
                yield from self._land(flight_id)
            else:
                assert not self._open, "a request does not fit the pool"
                return

    def reschedule(self, schedule: Schedule) -> None:
        """Changes to a schedule with the same layout, between two of the requests that the iteration yields."""
        self.batcher.reschedule(schedule)
        self._max_waiting = _max_waiting(schedule)

    def _take_arrivals(self) -> None:
        while self._next_arrival and len(self._waiting) <= self._max_waiting:
            prompt_tokens, output_tokens, arrived_s, prefix, salt = self._next_arrival
            if arrived_s > self.now_s:
                return
            if self._timing.has_encoder:
                prompt_tokens += 1  # the decoder's start token
            keys = None
            if prefix:
                page_tokens = self.batcher.pool.page_tokens
                keys = prefix.page_keys(page_tokens, prompt_tokens + output_tokens, salt, len(self.requests))
            sequence = self.batcher.add(prompt_tokens, max_output_tokens=_NO_LIMIT, arrived_s=arrived_s, keys=keys)
            request = SimulatedRequest(len(self.requests), output_tokens, sequence, arrived_s)
            self.requests.append(request)
            self._open[sequence] = request
            self._next_event[sequence] = prompt_tokens + 1
            self._next_arrival = next(self._arrivals, None)

    def _land(self, flight_id: int) -> Iterator[SimulatedRequest]:
        """Reports finished work to the batcher, and yields the requests that end with it."""
        next_event = self._next_event
        gained = self.batcher.complete(flight_id)
        for sequence in [sequence for _, sequence in gained if sequence.known >= next_event[sequence]]:
            request = self._open[sequence]
            if request.first_token_s is None:
                request.first_token_s = self.now_s
                next_event[sequence] = sequence.prompt_tokens + request.output_tokens
            if sequence.known == next_event[sequence]:
                self.batcher.remove(sequence)
                del next_event[sequence], self._open[sequence]
                request.ended_s = self.now_s
                yield request

    def _issue(self) -> list[Step | Compaction]:
        """Starts the batcher's next work, and returns it."""
        if self._timing.steps_together:
            return self._issue_together()
        issued = self.batcher.poll(self.now_s)
        for work in issued:
            if isinstance(work, Step):
                self._run(work)
            else:  # a compaction is taken to cost no time
                heapq.heappush(self._landings, (self.now_s, work.id, None))
        return issued

    def _skip_if_repeating(self, landed: Step, issued: list[Step | Compaction], arrival_s: float) -> None:
        """Tries to skip ahead, once a whole round of decode steps has repeated."""
        step = issued[0] if len(issued) == 1 else None
        if not isinstance(step, Step) or step.prompts or landed.prompts or step.sequences != landed.sequences:
            self._same_steps[landed.replica] = 0
            return
        self._same_steps[step.replica] += 1
        if self._same_steps[step.replica] >= len(self.batcher.queues[step.replica].in_flight):
            self._same_steps[step.replica] = 0
            self._skip(step, arrival_s)

    def _issue_together(self) -> list[Step | Compaction]:
        """Starts the next step of all replicas, once they are all free. Each has one stage, and all end together."""
        if self._landings:
            return []
        issued = self.batcher.poll(self.now_s)
        loads = {work.replica: load_of(work) for work in issued if isinstance(work, Step)}
        tokens = sum(load.tokens for load in loads.values())
        busy_s = max(
            (sum(self._timing.step(load._replace(shared_tokens=tokens))) for load in loads.values()), default=0
        )
        for work in issued:
            heapq.heappush(self._landings, (self.now_s + busy_s, work.id, work if isinstance(work, Step) else None))
        if self._watch:
            for replica, load in loads.items():
                self._watch(BusySpan(replica, 0, self.now_s, busy_s, _kind_of(load), load))
        return issued

    def _run(self, step: Step) -> None:
        """Passes a step through its stages, and schedules its landing."""
        if step.iterations == 1:
            load = load_of(step)
            stages_s = self._timing.step(load)
        else:
            iterations = self._run_repeats(step)
            load = load_of(step, (iterations - 1) / 2)
            stages_s = [iterations * busy_s for busy_s in self._timing.step(load)]
        free_at_s = self._free_at_s[step.replica]
        first_stage = 0 if step.prompts else self._first_decoder
        time_s = self.now_s
        for stage, busy_s in enumerate(stages_s, first_stage):
            if free_at_s[stage] > time_s:
                time_s = free_at_s[stage]
            if self._watch:
                self._watch(BusySpan(step.replica, stage, time_s, busy_s, _kind_of(load), load))
            time_s += busy_s
            free_at_s[stage] = time_s
        heapq.heappush(self._landings, (time_s, step.id, step))

    def _run_repeats(self, step: Step) -> int:
        """Returns how many iterations a multi-step decode runs, and reports all but the last to the batcher.

        Like a worker that meets a stop token, it stops when the first answer ends.
        """
        iterations = step.iterations
        for sequence in step.sequences:
            tokens_left = sequence.prompt_tokens + self._open[sequence].output_tokens - sequence.known
            if tokens_left < iterations:
                iterations = tokens_left
        self.batcher.repeat(step.id, iterations - 1)
        return iterations

    def _hand_over(self, step: Step, handover_id: int) -> None:
        """Sends an encode step's KV to the decoding stages. It lands once the link and all of them are through."""
        replica = step.replica
        free_at_s = self._free_at_s[replica]
        tokens = step.handover_tokens
        sent_s = max(self.now_s, self._link_free_at_s[replica]) + self._timing.link_s(tokens)
        self._link_free_at_s[replica] = sent_s
        for stage, busy_s in enumerate(self._timing.handover(tokens), self._first_decoder):
            start_s = max(self.now_s, free_at_s[stage])
            free_at_s[stage] = start_s + busy_s
            if self._watch:
                self._watch(BusySpan(replica, stage, start_s, busy_s, "hand-over", load_of(step)))
        heapq.heappush(self._landings, (max(sent_s, *free_at_s[self._first_decoder :]), handover_id, None))

    def _skip(self, latest: Step, arrival_s: float) -> None:
        """Runs many iterations of a replica's steps in flight at once, up to the next arrival or end of an answer."""
        replica = latest.replica
        all_queues = self.batcher.queues
        queues = all_queues[replica]
        # A replica that runs out of pages preempts a request, which this one may then have to admit.
        if len(all_queues) > 1 and any(other.pages.free < other.pages.used for other in all_queues):
            return
        # A request that waits for the replica with its prefix may give up on that at any time.
        if self._waiting and next(iter(self._waiting)).passed_over_s is not None:
            return
        iterations = min([self._next_event[sequence] - sequence.known for sequence in queues.running]) - 1
        if iterations < _MIN_SKIP:
            return
        iterations = min(iterations, self.batcher.repeatable_iterations(replica))
        iterations -= iterations % latest.iterations  # a multi-step decode is skipped whole
        if iterations < _MIN_SKIP:
            return
        steps = [step for step in queues.in_flight.values() if isinstance(step, Step)]
        iteration_s, stages_s = self._mean_iteration(steps, iterations)
        until_arrival = (arrival_s - self.now_s) / iteration_s
        if until_arrival < iterations:
            iterations = int(until_arrival) // latest.iterations * latest.iterations
            if iterations < _MIN_SKIP:
                return
            iteration_s, stages_s = self._mean_iteration(steps, iterations)

        self.batcher.skip(replica, iterations)
        skipped_s = iterations * iteration_s
        free_at_s = self._free_at_s[replica]
        for stage, busy_s in enumerate(stages_s, self._first_decoder):
            if self._watch:
                span = BusySpan(replica, stage, free_at_s[stage], iterations * busy_s, "decode", load_of(steps[0]))
                self._watch(span)
            free_at_s[stage] += skipped_s
        self._landings = [
            (time_s + skipped_s if flight_id in queues.in_flight else time_s, flight_id, step)
            for time_s, flight_id, step in self._landings
        ]
        heapq.heapify(self._landings)

    def _mean_iteration(self, steps: list[Step], iterations: int) -> tuple[float, list[float]]:
        """Returns the mean time of the steps' next iterations, and each stage's busy time in one of them.

        An iteration lasts as long as its slowest step's way through the pipeline, or its busiest stage's work.
        """
        steps_s = [self._timing.step(load_of(step, step.repeated + (iterations + 1) / 2)) for step in steps]
        stages_s = [sum(stage) for stage in zip(*steps_s, strict=True)]
        return max(*map(sum, steps_s), *stages_s), stages_s
