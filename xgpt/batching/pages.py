"""Which KV pages are in use. The pages themselves lie in the workers."""

import heapq
from collections.abc import Iterable


class Pages:
    """Hands out the lowest free page, so that the pool touches as little memory as it can."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.extent = 0  # no page from here on has been touched
        self._holes: list[int] = []  # a heap of the free pages below `extent`

    @property
    def used(self) -> int:
        return self.extent - len(self._holes)

    @property
    def free(self) -> int:
        return self.capacity - self.used

    def take(self) -> int:
        if self._holes:
            return heapq.heappop(self._holes)
        assert self.extent < self.capacity
        self.extent += 1
        return self.extent - 1

    def release(self, table: list[int]) -> None:
        """Frees the table's pages, and empties it."""
        while table:
            heapq.heappush(self._holes, table.pop())

    def compact(self, tables: Iterable[list[int]]) -> list[tuple[int, int]]:
        """Fills the holes with the highest pages, rewriting `tables`, which must hold all pages in use."""
        used, moves = self.used, []
        for table in tables:
            for place, page in enumerate(table):
                if page >= used:
                    table[place] = heapq.heappop(self._holes)
                    moves.append((page, table[place]))
        self.extent, self._holes = used, []
        return moves
