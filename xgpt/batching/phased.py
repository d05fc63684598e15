"""Policies whose stages take turns between encode phases and decode iterations."""

import math
from abc import abstractmethod

from xgpt.batching.intake import Intake
from xgpt.batching.policy import Policy
from xgpt.batching.queues import Queues
from xgpt.batching.steps import Step
from xgpt.core.schedule import MAX_STEP_TOKENS, Schedule


def encode_steps(tokens: float, requests: float, stages: int) -> float:
    """How many steps an encode phase takes. A pipeline gets two for each stage, which keeps its bubble small."""
    return max(1, tokens / MAX_STEP_TOKENS, min(requests, 2 * stages if stages > 1 else 1))


class Phased(Policy):
    def __init__(self, schedule: Schedule, queues: Queues) -> None:
        super().__init__(schedule, queues)
        self.iterations = 0.0  # since this cycle began; a micro-batch counts as its share of one
        self._step_tokens = 0.0

    @abstractmethod
    def admit(self) -> None:
        """Begins an encode phase, if one is due."""

    def next_step(self, now_s: float) -> Step | None:
        queues = self.queues
        if not queues.encoding and len(queues.in_flight) < self.schedule.micro_batches:
            self.admit()
            if not queues.encoding:
                if step := queues.issue([], queues.take_ready(self.share(len(queues.running))), now_s):
                    self.iterations += len(step.sequences) / len(queues.running)
                    return step
                self.admit()  # in case all were paused, and nothing is left to wait for
            total = sum(sequence.known for sequence in queues.encoding)
            self._step_tokens = total / encode_steps(total, len(queues.encoding), len(self.schedule.stages))
        if queues.encoding and self.may_encode:
            return queues.issue(queues.whole_prompts(self._step_tokens), [], now_s)
        return None


class RRA(Phased):
    """Round-robin allocation (ExeGPT, section 4.1): one encode phase, then N_D decode iterations, over and over."""

    _intake: Intake | None = None

    def admit(self) -> None:
        """A phase that empties the queue stays open, so that a late arrival need not wait a whole cycle."""
        assert self.schedule.decode_iterations
        if not self.queues.running or self.iterations > self.schedule.decode_iterations - 1e-9:
            self.iterations, self._intake = 0.0, Intake(self.schedule, self.queues)
        if self._intake and not self._intake.admit():
            self._intake = None

    def skippable(self) -> float:
        assert self.schedule.decode_iterations
        has_room = self.queues.waiting and len(self.queues.running) < self.schedule.decode_batch
        return self.schedule.decode_iterations - self.iterations + 1e-9 if has_room else math.inf

    def skip(self, iterations: int) -> None:
        assert self.schedule.decode_iterations
        self.iterations += iterations
        if cycles := int((self.iterations - 1e-6) / self.schedule.decode_iterations):
            self.iterations -= cycles * self.schedule.decode_iterations
            self._intake = None if self.queues.waiting else Intake(self.schedule, self.queues)


class PrefillFirst(Phased):
    """vLLM of 2023: every waiting prompt that has room runs before the next decode step."""

    def admit(self) -> None:
        while self.queues.admit(self.schedule.decode_batch):
            pass
