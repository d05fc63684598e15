"""Accounts for the pages of one KV pool, and caches full pages by key. The pages themselves lie in the workers."""

import heapq
from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Sequence

from xgpt.core.layout import NO_PAGE

Key = Hashable  # names the tokens of a full page together with all tokens before them


class Pages:
    """Hands out the lowest free page, so that the pool touches as little memory as it can.

    A page is *used* while a request holds it, and several may. When the last lets go of a page that has a key, the page
    becomes *cached*: it counts as free, but keeps its contents until it is needed.

    A page is *written* once the step that fills it has been issued. Every stage runs its steps in order, and stores a
    step's KV before it attends, so that step and all later ones may read the page.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.extent = 0  # no page from this one on has been touched
        self.unwritten: set[int] = set()  # pages that have a key, and whose tokens an admitted request is yet to encode
        self.drafted: set[int] = set()  # full pages for which the draft model has its own KV too
        self._holes: list[int] = []  # a heap of the empty pages below `extent`
        self._other_holders: dict[int, int] = {}  # for each shared page, the number of its holders beyond the first
        self._page_of: dict[Key, int] = {}
        self._key_of: dict[int, Key] = {}
        # The next page to be evicted comes first. That is the least recently used, and of one request's pages the last.
        self._cached = OrderedDict[int, None]()

    @property
    def cached(self) -> int:
        return len(self._cached)

    @property
    def used(self) -> int:
        return self.extent - len(self._holes) - len(self._cached)

    @property
    def free(self) -> int:
        return self.capacity - self.used

    def take(self) -> int:
        """Returns a free page, which is in use from now on. The caller has checked that there is one."""
        if self._holes:
            return heapq.heappop(self._holes)
        if self.extent == self.capacity:
            return self._evict_oldest()
        self.extent += 1
        return self.extent - 1

    def share(self, page: int) -> None:
        """Adds a holder to a page that is used or cached."""
        if page in self._cached:
            del self._cached[page]
        else:
            self._other_holders[page] = self._other_holders.get(page, 0) + 1

    def release(self, table: list[int], written_keys: Sequence[Key] = ()) -> None:
        """Lets go of the pages of a page table, and empties the table. Its first pages hold `written_keys`."""
        has_copies = self.publish(table, written_keys)
        other_holders = self._other_holders
        while table:
            page = table.pop()
            if page in other_holders:
                other_holders[page] -= 1
                if not other_holders[page]:
                    del other_holders[page]
            elif page not in self._key_of:
                heapq.heappush(self._holes, page)
                self.drafted.discard(page)
            elif page in self.unwritten:
                self.withdraw(page)
                heapq.heappush(self._holes, page)
            else:
                self._cached[page] = None
        if has_copies:
            # The request held duplicates of cached pages. The originals now count as recently used, so that they are
            # evicted after the pages that follow them.
            for key in reversed(written_keys):
                if self._page_of[key] in self._cached:
                    self._cached.move_to_end(self._page_of[key])

    def publish(self, table: list[int], written_keys: Sequence[Key]) -> bool:
        """Gives a table's first pages their keys. Returns whether another page already had one of the keys."""
        has_copies = False
        for page, key in zip(table, written_keys, strict=False):
            if self._page_of.setdefault(key, page) == page:
                self._key_of[page] = key
            else:
                has_copies = True
        return has_copies

    def withdraw(self, page: int) -> None:
        """Takes the key from an unwritten page that no request is going to write."""
        self.unwritten.remove(page)
        del self._page_of[self._key_of.pop(page)]

    def match(self, keys: Sequence[Key]) -> list[int]:
        """Returns the pages that hold the longest run of the first keys, or that will once they are written."""
        hits = []
        awaits_writing = False
        for key in keys:
            page = self._page_of.get(key)
            if page is None:
                break
            if page in self.unwritten:
                awaits_writing = True
            elif awaits_writing:
                # If the writer leaves, this request encodes all from there on, and must not overwrite a written page.
                break
            hits.append(page)
        return hits

    def written_page(self, key: Key) -> int:
        """Returns the written page that has this key, or `NO_PAGE`."""
        page = self._page_of.get(key, NO_PAGE)
        return NO_PAGE if page in self.unwritten else page

    def estimate_match(self, keys: Sequence[Key]) -> int:
        """Returns the length of `match` in logarithmic time. It can be too high where a run has a gap."""
        if not keys or keys[0] not in self._page_of:
            return 0
        return bisect_left(keys, True, key=lambda key: key not in self._page_of)

    def free_pages_needed(self, hits: list[int], count: int) -> int:
        """Returns by how much `free` falls for a table of `count` pages that begins with `hits`."""
        return count - sum(page not in self._cached for page in hits)

    def take_table(self, hits: list[int], count: int, keys: Sequence[Key]) -> list[int]:
        """Returns a table of `count` pages that begins with `hits`. `keys` are those of the pages that it will fill."""
        for page in hits:
            self.share(page)
        table = hits + [self.take() for _ in range(count - len(hits))]
        self.announce(table, len(hits), keys)
        return table

    def announce(self, table: list[int], first: int, keys: Sequence[Key]) -> None:
        """Gives the new pages from `first` on their keys at once, so that no other request encodes them too."""
        for index in range(first, len(keys)):
            page = table[index]
            if self._page_of.setdefault(keys[index], page) != page:
                # Another page has this key. The rest get none, so whoever shares an unwritten page shares all before.
                break
            self._key_of[page] = keys[index]
            self.unwritten.add(page)

    def _evict_oldest(self) -> int:
        page, _ = self._cached.popitem(last=False)
        del self._page_of[self._key_of.pop(page)]
        self.drafted.discard(page)
        return page

    def evict(self, count: int) -> None:
        """Empties so many of the cached pages, the oldest first."""
        for _ in range(count):
            heapq.heappush(self._holes, self._evict_oldest())

    def compact(self, tables: Iterable[list[int]]) -> list[tuple[int, int]]:
        """Moves the highest pages into the holes, and returns each move as (source, target).

        The page tables are rewritten. Together they must hold every page that is in use.
        """
        occupied = self.extent - len(self._holes)
        holes = set(self._holes)
        sources = [page for page in range(occupied, self.extent) if page not in holes]
        targets = dict(zip(sources, sorted(holes), strict=False))
        for table in tables:
            table[:] = [targets.get(page, page) for page in table]
        for source, target in targets.items():
            if source in self._other_holders:
                self._other_holders[target] = self._other_holders.pop(source)
            if source in self._key_of:
                self._key_of[target] = self._key_of.pop(source)
                self._page_of[self._key_of[target]] = target
        self.unwritten = {targets.get(page, page) for page in self.unwritten}
        self.drafted = {targets.get(page, page) for page in self.drafted}
        self._cached = OrderedDict.fromkeys(targets.get(page, page) for page in self._cached)
        self.extent = occupied
        self._holes = []
        return list(targets.items())
