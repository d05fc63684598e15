"""The batcher that both the head and the simulator drive."""

from xgpt.batching.mixed import Chunked, Iteration, SplitIteration
from xgpt.batching.phased import RRA, PrefillFirst
from xgpt.batching.policy import Policy
from xgpt.batching.queues import Queues, WaitingQueue
from xgpt.batching.static import Static, StaticHybrid
from xgpt.batching.steps import Compaction, Move, SequenceState, Step
from xgpt.batching.waa import WAA
from xgpt.core.memory import Pool
from xgpt.core.schedule import Schedule

SPARE_PAGES = 8  # holes that are never worth a compaction
SPARSE_S = 2.0  # how long the pool must stay half empty before it shrinks; a lull is no reason

_POLICIES: dict[str, type[Policy]] = {
    "rra": RRA,
    "waa-c": WAA,
    "waa-m": WAA,
    "chunked": Chunked,
    "static": Static,
    "static-hybrid": StaticHybrid,
    "iteration": Iteration,
    "prefill-first": PrefillFirst,
}


class _Replica:
    def __init__(self, policy: Policy) -> None:
        self.queues, self.policy = policy.queues, policy
        self._sparse_since_s: float | None = None
        self._compaction: int | None = None
        self.closed = False

    def next(self, now_s: float) -> Step | Compaction | None:
        if self.closed or self._compaction in self.queues.in_flight:
            return None
        if not self._should_compact(now_s):
            return self.policy.next_step(now_s)
        if self.queues.in_flight:  # their pages must not move
            return None
        compaction = self.queues.issue_compaction()
        self._compaction = compaction.id
        return compaction

    def _should_compact(self, now_s: float) -> bool:
        pages = self.queues.pages
        if pages.extent <= 2 * pages.used + SPARE_PAGES:
            self._sparse_since_s = None
            return False
        if self._sparse_since_s is None:
            self._sparse_since_s = now_s
        return now_s - self._sparse_since_s >= SPARSE_S


class Batcher:
    """It never learns how long an output will be: the driver calls `remove` when one ends."""

    def __init__(self, schedule: Schedule, pool: Pool, *, has_encoder: bool = False) -> None:
        self.lobby, self._has_encoder = WaitingQueue(schedule.replicas), has_encoder
        self._lay_out(schedule, pool)

    def _lay_out(self, schedule: Schedule, pool: Pool) -> None:
        self.schedule, self.pool, self.lobby.replicas = schedule, pool, schedule.replicas
        self.queues = [Queues(self.lobby, replica, pool) for replica in range(schedule.replicas)]
        self._replicas = [_Replica(self._policy(queues)) for queues in self.queues]

    def _policy(self, queues: Queues) -> Policy:
        name = self.schedule.policy
        return (SplitIteration if self._has_encoder and name == "iteration" else _POLICIES[name])(self.schedule, queues)

    def add(self, prompt_tokens: int) -> SequenceState:
        """For a model with an encoder, the prompt's last token is the decoder's start token.

        The driver must see to it that the prompt, with all output but the last token, is within `Pool.longest`.
        """
        sequence = SequenceState(prompt_tokens, prompt_tokens - 1 if self._has_encoder else 0)
        self.lobby.waiting[sequence] = None
        return sequence

    def remove(self, sequence: SequenceState) -> None:
        """Ends or cancels a request, wherever it stands."""
        self.queues[sequence.replica].remove(sequence)

    def poll(self, now_s: float) -> list[Step | Compaction]:
        """What to send to the workers now, in order. Call it after every change, and at times when idle."""
        steps: list[Step | Compaction] = []
        pauses, self.lobby.now_s = None, now_s
        while pauses != self.lobby.pauses:  # what one replica pauses, another may take
            pauses = self.lobby.pauses
            for replica in self._replicas:
                while step := replica.next(now_s):
                    steps.append(step)
        return steps

    def reschedule(self, schedule: Schedule) -> None:
        """For the same layout. Running requests go on, even if they are more than its decode batch."""
        self.schedule = schedule
        for replica in self._replicas:
            replica.policy = self._policy(replica.queues)

    def close(self, replica: int) -> None:
        """Its workers are gone. Its steps will never land, and its requests wait to be recomputed."""
        if self._replicas[replica].closed:
            return
        queues = self.queues[replica]
        for sequence in reversed(list(queues.running)):
            sequence.in_flight = 0
            queues.requeue(sequence)
        self.queues[replica] = Queues(self.lobby, replica, self.pool)
        self._replicas[replica] = _Replica(self._policy(self.queues[replica]))
        self._replicas[replica].closed = True
        self.lobby.replicas -= 1

    def reopen(self, replica: int) -> None:
        self.lobby.replicas += self._replicas[replica].closed
        self._replicas[replica].closed = False

    def plan_moves(self, replicas: int, pool: Pool) -> list[Move]:
        """Places in a new layout for the decoding requests that fit it, without holes. It changes nothing."""
        assert not any(queues.in_flight for queues in self.queues)
        used, seated, moves = [0] * replicas, [0] * replicas, []
        ready = (sequence for queues in self.queues for sequence in queues.ready if not sequence.suspect)
        for sequence in sorted(ready, key=lambda sequence: sequence.started_s or 0):
            replica = seated.index(min(seated))
            if (end := used[replica] + len(sequence.pages)) + seated[replica] <= pool.pages:
                moves.append(Move(sequence, sequence.replica, list(sequence.pages), replica, range(used[replica], end)))
                used[replica], seated[replica] = end, seated[replica] + 1
        return moves

    def relayout(self, schedule: Schedule, pool: Pool, moves: list[Move]) -> None:
        """Once the moves have been made. All other running requests are recomputed."""
        computed = {sequence: sequence.computed for queues in self.queues for sequence in queues.running}
        for replica in range(len(self.queues)):
            self.close(replica)
        self._lay_out(schedule, pool)
        tables = [[self.queues[move.replica].pages.take() for _ in move.pages] for move in moves]
        for move, pages in zip(moves, tables, strict=True):
            queues = self.queues[move.replica]
            if move.sequence in computed:
                move.sequence.computed = computed[move.sequence]
                queues.seat(move.sequence, pages, queues.ready)
            else:  # it was cancelled on its way
                queues.pages.release(pages)
        self.reschedule(schedule)

    def skippable(self, replica: int) -> int:
        """How often a replica's steps in flight would just repeat, if no request arrived or ended."""
        return int(min(self.queues[replica].skippable(), self._replicas[replica].policy.skippable()))

    def skip(self, replica: int, iterations: int) -> None:
        """For the simulator: those steps stand for so many more of their like."""
        self.reserve(replica, iterations)
        self.queues[replica].advance(self.queues[replica].running, iterations)

    def reserve(self, replica: int, iterations: int) -> None:
        """For a burst: the workers may repeat those steps so often. The driver reports each time that they did."""
        self.queues[replica].reserve(iterations)
        self._replicas[replica].policy.skip(iterations)

    def repeat(self, flight_id: int) -> list[tuple[int, SequenceState]]:
        """As `complete`, for an iteration of a burst that is not its last."""
        queues = next(queues for queues in self.queues if flight_id in queues.in_flight)
        step = queues.in_flight[flight_id]
        assert isinstance(step, Step)
        gained = [(row, sequence) for row, sequence in enumerate(step.sequences) if sequence in queues.running]
        queues.advance((sequence for _, sequence in gained), 1)
        return gained

    def complete(self, flight_id: int) -> list[tuple[int, SequenceState]]:
        """Lands a step, a hand-over or a compaction. Returns the requests that gained a token, each with its row."""
        for queues in self.queues:
            if flight_id in queues.in_flight:
                return queues.land(flight_id)
        raise KeyError(flight_id)
