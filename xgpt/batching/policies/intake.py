"""Dynamic workload adjustment (ExeGPT, section 5.2): sizes one encode batch as its requests are admitted."""

from xgpt.batching.queues import Queues
from xgpt.core.schedule import Schedule

THRESHOLD = 0.1  # the share by which a batch may differ from its planned size before that is corrected
CATCH_UP = 2  # how many times larger the encode batch is while the decode batch is too small


class Intake:
    """Admits one encode batch: `encode_batch` prompts of average length, or fewer long ones, or more short ones.

    The schedule's `decode_batch` stays a hard limit on running requests, since that is what holds the latency bound.
    """

    def __init__(self, schedule: Schedule, queues: Queues) -> None:
        assert schedule.encode_batch
        is_behind = len(queues.running) + schedule.encode_batch < (1 - THRESHOLD) * schedule.decode_batch
        scale = CATCH_UP if is_behind else 1
        self._queues = queues
        self._max_running = schedule.decode_batch
        self._target_requests = scale * schedule.encode_batch
        self._target_tokens = scale * schedule.encode_tokens if schedule.encode_tokens else None
        self._requests = 0
        self._tokens = 0

    def admit(self) -> bool:
        """Admits waiting requests while they fit. Returns True if the queue ran empty, so that more may still fit."""
        while tokens := self._queues.next_prompt_tokens():
            if not (self._has_room_for(tokens) and self._queues.admit(self._max_running)):
                return False
            self._requests += 1
            self._tokens += tokens
        return True

    def _has_room_for(self, tokens: int) -> bool:
        if self._target_tokens is None or not self._requests:
            return self._requests < self._target_requests
        if self._tokens + tokens > (1 + THRESHOLD) * self._target_tokens:
            return False
        return self._requests < self._target_requests or self._tokens < (1 - THRESHOLD) * self._target_tokens
