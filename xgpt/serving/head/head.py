"""The head: owns every request, and drives the batcher with real workers."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Set

from xgpt.batching.batcher import Batcher
from xgpt.batching.steps import Compaction, Move, SequenceState, Step
from xgpt.core.errors import Error, InvalidRequest
from xgpt.core.layout import routes, stage_workers
from xgpt.core.memory import Pool
from xgpt.core.request import NO_EXTRAS, Completion, Extras, Request
from xgpt.core.schedule import Schedule
from xgpt.planning.online.lengths import HISTORY, Course
from xgpt.serving.executor.workers import Workers
from xgpt.serving.head.clock import StepClock
from xgpt.serving.head.generation import Generation
from xgpt.serving.host.tasks import first_of
from xgpt.serving.tokenization.detokenizer import Detokenizer
from xgpt.serving.tokenization.prompts import Vocabulary, output_limit, prompt_tokens
from xgpt.transport.stage_messages import Compact, Done, Forward, Sampling

_IDLE_POLL_S = 0.5


class Head:
    def __init__(
        self,
        workers: Workers,
        schedule: Schedule,
        pool: Pool,
        vocabulary: Vocabulary | None = None,
        end_tokens: Set[int] = frozenset(),
    ) -> None:
        self._spec = spec = workers.spec
        self.batcher = Batcher(schedule, pool, has_encoder=spec.encoder_layers > 0)
        self.clock = StepClock(spec)
        self.generations: dict[SequenceState, Generation] = {}  # all that are open
        self.history = deque[Course](maxlen=HISTORY)  # in the order of their first tokens
        self.started = self.landed = 0  # requests and steps, so far
        self.longest = pool.longest  # the most tokens that a new request may hold
        self.paused = False
        self.on_done: Callable[[Done], object] = lambda done: None
        self.on_tokens: Callable[[list[Generation]], object] = lambda advanced: None
        self.on_end: Callable[[Generation], object] = lambda generation: None
        self._parcels_due: dict[int, int] = {}
        self._scored: dict[int, list[tuple[int, Generation]]] = {}  # by step, the rows that score a prompt's token
        self._vocabulary = vocabulary
        self._end_tokens = end_tokens | vocabulary.end_tokens if vocabulary else end_tokens
        self._relaid = asyncio.Event()
        self._attach(workers)

    def _attach(self, workers: Workers) -> None:
        self.workers, layout = workers, workers.layout
        self._first_stages = {"encode": 0, "decode": len(layout.encoder_stages)}
        self._entries = {  # where a replica's steps go
            (replica, phase): stage_workers(workers.parts, replica, stage)
            for replica in range(layout.replicas)
            for phase, stage in self._first_stages.items()
        }
        self._parcels = len(routes(self._spec, workers.parts, 0))  # of every hand-over

    @property
    def schedule(self) -> Schedule:
        return self.batcher.schedule

    @property
    def pool(self) -> Pool:
        return self.batcher.pool

    @property
    def is_stepping(self) -> bool:
        return not self.paused and self.batcher.lobby.replicas > 0

    async def submit(self, request: Request, extras: Extras = NO_EXTRAS) -> Generation:
        """Raises `InvalidRequest`. The caller sets `notify` before it next awaits."""
        arrived_s, vocabulary = time.monotonic(), self._vocabulary
        if isinstance(request.prompt, list):
            prompt = prompt_tokens(request, vocabulary, self._spec)
        else:  # in a thread, so that a long text does not hold up the steps
            prompt = await asyncio.to_thread(prompt_tokens, request, vocabulary, self._spec)
        limit = output_limit(request, len(prompt), self._spec.context, self.longest, extras.default_max_tokens)
        before = [] if self._spec.encoder_layers else prompt  # after an encoder, the output is a text of its own
        detokenizer = Detokenizer(vocabulary.decode, before, request.stop) if vocabulary else None
        if (scores := extras.scores_prompt) and self._spec.encoder_layers:
            raise InvalidRequest("echo: a model with an encoder gives no logprobs for its prompt")
        sequence = self.batcher.add(len(prompt))
        generation = Generation(request, prompt, limit, self._end_tokens, detokenizer, sequence, arrived_s, scores)
        self.generations[sequence] = generation
        asyncio.get_running_loop().call_soon(self._issue)  # after any others that arrive with it
        return generation

    def cancel(self, generation: Generation) -> None:
        """Harmless if it has ended."""
        if self.generations.pop(generation.sequence, None):
            generation.course.ended = True
            self.batcher.remove(generation.sequence)
            self.on_end(generation)

    def fail(self, generation: Generation, error: Error) -> None:
        generation.error = error
        self.cancel(generation)
        generation.notify()

    async def generate(self, request: Request) -> Completion:
        generation, ended = await self.submit(request), asyncio.Event()
        generation.notify = lambda: ended.set() if generation.ended else None
        try:
            await ended.wait()
        finally:
            self.cancel(generation)
        return generation.take()

    def reschedule(self, schedule: Schedule) -> None:
        """For the same layout."""
        self.batcher.reschedule(schedule)
        self._issue()

    def relayout(self, workers: Workers, schedule: Schedule, moves: list[Move]) -> None:
        """No step may be in flight."""
        self.batcher.relayout(schedule, workers.pool, moves)
        self._attach(workers)
        self._relaid.set()

    def resume(self) -> None:
        self.paused = False
        self._issue()

    def close(self, replica: int) -> None:
        """Its workers are gone. Other replicas may take its requests."""
        lost = self.batcher.queues[replica].in_flight
        self.clock.forget(lost)
        self._parcels_due = {flight: due for flight, due in self._parcels_due.items() if flight not in lost}
        self._scored = {step: rows for step, rows in self._scored.items() if step not in lost}
        self.batcher.close(replica)
        asyncio.get_running_loop().call_soon(self._issue)

    def reopen(self, replica: int) -> None:
        self.batcher.reopen(replica)
        self._issue()

    async def run(self) -> None:
        """Steps until cancelled. Raises `Lost` if a worker is; it can then be run again."""
        while True:
            self._relaid.clear()
            await first_of(self._receive(self.workers), self._poll_when_idle(), self._relaid.wait())

    async def _poll_when_idle(self) -> None:
        while True:
            await asyncio.sleep(_IDLE_POLL_S)
            self._issue()

    async def _receive(self, workers: Workers) -> None:
        while True:
            done = await workers.receive()
            assert isinstance(done, Done)
            if (due := self._parcels_due.pop(done.step, 0)) > 1:
                self._parcels_due[done.step] = due - 1
            elif any(done.step in queues.in_flight for queues in self.batcher.queues):  # unless its group was lost
                self._land(done)

    def _land(self, done: Done) -> None:
        now_s, logprobs = time.monotonic(), {entry.row: entry for entry in done.logprobs}
        for row, generation in self._scored.pop(done.step, ()):
            generation.score(logprobs.get(row))
        changed, rows = dict[Generation, None](), len(done.tokens) // done.iterations
        for iteration in range(done.iterations):
            is_last, advanced = iteration == done.iterations - 1, []
            for row, sequence in (self.batcher.complete if is_last else self.batcher.repeat)(done.step):
                generation, row = self.generations[sequence], iteration * rows + row
                if sequence.known == generation.course.prompt + 1:
                    self.history.append(generation.course)
                    self.started += 1
                generation.add(done.tokens[row], logprobs.get(row), now_s)
                advanced.append(generation)
                if generation.ended:
                    self.cancel(generation)
            if is_last:
                self._issue()  # first the workers, then the clients
            self.on_tokens(advanced)
            changed |= dict.fromkeys(advanced)
        self.clock.landed(done, now_s)
        self.landed += 1
        for generation in changed:
            generation.notify()
        self.on_done(done)

    def _issue(self) -> None:
        now_s = time.monotonic()
        for step in [] if self.paused else self.batcher.poll(now_s):
            if isinstance(step, Compaction):
                order = Compact(step=step.id, moves=step.moves, extent=step.extent)
                self.workers.send(order, self._entries[step.replica, "decode"])
                continue
            self.workers.send(forward := self._forward(step), self._entries[step.replica, step.phase])
            self.clock.issued(step, self._first_stages[step.phase], now_s, len(forward.scored))
            if step.handover is not None:
                self._parcels_due[step.handover] = self._parcels

    def _forward(self, step: Step) -> Forward:
        generations = [self.generations[sequence] for sequence in step.sequences]
        chunks = zip(generations, step.starts, step.counts, strict=True)
        special = [(row, generations[at]) for row, at in enumerate(step.outputs) if not generations[at].is_plain]
        iterations = range(self._burst(step, generations))
        sampling, *repeats = ([one.sampling(row, ahead) for row, one in special] for ahead in iterations)
        scored = self._score(step, generations, sampling)
        return Forward(
            step=step.id,
            phase=step.phase,
            starts=step.starts,
            counts=step.counts,
            tables=[sequence.pages for sequence in step.sequences],
            tokens=[token for generation, start, count in chunks for token in generation.tokens[start : start + count]],
            outputs=step.outputs,
            scored=scored,
            sampling=sampling,
            sources=[sequence.source for sequence in step.sequences] if self._spec.encoder_layers else [],
            padding=step.padding,
            handover=step.handover,
            repeats=repeats,
            stops=list({token for generation in generations for token in generation.stop_tokens}) if repeats else [],
        )

    def _burst(self, step: Step, generations: list[Generation]) -> int:
        """How many iterations the step stands for. It reserves their pages."""
        if (wanted := self.clock.burst(step)) == 1 or len(self.batcher.queues[step.replica].in_flight) > 1:
            return 1
        iterations = min(wanted, 1 + self.batcher.skippable(step.replica), *(one.foreseeable for one in generations))
        self.batcher.reserve(step.replica, iterations - 1)
        return iterations

    def _score(self, step: Step, generations: list[Generation], sampling: list[Sampling]) -> list[int]:
        """The step's tokens whose successor in a prompt is to be scored. It adds their rows to `sampling`."""
        scored, first = list[int](), 0
        for generation, start, count in zip(generations[: step.prompts], step.starts, step.counts, strict=False):
            due = generation.unscored
            for position in range(max(due.start, start + 1), min(due.stop, start + count + 1)):
                row = len(step.outputs) + len(scored)
                self._scored.setdefault(step.id, []).append((row, generation))
                sampling.append(generation.scoring(row, position))
                scored.append(first + position - 1 - start)
            first += count
        return scored
