"""Finds a request that stops workers, without failing those that shared its steps."""

from collections.abc import Iterable
from dataclasses import dataclass

from xgpt.serving.head.generation import Generation

CRASH, KILL = 2, 1  # strikes. A kill most often comes from outside, but the kernel also kills for want of memory
SUSPECT = 3  # from so many strikes on, requests are admitted one by one
GUILTY = 6
CLEARING_TOKENS = 8  # so many new tokens wipe out its strikes


@dataclass
class _Strikes:
    strikes: int
    tokens: int  # at the first of them


class Suspects:
    def __init__(self) -> None:
        self._records: dict[Generation, _Strikes] = {}

    def strikes(self, generation: Generation) -> int:
        return record.strikes if (record := self._records.get(generation)) else 0

    def review(self, *, pardon: bool = False) -> None:
        for generation, record in list(self._records.items()):
            if pardon or generation.course.ended or len(generation.tokens) >= record.tokens + CLEARING_TOKENS:
                generation.sequence.suspect = False
                del self._records[generation]

    def accuse(self, generations: Iterable[Generation], strikes: int) -> list[Generation]:
        """They were in the steps that a worker did not finish. Returns the guilty."""
        self.review()
        guilty = []
        for generation in generations:
            record = self._records.setdefault(generation, _Strikes(0, len(generation.tokens)))
            record.strikes += strikes
            guilty += [generation] * (record.strikes >= GUILTY)
            generation.sequence.suspect = record.strikes >= SUSPECT
        self.review(pardon=bool(guilty))
        return guilty
