"""Dynamic workload adjustment (ExeGPT, section 5.2): what one encode batch may admit."""

from xgpt.batching.queues import Queues
from xgpt.core.schedule import Schedule

THRESHOLD = 0.1  # how far a workload may stray from its planned size before it is corrected
CATCH_UP = 2  # how many times larger the encode batch is while the decode batch is too small


class Intake:
    """The encode batch in prompts of average length, or fewer long or more short ones.

    `decode_batch` is a hard limit on running requests: it is what holds the latency bound.
    """

    def __init__(self, schedule: Schedule, queues: Queues) -> None:
        assert schedule.encode_batch
        behind = len(queues.running) + schedule.encode_batch < (1 - THRESHOLD) * schedule.decode_batch
        scale = CATCH_UP if behind else 1
        self._queues, self._most_running = queues, schedule.decode_batch
        self._requests = scale * schedule.encode_batch
        self._tokens = scale * schedule.encode_tokens if schedule.encode_tokens else None
        self._taken = self._taken_tokens = 0

    def admit(self) -> bool:
        """True if it has emptied the queue, and may have room left."""
        while self._queues.waiting:
            tokens = self._queues.next_prompt()
            if not (self._allows(tokens) and self._queues.admit(self._most_running)):
                return False
            self._taken += 1
            self._taken_tokens += tokens
        return True

    def _allows(self, tokens: int) -> bool:
        if self._tokens is None or not self._taken:
            return self._taken < self._requests
        if self._taken_tokens + tokens > (1 + THRESHOLD) * self._tokens:
            return False
        return self._taken < self._requests or self._taken_tokens < (1 - THRESHOLD) * self._tokens
