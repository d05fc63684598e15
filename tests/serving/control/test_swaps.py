"""Swaps on workers in memory."""

import os
import shutil
from unittest.mock import Mock

import pytest

import xgpt
from tests.serving.memory import MemoryMachine, answer_to, halfway, in_virtual_time, memory_engine, request_for, until
from tests.support import make_schedule
from xgpt.core.request import Extras
from xgpt.serving.host import machine as host
from xgpt.transport.stage_messages import Export, Forward

SCHEDULES = {
    "one worker": make_schedule(),
    "two shards": make_schedule([(4, 2)], policy="chunked", step_tokens=48),
    "two replicas": make_schedule((1, 3), replicas=2),
    "waa": make_schedule((2, 2), (4,)),
}


@pytest.fixture(params=[True, False], ids=["room for both layouts", "room for one"])
def has_room(request, monkeypatch):
    """Returns a function that takes the room away where the case has none, and returns whether there is room."""

    def apply():
        if not request.param:
            monkeypatch.setattr(host, "available_memory", lambda: 0)
        return request.param

    return apply


@pytest.mark.parametrize(("old", "new"), [(old, new) for old in SCHEDULES for new in SCHEDULES if old != new])
@in_virtual_time
async def test_kv_moves_to_a_new_layout_or_is_recomputed(checkpoint, has_room, old, new):
    machine = MemoryMachine()
    async with memory_engine(checkpoint, SCHEDULES[old], machine) as (engine, _):
        old_groups = list(machine.groups)
        async with halfway(engine.head):
            moves_kv = has_room()
            await engine.swaps.apply(SCHEDULES[new])
            assert (engine.swaps.version, engine.head.schedule) == (2, SCHEDULES[new])
            assert engine.status()["kv_pages_resident"] == engine.status()["kv_pages_used"]
            assert all(group.stopped for group in old_groups)
        phases = {
            step.phase for group in engine.head.workers.groups for step in group.messages if isinstance(step, Forward)
        }
        assert phases == ({"decode"} if moves_kv else {"encode", "decode"})


@in_virtual_time
async def test_a_schedule_with_the_same_layout_keeps_its_workers_and_tells_every_listener(checkpoint):
    machine = MemoryMachine()
    async with memory_engine(checkpoint, make_schedule(), machine) as (engine, _), halfway(engine.head):
        engine.swaps.swapped.subscribe(listener := Mock())
        await engine.swaps.apply(make_schedule(policy="static", decode_batch=1))
        assert (engine.swaps.pause_s, len(machine.groups), listener.call_count) == (0, 1, 1)


@pytest.mark.parametrize(
    ("moment", "has_room"), [("load", True), ("store", True), ("load", False)], indirect=["has_room"]
)
@in_virtual_time
async def test_a_swap_that_fails_half_way_rolls_back(checkpoint, moment, has_room):
    machine = MemoryMachine()
    async with memory_engine(checkpoint, make_schedule(), machine) as (engine, _), halfway(engine.head):
        has_room()
        machine.crashes_on = lambda event: event == moment
        with pytest.raises(xgpt.Unavailable, match=r"rolled back.*has crashed"):
            await engine.swaps.apply(make_schedule((2, 2)))
        machine.crashes_on = lambda event: False
        assert (engine.swaps.version, engine.head.schedule) == (1, make_schedule())


@in_virtual_time
async def test_a_worker_that_dies_while_it_sends_its_kv_is_replaced(checkpoint):
    machine = MemoryMachine()
    machine.crashes_on = lambda event: isinstance(event, Export)
    async with memory_engine(checkpoint, make_schedule(), machine) as (engine, _):
        async with halfway(engine.head):
            with pytest.raises(xgpt.Unavailable, match="rolled back: a worker was lost"):
                await engine.swaps.apply(make_schedule((2, 2)))
        assert engine.status()["restarts"] == 1


@in_virtual_time
async def test_a_schedule_that_does_not_fit_or_other_weights_are_refused(checkpoint, tmp_path):
    model = shutil.copytree(checkpoint, tmp_path / "model")
    async with memory_engine(model, make_schedule((2, 2)), kv_memory=2**19, devices="cpu:2") as (engine, _):
        with pytest.raises(xgpt.InvalidRequest, match="needs cpu:4"):
            await engine.swaps.apply(make_schedule((1, 1, 1, 1)))
        long = await engine.head.submit(request_for([1], engine.head.max_request_tokens))
        with pytest.raises(xgpt.InvalidRequest, match="an open request may need"):
            await engine.swaps.apply(make_schedule())
        engine.head.cancel(long)
        os.utime(model / "model.safetensors", (0, 0))
        with pytest.raises(xgpt.Unavailable, match="has changed since the start"):
            await engine.swaps.apply(make_schedule())
        assert (await engine.head.generate(request_for([1], 2))).finish_reason


@pytest.mark.parametrize("is_past_the_limit", [False, True])
@in_virtual_time
async def test_an_answer_without_max_tokens_ends_where_a_smaller_pool_does(checkpoint, has_room, is_past_the_limit):
    async with memory_engine(checkpoint, make_schedule((2, 2)), kv_memory=2**17) as (engine, _):
        head = engine.head
        larger = head.max_request_tokens
        generation = await head.submit(request_for([1] * 9, None), Extras(default_max_tokens=4096))
        await until(lambda: generation.output_tokens > (0.55 * larger if is_past_the_limit else 3))
        has_room()
        await engine.swaps.apply(make_schedule())
        await until(lambda: generation.ended)
        answer = generation.take()
        assert (answer.finish_reason, answer.token_ids) == ("length", answer_to([1] * 9, len(answer.token_ids)))
        assert len(generation.tokens) < larger
        assert (len(generation.tokens) == head.max_request_tokens + 1) != is_past_the_limit
        await head.drained()
        assert head.stats().kv_pages_used == 0
