"""The policies whose batch keeps its size until its longest request ends."""

from xgpt.batching.policies.policy import Policy
from xgpt.batching.queues import Queues
from xgpt.batching.steps import Step
from xgpt.core.schedule import Schedule


class Static(Policy):
    """The policy of FasterTransformer. A request that has ended still costs a row in every matrix product.

    As there, it costs no attention. A batch takes whatever arrives until its first decode step, and each answer is
    sent as soon as it is complete.
    """

    def __init__(self, schedule: Schedule, queues: Queues) -> None:
        super().__init__(schedule, queues)
        self._batch_size = len(queues.running)
        self._is_closed = False  # decoding has begun, so no request may join

    def encode_step_requests(self) -> int:
        return self.micro_batch_size(self._batch_size)

    def next_step(self, now_s: float) -> Step | None:
        queues = self.queues
        may_decode = queues.ready and not queues.encoding and queues.steps_in_flight < self.schedule.micro_batches
        if may_decode and (step := self._decode_step(now_s)):
            return step
        self._fill()
        if queues.encoding and self.may_encode:
            return queues.issue(queues.whole_prompts(max_requests=self.encode_step_requests()), [], now_s)
        return None

    def _decode_step(self, now_s: float) -> Step | None:
        queues = self.queues
        rows = self.micro_batch_size(self._batch_size)
        self._fill()
        # A micro-batch waits until all its requests are encoded.
        is_complete = len(queues.ready) >= rows or len(queues.in_flight) == queues.decodes_in_flight
        if queues.encoding or not is_complete:
            return None
        self._is_closed = True
        step = queues.issue([], queues.take_ready(rows), now_s)
        if step:
            step.padding = max(0, self._batch_size // self.schedule.micro_batches - len(step.sequences))
        return step

    def _fill(self) -> None:
        """Admits all that fit, unless a closed batch is still running."""
        queues = self.queues
        if self._is_closed and queues.running:
            return
        while queues.admit(self.schedule.decode_batch):
            pass
        self._batch_size = len(queues.running)
        self._is_closed = False


class StaticHybrid(Static):
    """The policy of DeepSpeed Inference: a static batch that is encoded in steps of `encode_batch` requests."""

    def encode_step_requests(self) -> int:
        assert self.schedule.encode_batch
        return self.schedule.encode_batch
