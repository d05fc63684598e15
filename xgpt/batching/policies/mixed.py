"""The policies that put prompts and decode rows into the same step: iteration-level batching and chunked prefill."""

from abc import abstractmethod

from xgpt.batching.policies.policy import Policy
from xgpt.batching.steps import Chunks, Step


class Mixed(Policy):
    """Forms each step from the ready requests and some prompt tokens. Subclasses decide which tokens."""

    @abstractmethod
    def prompts(self, rows: int) -> Chunks:
        """Admits requests, and returns the prompt tokens that join a step of `rows` decode rows."""

    def next_step(self, now_s: float) -> Step | None:
        if len(self.queues.in_flight) >= self.schedule.micro_batches:
            return None
        rows = self._decode_rows()
        return self.queues.issue(self.prompts(len(rows)), rows, now_s)

    def _decode_rows(self) -> Chunks:
        return self.queues.take_ready(self.micro_batch_size(len(self.queues.running)))


class Iteration(Mixed):
    """The policy of ORCA: up to `encode_batch` whole prompts join each decode step."""

    def prompts(self, rows: int) -> Chunks:
        assert self.schedule.encode_batch
        while len(self.queues.encoding) < self.schedule.encode_batch and self.queues.admit(self.schedule.decode_batch):
            pass
        return self.queues.whole_prompts()


class SplitIteration(Iteration):
    """ORCA's policy for an encoder-decoder model, in which an iteration is an encode step and then a decode step.

    There a prompt shares no weights with a decode row, so one step for both would save nothing.
    """

    _is_decode_due = False

    def next_step(self, now_s: float) -> Step | None:
        queues = self.queues
        if len(queues.in_flight) >= self.schedule.micro_batches:
            return None
        if not self._is_decode_due and (prompts := self.prompts(0)):
            self._is_decode_due = True
            return queues.issue(prompts, [], now_s)
        if rows := self._decode_rows():
            self._is_decode_due = False
            return queues.issue([], rows, now_s)
        self._is_decode_due = True
        return queues.issue(self.prompts(0), [], now_s)


class Chunked(Mixed):
    """The policy of Sarathi-Serve and today's vLLM: decode rows first, then chunks of prompts up to `step_tokens`."""

    def prompts(self, rows: int) -> Chunks:
        assert self.schedule.step_tokens
        queues = self.queues
        budget = self.schedule.step_tokens - rows
        admitted_tokens = sum(sequence.known - sequence.computed for sequence in queues.encoding)
        while admitted_tokens < budget and queues.admit(self.schedule.decode_batch):
            newcomer = next(reversed(queues.encoding))
            admitted_tokens += newcomer.known - newcomer.computed
        chunks: Chunks = []
        for sequence in queues.encoding:
            size = min(sequence.known - sequence.computed, budget)
            if size > 0:
                chunks.append((sequence, size))
                budget -= size
        return chunks
