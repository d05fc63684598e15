"""Invariants of the batcher, against a pretend pipeline whose KV pages remember who wrote each slot."""

import random
from collections import defaultdict, deque

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import make_schedule
from xgpt.batching.batcher import Batcher
from xgpt.batching.replica import SPARSE_S
from xgpt.batching.steps import Compaction
from xgpt.core.memory import Pool
from xgpt.core.schedule import CONTROLS, MAX_STEP_TOKENS, is_waa
from xgpt.stages.backends.batch import scratch_tables

PAGE = 4


class Driver:
    """Each pipeline lands its steps in order. Pipelines and hand-overs land in any order among each other."""

    def __init__(self, schedule, pages, page_tokens=PAGE, has_encoder=False, seed=0):
        scratch = pages if has_encoder or schedule.encoder_stages else 0
        self.pool = Pool(pages, page_tokens, scratch)
        self.batcher = Batcher(schedule, self.pool, has_encoder=has_encoder)
        self.schedule, self.has_encoder, self.now_s, self.chance = schedule, has_encoder, 0.0, random.Random(seed)
        self.lanes, self.kv, self.ends = defaultdict(deque), defaultdict(dict), {}
        self.finished = self.compactions = 0

    @property
    def flight(self):
        return [entry for lane in self.lanes.values() for entry in lane]

    def add(self, prompt, output):
        self.ends[self.batcher.add(prompt)] = prompt + output

    def remove(self, sequence):
        self.batcher.remove(sequence)
        del self.ends[sequence]

    def poll(self):
        running = [len(queues.running) for queues in self.batcher.queues]
        for step in self.batcher.poll(self.now_s):
            beside = [other for _, other, _ in self.flight if other.replica == step.replica]
            assert not any(isinstance(other, Compaction) for other in beside)
            if isinstance(step, Compaction):
                assert not beside
                self.lanes[step.replica, "decode"].append((step.id, step, []))
                continue
            assert sum(step.counts) <= MAX_STEP_TOKENS + len(step.sequences) - step.prompts
            tables = [list(sequence.pages) for sequence in step.sequences]
            side = step.phase if self.schedule.encoder_stages else "decode"
            self.lanes[step.replica, side].append((step.id, step, tables))
            assert (step.handover is not None) == bool(step.prompts and self.pool.scratch_pages)
            if step.handover is not None:
                assert step.prompts == len(step.sequences)
                self.lanes[step.replica, "handover"].append((step.handover, step, tables))
        self.check_pages()
        for queues, before in zip(self.batcher.queues, running, strict=True):  # a swap may leave more than the batch
            assert len(queues.running) <= max(self.schedule.decode_batch, before)
            assert not any(sequence.suspect for sequence in list(queues.running)[:-1])
        assert self.batcher.running + len(self.batcher.waiting) == len(self.ends)
        assert self.flight or not (self.ends and self.batcher.open_replicas), (
            "requests are open, but nothing is on its way"
        )

    def check_pages(self):
        holders = [sequence for sequence in self.ends if sequence.pages]
        owners = {(sequence.replica, page): sequence for sequence in holders for page in sequence.pages}
        assert len(owners) == sum(len(sequence.pages) for sequence in holders)
        for _, step, tables in self.flight:
            for sequence, table in zip(getattr(step, "sequences", []), tables, strict=True):
                for page in table:
                    assert owners.setdefault((step.replica, page), sequence) is sequence
        pools = [queues.pages for queues in self.batcher.queues]
        assert len(owners) == sum(pages.used for pages in pools)
        for replica, page in owners:
            assert 0 <= page < pools[replica].extent <= self.pool.pages

    def compute(self, kv, step, tables):
        for sequence, start, count, table in zip(step.sequences, step.starts, step.counts, tables, strict=True):
            for position in range(start + count):
                page, place = divmod(position, self.pool.page_tokens)
                slots = kv.setdefault(table[page], {})
                if position >= start:
                    slots[place] = sequence, position
                assert slots[place] == (sequence, position)

    def land(self):
        flight_id, step, tables = self.chance.choice([lane for lane in self.lanes.values() if lane]).popleft()
        kv, due = self.kv[step.replica], []
        if isinstance(step, Compaction):
            kv |= {target: kv.get(source, {}) for source, target in step.moves}
            self.kv[step.replica] = {page: slots for page, slots in kv.items() if page < step.extent}
            self.compactions += 1
        elif step.handover in (None, flight_id):
            self.compute(kv, step, tables)
        else:
            scratch = scratch_tables(step.starts, step.counts, self.pool.page_tokens)
            assert scratch[-1].stop <= self.pool.scratch_pages
            assert not self.has_encoder or step.counts == [sequence.encoder_tokens for sequence in step.sequences]
            self.compute(self.kv[step.replica, "scratch"], step, scratch)
        if flight_id == step.id and not isinstance(step, Compaction):
            chunks = [(step.sequences[place], step.starts[place] + step.counts[place]) for place in step.outputs]
            due = [(row, sequence, end + 1) for row, (sequence, end) in enumerate(chunks) if sequence in self.ends]
        gained = self.batcher.complete(flight_id)
        assert [(row, sequence, sequence.known) for row, sequence in gained] == due  # each token once, and in order
        for _, sequence in gained:
            if sequence.known == self.ends[sequence]:
                self.remove(sequence)
                self.finished += 1

    def lose(self, replica):
        self.lanes = defaultdict(deque, {key: lane for key, lane in self.lanes.items() if key[0] != replica})
        self.kv[replica], self.kv[replica, "scratch"] = {}, {}
        self.batcher.close(replica)

    def relayout(self, schedule, pages):
        """One request is cancelled while the KV is on its way."""
        while self.flight:
            self.land()
        self.schedule, self.pool = (
            schedule,
            Pool(pages, PAGE, pages * bool(self.has_encoder or schedule.encoder_stages)),
        )
        moves, old, self.kv = self.batcher.plan_moves(schedule.replicas, self.pool), self.kv, defaultdict(dict)
        for move in moves:
            for source, target in zip(move.from_pages, move.pages, strict=True):
                self.kv[move.replica][target] = old[move.from_replica].get(source, {})
        if moves:
            self.remove(self.chance.choice(moves).sequence)
        self.batcher.relayout(schedule, self.pool, moves)
        assert self.batcher.running == max(0, len(moves) - 1)

    def advance(self):
        self.poll()
        if self.flight:
            self.land()

    def drain(self):
        """Every request ends, within a few steps for each of its tokens."""
        for _ in range(20 * sum(self.ends.values()) + 100):
            if not (self.ends or self.flight):
                break
            self.advance()
        assert not self.ends
        assert not any(queues.pages.used for queues in self.batcher.queues)


def schedules(policy):
    layers = st.sampled_from([(4,), (2, 2), (1, 1, 1, 1)])
    return st.builds(
        make_schedule,
        layers,
        layers if is_waa(policy) else st.just(()),
        policy=st.just(policy),
        replicas=st.sampled_from([1, 1, 2, 3]),
        encode_batch=st.integers(1, 6),
        encode_tokens=st.none() | st.integers(1, 60),
        decode_batch=st.integers(1, 24),
        decode_iterations=st.integers(1, 9),
        step_tokens=st.integers(3, 50) | st.just(MAX_STEP_TOKENS),
        micro_batches=st.integers(1, 5),
    )


POLICIES = [policy for policy in CONTROLS if policy != "waa-m"]  # which batches as waa-c does
every_policy = pytest.mark.parametrize(
    ("policy", "has_encoder"), [(p, False) for p in POLICIES] + [(p, True) for p in POLICIES if p != "chunked"]
)


@every_policy
@settings(max_examples=25)
@given(st.data(), st.integers(1, 70), st.integers(0, 2**32))
def test_invariants_hold_under_random_arrivals_cancels_and_small_pools(policy, has_encoder, data, pages, seed):
    driver, chance = Driver(data.draw(schedules(policy)), pages, PAGE, has_encoder, seed), random.Random(seed)
    for _ in range(150):
        driver.now_s += chance.random()
        for _ in range(chance.choice([0] * 12 + [1, 1, 12])):
            total = chance.randint(2, min(40, pages * PAGE))
            prompt = chance.randint(1 + has_encoder, total)
            driver.add(prompt, total - prompt + 1)
        if driver.ends and chance.random() < 0.15:
            driver.remove(chance.choice(list(driver.ends)))
        driver.poll() if chance.random() < 0.3 else driver.advance()
    driver.drain()


@pytest.mark.parametrize("has_encoder", [False, True])
@settings(max_examples=120)
@given(st.data(), st.integers(0, 2**32))
def test_invariants_hold_through_swaps_lost_replicas_and_held_back_requests(has_encoder, data, seed):
    policies = [policy for policy in POLICIES if not (has_encoder and policy == "chunked")]
    chance, any_schedule = random.Random(seed), st.sampled_from(policies).flatmap(schedules)
    driver = Driver(data.draw(any_schedule), 40, PAGE, has_encoder, seed)
    driver.batcher._shared.may_admit = lambda *_: chance.random() < 0.8
    for _ in range(6):
        for _ in range(chance.randint(0, 12)):
            driver.add(chance.randint(2, 20), chance.randint(1, 20))
            next(reversed(driver.ends)).suspect = chance.random() < 0.05
        for _ in range(chance.randint(0, 30)):
            driver.advance()
        match chance.randrange(3):
            case 0:
                driver.relayout(data.draw(any_schedule), chance.randint(10, 60))
            case 1:
                layout, other = driver.schedule.layout, chance.choice([p for p in policies if not is_waa(p)])
                controls = data.draw(schedules("waa-c" if layout.encoder_stages else other))
                driver.schedule = controls.model_copy(update=dict(layout))
                driver.batcher.reschedule(driver.schedule)
            case 2:
                driver.lose(replica := chance.randrange(driver.schedule.replicas))
                for _ in range(chance.randint(0, 9)):
                    driver.advance()
                    assert not driver.batcher.queues[replica].running
                driver.batcher.reopen(replica)
    driver.drain()


@every_policy
@settings(max_examples=15)
@given(st.data(), st.integers(10, 40), st.integers(0, 2**32))
def test_no_request_starves_in_an_endless_stream_of_short_ones(policy, has_encoder, data, pages, seed):
    driver = Driver(data.draw(schedules(policy)), pages, PAGE, has_encoder, seed)
    for prompt, output in [(3, 2)] * 8 + [(pages * PAGE - 5, 6), (2, 38)]:
        driver.add(prompt, output)
    first = set(driver.ends)
    for _ in range(6000):
        while len(driver.batcher.waiting) < 5:
            driver.add(3, 2)
        driver.advance()
        if first.isdisjoint(driver.ends):
            break
    assert first.isdisjoint(driver.ends)


def test_a_decoder_catches_up_on_more_tokens_than_a_step_holds():
    driver = Driver(make_schedule(), pages=3, page_tokens=2200, has_encoder=True)
    driver.add(5, 2300)
    driver.add(5, 2300)
    driver.compute = lambda *arguments: None  # for speed
    driver.drain()
    assert (driver.finished, driver.batcher.preemptions) == (2, 1)


def test_when_pages_run_out_requests_are_preempted_and_all_finish():
    driver = Driver(make_schedule(), pages=12)
    for _ in range(6):
        driver.add(2, 40)
    driver.drain()
    assert driver.finished == 6
    assert driver.batcher.preemptions > 0


@pytest.mark.parametrize("policy", POLICIES)
@given(st.data(), st.integers(0, 6))
@settings(max_examples=8)
def test_a_prompt_longer_than_a_step_is_encoded_in_parts_and_can_be_cancelled_between_them(policy, data, steps):
    driver = Driver(data.draw(schedules(policy)).model_copy(update={"step_tokens": 1500}), pages=100, page_tokens=128)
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
    pages = driver.batcher.queues[0].pages
    assert (driver.finished, driver.compactions) == (15, 0)
    assert pages.extent > 60
    driver.now_s += SPARSE_S
    driver.advance()
    assert driver.compactions == 1
    assert pages.extent == pages.used < 8
    driver.drain()
