"""Where each request of one replica stands, and the moves between those places that every policy shares."""

from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import count, islice

from xgpt.batching.pages import Pages
from xgpt.batching.steps import Chunks, Compaction, Handover, SequenceState, Step
from xgpt.core.memory import Pool
from xgpt.core.schedule import MAX_STEP_TOKENS


@dataclass
class WaitingQueue:
    """What the replicas share. A request belongs to none of them until one admits it."""

    replicas: int  # that are at work
    waiting: OrderedDict[SequenceState, None] = field(default_factory=OrderedDict)
    running: int = 0
    pauses: int = 0
    ids: "count[int]" = field(default_factory=count)
    now_s: float = 0.0  # of the latest poll
    # Whether a request may join those that a replica is running.
    gate: "Callable[[Queues, SequenceState, float], bool] | None" = None


class Queues:
    """waiting -> encoding -> in flight <-> ready. The dicts are ordered sets, oldest first."""

    def __init__(self, lobby: WaitingQueue, replica: int, pool: Pool) -> None:
        self.pages = Pages(pool.pages)
        self.waiting = lobby.waiting
        self.running: dict[SequenceState, None] = {}  # all that are admitted and have not ended
        self.encoding: dict[SequenceState, None] = {}  # running, with prompt tokens not yet issued
        self.ready: dict[SequenceState, None] = {}  # running, and due for a decode step
        self.in_flight: dict[int, Step | Handover | Compaction] = {}
        self.encodes = self.decodes = 0  # steps in flight
        self._lobby, self._replica, self._pool = lobby, replica, pool

    def _pages_for(self, tokens: int) -> int:
        return -(-tokens // self._pool.page_tokens)

    def next_prompt(self) -> int:
        """The tokens of the first waiting request."""
        return next(iter(self.waiting)).known

    def admit(self, most_running: int) -> bool:
        """Gives the first waiting request its pages, if that leaves one for each running request to grow by.

        No replica takes more than its share of the open requests.
        """
        lobby, running = self._lobby, len(self.running)
        if not self.waiting or running >= min(most_running, (lobby.running + len(self.waiting)) / lobby.replicas):
            return False
        sequence = next(iter(self.waiting))
        needed = self._pages_for(sequence.known)
        if needed + running > self.pages.free:
            return False
        if running and next(reversed(self.running)).suspect:
            return False
        if running and lobby.gate and not lobby.gate(self, sequence, lobby.now_s):
            return False
        self.seat(sequence, [self.pages.take() for _ in range(needed)], self.encoding)
        return True

    def seat(self, sequence: SequenceState, pages: list[int], queue: dict[SequenceState, None]) -> None:
        del self.waiting[sequence]
        sequence.replica, sequence.pages = self._replica, pages
        self.running[sequence] = queue[sequence] = None
        self._lobby.running += 1

    def whole_prompts(self, tokens: float = MAX_STEP_TOKENS, requests: int | None = None) -> Chunks:
        """The next admitted prompts, as near as they come to `tokens`. Only one too long for any step is cut.

        A cut prompt fills its steps, and its rest comes first in the next one; so it keeps its scratch pages.
        """
        chunks: Chunks = []
        total = pages = 0
        for sequence in islice(self.encoding, requests):
            size = min((sequence.source or sequence.known) - sequence.computed, MAX_STEP_TOKENS)
            pages += self._pages_for(sequence.computed + size)
            full = total + size > MAX_STEP_TOKENS or 0 < self._pool.scratch_pages < pages
            if chunks and (full or total + size / 2 > tokens):
                break
            chunks.append((sequence, size))
            total += size
        return chunks

    def take_ready(self, most: int) -> Chunks:
        """The first ready requests, each with a page for its next token. Empty if all had to be paused."""
        chunks: Chunks = []
        page_tokens, replayed = self._pool.page_tokens, 0
        while self.ready and not chunks:
            for sequence in list(islice(self.ready, most)):
                if sequence.computed == len(sequence.pages) * page_tokens:
                    self._grow(sequence)
                if sequence in self.ready:  # unless it was paused
                    del self.ready[sequence]
                    size = sequence.known - sequence.computed
                    if size > 1:  # after a pause, the decoder of an encoder-decoder catches up
                        size = max(1, min(size, MAX_STEP_TOKENS - replayed))
                        replayed += size
                    chunks.append((sequence, size))
        return chunks

    def issue(self, prompts: Chunks, rows: Chunks, now_s: float) -> Step | None:
        """A step of admitted prompts and of rows from `take_ready`. None if there are neither."""
        if not (prompts or rows):
            return None
        step = Step(next(self._lobby.ids), self._replica, [], [], [], [], len(prompts))
        for place, (sequence, tokens) in enumerate(prompts + rows):
            step.sequences.append(sequence)
            step.starts.append(sequence.computed)
            step.counts.append(tokens)
            sequence.computed += tokens
            sequence.in_flight += 1
            if sequence.computed == sequence.known:
                step.outputs.append(place)
        for sequence, _ in prompts:
            if sequence.started_s is None:
                sequence.started_s = now_s
            if sequence.computed == (sequence.source or sequence.known):
                del self.encoding[sequence]
        self.in_flight[step.id] = step
        self.encodes += bool(prompts)
        self.decodes += not prompts
        if prompts and self._pool.scratch_pages:
            step.handover = next(self._lobby.ids)
            self.in_flight[step.handover] = Handover(step.sequences)
            for sequence in step.sequences:
                sequence.in_flight += 1
        return step

    def skippable(self) -> int:
        """How many further tokens the pages hold for every running request, if all are in decode steps; else 0."""
        steps = [step for step in self.in_flight.values() if isinstance(step, Step) and not step.prompts]
        rows, outputs = sum(sum(step.counts) for step in steps), sum(len(step.outputs) for step in steps)
        if len(steps) < len(self.in_flight) or not rows == outputs == len(self.running):
            return 0
        return self.pages.free // len(self.running) * self._pool.page_tokens

    def reserve(self, iterations: int) -> None:
        page_tokens = self._pool.page_tokens
        for sequence in self.running:
            while len(sequence.pages) * page_tokens < sequence.computed + iterations:
                sequence.pages.append(self.pages.take())

    def advance(self, sequences: Iterable[SequenceState], iterations: int) -> None:
        for sequence in sequences:
            sequence.known += iterations
            sequence.computed += iterations

    def issue_compaction(self) -> Compaction:
        assert not self.in_flight
        moves = self.pages.compact(sequence.pages for sequence in self.running)
        compaction = Compaction(next(self._lobby.ids), self._replica, moves, self.pages.extent)
        self.in_flight[compaction.id] = compaction
        return compaction

    def _grow(self, sequence: SequenceState) -> None:
        """Finds a page for a ready request. If there is none, the youngest ready request gives up its own."""
        if sequence in self.ready and not self.pages.free:
            self._pause(next(other for other in reversed(self.running) if other in self.ready))
        if sequence in self.ready:
            sequence.pages.append(self.pages.take())

    def _pause(self, sequence: SequenceState) -> None:
        """It is the next to be admitted. Recomputing ends in a new token, so even then it advances."""
        self.requeue(sequence)
        self._lobby.pauses += 1

    def requeue(self, sequence: SequenceState) -> None:
        """Gives up the KV of a request that no step uses, and puts it first in the queue."""
        self.remove(sequence)
        sequence.computed = sequence.replica = 0
        self.waiting[sequence] = None
        self.waiting.move_to_end(sequence, last=False)

    def land(self, flight_id: int) -> list[tuple[int, SequenceState]]:
        """A step and its hand-over may land in either order. A request decodes on once both have."""
        landed, running = self.in_flight.pop(flight_id), self.running
        if isinstance(landed, Compaction):
            return []
        gained = []
        if isinstance(landed, Step):
            self.encodes -= bool(landed.prompts)
            self.decodes -= not landed.prompts
            for row, place in enumerate(landed.outputs):
                if (sequence := landed.sequences[place]) in running:
                    sequence.known += 1
                    gained.append((row, sequence))
        for sequence in landed.sequences:
            sequence.in_flight -= 1
            if sequence.in_flight:
                continue
            if sequence not in running:
                self.pages.release(sequence.pages)
            elif sequence not in self.encoding:
                self.ready[sequence] = None
        return gained

    def remove(self, sequence: SequenceState) -> None:
        """Pages that a step in flight uses are freed when it lands."""
        self._lobby.running -= sequence in self.running
        for queue in (self.waiting, self.running, self.encoding, self.ready):
            queue.pop(sequence, None)
        if not sequence.in_flight:
            self.pages.release(sequence.pages)
