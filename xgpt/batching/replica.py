"""One replica in the batcher: its queues, its policy, and the compaction of its KV pool."""

from xgpt.batching.policies.mixed import Chunked, Iteration, SplitIteration
from xgpt.batching.policies.phased import RRA, PrefillFirst
from xgpt.batching.policies.policy import Policy
from xgpt.batching.policies.static import Static, StaticHybrid
from xgpt.batching.policies.waa import WAA
from xgpt.batching.queues import Queues
from xgpt.batching.steps import Compaction, Step
from xgpt.core.schedule import PolicyName, Schedule

SPARE_PAGES = 8  # this many holes are never worth a compaction
SPARSE_S = 2.0  # how long the pool must stay half empty before it shrinks, so that a lull does not shrink it

_POLICIES: dict[PolicyName, type[Policy]] = {
    "rra": RRA,
    "waa-c": WAA,
    "waa-m": WAA,
    "chunked": Chunked,
    "static": Static,
    "static-hybrid": StaticHybrid,
    "iteration": Iteration,
    "prefill-first": PrefillFirst,
}


class Replica:
    """Gives the next work for one copy of the model: a step of its policy, or a compaction."""

    def __init__(self, schedule: Schedule, queues: Queues, *, has_encoder: bool) -> None:
        self.queues = queues
        self.is_closed = False  # its workers are gone, so it gets no work
        self._has_encoder = has_encoder
        self._sparse_since_s: float | None = None
        self._compaction_id: int | None = None
        self.reschedule(schedule)

    def reschedule(self, schedule: Schedule) -> None:
        is_split = self._has_encoder and schedule.policy == "iteration"
        policy_type = SplitIteration if is_split else _POLICIES[schedule.policy]
        self.policy = policy_type(schedule, self.queues)

    def next_work(self, now_s: float) -> Step | Compaction | None:
        if self.is_closed or self._compaction_id in self.queues.in_flight:
            return None
        if not self._should_compact(now_s):
            return self.policy.next_step(now_s)
        if self.queues.in_flight:  # pages must not move under a step
            return None
        compaction = self.queues.issue_compaction()
        self._compaction_id = compaction.id
        return compaction

    def _should_compact(self, now_s: float) -> bool:
        pages = self.queues.pages
        if pages.extent <= 2 * pages.used + SPARE_PAGES:
            self._sparse_since_s = None
            return False
        if self._sparse_since_s is None:
            self._sparse_since_s = now_s
        return now_s - self._sparse_since_s >= SPARSE_S

    def repeatable_iterations(self) -> int:
        """Returns how many more times the steps in flight would just repeat, if no request arrived or ended."""
        return int(min(self.queues.room_to_repeat(), self.policy.iterations_until_decision()))

    def reserve(self, iterations: int) -> None:
        """Lets the steps in flight repeat `iterations` more times: takes their pages, and tells the policy."""
        self.queues.reserve(iterations)
        self.policy.count_iterations(iterations)
