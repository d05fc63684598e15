"""A replica's next step is issued while its present one runs."""

import asyncio
import random
from itertools import pairwise

import pytest

from tests.families import random_model
from tests.matrix import answers, drive, heads_of, workers_of
from tests.serving.memory import STEP_S, MemoryMachine, answer_to, in_virtual_time, memory_engine, request_for, until
from tests.support import make_schedule, random_prompt, slow
from xgpt.batching.overlap import MAX_RUN
from xgpt.core.memory import Memory
from xgpt.core.request import Request
from xgpt.core.schedule import CONTROLS, is_waa

POLICIES = [policy for policy in CONTROLS if not is_waa(policy)]


@pytest.fixture
def overlapping(monkeypatch):
    monkeypatch.setattr(Memory, "overlaps_steps", True)


@pytest.mark.usefixtures("overlapping")
@pytest.mark.parametrize("policy", POLICIES)
@in_virtual_time
async def test_a_worker_has_its_next_step_before_it_ends_one(checkpoint, policy):
    machine = MemoryMachine()
    async with memory_engine(checkpoint, make_schedule(policy=policy, step_tokens=48), machine) as (engine, _):
        queued = []
        engine.head.step_landed.subscribe(lambda done: queued.append(len(engine.head.replica_work(0).flight_ids)))
        results = await answers(engine.head, [request_for([index] * 9, 20 + index) for index in range(3)])
    assert [result.token_ids for result in results] == [answer_to([index] * 9, 20 + index) for index in range(3)]
    assert queued == [2] * (len(queued) - 2) + [1, 0]
    assert sum(len(step.outputs) for step in machine.steps()) == 20 + 21 + 22  # none runs past its limit


@pytest.mark.usefixtures("overlapping")
@in_virtual_time
async def test_the_head_waits_for_a_token_that_it_needs(checkpoint):
    machine = MemoryMachine()
    async with memory_engine(checkpoint, make_schedule(), machine) as (engine, _):
        await engine.head.generate(request_for([1, 2], 9, presence_penalty=1))
        assert not any(step.fed for step in machine.steps())

        await engine.swaps.apply(make_schedule(draft_tokens=4))
        machine.groups[0].messages.clear()
        await engine.head.generate(request_for([3], 18))
        waits = [index for index, step in enumerate(machine.steps()) if not step.fed]
        assert max(later - earlier for earlier, later in pairwise(waits)) == 1 + MAX_RUN


@pytest.mark.usefixtures("overlapping")
@in_virtual_time
async def test_the_wait_behind_a_running_step_counts_as_time_in_the_queue(checkpoint):
    async with memory_engine(checkpoint, make_schedule(policy="iteration")) as (engine, _):
        running = await engine.head.submit(request_for([1], 50))
        await until(lambda: running.output_tokens > 3)
        assert (await engine.head.generate(request_for([2], 1))).latency_s == pytest.approx(STEP_S)


@pytest.mark.usefixtures("overlapping")
@pytest.mark.parametrize("seed", range(12))
@in_virtual_time
async def test_no_answer_changes_under_arrivals_stops_cancels_kills_and_swaps(checkpoint, seed):
    rng = random.Random(seed)
    machine = MemoryMachine()

    def some_schedule():
        layout = rng.choice([{}, {}, {"replicas": 2}, {"micro_batches": 2}])
        return make_schedule(policy=rng.choice(POLICIES), decode_batch=rng.randint(2, 6), step_tokens=48, **layout)

    async def ask(head):
        await asyncio.sleep(rng.uniform(0, 12))
        prompt = [7] * rng.choice([1, 31, 64]) + [rng.randrange(4)]
        expected = answer_to(prompt, rng.randint(1, 70))
        stop = rng.choice(expected) if rng.random() < 0.5 else None
        generation = await head.submit(request_for(prompt, len(expected), stop_token_ids=[stop] if stop else []))
        if rng.random() < 0.2:
            await asyncio.sleep(rng.uniform(0, 20 * STEP_S))
            return head.cancel(generation)
        await until(lambda: generation.ended)
        assert generation.take().token_ids == (expected[: expected.index(stop) + 1] if stop else expected)

    async def disturb(engine):
        for _ in range(8):
            await asyncio.sleep(rng.uniform(0.5, 1.5))
            if rng.random() < 0.6:
                await engine.swaps.apply(some_schedule())
            elif not engine._supervisor.changing.locked():
                rng.choice(engine.head.workers.groups).die(killed=True)

    page_bytes = 4 * 2 * 2 * 12 * 32 * 4
    settings = {"kv_memory": rng.choice([8, 14, 60]) * page_bytes, "dtype": "float32"}
    async with memory_engine(checkpoint, some_schedule(), machine, **settings) as (engine, _):
        await asyncio.gather(disturb(engine), *(ask(engine.head) for _ in range(60)))
        await engine.head.drained()
        assert (engine.head.stats().kv_pages_used, engine.head.stats().running) == (0, 0)
    assert any(step.fed for step in machine.steps())


@pytest.mark.parametrize(
    ("family", "degrees"), [("gemma3_text", "1"), ("phi3", "1"), ("bart", "1"), slow("llama", "2")]
)
async def test_real_workers_sample_the_same_tokens_with_overlap(tmp_path, family, degrees):
    options = [{}, {"temperature": 0.9, "seed": 3, "logprobs": 1}, {"min_tokens": 4, "logit_bias": {"257": 50}}]
    requests = [
        Request(prompt=random_prompt(20 + 19 * index, index), max_tokens=24, **own) for index, own in enumerate(options)
    ]

    async def outputs(head):
        return [(result.token_ids, result.logprobs) for result in await drive(head, answers(head, requests))]

    async with workers_of(random_model(family), tmp_path, degrees, pages=20) as workers:
        expected = await outputs(next(heads_of(workers)))
        for head in heads_of(workers, overlaps_steps=True):
            assert await outputs(head) == expected, head.schedule
