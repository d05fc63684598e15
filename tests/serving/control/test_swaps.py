"""Hot swaps on real workers."""

import asyncio
import json
import os
import subprocess
import sys
from contextlib import asynccontextmanager, contextmanager

import pytest

import xgpt
from tests.families import random_model
from tests.support import ROOT, assert_matches, make_schedule, random_prompt, sabotage, write_schedule
from xgpt.core.request import Request
from xgpt.core.settings import Settings
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.engine.engine import start_engine
from xgpt.serving.executor.fork_server import fork_server
from xgpt.serving.host import machine


def test_under_swaps_and_kills_every_answer_is_that_of_an_undisturbed_run(checkpoint):
    command = [sys.executable, ROOT / "tools/chaos.py", checkpoint, "--swaps", "7", "--json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stdout + done.stderr
    found = json.loads(done.stdout)
    assert (found["answers"] > 12, found["wrong"]) == (True, 0)
    assert [len(found["events"][kind]) for kind in ("a swap of batches", "a swap of layouts", "a SIGKILL")] == [4, 3, 5]


@asynccontextmanager
async def engine_of(model, folder, schedule, **settings):
    model.save_pretrained(folder)
    deployment = Deployment(Settings(model=str(folder), **settings), weights=True)
    async with start_engine(deployment, schedule, deployment.workload) as engine:
        running = asyncio.create_task(engine.run())
        yield engine
        running.cancel()
        await asyncio.gather(running, return_exceptions=True)


@asynccontextmanager
async def halfway(model, head):
    """Three requests stand still in the middle of their answers, and are right in the end."""
    prompts = [random_prompt(length) for length in (70, 31, 5)]
    open_ = [
        await head.submit(Request(prompt=prompt, max_tokens=40, logprobs=0, ignore_eos=True)) for prompt in prompts
    ]
    head.on_done = lambda done: setattr(head, "paused", head.paused or all(one.course.output > 3 for one in open_))
    while not head.paused:
        await asyncio.sleep(0.001)
    head.on_done = lambda done: None
    yield
    while not all(one.ended for one in open_):
        await asyncio.sleep(0.001)
    for prompt, answer in zip(prompts, (one.take() for one in open_), strict=True):
        assert_matches(model, prompt, answer.token_ids, answer.logprobs)


@pytest.mark.parametrize(("family", "has_room"), [("llama", True), ("t5", True), ("llama", False)])
async def test_kv_moves_to_a_new_layout_or_is_recomputed(tmp_path, monkeypatch, family, has_room):
    model = random_model(family)
    layers = getattr(model.config, "num_decoder_layers", None) or model.config.num_hidden_layers
    async with engine_of(model, tmp_path, make_schedule((1, layers - 1))) as engine, halfway(model, engine.head):
        if not has_room:
            monkeypatch.setattr(machine, "available_memory", lambda: 0)
        issued, forward = [], engine.head._forward
        engine.head._forward = lambda step: issued.append(step.phase) or forward(step)
        await engine.swaps.apply(make_schedule([(layers, 2)]))
        assert (engine.swaps.version, "encode" in issued) == (2, not has_room)
        assert engine.status()["kv_pages_resident"] == engine.status()["kv_pages_used"]


@contextmanager
def sabotaged(folder, code):
    """Workers that start meanwhile are. Those that run outlive the nursery that this kills."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", sabotage(folder, code)["PYTHONPATH"])
        fork_server().close()
        try:
            yield patch
        finally:
            fork_server().close()


BREAKAGES = {
    "loading": "StageRunner.__init__ = lambda *_: os._exit(7)",
    "moving": "StageRunner.store = lambda *_: os._exit(7)",
}


@pytest.mark.parametrize(("moment", "has_room"), [("loading", True), ("moving", True), ("loading", False)])
async def test_a_swap_that_fails_half_way_rolls_back(llama, tmp_path, moment, has_room):
    first = make_schedule()
    async with engine_of(llama, tmp_path, first) as engine, halfway(llama, engine.head):
        with sabotaged(tmp_path, BREAKAGES[moment]) as patch:
            if not has_room:
                patch.setattr(machine, "available_memory", lambda: 0)
            with pytest.raises(xgpt.Unavailable, match=r"rolled back.*status 7"):
                await engine.swaps.apply(make_schedule((2, 2)))
        assert (engine.swaps.version, engine.head.schedule) == (1, first)


async def test_a_worker_that_dies_while_it_sends_its_kv_is_replaced(llama, tmp_path):
    with sabotaged(tmp_path, "StageRunner.export = lambda *_: os._exit(7)"):
        async with engine_of(llama, tmp_path, make_schedule()) as engine, halfway(llama, engine.head):
            with pytest.raises(xgpt.Unavailable, match="rolled back: a worker was lost"):
                await engine.swaps.apply(make_schedule((2, 2)))


async def test_a_schedule_that_does_not_fit_or_other_weights_are_refused(llama, tmp_path):
    async with engine_of(llama, tmp_path, make_schedule((2, 2)), kv_memory=2**19, devices="cpu:2") as engine:
        with pytest.raises(xgpt.InvalidRequest, match="needs cpu:4"):
            await engine.swaps.apply(make_schedule((1, 1, 1, 1)))
        engine.head.paused = True
        long = await engine.head.submit(Request(prompt=[1], max_tokens=engine.head.longest))
        with pytest.raises(xgpt.InvalidRequest, match="an open request may need"):
            await engine.swaps.apply(make_schedule())
        engine.head.cancel(long)
        os.utime(tmp_path / "model.safetensors", (0, 0))
        with pytest.raises(xgpt.Unavailable, match="has changed since the start"):
            await engine.swaps.apply(make_schedule())
        assert (await engine.head.generate(Request(prompt=[1], max_tokens=2))).finish_reason


def test_apply_answers_with_the_running_schedule_or_says_why_not(checkpoint, tmp_path, cli):
    with xgpt.start(checkpoint, schedule=write_schedule(tmp_path)) as client:

        def apply(*flags, layers=(4,), **changes):
            return cli("apply", write_schedule(tmp_path, layers, **changes), "--endpoint", client.endpoint, *flags)

        workers = client.status()["workers"]
        assert apply(policy="static")[1].startswith("schedule 2 runs, after no pause: static")
        assert json.loads(apply("--schedule-version", 7, "--json")[1])["schedule_version"] == 7
        for (status, _, errors), cause in (
            (apply("--schedule-version", 7), "7 is stale"),
            (apply(model="l4-d8"), "for a model of shape l4-d8"),
            (apply(layers=(5,)), "places 5 layers"),
            (apply(replicas=1024), "too large"),
        ):
            assert (status, cause in errors) == (2, True), errors
        assert (client.status()["schedule_version"], client.status()["workers"]) == (7, workers)
