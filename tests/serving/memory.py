"""Workers that live in the test's own event loop, and a clock that never waits. No process is started."""

import asyncio
import functools
import selectors
import time
import zlib
from collections import defaultdict
from contextlib import asynccontextmanager
from dataclasses import replace
from unittest.mock import patch

from xgpt.core.layout import place, routes
from xgpt.core.request import Request
from xgpt.core.settings import Settings
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.engine.engine import start_engine
from xgpt.serving.executor.worker_group import WorkerGroup
from xgpt.transport.codec import Decoder
from xgpt.transport.stage_messages import Compact, Done, Export, Forward, Ready, ToWorker

STEP_S = 0.01
LOAD_S = 1.0
MAX_VIRTUAL_S = 3600


def in_virtual_time(test):
    """Runs an async test on a clock that jumps to the next timer whenever every task waits."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        class JumpingSelector(selectors.DefaultSelector):
            now_s = 1.0

            def select(self, timeout=None):
                assert timeout is not None and self.now_s < MAX_VIRTUAL_S, "the test waits for something in vain"
                self.now_s += timeout
                return super().select(0)

        selector = JumpingSelector()
        runner = asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selector))
        with patch.object(time, "monotonic", lambda: selector.now_s), runner:
            runner.run(test(*args, **kwargs))

    return run


def next_token(context):
    """The pretend model. Any wrong token in the context changes its answer."""
    return zlib.crc32(bytes(context)) % 256


def answer_to(prompt, count):
    tokens = list(prompt)
    for _ in range(count):
        tokens.append(next_token(tokens))
    return tokens[len(prompt) :]


def request_for(prompt, count, **options):
    return Request(prompt=prompt, max_tokens=count, ignore_eos=True, **options)


class MemoryGroup(WorkerGroup):
    """A replica whose KV pages hold tokens. It reads contexts from them, so a wrong page shows in the output."""

    def __init__(self, machine, parts, setups, report):
        super().__init__(parts, setups, report)
        self.messages = []  # all that it has begun to work on
        self.pages = defaultdict(dict)
        self.encoder_pages = defaultdict(dict)
        self.is_awake = asyncio.Event()  # a test clears it to make the group hang
        self.is_awake.set()
        self._machine = machine
        self._setup = setups[0]
        self._inbox = asyncio.Queue()

    async def launch(self, launcher):
        self._machine.groups.append(self)
        self._task = asyncio.create_task(self._work())

    def send(self, worker, frames):
        message = Decoder(ToWorker)(frames)
        if isinstance(message, Export) or self._parts[worker].rank == 0:  # a stage's workers all get its steps
            self._inbox.put_nowait((message, self._parts[worker].role))

    def address(self, worker):
        return str(self._machine.groups.index(self))

    @property
    def pids(self):
        return [1000 * self._machine.groups.index(self) + worker for worker in self._parts]

    @property
    def is_gone(self):
        return self.stopped

    def kill(self):
        self.stopped = True
        self._task.cancel()

    stop = kill

    def die(self, *, killed=False):
        self._task.cancel()
        self._on_worker_end(self._setup.worker, "was killed" if killed else "has crashed", killed)

    async def _work(self):
        await asyncio.sleep(LOAD_S)
        if self._machine.crashes_on("load"):
            return self.die()
        for worker in self._parts:
            self._on_message(Ready(worker=worker))
        await asyncio.sleep(STEP_S)
        if self._machine.crashes_on("idle"):
            return self.die()
        while True:
            message, role = await self._inbox.get()
            self.messages.append(message)
            began_s = time.monotonic()
            await asyncio.sleep(STEP_S)
            await self.is_awake.wait()
            if self._machine.crashes_on(message):
                return self.die()
            match message:
                case Forward():
                    self._forward(message, began_s)
                case Compact():
                    pages = self.encoder_pages if role == "encode" else self.pages
                    pages.update({target: pages.pop(source) for source, target in message.moves})
                    for page in [page for page in pages if page >= message.extent]:
                        del pages[page]
                    self._on_message(Done(step=message.step))
                case Export():
                    self._machine.groups[int(message.address)].store(message, self.pages)

    def store(self, export, pages):
        if self._machine.crashes_on("store"):
            return self.die()
        for source, target in zip(export.pages, export.target_pages, strict=True):
            self.pages[target] = dict(pages[source])
        self._on_message(Done(step=export.handover))

    def _forward(self, step, began_s):
        sampled = []
        starts = step.starts
        tokens = list(step.tokens)
        for index, row in step.fed:
            tokens[index] = self._latest_tokens[row]
        proposals = step.proposals or [[]] * len(starts)
        counts = [count + len(proposed) for count, proposed in zip(step.counts, proposals, strict=True)]
        if step.proposals:
            tokens = [token for own, proposed in zip(tokens, proposals, strict=True) for token in (own, *proposed)]
        for iterations, sampling in enumerate([step.sampling, *step.repeats], 1):  # noqa: B007
            contexts = self._write(step, starts, counts, iter(tokens))
            options = {entry.row: entry for entry in sampling}
            tokens = [
                self._machine.sample(contexts[index][: starts[index] + step.counts[index] + n], options.get(row), n)
                for row, index in enumerate(step.outputs)
                for n in range(1 + len(proposals[index]))
            ]
            sampled += tokens
            starts = [start + 1 for start in starts]
            if set(tokens) & set(step.stops):
                break
        self._latest_tokens = sampled
        spans = [(began_s, time.monotonic())]
        self._on_message(
            Done(step=step.step, tokens=sampled, proposals=step.proposals, iterations=iterations, spans=spans)
        )
        if step.handover is not None:
            spec = self._setup.spec
            for _ in routes(spec, place(spec, self._setup.layout), 0):
                self._on_message(Done(step=step.handover))

    def _write(self, step, starts, counts, tokens):
        """Puts each chunk's tokens into its pages, and returns all the tokens that the pages then hold for it."""
        size = self._setup.pool.page_tokens
        pages = self.encoder_pages if step.encoder_tables else self.pages
        contexts = []
        for table, start, count in zip(step.encoder_tables or step.tables, starts, counts, strict=True):
            for position in range(start, start + count):
                pages[table[position // size]][position % size] = next(tokens)
            contexts.append([pages[table[at // size]][at % size] for at in range(start + count)])
        for table, first, context in zip(step.tables, step.handover_starts, contexts, strict=False):
            for position in range(first, len(context)):
                self.pages[table[position // size]][position % size] = context[position]
        return contexts


class MemoryMachine:
    """Makes the groups. `crashes_on` is asked about "load", "idle", "store" and every message.

    `sample` is given a context, its row's `Sampling` if there is one, and how many proposals the context ends with.
    """

    def __init__(self):
        self.groups = []
        self.crashes_on = lambda event: False
        self.sample = lambda context, sampling, proposals: next_token(context)

    def new_group(self, parts, setups, report):
        return MemoryGroup(self, parts, setups, report)

    def steps(self):
        return [message for group in self.groups for message in group.messages if isinstance(message, Forward)]


@asynccontextmanager
async def memory_engine(checkpoint, schedule, machine=None, preparer=None, **settings):
    """Yields a running engine without a profile, and the task that runs it."""
    deployment = Deployment(Settings(model=str(checkpoint), **settings), weights=True)
    deployment.runtime = replace(deployment.runtime, new_group=(machine or MemoryMachine()).new_group)
    deployment.known_costs = lambda running: {}
    if preparer:
        deployment.preparer = preparer
    async with start_engine(deployment, schedule, deployment.workload) as engine:
        tasks = [asyncio.create_task(engine.run()), asyncio.create_task(engine.admission.run())]
        try:
            yield engine, tasks[0]
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


async def until(condition):
    while not condition():
        await asyncio.sleep(STEP_S / 4)


@asynccontextmanager
async def halfway(head, prompt_lengths=(70, 31, 5), count=150):
    """Enters while requests are in the middle of their answers, and afterwards checks that each ends right."""
    prompts = [[index + 1] * length for index, length in enumerate(prompt_lengths)]
    generations = [await head.submit(request_for(prompt, count)) for prompt in prompts]
    await until(lambda: all(generation.output_tokens > 3 for generation in generations))
    yield generations
    await until(lambda: all(generation.ended for generation in generations))
    assert [generation.take().token_ids for generation in generations] == [answer_to(p, count) for p in prompts]
    await head.drained()
    assert head.stats().kv_pages_used == 0
