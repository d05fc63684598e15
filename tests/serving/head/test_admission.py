import asyncio

import pytest

import xgpt
from tests.serving.memory import STEP_S, MemoryMachine, in_virtual_time, memory_engine, request_for, until
from tests.serving.threaded import threaded_server
from tests.support import make_schedule, wait_until_idle, write_schedule


@in_virtual_time
async def test_the_queue_is_bounded_in_count_and_in_time_and_a_started_request_stays(checkpoint):
    machine = MemoryMachine()
    limits = {"max_waiting": 4, "max_wait": 2, "hang": "inf"}
    async with memory_engine(checkpoint, make_schedule(decode_batch=1), machine, **limits) as (engine, _):
        machine.groups[0].is_awake.clear()
        started = await engine.admission.submit(request_for([1], 1))
        await until(lambda: engine.status()["running"])
        waiting = [await engine.admission.submit(request_for([1], 1)) for _ in range(4)]
        with pytest.raises(xgpt.Overloaded, match="4 requests are waiting") as refused:
            await engine.admission.submit(request_for([1], 1))
        await asyncio.sleep(1.9)
        assert not any(generation.ended for generation in waiting)
        await asyncio.sleep(0.3)
        assert all("has waited for 2 s" in str(generation.error) for generation in waiting)
        for error in (refused.value, *(generation.error for generation in waiting)):
            assert isinstance(error, xgpt.Overloaded) and error.retry_after_s > 0
        machine.groups[0].is_awake.set()
        await until(lambda: started.ended)
        assert started.finish_reason == "length"
        assert not any(map(engine.status().get, ("running", "waiting", "kv_pages_used")))


@in_virtual_time
async def test_a_wait_that_would_be_too_long_is_refused_at_once_with_the_time_that_the_queue_needs(checkpoint):
    two_seconds = request_for([1], round(2 / STEP_S))
    async with memory_engine(checkpoint, make_schedule(decode_batch=1), max_wait=60) as (engine, _):
        for _ in range(15):
            await engine.admission.submit(two_seconds)
        await until(lambda: engine.head.stats().first_tokens == 10)
        await asyncio.sleep(1.95)  # to the end of the tenth request
        while engine.status()["waiting"] < 50:
            await engine.head.submit(two_seconds)
        with pytest.raises(xgpt.Overloaded, match="would wait longer than 60 s") as caught:
            await engine.admission.submit(two_seconds)
    assert caught.value.retry_after_s == pytest.approx(50 * 2 - 60 + 2, rel=0.25)


def test_a_client_is_told_when_to_retry_and_generate_many_gets_through_a_short_queue(checkpoint, tmp_path):
    with threaded_server(checkpoint, schedule=write_schedule(tmp_path, decode_batch=1), max_waiting=4) as client:

        async def too_many():
            async with xgpt.AsyncClient(client.endpoint) as twin:
                calls = (twin.generate([1], max_tokens=50, ignore_eos=True) for _ in range(12))
                return await asyncio.gather(*calls, return_exceptions=True)

        errors = [result for result in asyncio.run(too_many()) if isinstance(result, Exception)]
        assert errors and all(isinstance(error, xgpt.Overloaded) and error.retry_after_s > 0 for error in errors)
        wait_until_idle(client)
        answers = client.generate_many([[token] for token in range(60)], max_tokens=2)
        assert [answer.token_ids for answer in answers] == [
            client.generate([token], max_tokens=2).token_ids for token in range(60)
        ]
