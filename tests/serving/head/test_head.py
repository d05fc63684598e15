"""The head's interface and its step loop, on workers in memory."""

import asyncio
from dataclasses import replace
from unittest.mock import Mock

import pytest

from tests.serving.memory import MemoryMachine, answer_to, halfway, in_virtual_time, memory_engine, request_for, until
from tests.support import FixedTiming, make_schedule
from xgpt.batching.batcher import Batcher
from xgpt.core.schedule import CONTROLS, is_waa


@in_virtual_time
async def test_every_listener_hears_every_event_until_it_unsubscribes(checkpoint):
    async with memory_engine(checkpoint, make_schedule()) as (engine, _):
        head = engine.head
        generation = await head.submit(request_for([1, 2], 3))
        events = (head.step_landed, head.tokens_added, generation.updated, head.request_ended)
        listeners = [(Mock(), Mock(), Mock()) for _ in events]
        for event, three in zip(events, listeners, strict=True):
            for listener in three:
                event.subscribe(listener)
            event.unsubscribe(three[1])
        await until(lambda: generation.ended)
    assert [[listener.call_count for listener in three] for three in listeners] == [[3, 0, 3]] * 3 + [[1, 0, 1]]


@in_virtual_time
async def test_a_paused_head_lets_its_steps_land_and_issues_no_more(checkpoint):
    async with memory_engine(checkpoint, make_schedule((2, 2))) as (engine, _), halfway(head := engine.head):
        head.pause()
        assert head.replica_work(0).flight_ids
        await head.drained()
        before = head.stats()
        await asyncio.sleep(10)
        assert (head.stats(), head.replica_work(0).flight_ids) == (before, [])
        assert (before.running, before.is_stepping) == (3, False)
        head.resume()


@in_virtual_time
async def test_a_multi_step_decode_ends_at_a_stop_token_and_is_not_used_with_penalties(checkpoint):
    machine = MemoryMachine()
    expected = answer_to([1], 12)
    async with memory_engine(checkpoint, make_schedule(), machine) as (engine, _):
        engine.head.set_timing(FixedTiming(0.001))
        assert (await engine.head.generate(request_for([1], 12))).token_ids == expected
        assert [len(step.repeats) + 1 for step in machine.steps()] == [1, 8, 3]
        stopped = await engine.head.generate(request_for([1], 12, stop_token_ids=[expected[4]]))
        assert (stopped.token_ids, stopped.finish_reason) == (expected[:5], "stop")
        await engine.head.generate(request_for([1], 5, presence_penalty=1))
        assert not any(step.repeats for step in machine.steps()[-5:])


class Recorder:
    """Notes every call to a batcher, and the steps that it returned, with each sequence as its number."""

    def __init__(self, batcher):
        self.batcher = batcher
        self.sequences = []
        self.calls = []

    def __getattr__(self, name):
        if name not in ("add", "remove", "poll", "repeat", "complete"):
            return getattr(self.batcher, name)
        return lambda value, **options: self.call(
            name, self.sequences.index(value) if name == "remove" else value, options
        )

    def call(self, name, value, options):
        result = getattr(self.batcher, name)(self.sequences[value] if name == "remove" else value, **options)
        if name == "add":
            self.sequences.append(result)
        steps = [self.describe(step) for step in (result if name == "poll" else []) if hasattr(step, "sequences")]
        self.calls.append((name, value, options, steps))
        return result

    def describe(self, step):
        return repr(replace(step, sequences=[(self.sequences.index(seq), seq.pages) for seq in step.sequences]))


@pytest.mark.parametrize("layout", [{"layers": (2, 2), "replicas": 2}, {"layers": (4,)}])
@pytest.mark.parametrize("policy", CONTROLS)
@in_virtual_time
async def test_the_head_decides_nothing_that_a_batcher_alone_would_not(checkpoint, policy, layout):
    """The calls that the head made, replayed on a new batcher, give the same steps."""
    controls = {"policy": policy, "encode_batch": 2, "decode_batch": 6, "step_tokens": 48}
    schedule = make_schedule(encoder=(4,) * is_waa(policy), **layout, **controls)
    timing = FixedTiming(0.02, allows_multi_step=schedule.workers == 1)
    lengths = [(30, 38), (31, 36), (29, 37), (1, 9), (33, 1), (32, 3), (150, 12), (64, 2), (7, 5)] * 2
    async with memory_engine(checkpoint, schedule, no_prefix_cache=True) as (engine, _):
        head = engine.head
        pool = replace(head.pool, pages=6)
        real, again = Recorder(Batcher(schedule, pool)), Recorder(Batcher(schedule, pool))
        head._batcher = real
        head.set_timing(timing)
        answers = await asyncio.gather(*(head.generate(request_for([3] * prompt, n)) for prompt, n in lengths))
    assert [answer.token_ids for answer in answers] == [answer_to([3] * prompt, n) for prompt, n in lengths]
    again.set_timing(timing)
    for name, value, options, _ in real.calls:
        again.call(name, value, options)
    assert again.calls == real.calls
    assert sum(len(steps) for *_, steps in real.calls) > 40
