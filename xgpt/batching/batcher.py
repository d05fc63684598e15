"""The batcher, which the head drives with real workers and the simulator with a cost model."""

import math
from collections.abc import Collection, Iterator, Mapping
from itertools import accumulate

from xgpt.batching.backoff import Backoff
from xgpt.batching.load import StepTiming
from xgpt.batching.moves import plan_moves
from xgpt.batching.multistep import wanted_iterations
from xgpt.batching.pages import Key
from xgpt.batching.queues import Queues, SharedState
from xgpt.batching.replica import Replica
from xgpt.batching.routing import Router
from xgpt.batching.speculation.speculator import Speculator
from xgpt.batching.steps import Compaction, Handover, Move, SequenceState, Step
from xgpt.core.layout import NO_PAGE
from xgpt.core.memory import Pool
from xgpt.core.schedule import Schedule


class Batcher:
    """Makes every decision on which work a step holds, and accounts for the KV pages.

    A driver calls `add` for each request, runs what `poll` returns, and reports each result with `complete`. The
    batcher never learns how long an answer will be: the driver calls `remove` when one ends.

    Proposals need a `speculator` and each request's tokens. The simulator has neither, and prices their mean effect.
    Nor does it overlap steps. It only lets an arrival miss the step that would already have been issued.
    """

    def __init__(
        self,
        schedule: Schedule,
        pool: Pool,
        *,
        has_encoder: bool = False,
        speculator: Speculator | None = None,
        overlaps_steps: bool = False,
    ) -> None:
        self._overlaps_steps = overlaps_steps
        self._speculator = speculator
        self._shared = SharedState(schedule.replicas)
        self._has_encoder = has_encoder
        self._timing: StepTiming | None = None
        self._backoff: Backoff | None = None
        self._lay_out(schedule, pool)

    def _lay_out(self, schedule: Schedule, pool: Pool) -> None:
        self.schedule = schedule
        self.pool = pool
        self.queues = [self._new_queues(replica) for replica in range(schedule.replicas)]
        self._replicas = [Replica(schedule, queues, has_encoder=self._has_encoder) for queues in self.queues]
        self._shared.open_replicas = schedule.replicas
        self._router = Router(self._open_queues, pool.page_tokens)
        self._router.timing = self._timing
        self._shared.route = self._router.next_request if schedule.replicas > 1 else None

    def _new_queues(self, replica: int) -> Queues:
        has_encoder_pool = bool(self.schedule.encoder_stages) and not self._has_encoder
        return Queues(self._shared, replica, self.pool, has_encoder_pool=has_encoder_pool)

    def _open_queues(self) -> list[Queues]:
        return [replica.queues for replica in self._replicas if not replica.is_closed]

    def set_timing(self, timing: StepTiming, backoff: Backoff | None = None) -> None:
        """Gives the prices of the present layout's steps. Multi-step decoding and back-off are off without them."""
        self._timing = self._router.timing = timing
        self._backoff = backoff
        self._shared.may_admit = backoff.may_admit if backoff else None
        if backoff:
            backoff.follow(self.schedule, timing)
        if self._speculator:
            self._speculator.timing = timing
            self._speculator.backoff = backoff

    @property
    def waiting(self) -> Collection[SequenceState]:
        """The waiting queue, in the order of admission."""
        return self._shared.waiting

    @property
    def running(self) -> int:
        return self._shared.running

    @property
    def preemptions(self) -> int:
        return self._shared.preemptions

    @property
    def open_replicas(self) -> int:
        return self._shared.open_replicas

    # Requests

    def add(
        self,
        prompt_tokens: int,
        *,
        output_tokens: int = 0,
        max_output_tokens: float = math.inf,
        arrived_s: float = 0.0,
        single_step: bool = False,
        keys: list[Key] | None = None,
        needs_all_logits: bool = False,
        has_forced_token: bool = False,
    ) -> SequenceState:
        """Puts a request last in the waiting queue. One with `output_tokens` is recomputed, as after a preemption.

        The driver must ensure that the prompt, with all output but the last token, is within `Pool.max_request_tokens`.
        For a model with an encoder, the prompt's last token is the decoder's start token. Such a model gets no
        `keys`, because its KV for one token depends on the whole prompt.
        """
        short_tokens = self.pool.long_rope_tokens or math.inf
        sequence = SequenceState(
            prompt_tokens=prompt_tokens,
            known=prompt_tokens + output_tokens,
            encoder_tokens=prompt_tokens - 1 if self._has_encoder else 0,
            max_output_tokens=max_output_tokens,
            arrived_s=arrived_s,
            single_step=single_step,
            keys=keys or [],
            needs_all_logits=needs_all_logits,
            has_forced_token=has_forced_token,
            short_tokens=short_tokens,
            is_long=prompt_tokens + output_tokens > short_tokens,
        )
        self._shared.waiting[sequence] = None
        return sequence

    def prioritize(self, sequence: SequenceState) -> None:
        """Makes a waiting request the next to be admitted."""
        self._shared.waiting.move_to_end(sequence, last=False)

    def remove(self, sequence: SequenceState) -> None:
        """Ends or cancels a request, wherever it stands."""
        sequence.ended = True
        self.queues[sequence.replica].remove(sequence)
        if self._speculator:
            self._speculator.forget(sequence, self._shared.now_s)

    # Steps

    def poll(self, now_s: float) -> list[Step | Compaction]:
        """Returns the work to send to the workers now, in order.

        Call it after every change, and now and then when idle, since a compaction falls due with time.
        """
        shared = self._shared
        shared.now_s = now_s
        issued: list[Step | Compaction] = []
        while True:
            preemptions = shared.preemptions
            passes = self._router.passes
            running = shared.running
            for replica in self._replicas:
                while work := replica.next_work(now_s):
                    issued.append(work)
            # One replica may admit a request that another has preempted, or that another has become too busy for.
            may_route_anew = self._router.passes != passes and shared.running != running
            if shared.preemptions == preemptions and not may_route_anew:
                break
        for work in issued:
            if isinstance(work, Step) and not (work.prompts or work.fed):
                self._extend(work, now_s)
        return issued

    def poll_ahead(self, now_s: float) -> list[Step | Compaction]:
        """Returns the steps that may overlap with those in flight.

        Call it after `poll`, once that work has been sent, since it changes the page tables of those steps.
        """
        if not self._overlaps_steps:
            return []
        started = [replica.overlap.start(self.schedule, now_s) for replica in self._replicas]
        return self.poll(now_s) if any(started) else []

    def _extend(self, step: Step, now_s: float) -> None:
        """Lets a decode step give its requests several tokens: by proposals, or else by more iterations."""
        speculator = self._speculator
        replica = self._replicas[step.replica]
        is_speculating = speculator is not None and speculator.speculate(step, replica.queues, self.schedule, now_s)
        if self._overlaps_steps:
            replica.overlap.considered_proposals(is_speculating=is_speculating)
        elif not is_speculating and self._timing and self._timing.allows_multi_step:
            self._make_multi_step(step, self._timing)

    def _make_multi_step(self, step: Step, timing: StepTiming) -> None:
        """Lets a decode step run several iterations, if it is all that its replica has in flight."""
        replica = self._replicas[step.replica]
        if len(replica.queues.in_flight) > 1:
            return
        repeatable = replica.repeatable_iterations()
        if repeatable > 0:
            step.iterations = min(wanted_iterations(step, timing), 1 + repeatable)
        if step.iterations > 1:
            replica.reserve(step.iterations - 1)

    def repeat(self, step_id: int, iterations: int = 1) -> list[tuple[int, SequenceState]]:
        """Reports iterations of a multi-step decode that were not its last. Returns the same as `complete`."""
        queues = self._replica_of(step_id).queues
        step = queues.in_flight[step_id]
        assert isinstance(step, Step)
        step.repeated += iterations
        gained = [(row, sequence) for row, sequence in enumerate(step.sequences) if sequence in queues.running]
        queues.advance((sequence for _, sequence in gained), iterations)
        return gained

    def verify(
        self, step_id: int, proposals: list[list[int]], sampled: list[int], probabilities: list[list[float]]
    ) -> Iterator[list[tuple[int, SequenceState]]]:
        """Reports a step's proposals, and the tokens that it sampled after each row's own token and each proposal.

        `probabilities` are those of the draft model's proposals, by row.
        Yields the requests whose first proposal is accepted, then those whose second is, and so on, as pairs of
        (index in `sampled`, request). The driver may remove requests in between, and calls `complete` afterwards.
        """
        queues = self._replica_of(step_id).queues
        step = queues.in_flight[step_id]
        assert isinstance(step, Step)
        step.proposals = proposals
        step.probabilities = probabilities
        firsts = _first_outputs(step)
        rows = list(range(len(proposals)))
        for position in range(max(map(len, proposals))):
            rows = [
                row
                for row in rows
                if position < len(proposals[row])
                and proposals[row][position] == sampled[firsts[row] + position]
                and step.sequences[row] in queues.running
            ]
            if not rows:
                return
            for row in rows:
                step.accepted[row] += 1
            queues.advance((step.sequences[row] for row in rows), 1)
            yield [(firsts[row] + position, step.sequences[row]) for row in rows]

    def complete(self, flight_id: int) -> list[tuple[int, SequenceState]]:
        """Reports that a step, a hand-over or a compaction is done.

        Returns the requests that gained a token, each after its row in the step's output.
        """
        replica = self._replica_of(flight_id)
        work = replica.queues.in_flight.get(flight_id)
        if not work:
            return replica.overlap.finish()
        if isinstance(work, Step) and work.repeated + 1 < work.iterations:  # the worker stopped at a stop token
            replica.policy.count_iterations(work.repeated + 1 - work.iterations)
        if isinstance(work, Step) and work.proposals:
            return self._complete_verified(work, replica)
        return replica.queues.land(flight_id)

    def _complete_verified(self, step: Step, replica: Replica) -> list[tuple[int, SequenceState]]:
        """Gives each request the token that was sampled after its last accepted proposal."""
        assert self._speculator
        self._speculator.learn(step, replica.queues)
        replica.policy.count_accepted(sum(step.accepted))
        for sequence in step.sequences:
            replica.queues.return_unused_pages(sequence)
        firsts = _first_outputs(step)
        return [(firsts[row] + step.accepted[row], sequence) for row, sequence in replica.queues.land(step.id)]

    def sequences_of(self, step_id: int) -> list[SequenceState]:
        """Returns the request of each row of a step in flight."""
        step = self._replica_of(step_id).queues.in_flight[step_id]
        assert isinstance(step, Step)
        return step.sequences

    def in_flight(self, replica: int) -> Mapping[int, Step | Handover | Compaction]:
        """Returns the work that a replica's workers have yet to report, by its id and the oldest first."""
        early = self._replicas[replica].overlap.step
        later = self.queues[replica].in_flight
        return {early.id: early, **later} if early else later

    @property
    def is_drained(self) -> bool:
        return not any(map(self.in_flight, range(len(self.queues))))

    def is_in_flight(self, flight_id: int) -> bool:
        return any(flight_id in self.in_flight(replica) for replica in range(len(self.queues)))

    def _replica_of(self, flight_id: int) -> Replica:
        for replica in self._replicas:
            if flight_id in replica.queues.in_flight or (replica.overlap.step and replica.overlap.step.id == flight_id):
                return replica
        raise KeyError(flight_id)

    def repeatable_iterations(self, replica: int) -> int:
        """Returns how many more times a replica's steps in flight would just repeat, if no request arrived or ended."""
        return self._replicas[replica].repeatable_iterations()

    def skip(self, replica: int, iterations: int) -> None:
        """Advances a replica as if its steps in flight had repeated. The simulator saves time with this."""
        self._replicas[replica].reserve(iterations)
        self.queues[replica].advance(self.queues[replica].running, iterations)

    def shrink_cache(self, share: float) -> None:
        """Evicts the oldest share of each replica's cached pages. Compactions then give their memory back."""
        for replica in self._replicas:
            replica.shrink_cache(share)

    @property
    def is_shrinking(self) -> bool:
        return any(replica.is_shrinking for replica in self._replicas)

    # Changes of schedule and of workers

    def reschedule(self, schedule: Schedule) -> None:
        """Changes to a schedule with the same layout. Running requests go on, even past the new decode batch."""
        self.schedule = schedule
        for replica in self._replicas:
            replica.reschedule(schedule)
        if self._backoff and self._timing:
            self._backoff.follow(schedule, self._timing)

    def close(self, replica: int) -> None:
        """Takes a replica whose workers are gone out of service.

        Its work in flight will never land. Its requests return to the waiting queue, to be recomputed.
        """
        if self._replicas[replica].is_closed:
            return
        self._replicas[replica].overlap.abandon()
        queues = self.queues[replica]
        for sequence in reversed(list(queues.running)):
            sequence.in_flight = 0
            queues.requeue(sequence)
        self.queues[replica] = self._new_queues(replica)
        self._replicas[replica] = Replica(self.schedule, self.queues[replica], has_encoder=self._has_encoder)
        self._replicas[replica].is_closed = True
        self._shared.open_replicas -= 1

    def reopen(self, replica: int) -> None:
        if self._replicas[replica].is_closed:
            self._replicas[replica].is_closed = False
            self._shared.open_replicas += 1

    def plan_moves(self, replicas: int, pool: Pool) -> list[Move]:
        """Returns pages in a new layout for the decoding requests that fit there.

        No work may be in flight. The batcher itself does not change until `relayout`.
        """
        assert self.is_drained
        ready = (sequence for queues in self.queues for sequence in queues.ready if not sequence.suspect)
        return plan_moves(ready, replicas, pool)

    def relayout(self, schedule: Schedule, pool: Pool, moves: list[Move]) -> None:
        """Changes to a new layout, once the workers have made the moves. Other running requests are recomputed.

        The new prefix cache holds only the pages of the requests that have moved.
        """
        computed = {sequence: sequence.computed for queues in self.queues for sequence in queues.running}
        for replica in range(len(self.queues)):
            self.close(replica)
        self._lay_out(schedule, pool)
        for move in moves:
            pages = self.queues[move.replica].pages
            for page in move.table:
                if page in move.pages:
                    pages.take()  # an empty pool hands its pages out in order
                elif page != NO_PAGE:
                    pages.share(page)
        for move in moves:
            queues = self.queues[move.replica]
            sequence = move.sequence
            if sequence not in computed:  # it was cancelled while its KV moved
                queues.tables.release(list(move.table))
                continue
            sequence.computed = computed[sequence]
            queues.start_running(sequence, list(move.table), queues.ready)
            if not queues.encoder_pool:
                queues.tables.publish(sequence.pages, sequence.computed_keys(pool.page_tokens))
        self.reschedule(schedule)


def _first_outputs(step: Step) -> list[int]:
    """Returns where each row's tokens begin in the output of a step with proposals."""
    return list(accumulate((1 + len(proposals) for proposals in step.proposals), initial=0))
