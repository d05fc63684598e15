"""The head: owns every request, and drives the batcher with real workers."""

import asyncio
import time
from collections import deque
from collections.abc import Collection, Iterator

from xgpt.batching.backoff import Backoff
from xgpt.batching.batcher import Batcher
from xgpt.batching.load import StepTiming
from xgpt.batching.speculation.speculator import SpeculationCounts, Speculator
from xgpt.batching.steps import Compaction, Move, SequenceState, Step
from xgpt.core.errors import Error, InvalidRequest
from xgpt.core.layout import routes, stage_workers
from xgpt.core.memory import Pool
from xgpt.core.request import NO_EXTRAS, Completion, Extras, Request
from xgpt.core.schedule import Schedule
from xgpt.planning.online.lengths import HISTORY, RequestStats, request_stats
from xgpt.serving.executor.workers import Workers
from xgpt.serving.head.clock import StepClock
from xgpt.serving.head.events import EventSource
from xgpt.serving.head.forward import ScoredToken, forward_message, scored_tokens, usable_proposals
from xgpt.serving.head.generation import Generation
from xgpt.serving.head.page_keys import PageKeys
from xgpt.serving.head.preparation import RequestPreparer
from xgpt.serving.head.stats import HeadStats, ReplicaWork
from xgpt.serving.host.tasks import first_of
from xgpt.serving.tokenization.prompts import output_limit
from xgpt.transport.stage_messages import Compact, Done

_IDLE_POLL_S = 0.5


class Head:
    """Takes requests, sends the batcher's steps to the workers, and hands the tokens that come back to the requests.

    The batcher is private. Others learn its state from snapshots and events, and change it through the methods here.
    """

    def __init__(
        self,
        workers: Workers,
        schedule: Schedule,
        pool: Pool,
        preparer: RequestPreparer | None = None,
        *,
        has_prefix_cache: bool = False,
        overlaps_steps: bool = False,
    ) -> None:
        self.spec = workers.spec
        self.clock = StepClock(self.spec)
        self.has_prefix_cache = has_prefix_cache
        # The limit for new requests. A swap to a smaller pool lowers it in advance.
        self.max_request_tokens = pool.max_request_tokens
        self.step_landed = EventSource[[Done]]()
        self.tokens_added = EventSource[[list[Generation]]]()  # once for each new position, with those that gained one
        self.request_ended = EventSource[[Generation]]()

        draft = workers.runtime.draft
        self._speculator = Speculator(draft.spec.context if draft else 0)
        self._batcher = Batcher(
            schedule,
            pool,
            has_encoder=self.spec.encoder_layers > 0,
            speculator=self._speculator,
            overlaps_steps=overlaps_steps,
        )
        self._preparer = preparer or RequestPreparer(self.spec)
        self._generations: dict[SequenceState, Generation] = {}  # the open requests
        self._history = deque[SequenceState](maxlen=HISTORY)  # recent requests, in the order of their first tokens
        self._first_tokens = 0
        self._prompt_tokens = 0
        self._cached_tokens = 0
        self._landings = 0
        self._is_paused = False
        self._transfers_due: dict[int, int] = {}  # for each hand-over in flight, its KV transfers yet to be reported
        self._scored: dict[int, list[ScoredToken]] = {}  # for each step in flight that scores prompt tokens
        self._flights_changed = asyncio.Event()
        self._workers_changed = asyncio.Event()
        self._attach(workers)

    def _attach(self, workers: Workers) -> None:
        self.workers = workers
        self._first_stages = {"encode": 0, "decode": len(workers.layout.encoder_stages)}
        self._first_workers = {
            (replica, phase): stage_workers(workers.parts, replica, stage)
            for replica in range(workers.layout.replicas)
            for phase, stage in self._first_stages.items()
        }
        self._transfers_per_handover = len(routes(self.spec, workers.parts, 0))

    # Requests

    async def submit(self, request: Request, extras: Extras = NO_EXTRAS) -> Generation:
        """Checks a request and puts it in the waiting queue. Raises `InvalidRequest`.

        To miss no output, subscribe to the result's `updated` before the next await.
        """
        arrived_s = time.monotonic()
        prepared = await self._preparer.prepare(request, extras)
        request = prepared.request
        prompt = prepared.prompt
        constraint = prepared.constraint
        context = self.spec.context_for(len(prompt))
        limit = output_limit(request, len(prompt), context, self.max_request_tokens, extras.default_max_tokens)
        resumed = prepared.resumed_tokens
        if len(resumed) >= limit:
            raise InvalidRequest(f"the answer so far has {len(resumed)} tokens, and this server allows it {limit}")
        page_keys = PageKeys(request.cache_salt, self.pool.page_tokens) if self.has_prefix_cache else None
        sequence = self._batcher.add(
            len(prompt),
            output_tokens=len(resumed),
            max_output_tokens=limit,
            arrived_s=arrived_s,
            single_step=request.has_penalties or constraint is not None,
            keys=page_keys.new_keys([*prompt, *resumed]) if page_keys else None,
            needs_all_logits=extras.scores_prompt,
            has_forced_token=prepared.first_token is not None,
        )
        generation = Generation(prepared, sequence, page_keys)
        self._generations[sequence] = generation
        self._speculator.add_request(sequence, generation.tokens, constraint.forced_tokens if constraint else None)
        asyncio.get_running_loop().call_soon(self._issue)  # after any other requests that arrive with this one
        return generation

    async def generate(self, request: Request) -> Completion:
        return (await self.run_to_end(request)).take()

    async def run_to_end(self, request: Request, extras: Extras = NO_EXTRAS) -> Generation:
        """Submits a request, and returns it once it has ended. Cancelling the call cancels the request."""
        generation = await self.submit(request, extras)
        ended = asyncio.Event()
        generation.updated.subscribe(lambda: ended.set() if generation.ended else None)
        try:
            await ended.wait()
        finally:
            self.cancel(generation)
        return generation

    def cancel(self, generation: Generation) -> None:
        """Closes a request and frees its pages. It does nothing to one that is already closed."""
        if self._generations.pop(generation.sequence, None):
            generation.sequence.cut_short = generation.finish_reason is None
            self._batcher.remove(generation.sequence)
            self.request_ended.emit(generation)

    def fail(self, generation: Generation, error: Error) -> None:
        """Ends a request with an error, which its client receives."""
        generation.error = error
        self.cancel(generation)
        generation.updated.emit()

    def prioritize(self, generation: Generation) -> None:
        """Makes a waiting request the next to be admitted."""
        self._batcher.prioritize(generation.sequence)

    # State

    @property
    def schedule(self) -> Schedule:
        return self._batcher.schedule

    @property
    def pool(self) -> Pool:
        return self._batcher.pool

    @property
    def speculation(self) -> SpeculationCounts:
        """A live view of the proposals that have been verified."""
        return self._speculator.counts

    @property
    def open_requests(self) -> Collection[Generation]:
        """A live view of the requests that are waiting or running."""
        return self._generations.values()

    def waiting_requests(self) -> Iterator[Generation]:
        """Yields the waiting queue in the order of admission. Change no request during the iteration."""
        return (self._generations[sequence] for sequence in self._batcher.waiting)

    def recent_requests(self) -> list[RequestStats]:
        """Returns the lengths of the latest requests, ended or not, in the order of their first tokens."""
        return [request_stats(sequence) for sequence in self._history]

    def stats(self) -> HeadStats:
        batcher = self._batcher
        pools = [queues.pages for queues in batcher.queues]
        return HeadStats(
            running=batcher.running,
            waiting=len(batcher.waiting),
            is_stepping=not self._is_paused and batcher.open_replicas > 0,
            kv_pages_used=sum(pages.used for pages in pools),
            kv_pages_cached=sum(queues.cache.cached for queues in batcher.queues),
            kv_pages_resident=sum(pages.extent for pages in pools),
            kv_pages_total=sum(pages.capacity for pages in pools),
            preemptions=batcher.preemptions,
            first_tokens=self._first_tokens,
            prompt_tokens=self._prompt_tokens,
            cached_tokens=self._cached_tokens,
            landings=self._landings,
        )

    def replica_work(self, replica: int) -> ReplicaWork:
        queues = self._batcher.queues[replica]
        in_flight = self._batcher.in_flight(replica)
        with_sequences = (work for work in in_flight.values() if not isinstance(work, Compaction))
        sequences = dict.fromkeys(sequence for work in with_sequences for sequence in work.sequences)
        return ReplicaWork(
            running=len(queues.running),
            flight_ids=list(in_flight),
            requests_in_flight=[self._generations[sequence] for sequence in sequences if not sequence.ended],
        )

    # Changes of schedule and of workers

    def set_timing(self, timing: StepTiming, backoff: Backoff | None = None, *, is_exact: bool = False) -> None:
        """Gives the prices of steps to the batcher and the clock. They are exact if this very layout was profiled."""
        self._batcher.set_timing(timing, backoff)
        self.clock.set_timing(timing, is_exact=is_exact)

    def reschedule(self, schedule: Schedule) -> None:
        """Changes to a schedule with the same layout, without a pause."""
        self._batcher.reschedule(schedule)
        self._issue()

    def pause(self) -> None:
        """Issues no more steps until `resume`. Those in flight still land."""
        self._is_paused = True

    def resume(self) -> None:
        self._is_paused = False
        self._issue()

    async def drained(self) -> None:
        """Returns once no work is in flight."""
        while not self._batcher.is_drained:
            self._flights_changed.clear()
            await self._flights_changed.wait()

    async def shrink_cache(self, share: float) -> None:
        """Evicts the oldest share of the cached pages, and returns once the workers have given their memory back."""
        self._batcher.shrink_cache(share)
        self._issue()
        while self._batcher.is_shrinking:
            self._flights_changed.clear()
            await self._flights_changed.wait()

    def plan_moves(self, workers: Workers) -> list[Move]:
        """Returns where the KV of the running requests would lie in other workers. The head must be drained."""
        return self._batcher.plan_moves(workers.layout.replicas, workers.pool)

    def relayout(self, workers: Workers, schedule: Schedule, moves: list[Move]) -> None:
        """Changes to other workers, which hold the KV of the moves. The head must be drained.

        Requests without `max_tokens` then end where the new pool does.
        """
        for generation in list(self.open_requests):
            generation.fit_into(workers.pool.max_request_tokens)
            if generation.ended:
                self.cancel(generation)
                generation.updated.emit()
        self._batcher.relayout(schedule, workers.pool, moves)
        self._attach(workers)
        self._workers_changed.set()
        self._flights_changed.set()

    def close_replica(self, replica: int) -> None:
        """Takes a replica whose workers are gone out of service. Other replicas may take its requests."""
        for flight_id in self._batcher.in_flight(replica):
            self.clock.forget(flight_id)
            self._transfers_due.pop(flight_id, None)
            self._scored.pop(flight_id, None)
        self._batcher.close(replica)
        self._flights_changed.set()
        asyncio.get_running_loop().call_soon(self._issue)

    def reopen_replica(self, replica: int) -> None:
        self._batcher.reopen(replica)
        self._issue()

    # The step loop

    async def run(self) -> None:
        """Steps until cancelled. Raises `WorkerLost` if a worker fails, and may then be run again."""
        while True:
            self._workers_changed.clear()
            await first_of(self._receive(self.workers), self._poll_when_idle(), self._workers_changed.wait())

    async def _poll_when_idle(self) -> None:
        while True:
            await asyncio.sleep(_IDLE_POLL_S)
            self._issue()

    async def _receive(self, workers: Workers) -> None:
        while True:
            done = await workers.receive()
            assert isinstance(done, Done)
            transfers_due = self._transfers_due.pop(done.step, 0)
            if transfers_due > 1:  # a hand-over lands with its last transfer
                self._transfers_due[done.step] = transfers_due - 1
            elif self._batcher.is_in_flight(done.step):  # unless its replica was closed meanwhile
                self._land(done)

    def _land(self, done: Done) -> None:
        now_s = time.monotonic()
        logprobs = {entry.row: entry for entry in done.logprobs}
        for token in self._scored.pop(done.step, ()):
            token.generation.add_score(logprobs.get(token.sampling.row))
        updated: dict[Generation, None] = {}
        for gained in self._gains(done):
            advanced = []
            for index, sequence in gained:
                generation = self._generations[sequence]
                generation.add_token(done.tokens[index], logprobs.get(index), now_s)
                advanced.append(generation)
                if generation.new_tokens == 1:
                    self._count_first_token(sequence)
                if generation.ended:
                    self.cancel(generation)
            if not self._batcher.is_in_flight(done.step):
                self._issue()  # the workers get their next step before the clients get their tokens
            self.tokens_added.emit(advanced)
            updated |= dict.fromkeys(advanced)
        self.clock.landed(done, now_s)
        self._landings += 1
        self._flights_changed.set()
        for generation in updated:
            generation.updated.emit()
        self.step_landed.emit(done)

    def _gains(self, done: Done) -> Iterator[list[tuple[int, SequenceState]]]:
        """Reports a result to the batcher one token a request at a time, since any token may end its request.

        Each time, it yields a pair for every request that gained a token: its index in `done.tokens`, and the request.
        """
        if done.proposals:
            generations = [self._generations.get(sequence) for sequence in self._batcher.sequences_of(done.step)]
            proposals = usable_proposals(done, generations)
            yield from self._batcher.verify(done.step, proposals, done.tokens, done.probabilities)
        rows = len(done.tokens) // done.iterations
        for iteration in range(done.iterations):
            is_last = iteration == done.iterations - 1
            gained = self._batcher.complete(done.step) if is_last else self._batcher.repeat(done.step)
            yield [(iteration * rows + row, sequence) for row, sequence in gained]

    def _count_first_token(self, sequence: SequenceState) -> None:
        self._history.append(sequence)
        self._first_tokens += 1
        self._prompt_tokens += request_stats(sequence).prompt
        self._cached_tokens += sequence.cached_tokens

    def _issue(self) -> None:
        if self._is_paused:
            return
        now_s = time.monotonic()
        self._send(self._batcher.poll(now_s), now_s)
        self._send(self._batcher.poll_ahead(now_s), now_s)

    def _send(self, issued: list[Step | Compaction], now_s: float) -> None:
        for work in issued:
            if isinstance(work, Step):
                self._send_step(work, now_s)
            else:
                message = Compact(step=work.id, moves=work.moves, extent=work.extent)
                self.workers.send(message, self._first_workers[work.replica, work.side])

    def _send_step(self, step: Step, now_s: float) -> None:
        generations = [self._generations[sequence] for sequence in step.sequences]
        scored = scored_tokens(step, generations)
        message = forward_message(step, generations, scored, self.spec)
        self.workers.send(message, self._first_workers[step.replica, step.phase])
        self.clock.issued(step, self._first_stages[step.phase], now_s, len(scored))
        if scored:
            self._scored[step.id] = scored
        if step.handover is not None:
            self._transfers_due[step.handover] = self._transfers_per_handover
