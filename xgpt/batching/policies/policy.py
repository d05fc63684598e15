"""The base of every batching policy."""

import math
from abc import ABC, abstractmethod

from xgpt.batching.queues import Queues
from xgpt.batching.steps import Step
from xgpt.core.schedule import Schedule


class Policy(ABC):
    """A rule that forms one replica's next step from its queues."""

    def __init__(self, schedule: Schedule, queues: Queues) -> None:
        self.schedule = schedule
        self.queues = queues

    @abstractmethod
    def next_step(self, now_s: float) -> Step | None:
        """Issues the next step, if one is due. The batcher calls this after every change, until it returns None."""

    def iterations_until_decision(self) -> float:
        """Returns for how many more decode iterations the steps would just repeat, if no request arrived or ended."""
        return math.inf

    def count_iterations(self, iterations: int) -> None:  # noqa: B027  (only RRA counts them)
        """Records decode iterations that run without a call to `next_step`. A negative number takes some back."""

    def count_accepted(self, tokens: int) -> None:  # noqa: B027
        """Records the accepted proposals of a step. They count as the iterations that they have saved."""

    def micro_batch_size(self, requests: int) -> int:
        return math.ceil(requests / self.schedule.micro_batches)

    @property
    def may_encode(self) -> bool:
        """Whether the pipeline has room for an encode step. These need no earlier result, so they fill every stage."""
        return self.queues.steps_in_flight < max(self.schedule.micro_batches, len(self.schedule.stages))
