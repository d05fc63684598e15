"""Where each request stands, and the moves between those places that every policy shares."""

from collections import OrderedDict
from itertools import count, islice

from xgpt.batching.pages import Pages
from xgpt.batching.steps import Compaction, Step, Ticket
from xgpt.core.memory import Pool


class Queues:
    """waiting -> encoding -> in flight <-> ready. The dicts are ordered sets, oldest first."""

    def __init__(self, pool: Pool) -> None:
        self.pages = Pages(pool.pages)
        self.waiting: OrderedDict[Ticket, None] = OrderedDict()
        self.running: dict[Ticket, None] = {}  # all that are admitted and have not ended
        self.encoding: dict[Ticket, None] = {}  # running, with prompt tokens not yet issued
        self.ready: dict[Ticket, None] = {}  # running, and due for a decode step
        self.in_flight: dict[int, Step | Compaction] = {}
        self.pauses = 0
        self._page_tokens = pool.page_tokens
        self._ids = count()

    def admit(self) -> bool:
        """Gives the first waiting request its pages, if that leaves one for each running request to grow by."""
        ticket = next(iter(self.waiting))
        needed = -(-ticket.known // self._page_tokens)
        if needed + len(self.running) > self.pages.free:
            return False
        del self.waiting[ticket]
        ticket.pages = [self.pages.take() for _ in range(needed)]
        self.running[ticket] = self.encoding[ticket] = None
        return True

    def issue_encode(self, chunks: list[tuple[Ticket, int]], now_s: float) -> Step:
        step = Step(next(self._ids), "encode", [], [], [], [])
        for place, (ticket, tokens) in enumerate(chunks):
            step.tickets.append(ticket)
            step.starts.append(ticket.computed)
            step.counts.append(tokens)
            ticket.computed += tokens
            ticket.steps_in_flight += 1
            if ticket.started_s is None:
                ticket.started_s = now_s
            if ticket.computed == ticket.known:
                del self.encoding[ticket]
                step.outputs.append(place)
        self.in_flight[step.id] = step
        return step

    def issue_decode(self, most: int) -> Step | None:
        """One token for each of the first ready requests. None if every ready request had to be paused."""
        tickets: list[Ticket] = []
        starts: list[int] = []
        while self.ready and not tickets:
            for ticket in list(islice(self.ready, most)):
                if ticket.computed == len(ticket.pages) * self._page_tokens:
                    self._grow(ticket)
                if ticket in self.ready:  # unless it was paused
                    del self.ready[ticket]
                    tickets.append(ticket)
                    starts.append(ticket.computed)
                    ticket.computed += 1
                    ticket.steps_in_flight += 1
        if not tickets:
            return None
        step = Step(next(self._ids), "decode", tickets, starts, [1] * len(tickets), list(range(len(tickets))))
        self.in_flight[step.id] = step
        return step

    def issue_compaction(self) -> Compaction:
        assert not self.in_flight
        moves = self.pages.compact(ticket.pages for ticket in self.running)
        compaction = Compaction(next(self._ids), moves, self.pages.extent)
        self.in_flight[compaction.id] = compaction
        return compaction

    def _grow(self, ticket: Ticket) -> None:
        """Finds a page for a ready request. If there is none, the youngest ready request gives up its own."""
        if ticket in self.ready and not self.pages.free:
            self._pause(next(other for other in reversed(self.running) if other in self.ready))
        if ticket in self.ready:
            ticket.pages.append(self.pages.take())

    def _pause(self, ticket: Ticket) -> None:
        """It is the next to be admitted. Recomputing ends in a new token, so even then it advances."""
        self.remove(ticket)
        ticket.computed = 0
        self.waiting[ticket] = None
        self.waiting.move_to_end(ticket, last=False)
        self.pauses += 1

    def land(self, step_id: int) -> list[tuple[int, Ticket]]:
        step = self.in_flight.pop(step_id)
        if isinstance(step, Compaction):
            return []
        for ticket in step.tickets:
            ticket.steps_in_flight -= 1
            if ticket not in self.running and not ticket.steps_in_flight:
                self.pages.release(ticket.pages)
        gained = []
        for row, place in enumerate(step.outputs):
            if (ticket := step.tickets[place]) in self.running:
                ticket.known += 1
                self.ready[ticket] = None
                gained.append((row, ticket))
        return gained

    def remove(self, ticket: Ticket) -> None:
        """Pages that a step in flight uses are freed when it lands."""
        for queue in (self.waiting, self.running, self.encoding, self.ready):
            queue.pop(ticket, None)
        if not ticket.steps_in_flight:
            self.pages.release(ticket.pages)
