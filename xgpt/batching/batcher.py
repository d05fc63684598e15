"""The batcher that both the head and the simulator drive."""

from xgpt.batching.queues import Queues
from xgpt.batching.rra import RRA
from xgpt.batching.steps import Compaction, Step, Ticket
from xgpt.core.memory import Pool
from xgpt.core.schedule import Schedule

SPARE_PAGES = 8  # holes that are never worth a compaction
SPARSE_S = 2.0  # how long the pool must stay half empty before it shrinks; a lull is no reason


class Batcher:
    """It never learns how long an output will be: the driver calls `remove` when one ends."""

    def __init__(self, schedule: Schedule, pool: Pool) -> None:
        self.queues = Queues(pool)
        self._policy = RRA(schedule, self.queues)
        self._sparse_since_s: float | None = None
        self._compaction: int | None = None

    def add(self, prompt_tokens: int) -> Ticket:
        """The driver must see to it that the prompt, with all output but the last token, fits the pool."""
        ticket = Ticket(prompt_tokens)
        self.queues.waiting[ticket] = None
        return ticket

    def remove(self, ticket: Ticket) -> None:
        """Ends or cancels a request, wherever it stands."""
        self.queues.remove(ticket)

    def poll(self, now_s: float) -> list[Step | Compaction]:
        """What to send down the pipeline now, in order. Call it after every change, and at times when idle."""
        if self._compaction in self.queues.in_flight:
            return []
        if self._should_compact(now_s):
            if self.queues.in_flight:  # their pages must not move
                return []
            compaction = self.queues.issue_compaction()
            self._compaction = compaction.id
            return [compaction]
        steps: list[Step | Compaction] = []
        while step := self._policy.next_step(now_s):
            steps.append(step)
        return steps

    def complete(self, step_id: int) -> list[tuple[int, Ticket]]:
        """The requests that gained a token, each with its row among the step's outputs."""
        return self.queues.land(step_id)

    def _should_compact(self, now_s: float) -> bool:
        pages = self.queues.pages
        if pages.extent <= 2 * pages.used + SPARE_PAGES:
            self._sparse_since_s = None
            return False
        if self._sparse_since_s is None:
            self._sparse_since_s = now_s
        return now_s - self._sparse_since_s >= SPARSE_S
