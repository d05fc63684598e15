"""Refuses requests when a server's waiting queue is too long, in requests or in time."""

import asyncio
import math
import time

from xgpt.core.errors import Overloaded, Unavailable
from xgpt.core.request import NO_EXTRAS, Extras, Request
from xgpt.serving.head.generation import Generation
from xgpt.serving.head.head import Head

_TICK_S = 0.1
_MEMORY_S = 120.0  # the estimate of the queue's pace forgets at this time scale, or more slowly for a slow queue
_MIN_STARTS = 4  # fewer requests say too little about that pace
_MIN_RETRY_S = 0.1


class Admission:
    """Stands between clients and the head. `run` must be running for the limit on time to hold."""

    def __init__(self, head: Head, max_waiting: int, max_wait_s: float) -> None:
        self.draining = False
        self.refusals = 0
        self.max_waiting = max_waiting
        self._head = head
        self._max_wait_s = max_wait_s
        self._tokenizing = 0  # requests that are let in and not yet in the waiting queue
        # Decaying sums of the time in which requests were waiting, and of the requests that started in that time.
        self._queue_time_s = 0.0
        self._starts = 0.0

    @property
    def _gap_s(self) -> float:
        """The mean time between two requests that leave the queue, or 0 while that is unknown."""
        return self._queue_time_s / self._starts if self._starts >= _MIN_STARTS else 0.0

    def _refusal(self, cause: str, excess_s: float = 0.0) -> Overloaded:
        self.refusals += 1
        retry_s = round(max(_MIN_RETRY_S, excess_s + (self._gap_s or 1.0)), 1)
        return Overloaded(f"the server is overloaded: {cause}; try again in {retry_s:g} s", retry_s)

    async def submit(self, request: Request, extras: Extras = NO_EXTRAS) -> Generation:
        """Passes a request to `Head.submit`, or raises `Overloaded` or `Unavailable`."""
        if self.draining:
            raise Unavailable("the server is shutting down")
        waiting = self._head.stats().waiting + self._tokenizing
        if waiting >= self.max_waiting:
            raise self._refusal(f"{self.max_waiting} requests are waiting")
        excess_s = waiting * self._gap_s - self._max_wait_s
        if excess_s > 0:
            raise self._refusal(f"a request would wait longer than {self._max_wait_s:g} s", excess_s)
        self._tokenizing += 1
        try:
            return await self._head.submit(request, extras)
        finally:
            self._tokenizing -= 1

    async def run(self) -> None:
        """Measures the queue's pace, and fails the requests that have waited too long. Runs until cancelled."""
        while True:
            began_s = time.monotonic()
            before = self._head.stats()
            await asyncio.sleep(_TICK_S)
            now_s = time.monotonic()
            after = self._head.stats()
            if (before.waiting or after.waiting) and after.is_stepping:
                kept = math.exp((began_s - now_s) / max(_MEMORY_S, 16 * self._gap_s))
                self._queue_time_s = kept * self._queue_time_s + now_s - began_s
                self._starts = kept * self._starts + after.first_tokens - before.first_tokens
            for generation in self._overdue(now_s):
                self._head.fail(generation, self._refusal(f"the request has waited for {self._max_wait_s:g} s"))

    def _overdue(self, now_s: float) -> list[Generation]:
        """Returns the requests that have waited too long. One that has started, and was preempted, is never refused."""
        overdue = []
        for generation in self._head.waiting_requests():
            if generation.started_s is not None or generation.sequence.suspect:
                continue
            if now_s - generation.arrived_s <= self._max_wait_s:
                break  # all behind it are younger
            overdue.append(generation)
        return overdue
