"""Policies whose batch keeps its size until its longest request ends."""

from xgpt.batching.policy import Policy
from xgpt.batching.queues import Queues
from xgpt.batching.steps import Step
from xgpt.core.schedule import Schedule


class Static(Policy):
    """FasterTransformer. As there, a request that has ended costs its row in every matrix product, but no attention.

    A batch takes whatever arrives until its first decode step, and each answer leaves as soon as it is complete.
    """

    def __init__(self, schedule: Schedule, queues: Queues) -> None:
        super().__init__(schedule, queues)
        self._size, self._closed = len(queues.running), False

    def encode_share(self) -> int:
        return self.share(self._size)

    def next_step(self, now_s: float) -> Step | None:
        queues, share = self.queues, self.share(self._size)
        if queues.ready and not queues.encoding and queues.encodes + queues.decodes < self.schedule.micro_batches:
            self._fill()
            # A micro-batch waits until all its requests are encoded.
            if not queues.encoding and (len(queues.ready) >= share or len(queues.in_flight) == queues.decodes):
                self._closed = True
                if step := queues.issue([], queues.take_ready(share), now_s):
                    step.padding = max(0, self._size // self.schedule.micro_batches - len(step.sequences))
                    return step
        self._fill()
        if queues.encoding and self.may_encode:
            return queues.issue(queues.whole_prompts(requests=self.encode_share()), [], now_s)
        return None

    def _fill(self) -> None:
        queues = self.queues
        if self._closed and queues.running:
            return
        while queues.admit(self.schedule.decode_batch):
            pass
        self._size, self._closed = len(queues.running), False


class StaticHybrid(Static):
    """DeepSpeed Inference: the batch is encoded in smaller micro-batches, of `encode_batch` requests."""

    def encode_share(self) -> int:
        assert self.schedule.encode_batch
        return self.schedule.encode_batch
