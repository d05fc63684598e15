"""A pretend pipeline whose KV slots remember which tokens they were computed from."""

import math
import random
from collections import defaultdict, deque
from dataclasses import replace

from hypothesis import strategies as st

from tests.support import make_schedule
from xgpt.batching.batcher import Batcher
from xgpt.batching.steps import Compaction
from xgpt.core.layout import NO_PAGE
from xgpt.core.memory import Pool
from xgpt.core.schedule import CONTROLS, MAX_STEP_TOKENS, is_waa
from xgpt.stages.backends.batch import scratch_tables

PAGE = 4


class Driver:
    """Each pipeline lands its steps in order. Pipelines and hand-overs land in any order among each other."""

    def __init__(self, schedule, pages, page_tokens=PAGE, has_encoder=False, seed=0, speculator=None, **pool):
        scratch = pages if has_encoder or schedule.encoder_stages else 0
        self.pool = Pool(pages, page_tokens, scratch, **pool)
        self.batcher = Batcher(schedule, self.pool, has_encoder=has_encoder, speculator=speculator)
        self.speculator = speculator
        self.draft_tokens_read = 0
        self.schedule, self.has_encoder, self.now_s, self.chance = schedule, has_encoder, 0.0, random.Random(seed)
        self.lanes, self.kv, self.ends = defaultdict(deque), defaultdict(dict), {}
        self.finished = self.compactions = self.prompt_tokens = 0
        self.contexts = {}  # for each sequence and position, a hash of the tokens up to there
        self.tokens = {}  # of the sequences that have keys
        self.in_transit = {}  # the pages of each hand-over

    @property
    def flight(self):
        return [entry for lane in self.lanes.values() for entry in lane]

    def add(self, prompt, output):
        """Adds a request that shares nothing, and has no keys."""
        sequence = self.batcher.add(prompt)
        self.ends[sequence] = prompt + output
        own = len(self.contexts)
        self.contexts[sequence] = [(own, position) for position in range(prompt + output)]
        return sequence

    def add_tokens(self, tokens, output, **options):
        sequence = self.batcher.add(len(tokens), **options)
        self.ends[sequence] = len(tokens) + output
        self.contexts[sequence] = []
        self.tokens[sequence] = []
        for token in tokens:
            self._append(sequence, token)
        if self.speculator:
            self.speculator.add_request(sequence, self.tokens[sequence])
        return sequence

    def _append(self, sequence, token):
        contexts = self.contexts[sequence]
        self.tokens[sequence].append(token)
        contexts.append(hash((*contexts[-1:], token)))
        if len(contexts) % self.pool.page_tokens == 0:
            sequence.keys.append(contexts[-1])

    def add_related(self, max_tokens):
        """Adds a request that repeats, continues or branches off an earlier one, whose answer may have been begun."""
        chance = self.chance
        earlier = chance.choice([[], *list(self.tokens.values())[-6:]])
        tokens = earlier[: chance.choice([len(earlier), chance.randint(0, len(earlier))])]
        tokens = (tokens + chance.choices([0, 1], k=chance.choice([0, 1, PAGE, 11])) or [0])[:max_tokens]
        output = chance.randint(1, min(12, max_tokens - len(tokens) + 1))
        limit = min(output + chance.choice([0, 20]), max_tokens - len(tokens) + 1)  # it may end before its limit
        return self.add_tokens(tokens, output, needs_all_logits=chance.random() < 0.1, max_output_tokens=limit)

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
                self.lanes[step.replica, step.side].append((step.id, step, []))
                continue
            assert sum(step.counts) <= MAX_STEP_TOKENS + len(step.sequences) - step.prompts
            assert (
                max([0, *map(len, step.proposals), *(work.limit for work in step.drafts)]) <= self.schedule.draft_tokens
            )
            tables = [list(sequence.pages) for sequence in step.sequences]
            self.prompt_tokens += sum(step.counts[: step.prompts])
            side = step.phase if self.schedule.encoder_stages else "decode"
            self.lanes[step.replica, side].append((step.id, step, tables))
            assert (step.handover is not None) == bool(step.prompts and self.pool.scratch_pages)
            assert step.handover is None or step.prompts == len(step.sequences)
            if step.handover is not None and not step.encoder_tables:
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
        """Every page that is held is counted once, and only requests with the same tokens there share it."""
        tables = [(sequence.replica, sequence, sequence.pages) for sequence in self.ends]
        for _, step, step_tables in self.flight:
            sequences = getattr(step, "sequences", [])
            tables += [(step.replica, *held) for held in zip(sequences, step_tables, strict=True)]
        owners = [{} for _ in self.batcher.queues]
        for replica, sequence, table in tables:
            for index, page in enumerate(table):
                owner = owners[replica].setdefault(page, sequence)
                if owner is not sequence and page != NO_PAGE:
                    last = (index // len(self.pool.groups) + 1) * self.pool.page_tokens - 1
                    assert self.contexts[owner][last] == self.contexts[sequence][last]
        for queues, owner_of in zip(self.batcher.queues, owners, strict=True):
            owner_of.pop(NO_PAGE, None)
            assert len(owner_of) == queues.pages.used
            assert not owner_of or 0 <= min(owner_of) <= max(owner_of) < queues.pages.extent <= self.pool.pages

    def compute(self, kv, step, tables):
        """Like a worker, it stores all of the step's KV before it attends."""
        chunks = list(zip(step.sequences, step.starts, step.counts, tables, strict=True))
        windows, page_tokens = self.pool.groups.windows, self.pool.page_tokens
        written = set()
        for sequence, start, count, table in chunks:
            short_tokens = self.pool.long_rope_tokens or math.inf
            assert sequence.is_long == (sequence.known > short_tokens) or sequence.ended
            for position in range(start, start + count):
                slots = self.write(kv, table, position, self.contexts[sequence][position], sequence.is_long)
                assert written.isdisjoint(slots)
                written.update(slots)
        for sequence, start, count, table in chunks:
            assert start == 0 or not sequence.needs_all_logits or sequence.cached_tokens == 0
            contexts, is_long = self.contexts[sequence], sequence.is_long
            for group, window in enumerate(windows):
                pages = table[group :: len(windows)]
                for position in range(max(0, start + 1 - window) if window else 0, start + count):
                    stored = kv[pages[position // page_tokens]][position % page_tokens]
                    assert stored == (contexts[position], group, is_long)

    def encode_and_hand_over(self, step, tables):
        """The KV is copied at once, and reaches the decoding workers' pages when the hand-over lands."""
        kv = self.kv[step.replica, "encode"]
        assert max(map(max, step.encoder_tables)) < self.pool.scratch_pages
        self.compute(kv, step, step.encoder_tables)
        page_tokens, groups = self.pool.page_tokens, len(self.pool.groups)
        self.in_transit[step.handover] = {
            table[index]: dict(kv.get(sources[index], {}))
            for table, sources, first, start, count in zip(
                tables, step.encoder_tables, step.handover_starts, step.starts, step.counts, strict=True
            )
            for index in range(first // page_tokens * groups, math.ceil((start + count) / page_tokens) * groups)
            if table[index] != NO_PAGE
        }
        self.lanes[step.replica, "handover"].append((step.handover, step, tables))

    def land(self):
        flight_id, step, tables = self.chance.choice([lane for lane in self.lanes.values() if lane]).popleft()
        kv, due = self.kv[step.replica], []
        if isinstance(step, Compaction):
            pool = step.replica if step.side == "decode" else (step.replica, "encode")
            for name in [pool, (step.replica, "draft")] if step.side == "decode" else [pool]:
                kv = self.kv[name] | {target: self.kv[name].get(source, {}) for source, target in step.moves}
                self.kv[name] = {page: slots for page, slots in kv.items() if page < step.extent}
            self.compactions += 1
        elif flight_id in self.in_transit:
            kv |= self.in_transit.pop(flight_id)
        elif step.proposals:
            return self.verify(step, tables)
        elif step.handover in (None, flight_id):
            self.compute(kv, step, tables)
        elif step.encoder_tables:
            self.encode_and_hand_over(step, tables)
        else:
            scratch = scratch_tables(step.starts, step.counts, self.pool.page_tokens)
            assert scratch[-1].stop <= self.pool.scratch_pages
            assert step.counts == [sequence.encoder_tokens for sequence in step.sequences]
        if flight_id == step.id and not isinstance(step, Compaction):
            chunks = [(step.sequences[place], step.starts[place] + step.counts[place]) for place in step.outputs]
            due = [(row, sequence, end + 1) for row, (sequence, end) in enumerate(chunks) if sequence in self.ends]
        gained = self.batcher.complete(flight_id)
        assert [(row, sequence, sequence.known) for row, sequence in gained] == due  # each token once, and in order
        self.gain(gained)

    def gain(self, gained):
        for _, sequence in gained:
            if sequence in self.tokens:
                self._append(sequence, self.contexts[sequence][-1] % 2)
                assert len(self.tokens[sequence]) == sequence.known
            if sequence.known == self.ends[sequence]:
                self.remove(sequence)
                self.finished += 1

    def slots(self, table, position):
        """Returns a position's page and its place in that, for each group."""
        span, place = divmod(position, self.pool.page_tokens)
        groups = len(self.pool.groups)
        return [(table[span * groups + group], place) for group in range(groups)]

    def write(self, kv, table, position, context, is_long=False):
        slots = self.slots(table, position)
        for group, (page, place) in enumerate(slots):
            assert page != NO_PAGE
            kv.setdefault(page, {})[place] = (context, group, is_long)
        return slots

    def draft(self, step, tables):
        """Returns the step's proposals, with those of a draft model that is right four times in five."""
        kv = self.kv[step.replica, "draft"]
        proposals = list(step.proposals)
        assert sum(end - start for _, start, end, *_ in step.drafts) <= MAX_STEP_TOKENS
        for row, start, end, *_ in step.drafts:
            self.draft_tokens_read += end - start
            for position in range(start, end):
                self.write(kv, tables[row], position, self.contexts[step.sequences[row]][position])
        for row, _, end, limit, *_ in step.drafts:
            contexts = self.contexts[step.sequences[row]]
            for position in range(end):
                page, place = divmod(position, self.pool.page_tokens)
                assert kv[tables[row][page]][place][0] == contexts[position]
            context = contexts[end - 1]
            proposals[row] = []
            for index in range(self.chance.randint(min(1, limit), limit)):
                if index:
                    self.write(kv, tables[row], end + index - 1, context)
                proposals[row].append((context + (self.chance.random() < 0.2)) % 2)
                context = hash((context, proposals[row][-1]))
        return proposals

    def verify(self, step, tables):
        """Rejected proposals leave their KV behind, which no later step may read."""
        kv = self.kv[step.replica]
        proposals = self.draft(step, tables)
        self.compute(kv, step, tables)
        sampled = []
        for sequence, start, table, tokens in zip(step.sequences, step.starts, tables, proposals, strict=True):
            assert start + 2 + len(tokens) <= sequence.prompt_tokens + sequence.max_output_tokens
            assert sequence.is_long or start + len(tokens) < sequence.short_tokens
            context = self.contexts[sequence][start]
            sampled.append(context % 2)
            for position, token in enumerate(tokens, start + 1):
                context = hash((context, token))
                self.write(kv, table, position, context, sequence.is_long)
                sampled.append(context % 2)

        def gain(gained):
            assert all(sampled[index] == self.contexts[sequence][-1] % 2 for index, sequence in gained)
            self.gain(gained)

        for gained in self.batcher.verify(step.id, proposals, sampled, [[0.8] * len(tokens) for tokens in proposals]):
            gain(gained)
        gain(self.batcher.complete(step.id))
        for sequence in step.sequences:
            assert len(sequence.pages) <= math.ceil(sequence.computed / self.pool.page_tokens) * len(self.pool.groups)

    def disturb(self, draw, steps=200):
        """Runs related requests through cancellations, evictions, lost workers and swaps, and then to their ends."""
        chance = self.chance
        pages = self.pool.pages
        self.batcher._shared.may_admit = lambda *_: chance.random() < 0.9
        for _ in range(steps):
            self.now_s += chance.choice([0, 0.001, 1])
            for _ in range(chance.choice([0] * 8 + [1, 1, 6])):
                self.add_related(min(48, self.pool.tokens))
            match chance.randrange(100):
                case number if number < 20 and self.ends:
                    encoding = [sequence for queues in self.batcher.queues for sequence in queues.encoding]
                    self.remove(chance.choice(encoding or list(self.ends)))
                case 20 | 21:
                    self.batcher.shrink_cache(chance.random())
                case 22:
                    self.lose(replica := chance.randrange(self.schedule.replicas))
                    self.advance()
                    self.batcher.reopen(replica)
                case 23:
                    self.relayout(draw(st.sampled_from(POLICIES).flatmap(schedules)), pages)
                case 24:
                    layout = self.schedule.layout
                    other = "waa-c" if layout.encoder_stages else chance.choice([p for p in POLICIES if not is_waa(p)])
                    self.schedule = draw(schedules(other)).model_copy(update=dict(layout))
                    self.batcher.reschedule(self.schedule)
            self.poll() if chance.random() < 0.3 else self.advance()
        self.drain()

    def lose(self, replica):
        self.lanes = defaultdict(deque, {key: lane for key, lane in self.lanes.items() if key[0] != replica})
        self.kv[replica], self.kv[replica, "encode"], self.kv[replica, "draft"] = {}, {}, {}
        self.batcher.close(replica)

    def relayout(self, schedule, pages):
        """One request is cancelled while the KV is on its way."""
        while self.flight:
            self.land()
        scratch_pages = pages * bool(self.has_encoder or schedule.encoder_stages)
        self.schedule, self.pool = schedule, replace(self.pool, pages=pages, scratch_pages=scratch_pages)
        moves, old, self.kv = self.batcher.plan_moves(schedule.replicas, self.pool), self.kv, defaultdict(dict)
        for move in moves:
            for source, target in zip(move.from_pages, move.pages, strict=True):
                self.kv[move.replica][target] = dict(old[move.from_replica].get(source, {}))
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
        for queues in self.batcher.queues:
            assert not (queues.pages.used or queues.cache.used or queues.cache.unwritten)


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
        draft_tokens=st.sampled_from([9, 3, 1, 0]),
    )


POLICIES = [policy for policy in CONTROLS if policy != "waa-m"]  # which batches as waa-c does
