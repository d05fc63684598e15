"""The policies that alternate between encode phases and decode iterations: RRA and prefill-first."""

import math
from abc import abstractmethod

from xgpt.batching.policies.intake import Intake
from xgpt.batching.policies.policy import Policy
from xgpt.batching.queues import Queues
from xgpt.batching.steps import Step
from xgpt.core.schedule import MAX_STEP_TOKENS, Schedule

_ROUNDING = 1e-9  # micro-batches count as fractions of an iteration, whose sum may miss a whole number by this much


def encode_steps(tokens: float, requests: float, stages: int) -> float:
    """Returns how many steps an encode phase takes. A pipeline gets two a stage, which keeps its bubble small."""
    for_pipeline = 2 * stages if stages > 1 else 1
    return max(1, tokens / MAX_STEP_TOKENS, min(requests, for_pipeline))


class Phased(Policy):
    """Encodes all admitted prompts before it decodes again. Subclasses decide when to admit."""

    def __init__(self, schedule: Schedule, queues: Queues) -> None:
        super().__init__(schedule, queues)
        self.iterations = 0.0  # decode iterations in this cycle; a micro-batch counts as its share of one
        self._step_tokens = 0.0  # the size of each step of the present encode phase

    @abstractmethod
    def admit(self) -> None:
        """Admits the requests of an encode phase, if one is due."""

    def next_step(self, now_s: float) -> Step | None:
        queues = self.queues
        if not queues.encoding and len(queues.in_flight) < self.schedule.micro_batches:
            self.admit()
            if not queues.encoding:
                if step := self._decode_step(now_s):
                    return step
                self.admit()  # all may have been preempted, and then no landing would come to admit them again
            tokens = sum(sequence.known - sequence.computed for sequence in queues.encoding)
            self._step_tokens = tokens / encode_steps(tokens, len(queues.encoding), len(self.schedule.stages))
        if queues.encoding and self.may_encode:
            return queues.issue(queues.whole_prompts(self._step_tokens), [], now_s)
        return None

    def count_accepted(self, tokens: int) -> None:
        self.iterations += tokens / max(1, len(self.queues.running))

    def _decode_step(self, now_s: float) -> Step | None:
        queues = self.queues
        step = queues.issue([], queues.take_ready(self.micro_batch_size(len(queues.running))), now_s)
        if step:
            self.iterations += len(step.sequences) / len(queues.running)
        return step


class RRA(Phased):
    """Round-robin allocation (ExeGPT, section 4.1): each cycle is one encode phase and N_D decode iterations."""

    def __init__(self, schedule: Schedule, queues: Queues) -> None:
        super().__init__(schedule, queues)
        assert schedule.decode_iterations
        self._cycle_iterations = schedule.decode_iterations
        self._intake: Intake | None = None

    def admit(self) -> None:
        """Opens an encode batch at the start of each cycle.

        A batch that empties the waiting queue stays open, so that a late arrival need not wait a whole cycle.
        """
        if not self.queues.running or self.iterations > self._cycle_iterations - _ROUNDING:
            self.iterations = 0.0
            self._intake = Intake(self.schedule, self.queues)
        if self._intake and not self._intake.admit():
            self._intake = None

    def iterations_until_decision(self) -> float:
        could_admit = self.queues.waiting and len(self.queues.running) < self.schedule.decode_batch
        return self._cycle_iterations - self.iterations + _ROUNDING if could_admit else math.inf

    def count_iterations(self, iterations: int) -> None:
        self.iterations += iterations
        # A cycle that has just run its last iteration is not over yet: `admit` ends it.
        cycles = math.floor((self.iterations - 1000 * _ROUNDING) / self._cycle_iterations)
        self.iterations -= cycles * self._cycle_iterations
        if cycles > 0:
            self._intake = None if self.queues.waiting else Intake(self.schedule, self.queues)


class PrefillFirst(Phased):
    """The policy of vLLM in 2023: every waiting prompt that has room is encoded before the next decode step."""

    def admit(self) -> None:
        while self.queues.admit(self.schedule.decode_batch):
            pass
