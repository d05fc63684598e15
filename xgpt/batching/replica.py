"""One replica in the batcher: its queues, its policy, and the shrinking of its KV pool."""

import math

from xgpt.batching.overlap import Overlap
from xgpt.batching.policies.mixed import Chunked, Iteration, SplitIteration
from xgpt.batching.policies.phased import RRA, PrefillFirst
from xgpt.batching.policies.policy import Policy
from xgpt.batching.policies.static import Static, StaticHybrid
from xgpt.batching.policies.waa import WAA
from xgpt.batching.queues import Queues
from xgpt.batching.steps import Compaction, Phase, Step
from xgpt.core.schedule import PolicyName, Schedule

SPARE_PAGES = 8  # this many holes are never worth a compaction
SPARSE_S = 2.0  # how long the pool must stay half empty before it shrinks, so that a lull does not shrink it
IDLE_CACHE_S = 900.0  # a replica that has run no request for so long empties its prefix cache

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
        self.overlap = Overlap(queues)
        self.is_closed = False  # its workers are gone, so it gets no work
        self._has_encoder = has_encoder
        self._sparse_since_s: float | None = None
        self._idle_since_s: float | None = None
        self._due_compaction: Phase | None = None  # the side that has evicted pages, whose memory is to be given back
        self._compaction_id: int | None = None
        self.reschedule(schedule)

    def reschedule(self, schedule: Schedule) -> None:
        is_split = self._has_encoder and schedule.policy == "iteration"
        policy_type = SplitIteration if is_split else _POLICIES[schedule.policy]
        self.policy = policy_type(schedule, self.queues)

    def next_work(self, now_s: float) -> Step | Compaction | None:
        if self.is_closed or self._compaction_id in self.queues.in_flight:
            return None
        if self.overlap.step:
            step = None if self.queues.in_flight else self.policy.next_step(now_s)
            if step:
                self.overlap.feed(step, now_s)
            return step
        if not self.queues.can_shrink:
            return self.policy.next_step(now_s)
        self._empty_idle_cache(now_s)
        if not (self._due_compaction or self._should_compact(now_s)):
            return self.policy.next_step(now_s)
        if self.queues.in_flight:  # pages must not move under a step
            return None
        compaction = self.queues.issue_compaction(self._due_compaction or "decode")
        self._due_compaction = None
        self._compaction_id = compaction.id
        return compaction

    def shrink_cache(self, share: float) -> None:
        """Evicts the oldest share of the cached pages, and has the workers give their memory back."""
        cache = self.queues.cache
        if cache.cached:
            cache.evict(math.ceil(share * cache.cached))
            self._due_compaction = "encode" if self.queues.encoder_pool else "decode"

    @property
    def is_shrinking(self) -> bool:
        """Whether a compaction is in flight, or one that `shrink_cache` asked for is still due."""
        return bool(self._due_compaction) or self._compaction_id in self.queues.in_flight

    def _empty_idle_cache(self, now_s: float) -> None:
        if self.queues.running:
            self._idle_since_s = None
        elif self._idle_since_s is None:
            self._idle_since_s = now_s
        elif now_s - self._idle_since_s >= IDLE_CACHE_S:
            self.shrink_cache(1)

    def _should_compact(self, now_s: float) -> bool:
        pages = self.queues.pages
        if pages.extent <= 2 * (pages.used + pages.cached) + SPARE_PAGES:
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
