"""Invariants of the batcher, against a pretend pipeline whose KV pages remember who wrote each slot."""

import random
from collections import deque

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import make_schedule
from xgpt.batching.batcher import SPARSE_S, Batcher
from xgpt.batching.steps import Compaction
from xgpt.core.memory import Pool

PAGE = 4


class Driver:
    def __init__(self, schedule, pages, page_tokens=PAGE):
        self.batcher = Batcher(schedule, Pool(pages, page_tokens, 1))
        self.schedule, self.page_tokens, self.now_s = schedule, page_tokens, 0.0
        self.flight, self.kv, self.ends = deque(), {}, {}
        self.finished = self.compactions = 0

    def add(self, prompt, output):
        self.ends[self.batcher.add(prompt)] = prompt + output

    def remove(self, ticket):
        self.batcher.remove(ticket)
        del self.ends[ticket]

    def poll(self):
        for step in self.batcher.poll(self.now_s):
            assert not any(isinstance(other, Compaction) for other, _ in self.flight)
            if isinstance(step, Compaction):
                assert not self.flight
                self.flight.append((step, []))
            else:
                self.flight.append((step, [list(ticket.pages) for ticket in step.tickets]))
        self.check_pages()
        assert len(self.batcher.queues.running) <= self.schedule.decode_batch
        assert self.flight or not self.ends, "requests are open, but nothing is on its way"

    def check_pages(self):
        owners = {page: ticket for ticket in self.ends for page in ticket.pages}
        assert len(owners) == sum(len(ticket.pages) for ticket in self.ends)
        for step, tables in self.flight:
            for ticket, table in zip(getattr(step, "tickets", []), tables, strict=True):
                assert all(owners.setdefault(page, ticket) is ticket for page in table)
        pages = self.batcher.queues.pages
        assert len(owners) == pages.used
        assert all(0 <= page < pages.extent <= pages.capacity for page in owners)

    def land(self):
        step, tables = self.flight.popleft()
        due = []
        if isinstance(step, Compaction):
            self.kv |= {target: self.kv.get(source, {}) for source, target in step.moves}
            self.kv = {page: slots for page, slots in self.kv.items() if page < step.extent}
            self.compactions += 1
        else:
            for ticket, start, count, table in zip(step.tickets, step.starts, step.counts, tables, strict=True):
                for position in range(start + count):
                    slots = self.kv.setdefault(table[position // self.page_tokens], {})
                    if position >= start:
                        slots[position % self.page_tokens] = ticket, position
                    assert slots[position % self.page_tokens] == (ticket, position)
            chunks = [(step.tickets[place], step.starts[place] + step.counts[place]) for place in step.outputs]
            due = [(row, ticket, end + 1) for row, (ticket, end) in enumerate(chunks) if ticket in self.ends]
        gained = self.batcher.complete(step.id)
        assert [(row, ticket, ticket.known) for row, ticket in gained] == due  # each token once, and in order
        for _, ticket in gained:
            if ticket.known == self.ends[ticket]:
                self.remove(ticket)
                self.finished += 1

    def advance(self):
        self.poll()
        if self.flight:
            self.land()

    def drain(self):
        """Nothing starves: every step brings some request closer to its end."""
        for _ in range(3 * sum(end - ticket.known + 1 for ticket, end in self.ends.items()) + 100):
            self.advance()
        assert not self.ends
        assert self.batcher.queues.pages.used == 0


schedules = st.builds(
    make_schedule,
    st.sampled_from([(4,), (2, 2), (1, 1, 1, 1)]),
    encode_batch=st.integers(1, 6),
    encode_tokens=st.none() | st.integers(1, 60),
    decode_batch=st.integers(1, 24),
    decode_iterations=st.integers(1, 9),
    micro_batches=st.integers(1, 5),
)


@settings(max_examples=200)
@given(schedules, st.integers(1, 70), st.integers(0, 2**32))
def test_invariants_hold_under_random_arrivals_cancels_and_small_pools(schedule, pages, seed):
    driver, chance = Driver(schedule, pages), random.Random(seed)
    for _ in range(150):
        driver.now_s += chance.random()
        for _ in range(chance.choice([0] * 12 + [1, 1, 12])):
            total = chance.randint(1, min(40, pages * PAGE))
            prompt = chance.randint(1, total)
            driver.add(prompt, total - prompt + 1)
        if driver.ends and chance.random() < 0.15:
            driver.remove(chance.choice(list(driver.ends)))
        driver.poll() if chance.random() < 0.3 else driver.advance()
    driver.drain()


def test_when_pages_run_out_requests_pause_and_all_finish():
    driver = Driver(make_schedule(), pages=12)
    for _ in range(6):
        driver.add(2, 40)
    driver.drain()
    assert driver.finished == 6
    assert driver.batcher.queues.pauses > 0


@given(schedules, st.integers(0, 6))
@settings(max_examples=20)
def test_a_prompt_longer_than_a_step_is_encoded_in_parts_and_can_be_cancelled_between_them(schedule, steps):
    driver = Driver(schedule, pages=100, page_tokens=128)
    driver.add(5000, 9)
    driver.add(4100, 2)
    for _ in range(steps):
        driver.advance()
    driver.remove(next(iter(driver.ends)))
    driver.drain()
    assert driver.finished == 1


def test_the_pool_shrinks_after_a_burst_but_not_in_a_lull():
    driver = Driver(make_schedule(encode_batch=16), pages=100)
    for _ in range(15):
        driver.add(16, 2)
    driver.add(16, 30)
    for _ in range(6):
        driver.advance()
    pages = driver.batcher.queues.pages
    assert (driver.finished, driver.compactions) == (15, 0)
    assert pages.extent > 60
    driver.now_s += SPARSE_S
    driver.advance()
    assert driver.compactions == 1
    assert pages.extent == pages.used < 8
    driver.drain()
