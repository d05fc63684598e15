"""Seeded swaps, kills, cancels and deaths of the server, on workers in memory and in virtual time.

Every answer is compared with that of an undisturbed server without a prefix cache or speculation.
`python -m tests.serving.drill --events 100000` runs it at full size.
"""

import argparse
import asyncio
import logging
import random
import zlib
from collections import Counter
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from unittest.mock import patch

from tests.serving import memory
from tests.serving.memory import STEP_S, MemoryMachine, in_virtual_time, memory_engine, until
from tests.support import EOS, FixedTiming, make_schedule, random_llama, save_tokenizer
from xgpt.core.errors import InvalidRequest, Unavailable
from xgpt.core.memory import Memory
from xgpt.core.request import Extras, Request
from xgpt.core.settings import Settings
from xgpt.serving.control.swaps import Swaps
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.hardware import detection
from xgpt.transport.progress import Progress, joined
from xgpt.transport.stage_messages import mask_allows

EVENTS_PER_SEED = 250
LOAD_S = 2 * STEP_S
PAGE_TOKENS = 4  # so that requests often need a new page
TOKEN_BYTES = 768  # of KV
EVENT_WEIGHTS = {"cancel": 40, "swap": 30, "kill": 22, "hang": 2, "cache shrunk": 3, "server death": 3}
LAYOUTS = [
    {},
    {"layers": (1, 3)},
    {"layers": [(4, 2)]},
    {"replicas": 2},
    {"layers": (2, 2), "replicas": 3},
    {"encoder": (4,)},
    {"layers": (2, 2), "encoder": (1, 3), "replicas": 2},
]
POLICIES = ["rra", "chunked", "static", "static-hybrid", "iteration", "prefill-first"]
OPTIONS = [
    {},
    {"ignore_eos": True},
    {"temperature": 1, "seed": 1},
    {"temperature": 1, "seed": 2, "frequency_penalty": 1},
    {"stop": ["ab", "ccc"], "min_tokens": 9},
    {"structured_outputs": {"regex": "([a-f]{1,6}, and then ){5}"}},
    {"structured_outputs": {"regex": "[a-c]{20,60}"}, "temperature": 1, "seed": 3},
]


def sample(context, sampling, proposals):
    """A pretend model that mostly repeats itself, so that lookup gains. All its context and options bear on a token."""
    number = zlib.crc32(bytes(token % 256 for token in context))
    mask = None
    if sampling:
        draws = [sampling.draw, *sampling.later_draws]
        number += draws[proposals] * bool(sampling.temperature)
        number += proposals + sum(count for _, count in sampling.seen) if sampling.has_penalties else 0
        masks = [sampling.mask, *sampling.later_masks]
        mask = masks[proposals] if proposals < len(masks) else None
    token = context[-5] if number % 5 and len(context) > 5 else 64 + number // 5 % 6
    if mask:
        return next(one % 259 for one in range(token, token + 259) if mask_allows(mask, one % 259))
    is_banned = sampling and proposals < sampling.banned_positions
    return EOS if number % 97 == 0 and not is_banned else token % 256


def random_request(generator):
    shared = [generator.randrange(3)] * generator.choice([0, 40, 100])
    prompt = shared + [generator.randrange(256) for _ in range(generator.randint(1, 70))]
    return Request(prompt=prompt, max_tokens=generator.randint(9, 90), **generator.choice(OPTIONS))


def random_schedule(generator, layout):
    controls = {
        "encode_batch": generator.randint(1, 4),
        "decode_batch": generator.randint(3, 12),
        "decode_iterations": generator.randint(1, 8),
        "step_tokens": generator.choice([16, 48, 256]),
        "draft_tokens": generator.choice([0, 3, 8]),
        "priced_drafts": False,
    }
    return make_schedule(**layout, **controls, policy="waa-c" if "encoder" in layout else generator.choice(POLICIES))


def _call_at_once(work, *arguments):
    """Stands in for a thread, whose real duration would change the order of events."""
    future = Future()
    future.set_result(work(*arguments))
    return future


async def _without_thread(work, *arguments):
    return work(*arguments)


@cache
def _reference(checkpoint):
    """Returns a preparer whose grammars are compiled, and requests with their undisturbed answers."""
    preparer = Deployment(Settings(model=str(checkpoint)), weights=True).preparer
    preparer._compiler._thread = SimpleNamespace(submit=_call_at_once)
    generator = random.Random(0)
    requests = [random_request(generator) for _ in range(200)]
    answers = []

    @in_virtual_time
    async def answer_all():
        machine = MemoryMachine()
        machine.sample = sample
        schedule = make_schedule(draft_tokens=0)
        async with memory_engine(checkpoint, schedule, machine, preparer, no_prefix_cache=True) as (engine, _):
            answers.extend(await asyncio.gather(*map(engine.head.generate, requests)))

    answer_all()
    return preparer, list(zip(requests, answers, strict=True))


class Client:
    """Keeps one request open, and takes it to the next server as `reconnect_s` does."""

    def __init__(self, drill):
        self._drill = drill
        self.generation = None
        self.choose_request()

    def choose_request(self):
        self._request, self._expected = self._drill.generator.choice(self._drill.cases)
        self._progress = Progress()
        self._chunks = []

    async def run(self, head):
        while not self._drill.is_over:
            updated = asyncio.Event()
            self._progress.sent(0)
            self.generation = await head.submit(self._request, Extras(resumed_tokens=self._progress.tokens))
            self.generation.updated.subscribe(updated.set)
            self.is_cancelled = False
            while not (self.generation.ended or self.is_cancelled):
                await updated.wait()
                updated.clear()
                if not (self.generation.error or self.is_cancelled):
                    self._chunks.append(self._progress.add(self.generation.take()))
            self._check()
            self.choose_request()

    def cancel(self, head):
        if self.generation:
            self.is_cancelled = True
            head.cancel(self.generation)
            self.generation.updated.emit()

    def _check(self):
        tokens = self._progress.tokens
        expected = self._expected
        assert tokens == expected.token_ids[: len(tokens)]
        if error := self.generation.error:
            assert "again and again" in str(error)
            self._drill.counts["requests given up"] += 1
        elif not self.is_cancelled:
            whole = joined(self._chunks)
            assert (tokens, whole.text, whole.finish_reason) == (
                expected.token_ids,
                expected.text,
                expected.finish_reason,
            )
            self._drill.counts["answers"] += 1


class Drill:
    """Runs the events of one seed, and counts them and what they caused in `counts`."""

    def __init__(self, checkpoint, seed, counts):
        self._checkpoint = checkpoint
        self._preparer, self.cases = _reference(checkpoint)
        self.generator = generator = random.Random(seed)
        self.counts = counts
        self.is_over = False
        self._events = generator.choices(list(EVENT_WEIGHTS), list(EVENT_WEIGHTS.values()), k=EVENTS_PER_SEED)
        self._clients = [Client(self) for _ in range(generator.randint(3, 12))]
        self._layout = generator.choice(LAYOUTS)

    async def run(self):
        def has_room(swaps, schedule):
            return self.generator.random() < 0.7

        with (
            patch.object(Swaps, "_has_room", has_room),
            patch.object(memory, "LOAD_S", LOAD_S),
            patch.object(detection, "PAGE_TOKENS", PAGE_TOKENS),
        ):
            while not self.is_over:
                await self._run_server()

    async def _run_server(self):
        generator = self.generator
        machine = MemoryMachine()
        machine.sample = sample
        schedule = random_schedule(generator, self._layout)
        settings = {"kv_memory": generator.choice([280, 400, 3000]) * TOKEN_BYTES, "hang": 0.1, "quantization": "int8"}
        with patch.object(Memory, "overlaps_steps", generator.random() < 0.3):
            async with (
                memory_engine(self._checkpoint, schedule, machine, self._preparer, **settings) as (engine, running),
                asyncio.TaskGroup() as group,
            ):
                head = engine.head
                if generator.random() < 0.5:
                    engine.swaps.swapped.subscribe(lambda: self._set_timing(head))
                    self._set_timing(head)
                tasks = [group.create_task(client.run(head)) for client in self._clients]
                while self._events and not running.done():
                    await asyncio.sleep(generator.choice([0, 1, 4, 12]) * STEP_S * generator.random())
                    event = self._events.pop()
                    self.counts[event] += 1
                    if event == "server death":
                        break
                    tasks.append(group.create_task(self._cause(event, engine, machine)))
                    await self._let_workers_settle(event)
                else:
                    assert not running.done(), running.exception()
                    self.is_over = True
                    await asyncio.gather(*tasks)
                    await self._check_idle(engine, machine)
                self._count_features(head)
                head.pause()
                for task in tasks:
                    task.cancel()

    def _set_timing(self, head):
        head.set_timing(FixedTiming(STEP_S / 5, allows_multi_step=head.schedule.workers == head.schedule.replicas))

    async def _let_workers_settle(self, event):
        """Mostly waits for some steps after a kill. A server rightly gives up if its workers never get to work."""
        if event in ("kill", "hang") and self.generator.random() < 0.8:
            await asyncio.sleep(LOAD_S + 6 * STEP_S)

    async def _cause(self, event, engine, machine):
        generator = self.generator
        if event == "cancel":
            generator.choice(self._clients).cancel(engine.head)
        elif event == "swap":
            self._layout = generator.choice([self._layout, *LAYOUTS])
            try:
                await engine.swaps.apply(random_schedule(generator, self._layout))
            except (Unavailable, InvalidRequest) as error:
                self.counts[f"swaps that raised {type(error).__name__}"] += 1
        elif event == "cache shrunk":
            with suppress(TimeoutError):
                await asyncio.wait_for(engine.head.shrink_cache(generator.random()), 5)
        elif alive := [group for group in machine.groups if not (group.stopped or group._task.done())]:
            victim = generator.choice(alive)
            victim.die(killed=True) if event == "kill" else victim.is_ready and victim.is_awake.clear()

    async def _check_idle(self, engine, machine):
        head = engine.head
        await until(lambda: all(group.is_ready and not group.stopped for group in head.workers.groups))
        await head.drained()
        stats = head.stats()
        assert (stats.running, stats.waiting, stats.kv_pages_used) == (0, 0, 0)
        assert {group for group in machine.groups if not group.stopped} <= set(head.workers.groups)

    def _count_features(self, head):
        stats = head.stats()
        self.counts["cached tokens"] += stats.cached_tokens
        self.counts["preemptions"] += stats.preemptions
        self.counts["accepted proposals"] += head.speculation.accepted


def run_drills(checkpoint, seeds):
    """Returns how often each event happened, and how much was answered, cached and speculated."""
    counts = Counter()
    for seed in seeds:
        with patch.object(asyncio, "to_thread", _without_thread):
            drill = Drill(checkpoint, seed, counts)
            try:
                in_virtual_time(drill.run)()
            except Exception as error:
                error.add_note(f"in the drill with seed {seed}")
                raise
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=100_000)
    parser.add_argument("--first-seed", type=int, default=0)
    flags = parser.parse_args()
    logging.disable(logging.WARNING)
    with TemporaryDirectory() as folder:
        random_llama().save_pretrained(folder)
        save_tokenizer(folder)
        counts = run_drills(folder, range(flags.first_seed, flags.first_seed + flags.events // EVENTS_PER_SEED))
    for name, count in sorted(counts.items()):
        print(f"{count:>10} {name}")


if __name__ == "__main__":
    main()
