"""Workers that die or hang, in memory. tests/serving/executor has what only real processes can show."""

import asyncio
import time

import pytest

import xgpt
from tests.serving.memory import MemoryMachine, answer_to, halfway, in_virtual_time, memory_engine, request_for, until
from tests.support import make_schedule
from xgpt.core.schedule import CONTROLS, is_waa
from xgpt.serving.head.supervisor import RETRIES_S, SETTLED_S
from xgpt.transport.stage_messages import Forward


def pids_of(engine):
    return [worker["pid"] for worker in engine.status()["workers"]]


@pytest.mark.parametrize("policy", CONTROLS)
@in_virtual_time
async def test_a_dead_worker_is_replaced_and_every_answer_goes_on(checkpoint, policy):
    machine = MemoryMachine()
    schedule = make_schedule((2, 2), (4,) * is_waa(policy), policy=policy, step_tokens=48)
    async with memory_engine(checkpoint, schedule, machine) as (engine, _), halfway(engine.head):
        machine.groups[0].die(killed=True)
        await until(lambda: engine.status()["restarts"] == 1)
        assert [group.stopped for group in machine.groups] == [True, False]


@in_virtual_time
async def test_a_hung_worker_is_replaced_while_the_other_replica_serves_on(checkpoint):
    machine = MemoryMachine()
    async with memory_engine(checkpoint, make_schedule(replicas=2), machine, hang=2) as (engine, _):
        pids = pids_of(engine)
        async with halfway(engine.head, [2]):
            machine.groups[0].is_awake.clear()
            hung_s = time.monotonic()
            assert (await engine.head.generate(request_for([1], 2))).finish_reason == "length"
            assert time.monotonic() < hung_s + 1
            await until(lambda: machine.groups[0].stopped)
            assert 2 < time.monotonic() - hung_s < 3
        answers = await asyncio.gather(*(engine.head.generate(request_for([1], 2)) for _ in range(4)))
        assert [answer.token_ids for answer in answers] == [answer_to([1], 2)] * 4
        await until(lambda: engine.status()["restarts"])
        assert (pids_of(engine)[0] != pids[0], pids_of(engine)[1]) == (True, pids[1])


@in_virtual_time
async def test_a_request_that_kills_workers_fails_alone_and_workers_that_run_nothing_end_the_server(checkpoint):
    machine = MemoryMachine()
    machine.crashes_on = lambda event: isinstance(event, Forward) and bytes([77] * 5) in bytes(event.tokens)
    async with memory_engine(checkpoint, make_schedule(policy="iteration"), machine) as (engine, running):
        async with halfway(engine.head):
            with pytest.raises(xgpt.Error, match="stopped a worker again and again") as caught:
                await engine.head.generate(request_for([77] * 5, 9))
            assert type(caught.value) is xgpt.Error
        assert engine.status()["restarts"] == 3
        machine.crashes_on = lambda event: isinstance(event, Forward)
        with pytest.raises(xgpt.Error):
            await engine.head.generate(request_for([1], 9))
        with pytest.raises(xgpt.Unavailable, match="even the smallest request"):
            await running


@in_virtual_time
async def test_kills_from_outside_fail_no_request_that_advances_between_them(checkpoint):
    machine = MemoryMachine()
    async with memory_engine(checkpoint, make_schedule(), machine) as (engine, _), halfway(engine.head) as generations:
        for _ in range(8):
            machine.groups[-1].die(killed=True)
            goal = generations[0].output_tokens + 10
            await until(lambda goal=goal: generations[0].output_tokens >= goal)
        assert engine.status()["restarts"] == 8


@in_virtual_time
async def test_if_no_new_worker_starts_every_request_is_told(checkpoint):
    machine = MemoryMachine()
    async with memory_engine(checkpoint, make_schedule(decode_batch=1), machine) as (engine, running):
        calls = [asyncio.create_task(engine.head.generate(request_for([1], 50))) for _ in range(3)]
        await until(machine.steps)
        machine.crashes_on = lambda event: event == "load"
        machine.groups[0].die(killed=True)
        for call in (*calls, running):
            with pytest.raises(xgpt.Unavailable, match="could not be replaced"):
                await call
        assert len(machine.groups) == 1 + len(RETRIES_S)


@in_virtual_time
async def test_workers_that_fail_as_soon_as_they_are_ready_end_an_idle_server(checkpoint):
    machine = MemoryMachine()
    machine.crashes_on = lambda event: event == "idle"
    async with memory_engine(checkpoint, make_schedule(), machine) as (_, running):
        with pytest.raises(xgpt.Unavailable, match="keep failing as soon as they have started"):
            await running


@pytest.mark.parametrize(("killed", "losses"), [(False, 5), (True, 10)])
@in_virtual_time
async def test_idle_workers_are_not_replaced_for_ever_but_work_or_a_long_life_clears_them(checkpoint, killed, losses):
    machine = MemoryMachine()

    async def lose_workers(count):
        for _ in range(count):
            machine.groups[-1].die(killed=killed)
            await asyncio.sleep(30)

    async with memory_engine(checkpoint, make_schedule(), machine) as (engine, running):
        await lose_workers(losses - 1)
        await engine.head.generate(request_for([1], 2))
        await lose_workers(losses - 1)
        await asyncio.sleep(SETTLED_S)
        await lose_workers(losses - 1)
        assert not running.done()
        await lose_workers(1)
        with pytest.raises(xgpt.Unavailable, match="keep failing"):
            await running
