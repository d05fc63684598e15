"""Swaps on real workers, for what memory cannot show: that KV keeps its numbers, and that processes are replaced."""

import asyncio
import json
import subprocess
import sys
from contextlib import asynccontextmanager

import pytest

import xgpt
from tests.families import random_model
from tests.serving.threaded import threaded_server
from tests.support import ROOT, assert_matches, make_schedule, random_prompt, sabotage, write_schedule
from xgpt.core.request import Request
from xgpt.core.settings import Settings
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.engine.engine import start_engine
from xgpt.serving.executor.fork_server import fork_server


def test_under_swaps_and_kills_every_answer_is_that_of_an_undisturbed_run(checkpoint):
    command = [sys.executable, ROOT / "tools/chaos.py", checkpoint, "--swaps", "7", "--json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stdout + done.stderr
    found = json.loads(done.stdout)
    assert (found["answers"] > 12, found["wrong"]) == (True, 0)
    assert [len(found["events"][kind]) for kind in ("a swap of batches", "a swap of layouts", "a SIGKILL")] == [4, 3, 5]
    assert len(found["events"]["the server's SIGKILL"]) == 1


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
    paused = asyncio.Event()

    def pause_halfway(done):
        if all(generation.output_tokens > 3 for generation in open_):
            head.pause()
            paused.set()

    head.step_landed.subscribe(pause_halfway)
    await paused.wait()
    head.step_landed.unsubscribe(pause_halfway)
    yield
    while not all(one.ended for one in open_):
        await asyncio.sleep(0.001)
    for prompt, answer in zip(prompts, (one.take() for one in open_), strict=True):
        assert_matches(model, prompt, answer.token_ids, answer.logprobs)


@pytest.mark.parametrize("family", ["llama", "t5", "gemma3_text"])
async def test_kv_keeps_its_numbers_from_two_stages_to_two_shards(tmp_path, family):
    model = random_model(family)
    layers = getattr(model.config, "num_decoder_layers", None) or model.config.num_hidden_layers
    async with engine_of(model, tmp_path, make_schedule((1, layers - 1))) as engine, halfway(model, engine.head):
        phases = []
        send_step = engine.head._send_step
        engine.head._send_step = lambda step, now_s: phases.append(step.phase) or send_step(step, now_s)
        await engine.swaps.apply(make_schedule([(layers, 2)]))
        assert (engine.swaps.version, "encode" in phases) == (2, False)
        assert engine.status()["kv_pages_resident"] == engine.status()["kv_pages_used"]


async def test_workers_outlive_their_fork_server_and_a_new_one_that_exits_rolls_a_swap_back(llama, tmp_path):
    async with engine_of(llama, tmp_path, make_schedule()) as engine, halfway(llama, engine.head):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PYTHONPATH", sabotage(tmp_path, "StageRunner.store = lambda *_: os._exit(7)")["PYTHONPATH"])
            fork_server().close()
            try:
                with pytest.raises(xgpt.Unavailable, match=r"rolled back.*status 7"):
                    await engine.swaps.apply(make_schedule((2, 2)))
            finally:
                fork_server().close()
        assert (engine.swaps.version, engine.status()["restarts"]) == (1, 0)


def test_apply_answers_with_the_running_schedule_or_says_why_not(checkpoint, tmp_path, cli):
    with threaded_server(checkpoint, schedule=write_schedule(tmp_path)) as client:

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
