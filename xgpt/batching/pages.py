"""Accounts for the pages of one replica's KV pool. The pages themselves lie in the workers."""

import heapq
from collections.abc import Iterable


class Pages:
    """Hands out the lowest free page, so that the pool touches as little memory as it can."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.extent = 0  # no page from this one on has been touched
        self._holes: list[int] = []  # a heap of the free pages below `extent`

    @property
    def used(self) -> int:
        return self.extent - len(self._holes)

    @property
    def free(self) -> int:
        return self.capacity - self.used

    def take(self) -> int:
        """Returns a free page, which is in use from now on. The caller has checked that there is one."""
        if self._holes:
            return heapq.heappop(self._holes)
        assert self.extent < self.capacity
        self.extent += 1
        return self.extent - 1

    def release(self, table: list[int]) -> None:
        """Frees the pages of a page table, and empties the table."""
        while table:
            heapq.heappush(self._holes, table.pop())

    def compact(self, tables: Iterable[list[int]]) -> list[tuple[int, int]]:
        """Moves the highest pages into the holes, and returns each move as (source, target).

        The page tables are rewritten. Together they must hold every page that is in use.
        """
        used = self.used
        moves = []
        for table in tables:
            for index, page in enumerate(table):
                if page >= used:
                    table[index] = heapq.heappop(self._holes)
                    moves.append((page, table[index]))
        self.extent = used
        self._holes = []
        return moves
