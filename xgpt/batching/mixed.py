"""Policies whose prompts share steps with decoding."""

from abc import abstractmethod

from xgpt.batching.policy import Policy
from xgpt.batching.steps import Chunks, Step


class Mixed(Policy):
    @abstractmethod
    def prompts(self, rows: int) -> Chunks:
        """Admits and returns the prompt tokens that join this many decode rows."""

    def next_step(self, now_s: float) -> Step | None:
        queues = self.queues
        if len(queues.in_flight) >= self.schedule.micro_batches:
            return None
        rows = queues.take_ready(self.share(len(queues.running)))
        return queues.issue(self.prompts(len(rows)), rows, now_s)


class Iteration(Mixed):
    """ORCA: up to `encode_batch` whole prompts join each decode step."""

    def prompts(self, rows: int) -> Chunks:
        assert self.schedule.encode_batch
        while len(self.queues.encoding) < self.schedule.encode_batch and self.queues.admit(self.schedule.decode_batch):
            pass
        return self.queues.whole_prompts()


class SplitIteration(Iteration):
    """ORCA on an encoder-decoder. A prompt shares no weights with a decode row, so an iteration is two steps."""

    _encoded = False

    def next_step(self, now_s: float) -> Step | None:
        queues = self.queues
        if len(queues.in_flight) >= self.schedule.micro_batches:
            return None
        prompts = [] if self._encoded else self.prompts(0)
        rows = [] if prompts else queues.take_ready(self.share(len(queues.running)))
        self._encoded = not rows
        return queues.issue(prompts or ([] if rows else self.prompts(0)), rows, now_s)


class Chunked(Mixed):
    """Sarathi-Serve and today's vLLM: decode rows first, then pieces of prompts up to `step_tokens` in all."""

    def prompts(self, rows: int) -> Chunks:
        assert self.schedule.step_tokens
        queues, room = self.queues, self.schedule.step_tokens - rows
        due = sum(sequence.known - sequence.computed for sequence in queues.encoding)
        while due < room and queues.admit(self.schedule.decode_batch):
            due += next(reversed(queues.encoding)).known
        chunks: Chunks = []
        for sequence in queues.encoding:
            if (size := min(sequence.known - sequence.computed, room)) > 0:
                chunks.append((sequence, size))
                room -= size
        return chunks
