"""Builds, grows and frees the page tables of requests, for models with and without sliding windows.

A *span* is a page's worth of tokens. A table has one page for each span and each of the model's `PageGroups`.
"""

from collections.abc import Sequence
from typing import NamedTuple

from xgpt.batching.pages import Key, Pages
from xgpt.core.layout import NO_PAGE
from xgpt.core.memory import Pool, ring_pages
from xgpt.core.units import ceil_div

_NEW_PAGE = NO_PAGE - 1  # in a plan, an entry that is to get a free page


class TablePlan(NamedTuple):
    """Describes the table that a new request can get. It holds until the pool changes."""

    start: list[int]  # the table's first entries, such as the pages that the cache has
    spans: int  # in the whole table
    cached_tokens: int
    is_ring: bool = False  # the groups with a window use a few pages again and again


class Tables:
    """Makes the page tables of a model whose layers all keep their KV."""

    def __init__(self, pages: Pages, pool: Pool) -> None:
        self.pages = pages
        self.page_tokens = pool.page_tokens
        self.groups = len(pool.groups)

    @property
    def free_spans(self) -> int:
        return self.pages.free // self.groups

    def capacity(self, table: list[int]) -> int:
        """Returns the length up to which a table has pages."""
        return len(table) // self.groups * self.page_tokens

    def filled(self, table: list[int], tokens: int) -> list[int]:
        """Returns the entries of the spans that so many tokens fill."""
        return table[: tokens // self.page_tokens * self.groups]

    def plan(self, reusable_keys: Sequence[Key], tokens: int, spare_spans: int = 0) -> TablePlan | None:
        """Returns the table for a prompt that has the most hits, or None if it would not leave `spare_spans` free."""
        hits = self.pages.match(reusable_keys)
        spans = ceil_div(tokens, self.page_tokens)
        fits = self.pages.free_pages_needed(hits, spans) + spare_spans <= self.pages.free
        return TablePlan(hits, spans, len(hits) * self.page_tokens) if fits else None

    def plan_handover(self, tokens: int, spare_spans: int) -> TablePlan | None:
        """Returns the same for a prompt that other workers encode."""
        return self.plan((), tokens, spare_spans)

    def take(self, plan: TablePlan, keys: Sequence[Key]) -> list[int]:
        """Returns the table of a plan. `keys` are those of the spans that its prompt will fill."""
        return self.pages.take_table(plan.start, plan.spans, keys)

    def grow(self, table: list[int], tokens: int) -> None:
        """Gives a table the pages for so many tokens. The caller has checked that they are free."""
        for _ in range(ceil_div(tokens, self.page_tokens) * self.groups - len(table)):
            table.append(self.pages.take())

    def shrink(self, table: list[int], tokens: int) -> None:
        """Frees the pages beyond those for so many tokens. They must never have had a key."""
        kept = ceil_div(tokens, self.page_tokens) * self.groups
        self.pages.release(table[kept:])
        del table[kept:]

    def has_slid(self, table: list[int], position: int) -> bool:
        """Returns whether a table has pages that no token from `position` on attends to."""
        return False

    def free_before(self, table: list[int], position: int, written_keys: Sequence[Key]) -> None:
        """Lets go of those pages. They stay cached, as `release` leaves them."""

    def publish(self, table: list[int], written_keys: Sequence[Key]) -> None:
        """Lets the prefix cache know the table's first spans by these keys."""
        self.pages.publish(table, written_keys)

    def release(self, table: list[int], written_keys: Sequence[Key] = ()) -> None:
        """Lets go of all pages, and empties the table. Its first spans stay cached under `written_keys`."""
        self.pages.release(table, written_keys)


class WindowTables(Tables):
    """Makes the page tables of a model with sliding windows. The entries that a window has left are `NO_PAGE`.

    Each page is cached by itself, so a prefix is a hit if the cache has all of it for the groups without a window, and
    its last window for the others.

    A prompt gets all its pages at once, and frees them as it goes. If they are too many, each group with a window gets
    a *ring* instead: just the pages that one step needs, which the table lists over and over.
    """

    def __init__(self, pages: Pages, pool: Pool) -> None:
        super().__init__(pages, pool)
        self._windows = pool.groups.windows
        self._min_window = min(filter(None, self._windows))

    def _first_span(self, window: int, position: int) -> int:
        """Returns the first span that the token at `position` attends to."""
        return max(0, position + 1 - window) // self.page_tokens if window else 0

    def _page_keys(self, keys: Sequence[Key]) -> list[Key]:
        """Returns the key of each entry. The first group has the spans' own, so it can stand for all in an estimate."""
        return [(key, group) if group else key for key in keys for group in range(self.groups)]

    def _blank_before(self, table: list[int], position: int) -> list[int]:
        """Blanks the entries that no token from `position` on attends to."""
        for group, window in enumerate(self._windows):
            spans = self._first_span(window, position)
            table[group : spans * self.groups : self.groups] = [NO_PAGE] * spans
        return table

    def _match(self, keys: Sequence[Key]) -> list[int]:
        """Returns the entries of the longest prefix from which a request can go on."""
        if not keys:
            return []
        groups = self.groups
        page_keys = self._page_keys(keys)
        written = [self.pages.written_page(key) for key in page_keys]
        spans = 0
        gaps = [-1] * groups  # the last span that each group lacks
        for span in range(len(keys)):
            for group in range(groups):
                if written[span * groups + group] == NO_PAGE:
                    gaps[group] = span
            end = (span + 1) * self.page_tokens
            if all(gap < self._first_span(window, end) for gap, window in zip(gaps, self._windows, strict=True)):
                spans = span + 1
            elif not self._windows[0] and gaps[0] >= 0:
                break
        # If another request is yet to write some of the pages, this one holds them all, in case it must take over.
        whole = self.pages.match(page_keys)
        if len(whole) // groups > spans:
            return whole[: len(whole) // groups * groups]
        return self._blank_before(written[: spans * groups], spans * self.page_tokens)

    def _new_pages(self, plan: TablePlan) -> list[int]:
        """Returns how many pages each group takes from the pool."""
        spans = plan.spans - len(plan.start) // self.groups
        return [
            min(spans, ring_pages(window, self.page_tokens)) if window and plan.is_ring else spans
            for window in self._windows
        ]

    def _fits(self, plan: TablePlan, spare_spans: int) -> bool:
        hits = [page for page in plan.start if page >= 0]
        count = len(hits) + plan.start.count(_NEW_PAGE) + sum(self._new_pages(plan))
        return self.pages.free_pages_needed(hits, count) + spare_spans * self.groups <= self.pages.free

    def plan(self, reusable_keys: Sequence[Key], tokens: int, spare_spans: int = 0) -> TablePlan | None:
        hits = self._match(reusable_keys)
        whole = TablePlan(hits, ceil_div(tokens, self.page_tokens), self.capacity(hits))
        plans = [whole, whole._replace(is_ring=True)]
        if not self.pages.used:  # waiting would free nothing, and the hits may be what is too much
            plans.append(TablePlan([], whole.spans, 0, is_ring=True))
        return next((plan for plan in plans if self._fits(plan, spare_spans)), None)

    def plan_handover(self, tokens: int, spare_spans: int) -> TablePlan | None:
        """Only the pages that the first decode step attends to are handed over."""
        spans = ceil_div(tokens, self.page_tokens)
        plan = TablePlan(self._blank_before([_NEW_PAGE] * spans * self.groups, tokens), spans, 0)
        return plan if self._fits(plan, spare_spans) else None

    def take(self, plan: TablePlan, keys: Sequence[Key]) -> list[int]:
        pages = self.pages
        groups = self.groups
        for page in plan.start:
            if page >= 0:
                pages.share(page)
        table = [pages.take() if page == _NEW_PAGE else page for page in plan.start]
        new_pages = self._new_pages(plan)
        for span in range(plan.spans - len(plan.start) // groups):
            for count in new_pages:
                table.append(pages.take() if span < count else table[-count * groups])
                if span >= count:
                    pages.share(table[-1])  # each entry counts as a holder
        if not plan.is_ring:
            pages.announce(table, len(plan.start), self._page_keys(keys))
        return table

    def has_slid(self, table: list[int], position: int) -> bool:
        if position < self._min_window:
            return False
        return any(
            (first := self._first_span(window, position)) and table[(first - 1) * self.groups + group] != NO_PAGE
            for group, window in enumerate(self._windows)
        )

    def free_before(self, table: list[int], position: int, written_keys: Sequence[Key]) -> None:
        for group, window in enumerate(self._windows):
            end = self._first_span(window, position) * self.groups
            first = end
            while first and table[first - self.groups + group] != NO_PAGE:
                first -= self.groups
            entries = range(first + group, end, self.groups)
            self.pages.release(*self._keyed_first(table, entries, written_keys))
        self._blank_before(table, position)

    def _keyed_first(self, table: list[int], entries: range, keys: Sequence[Key]) -> tuple[list[int], list[Key]]:
        """Returns the pages of some entries, and the keys of the first of them. Those that have no key come last.

        A page of a ring holds only the last span that the table lists it for.
        """
        last_entry = {page: entry for entry, page in enumerate(table[entries.start :], entries.start)}
        keyed: dict[int, Key] = {}
        others = []
        for entry in entries:
            page = table[entry]
            span, group = divmod(entry, self.groups)
            if page == NO_PAGE:
                continue
            if span < len(keys) and last_entry[page] == entry:
                keyed[page] = (keys[span], group) if group else keys[span]
            else:
                others.append(page)
        return [*keyed, *others], list(keyed.values())

    def publish(self, table: list[int], written_keys: Sequence[Key]) -> None:
        self.pages.publish(*self._keyed_first(table, range(len(table)), written_keys))

    def release(self, table: list[int], written_keys: Sequence[Key] = ()) -> None:
        self.pages.release(*self._keyed_first(table, range(len(table)), written_keys))
        table.clear()


def make_tables(pages: Pages, pool: Pool) -> Tables:
    return WindowTables(pages, pool) if any(pool.groups.windows) else Tables(pages, pool)
