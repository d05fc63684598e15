"""Bounds a server's queue, in requests and in time."""

import asyncio
import math
import time

from xgpt.core.errors import Overloaded, Unavailable
from xgpt.core.request import NO_EXTRAS, Extras, Request
from xgpt.serving.head.generation import Generation
from xgpt.serving.head.head import Head

_TICK_S = 0.1
_MEMORY_S = 120.0  # of the queue's pace
_LEAST_RETRY_S = 0.1


class Admission:
    def __init__(self, head: Head, max_waiting: int, max_wait_s: float) -> None:
        self.draining, self.refusals = False, 0
        self.max_waiting = max_waiting
        self._head, self._max_wait_s = head, max_wait_s
        self._arriving = 0  # being tokenized
        self._queued_s = self._started = 0.0  # the time with a queue, and the requests that left it meanwhile

    @property
    def _gap_s(self) -> float:
        """Between two requests that leave the queue; 0 while that is unknown."""
        return self._queued_s / self._started if self._started >= 4 else 0.0

    def _overloaded(self, cause: str, excess_s: float = 0.0) -> Overloaded:
        self.refusals += 1
        retry_s = round(max(_LEAST_RETRY_S, excess_s + (self._gap_s or 1.0)), 1)
        return Overloaded(f"the server is overloaded: {cause}; try again in {retry_s:g} s", retry_s)

    async def submit(self, request: Request, extras: Extras = NO_EXTRAS) -> Generation:
        """As `Head.submit`."""
        waiting = len(self._head.batcher.lobby.waiting) + self._arriving
        if self.draining:
            raise Unavailable("the server is shutting down")
        if waiting >= self.max_waiting:
            raise self._overloaded(f"{self.max_waiting} requests are waiting")
        if (excess_s := waiting * self._gap_s - self._max_wait_s) > 0:
            raise self._overloaded(f"a request would wait longer than {self._max_wait_s:g} s", excess_s)
        self._arriving += 1
        try:
            return await self._head.submit(request, extras)
        finally:
            self._arriving -= 1

    async def run(self) -> None:
        head, waiting = self._head, self._head.batcher.lobby.waiting
        while True:
            began, started, had_queue = time.monotonic(), head.started, bool(waiting)
            await asyncio.sleep(_TICK_S)
            now_s = time.monotonic()
            if (had_queue or waiting) and head.is_stepping:
                kept = math.exp((began - now_s) / max(_MEMORY_S, 16 * self._gap_s))
                self._queued_s = kept * self._queued_s + now_s - began
                self._started = kept * self._started + head.started - started
            for generation in self._overdue(now_s):
                head.fail(generation, self._overloaded(f"the request has waited for {self._max_wait_s:g} s"))

    def _overdue(self, now_s: float) -> list[Generation]:
        """A request that has once started is never turned away."""
        found = []
        for sequence in self._head.batcher.lobby.waiting:
            if sequence.started_s is None and not sequence.suspect:
                generation = self._head.generations[sequence]
                if now_s - generation.course.arrived_s <= self._max_wait_s:
                    break
                found.append(generation)
        return found
