"""The event loop of the simulator: the real batcher, with a cost model in place of the workers."""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from xgpt.batching.batcher import Batcher
from xgpt.batching.load import StepLoad, load_of
from xgpt.batching.steps import SequenceState, Step
from xgpt.core.memory import Pool
from xgpt.core.schedule import Schedule
from xgpt.planning.costs.timing import Timing
from xgpt.planning.workloads.arrivals import Arrival

Work = Literal["encode", "decode", "mixed", "hand-over"]

_LEAST_SKIP = 3  # iterations; pricing fewer at once saves nothing


@dataclass(slots=True)
class SimulatedRequest:
    """One request's way through."""

    index: int
    output: int
    sequence: SequenceState
    arrived_s: float
    first_s: float | None = None
    ended_s: float = math.inf


class BusySpan(NamedTuple):
    """One stage at work. A span of skipped iterations has their busy time, without the gaps between them."""

    replica: int
    stage: int
    start_s: float
    busy_s: float
    work: Work
    load: StepLoad


def _work(load: StepLoad) -> Work:
    return "decode" if not load.prompt_tokens else "mixed" if load.rows else "encode"


class Replay:
    """Iterating over it runs the requests, and yields each as it ends.

    While a replica only decodes the same rows again and again, it `skips` to the next event that could change that.
    """

    def __init__(
        self,
        schedule: Schedule,
        pool: Pool,
        timing: Timing,
        arrivals: Iterator[Arrival],
        *,
        skips: bool = True,
        watch: Callable[[BusySpan], object] | None = None,
    ) -> None:
        self.trips: list[SimulatedRequest] = []  # of all that have arrived, in order
        self.now_s = 0.0
        self.batcher = Batcher(schedule, pool, has_encoder=timing.has_encoder)
        self._timing, self._skips, self._watch = timing, skips, watch
        self._arrivals, self._next = arrivals, next(arrivals, None)
        self._enough = schedule.replicas * schedule.decode_batch  # waiting; the batcher could not tell more from these
        self._decoder = len(schedule.encoder_stages)
        self._open: dict[SequenceState, SimulatedRequest] = {}
        self._due: dict[SequenceState, int] = {}  # the tokens known at its first output, and after that at its last
        self._landings: list[tuple[float, int, Step | None]] = []  # a heap, by time and id
        # When each stage of each replica falls free. Stages work in order, so a step's times are known as it is issued.
        self._free_s = [[0.0] * len(schedule.all_stages) for _ in range(schedule.replicas)]
        self._link_free_s = [0.0] * schedule.replicas
        self._repeats = [0] * schedule.replicas  # steps in a row that were followed by their like

    def _take_arrivals(self) -> None:
        waiting = self.batcher.lobby.waiting
        while self._next and self._next[2] <= self.now_s and len(waiting) <= self._enough:
            prompt, output, at_s = self._next
            sequence = self.batcher.add(prompt + self._timing.has_encoder)
            self.trips.append(SimulatedRequest(len(self.trips), output, sequence, at_s))
            self._open[sequence], self._due[sequence] = self.trips[-1], sequence.known + 1
            self._next = next(self._arrivals, None)

    def _run(self, step: Step) -> None:
        at_s, free, load = self.now_s, self._free_s[step.replica], load_of(step)
        first, times = 0 if step.prompts else self._decoder, self._timing.step(load)
        for stage, busy_s in enumerate(times, first):
            at_s = free[stage] = (at_s if at_s > free[stage] else free[stage]) + busy_s
        heapq.heappush(self._landings, (at_s, step.id, step))
        if self._watch:
            for stage, busy_s in enumerate(times, first):
                self._watch(BusySpan(step.replica, stage, free[stage] - busy_s, busy_s, _work(load), load))

    def _hand_over(self, step: Step, handover: int) -> None:
        replica, free, tokens = step.replica, self._free_s[step.replica], sum(step.counts)
        sent_s = self._link_free_s[replica] = max(self.now_s, self._link_free_s[replica]) + self._timing.link_s(tokens)
        for stage, busy_s in enumerate(self._timing.handover(tokens), self._decoder):
            free[stage] = max(self.now_s, free[stage]) + busy_s
            if self._watch:
                self._watch(BusySpan(replica, stage, free[stage] - busy_s, busy_s, "hand-over", load_of(step)))
        heapq.heappush(self._landings, (max(sent_s, *free[self._decoder :]), handover, None))

    def _skip(self, replica: int, until_s: float) -> None:
        """A round of the same steps takes the longest one's trip, or else the time that all need in one stage."""
        queues, due = self.batcher.queues[replica], self._due
        self._repeats[replica] = 0
        # A replica that runs out of pages pauses a request, which this one may then have to take.
        if len(all_ := self.batcher.queues) > 1 and any(one.pages.free < one.pages.used for one in all_):
            return
        rounds = min([due[sequence] - sequence.known for sequence in queues.running]) - 1
        if rounds < _LEAST_SKIP or (rounds := min(rounds, self.batcher.skippable(replica))) < _LEAST_SKIP:
            return
        steps = [step for step in queues.in_flight.values() if isinstance(step, Step)]

        def price(rounds: int) -> tuple[float, list[float]]:
            times = [self._timing.step(load_of(step, (rounds + 1) / 2)) for step in steps]
            stages = [sum(stage) for stage in zip(*times, strict=True)]
            return max(*map(sum, times), *stages), stages

        round_s, stages = price(rounds)
        if (room := (until_s - self.now_s) / round_s) < rounds:
            if (rounds := int(room)) < _LEAST_SKIP:
                return
            round_s, stages = price(rounds)
        self.batcher.skip(replica, rounds)
        free, shift_s = self._free_s[replica], rounds * round_s
        for stage, busy_s in enumerate(stages, self._decoder):
            if self._watch:
                self._watch(BusySpan(replica, stage, free[stage], rounds * busy_s, "decode", load_of(steps[0])))
            free[stage] += shift_s
        self._landings = [
            (at_s + shift_s * (flight_id in queues.in_flight), flight_id, step)
            for at_s, flight_id, step in self._landings
        ]
        heapq.heapify(self._landings)

    def _issue(self, landed: Step | None, until_s: float) -> None:
        repeated = landed and self._repeats[landed.replica] + 1
        if landed:
            self._repeats[landed.replica] = 0
        steps = self.batcher.poll(self.now_s)
        for step in steps:
            if isinstance(step, Step):
                self._run(step)
            else:
                heapq.heappush(self._landings, (self.now_s, step.id, None))
        if self._skips and landed and repeated and not landed.prompts and len(steps) == 1:
            step = steps[0]
            if isinstance(step, Step) and not step.prompts and step.sequences == landed.sequences:
                self._repeats[step.replica] = repeated
                if repeated >= len(self.batcher.queues[step.replica].in_flight):
                    self._skip(step.replica, until_s)

    def __iter__(self) -> Iterator[SimulatedRequest]:
        batcher, due, landed = self.batcher, self._due, None
        while True:
            self._take_arrivals()
            upcoming_s = self._next[2] if self._next and self._next[2] > self.now_s else math.inf
            self._issue(landed, upcoming_s)
            if upcoming_s < (self._landings[0][0] if self._landings else math.inf):
                self.now_s, landed = upcoming_s, None
                continue
            if not self._landings:
                assert not self._open, "a request does not fit the pool"
                return
            self.now_s, flight_id, landed = heapq.heappop(self._landings)
            if landed and landed.handover is not None:
                self._hand_over(landed, landed.handover)
            for sequence in [
                sequence for _, sequence in batcher.complete(flight_id) if sequence.known == due[sequence]
            ]:
                trip = self._open[sequence]
                if trip.first_s is None:
                    trip.first_s = self.now_s
                    due[sequence] += trip.output - 1
                if sequence.known == due[sequence]:
                    batcher.remove(sequence)
                    del due[sequence], self._open[sequence]
                    trip.ended_s = self.now_s
                    yield trip
