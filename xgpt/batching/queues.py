"""The queues of one replica, and the moves between them that every policy shares."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import count, islice
from typing import NamedTuple, Protocol

from xgpt.batching.encoder_pool import EncoderPool
from xgpt.batching.pages import Key, Pages
from xgpt.batching.steps import Chunks, Compaction, Handover, Phase, SequenceState, Step
from xgpt.batching.tables import make_tables
from xgpt.core.memory import Pool
from xgpt.core.schedule import MAX_STEP_TOKENS


class AdmissionCheck(Protocol):
    def __call__(self, queues: "Queues", sequence: SequenceState, cached_tokens: int, now_s: float, /) -> bool:
        """Returns whether a waiting request may join those that a replica is running."""


class NextRequest(NamedTuple):
    """The waiting request that a replica would admit next."""

    sequence: SequenceState
    is_home: bool = False  # the replica has its prefix, and may admit it even beyond an even share of the requests


@dataclass
class SharedState:
    """The waiting queue and the counters that all replicas share. A request has no replica until one admits it."""

    open_replicas: int
    waiting: OrderedDict[SequenceState, None] = field(default_factory=OrderedDict)
    running: int = 0  # requests, in all replicas
    preemptions: int = 0
    ids: "count[int]" = field(default_factory=count)  # for steps, hand-overs and compactions
    now_s: float = 0.0  # the time of the latest poll
    may_admit: AdmissionCheck | None = None
    route: Callable[["Queues", float], NextRequest | None] | None = None  # set if there are several replicas


class Queues:
    """Tracks where each request of one replica stands: waiting -> encoding -> in flight <-> ready.

    Work is *in flight* from when it is issued to the workers until its result *lands*. The dicts of sequences are
    ordered sets, oldest first.
    """

    def __init__(self, shared: SharedState, replica: int, pool: Pool, *, has_encoder_pool: bool = False) -> None:
        self.pages = Pages(pool.pages)
        self.tables = make_tables(self.pages, pool)
        self.page_tokens = pool.page_tokens
        self.can_shrink = pool.can_shrink
        self.encoder_pool = EncoderPool(pool) if has_encoder_pool else None
        self.cache = self.encoder_pool.pages if self.encoder_pool else self.pages  # the pool that keeps prefixes
        self.waiting = shared.waiting
        self.running: dict[SequenceState, None] = {}  # admitted, and not yet ended
        self.encoding: dict[SequenceState, None] = {}  # running, with prompt tokens that are not yet issued
        self.ready: dict[SequenceState, None] = {}  # running, and due for a decode step
        self.in_flight: dict[int, Step | Handover | Compaction] = {}
        self.encodes_in_flight = 0
        self.decodes_in_flight = 0
        self._shared = shared
        self._replica = replica
        self._pool = pool

    @property
    def steps_in_flight(self) -> int:
        return self.encodes_in_flight + self.decodes_in_flight

    def _pages_for(self, tokens: int) -> int:
        return math.ceil(tokens / self.page_tokens)

    def _next_request(self) -> NextRequest | None:
        if not self.waiting:
            return None
        route = self._shared.route
        return route(self, self._shared.now_s) if route else NextRequest(next(iter(self.waiting)))

    def next_prompt_tokens(self) -> int | None:
        """Returns how many tokens the next request would have to encode, or None if none waits for this replica."""
        request = self._next_request()
        if not request:
            return None
        page_tokens = self.page_tokens
        sequence = request.sequence
        return sequence.known - page_tokens * self.cache.estimate_match(sequence.reusable_keys(page_tokens))

    def admit(self, max_running: int) -> bool:
        """Admits the next waiting request if there is room for it, and returns whether it did.

        The request gets the pages for its prompt, provided that one free page remains for each running request to
        grow into. No replica takes more than an even share of the open requests, except for their prefixes' sake.
        """
        shared = self._shared
        running = len(self.running)
        if running >= max_running or not (request := self._next_request()):
            return False
        if running >= (shared.running + len(self.waiting)) / shared.open_replicas and not request.is_home:
            return False
        sequence = request.sequence
        page_tokens = self.page_tokens
        uses_cache = sequence.keys and not self.encoder_pool
        if self.encoder_pool:
            plan = self.tables.plan_handover(sequence.known, running)
        else:
            plan = self.tables.plan(sequence.reusable_keys(page_tokens) if uses_cache else (), sequence.known, running)
        if not plan or (running and next(reversed(self.running)).suspect):
            return False
        if running and shared.may_admit and not shared.may_admit(self, sequence, plan.cached_tokens, shared.now_s):
            return False
        table = self.tables.take(plan, sequence.known_keys(page_tokens) if uses_cache else ())
        sequence.computed = plan.cached_tokens
        self.start_running(sequence, table, self.encoding)
        return True

    def start_running(self, sequence: SequenceState, pages: list[int], queue: dict[SequenceState, None]) -> None:
        """Moves a waiting request, with these pages, to `encoding` or `ready`."""
        del self.waiting[sequence]
        sequence.replica = self._replica
        sequence.pages = pages
        sequence.passed_over_s = None
        sequence.drafted = 0
        self.running[sequence] = None
        queue[sequence] = None
        self._shared.running += 1

    def whole_prompts(self, target_tokens: float = MAX_STEP_TOKENS, max_requests: int | None = None) -> Chunks:
        """Returns the next admitted prompts for one step, with a total as near to `target_tokens` as they allow.

        Only a prompt that is too long for any step is cut. It then fills its steps alone, so no request overtakes one
        that is to write its prefix.
        """
        if self.encoder_pool:
            return self.encoder_pool.take_prompts(self.encoding)
        chunks: Chunks = []
        tokens = 0
        pages = 0
        for sequence in islice(self.encoding, max_requests):
            size = min((sequence.encoder_tokens or sequence.known) - sequence.computed, MAX_STEP_TOKENS)
            pages += self._pages_for(sequence.computed + size)
            is_full = tokens + size > MAX_STEP_TOKENS or 0 < self._pool.scratch_pages < pages
            if chunks and (is_full or tokens + size / 2 > target_tokens):
                break
            chunks.append((sequence, size))
            tokens += size
        return chunks

    def take_ready(self, max_rows: int) -> Chunks:
        """Takes the oldest ready requests for a decode step, and gives each a page for its next token if it needs one.

        That may preempt requests. The result is empty if all were preempted.
        """
        chunks: Chunks = []
        groups, page_tokens = self.tables.groups, self.page_tokens
        recomputed = 0
        while self.ready and not chunks:
            for sequence in list(islice(self.ready, max_rows)):
                if sequence.computed * groups == len(sequence.pages) * page_tokens:
                    self._grow(sequence)
                if sequence not in self.ready:  # it has just been preempted
                    continue
                del self.ready[sequence]
                size = sequence.known - sequence.computed
                if size > 1:  # after a preemption, the decoder of an encoder-decoder model recomputes the output
                    size = max(1, min(size, MAX_STEP_TOKENS - recomputed))
                    recomputed += size
                chunks.append((sequence, size))
        return chunks

    def issue(self, prompts: Chunks, rows: Chunks, now_s: float) -> Step | None:
        """Puts a step of admitted prompts and of rows from `take_ready` in flight. Returns None if both are empty."""
        if not (prompts or rows):
            return None
        sequences = []
        starts = []
        counts = []
        outputs = []
        for index, (sequence, tokens) in enumerate(prompts + rows):
            start = sequence.computed
            sequences.append(sequence)
            starts.append(start)
            counts.append(tokens)
            sequence.computed = start + tokens
            sequence.in_flight += 1
            if start + tokens == sequence.known:
                outputs.append(index)
        step = Step(next(self._shared.ids), self._replica, sequences, starts, counts, outputs, len(prompts))
        self.in_flight[step.id] = step
        if not prompts:
            self.decodes_in_flight += 1
            return step
        self.encodes_in_flight += 1
        for (sequence, _), start in zip(prompts, step.starts, strict=False):
            self._record_encoding(sequence, start, now_s)
        if self.encoder_pool:
            self.encoder_pool.issue(step)
        if self._pool.scratch_pages:
            self._issue_handover(step)
        return step

    def _record_encoding(self, sequence: SequenceState, start: int, now_s: float) -> None:
        """Notes that a chunk of a prompt has been issued, from position `start` on."""
        page_tokens = self.page_tokens
        if sequence.started_s is None:
            sequence.started_s = now_s
            sequence.cached_tokens = min(start, sequence.prompt_tokens)  # a resumed request has output too
            sequence.cached_key = sequence.keys[start // page_tokens - 1] if start else None
        if self.pages.unwritten:
            self.pages.unwritten.difference_update(self.tables.filled(sequence.pages, sequence.computed))
        if sequence.computed == (sequence.encoder_tokens or sequence.known):
            del self.encoding[sequence]

    def _issue_handover(self, step: Step) -> None:
        step.handover = next(self._shared.ids)
        self.in_flight[step.handover] = Handover(step.sequences)
        for sequence in step.sequences:
            sequence.in_flight += 1

    def issue_compaction(self, side: Phase) -> Compaction:
        assert not self.in_flight
        pages = self.cache if side == "encode" else self.pages
        moves = pages.compact(
            sequence.encoder_pages if side == "encode" else sequence.pages for sequence in self.running
        )
        compaction = Compaction(next(self._shared.ids), self._replica, moves, pages.extent, side)
        self.in_flight[compaction.id] = compaction
        return compaction

    def room_to_repeat(self) -> int:
        """Returns how many more tokens the free pages can surely hold for every running request.

        It is 0 unless the work in flight is plain decode steps that hold all running requests, since only those can
        be repeated.
        """
        rows = 0
        outputs = 0
        for work in self.in_flight.values():
            if not isinstance(work, Step) or work.prompts:
                return 0
            rows += sum(work.counts)
            outputs += len(work.outputs)
        if not rows == outputs == len(self.running):
            return 0
        return self.tables.free_spans // len(self.running) * self.page_tokens

    def reserve(self, iterations: int) -> None:
        """Gives every running request the pages for `iterations` more tokens."""
        for sequence in self.running:
            self.reserve_for(sequence, iterations)

    def reserve_for(self, sequence: SequenceState, tokens: int) -> None:
        self.tables.grow(sequence.pages, sequence.computed + tokens)

    def return_unused_pages(self, sequence: SequenceState) -> None:
        """Frees the pages that a request took for proposals which were then rejected."""
        self.tables.shrink(sequence.pages, sequence.computed)

    def advance(self, sequences: Iterable[SequenceState], iterations: int) -> None:
        """Records that the sequences have each gained `iterations` tokens, while their step stays in flight."""
        for sequence in sequences:
            sequence.known += iterations
            sequence.computed += iterations

    def _grow(self, sequence: SequenceState) -> None:
        """Gives a ready request one more page. If none is free, the youngest ready requests are preempted for it.

        Cached pages count as free. One preemption may not be enough, since others may share all of a request's pages.
        """
        while sequence in self.ready and not self.tables.free_spans:
            self._preempt(next(other for other in reversed(self.running) if other in self.ready))
        if sequence in self.ready:
            self.reserve_for(sequence, 1)

    def _preempt(self, sequence: SequenceState) -> None:
        """Takes a request's pages away. It cannot starve: it is admitted next, and recomputing gives it a new token."""
        self.requeue(sequence)
        self._shared.preemptions += 1

    def requeue(self, sequence: SequenceState) -> None:
        """Takes the pages of a request that no step uses, and puts the request first in the waiting queue."""
        self.remove(sequence)
        sequence.computed = 0
        sequence.replica = 0
        sequence.is_long = sequence.known > sequence.short_tokens
        self.waiting[sequence] = None
        self.waiting.move_to_end(sequence, last=False)

    def land(self, flight_id: int) -> list[tuple[int, SequenceState]]:
        """Takes finished work out of flight, and returns the requests that gained a token, each after its output row.

        A step and its hand-over may land in either order. Their requests are ready once both have.
        A request that has just outgrown LongRoPE's trained context waits again instead, to be recomputed.
        """
        landed = self.in_flight.pop(flight_id)
        if isinstance(landed, Compaction):
            return []
        running = self.running
        gained = []
        if isinstance(landed, Step):
            if landed.prompts:
                self.encodes_in_flight -= 1
            else:
                self.decodes_in_flight -= 1
            for row, index in enumerate(landed.outputs):
                sequence = landed.sequences[index]
                if sequence in running:
                    sequence.known += 1
                    gained.append((row, sequence))
        has_windows = any(self._pool.groups.windows)
        for sequence in landed.sequences:
            sequence.in_flight -= 1
            if sequence.in_flight:
                continue
            if sequence not in running:  # it was removed while in flight
                self._release(sequence)
            elif sequence.known > sequence.short_tokens and not sequence.is_long:
                self.requeue(sequence)
            else:
                if has_windows and self.tables.has_slid(sequence.pages, sequence.computed):
                    self.tables.free_before(sequence.pages, sequence.computed, self._written_keys(sequence))
                if sequence not in self.encoding:
                    self.ready[sequence] = None
        return gained

    def remove(self, sequence: SequenceState) -> None:
        """Takes a request out of every queue. Pages that work in flight uses are freed when that work lands."""
        if sequence in self.running:
            self._shared.running -= 1
        was_encoding = sequence in self.encoding
        for queue in (self.waiting, self.running, self.encoding, self.ready):
            queue.pop(sequence, None)
        if self.encoder_pool:
            self.encoder_pool.release(sequence)
        elif was_encoding and self.pages.unwritten:
            self._reassign_unwritten_pages()
        if not sequence.in_flight:
            self._release(sequence)

    def _reassign_unwritten_pages(self) -> None:
        """Makes the first holder of each unwritten page encode it, after the request that was to do so has left."""
        unassigned = set(self.pages.unwritten)
        for sequence in self.encoding:
            for index, page in enumerate(self.tables.filled(sequence.pages, sequence.computed)):
                if page in unassigned:
                    sequence.computed = index // self.tables.groups * self.page_tokens
                    break
            unassigned.difference_update(sequence.pages)
        for page in unassigned:  # only the request that has left holds it, perhaps until a step lands
            self.pages.withdraw(page)

    def _written_keys(self, sequence: SequenceState) -> list[Key]:
        return sequence.computed_keys(self.page_tokens) if sequence.pages and not self.encoder_pool else []

    def _release(self, sequence: SequenceState) -> None:
        """Frees a request's pages. Those that are full stay cached, the output's too: a next turn sends it back."""
        self.tables.release(sequence.pages, self._written_keys(sequence))
        if sequence.ended:
            sequence.keys = []  # the head keeps ended requests for their lengths
