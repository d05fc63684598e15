"""Round-robin allocation (ExeGPT, section 4.1): one encode phase, then N_D decode iterations, over and over."""

import math

from xgpt.batching.queues import Queues
from xgpt.batching.steps import Step, Ticket
from xgpt.core.schedule import MAX_STEP_TOKENS, Schedule

# Dynamic workload adjustment (section 5.2).
THRESHOLD = 0.1  # how far a workload may stray from its planned size before it is corrected
CATCH_UP = 2  # how many times larger the encode batch is while the decode batch is too small


class Intake:
    """What one encode phase may admit: `requests` of average length, or fewer long or more short ones."""

    def __init__(self, schedule: Schedule, running: int) -> None:
        behind = running + schedule.encode_batch < (1 - THRESHOLD) * schedule.decode_batch
        scale = CATCH_UP if behind else 1
        self._requests = scale * schedule.encode_batch
        self._tokens = scale * schedule.encode_tokens if schedule.encode_tokens else None
        self._taken = self._taken_tokens = 0

    def allows(self, tokens: int) -> bool:
        if self._tokens is None or not self._taken:
            return self._taken < self._requests
        if self._taken_tokens + tokens > (1 + THRESHOLD) * self._tokens:
            return False
        return self._taken < self._requests or self._taken_tokens < (1 - THRESHOLD) * self._tokens

    def take(self, tokens: int) -> None:
        self._taken += 1
        self._taken_tokens += tokens


class RRA:
    """`decode_batch` is a hard limit on running requests: it is what holds the latency bound."""

    def __init__(self, schedule: Schedule, queues: Queues) -> None:
        self._schedule, self._queues = schedule, queues
        self._iterations = 0.0  # since this cycle began; a micro-batch counts as its share of one
        self._intake: Intake | None = None
        self._step_tokens = 0

    def next_step(self, now_s: float) -> Step | None:
        queues, schedule = self._queues, self._schedule
        if not queues.encoding and len(queues.in_flight) < schedule.micro_batches:
            self._admit()
            if not queues.encoding:
                if step := queues.issue_decode(-(-len(queues.running) // schedule.micro_batches)):
                    self._iterations += len(step.tickets) / len(queues.running)
                    return step
                self._admit()  # in case all were paused, and nothing is left to wait for
        # Encode steps do not wait for each other's results, so they fill every stage.
        if queues.encoding and len(queues.in_flight) < max(schedule.micro_batches, len(schedule.stages)):
            return queues.issue_encode(self._next_chunks(), now_s)
        return None

    def _admit(self) -> None:
        """A phase that empties the queue stays open, so that a late arrival need not wait a whole cycle."""
        queues, schedule = self._queues, self._schedule
        if not queues.running or self._iterations > schedule.decode_iterations - 1e-9:
            self._iterations, self._intake = 0.0, Intake(schedule, len(queues.running))
        while self._intake and queues.waiting:
            tokens = next(iter(queues.waiting)).known
            if len(queues.running) < schedule.decode_batch and self._intake.allows(tokens) and queues.admit():
                self._intake.take(tokens)
            else:
                self._intake = None
        if queues.encoding:
            total = sum(ticket.known for ticket in queues.encoding)
            self._step_tokens = math.ceil(total / encode_steps(total, len(queues.encoding), len(schedule.stages)))

    def _next_chunks(self) -> list[tuple[Ticket, int]]:
        """Whole prompts, as near as they come to an even share. Only one too long for any step is cut."""
        chunks: list[tuple[Ticket, int]] = []
        total = 0
        for ticket in self._queues.encoding:
            tokens = min(ticket.known - ticket.computed, MAX_STEP_TOKENS)
            if chunks and (total + tokens / 2 > self._step_tokens or total + tokens > MAX_STEP_TOKENS):
                break
            chunks.append((ticket, tokens))
            total += tokens
        return chunks


def encode_steps(tokens: float, requests: float, stages: int) -> float:
    """How many steps an encode phase takes. A pipeline gets two for each stage, which keeps its bubble small."""
    return max(1, tokens / MAX_STEP_TOKENS, min(requests, 2 * stages if stages > 1 else 1))
