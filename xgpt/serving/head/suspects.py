"""Finds a request that crashes workers, without failing the requests that merely shared its steps.

Every request in a lost step gets strikes. Suspects are then admitted one at a time, so the next crash hits few.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from xgpt.serving.head.generation import Generation

CRASH_STRIKES = 2
KILL_STRIKES = 1  # a kill mostly comes from outside, but the kernel also kills a worker that runs out of memory
SUSPECT_STRIKES = 3  # while a request with this many runs, its replica admits no other
GUILTY_STRIKES = 6  # a request with this many is failed
CLEARING_TOKENS = 8  # this many new tokens clear a request of its strikes


@dataclass
class _Strikes:
    count: int
    tokens_at_first: int  # the request's length at its first strike


class Suspects:
    """Counts each request's strikes, and marks suspects for the batcher."""

    def __init__(self) -> None:
        self._strikes: dict[Generation, _Strikes] = {}

    def strikes(self, generation: Generation) -> int:
        return self._strikes[generation].count if generation in self._strikes else 0

    def review(self) -> None:
        """Clears the requests that have ended, or have advanced far enough since their first strike."""
        for generation, strikes in list(self._strikes.items()):
            if generation.sequence.ended or len(generation.tokens) >= strikes.tokens_at_first + CLEARING_TOKENS:
                self._clear(generation)

    def _clear(self, generation: Generation) -> None:
        generation.sequence.suspect = False
        del self._strikes[generation]

    def accuse(self, generations: Iterable[Generation], count: int) -> list[Generation]:
        """Gives strikes to the requests of a lost step, and returns those that are now guilty.

        A guilty request explains the earlier crashes too, so all strikes are then cleared.
        """
        self.review()
        guilty = []
        for generation in generations:
            strikes = self._strikes.setdefault(generation, _Strikes(0, len(generation.tokens)))
            strikes.count += count
            generation.sequence.suspect = strikes.count >= SUSPECT_STRIKES
            if strikes.count >= GUILTY_STRIKES:
                guilty.append(generation)
        if guilty:
            for generation in list(self._strikes):
                self._clear(generation)
        return guilty
