"""What the engine does with requests and tells the scheduler daemon, on workers in memory."""

import asyncio
import shutil
from unittest.mock import AsyncMock, patch

import pytest

from tests.checkpoints.vocabularies import write_vocabulary
from tests.serving.memory import MemoryMachine, in_virtual_time, memory_engine, request_for, until
from tests.support import ROOT, edit_json, make_schedule
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.tokenizer import read_tokenizer
from xgpt.core.request import Extras, Request
from xgpt.files.stored import read_stored
from xgpt.planning.costs.profile import Profile
from xgpt.planning.online.lengths import recent_traffic
from xgpt.serving.hardware import profiling
from xgpt.serving.head.preparation import RequestPreparer
from xgpt.serving.tokenization.vocabulary import Vocabulary

RELEASED_PROFILE = ROOT / "tests/releases/36bc759/profile.json"


@in_virtual_time
async def test_clients_that_leave_early_do_not_shorten_the_expected_answers(checkpoint):
    async with memory_engine(checkpoint, make_schedule()) as (engine, _):
        for number in range(80):
            generation = await engine.head.submit(request_for([1], 30))
            await until(lambda: generation.output_tokens if number % 5 else generation.ended)  # noqa: B023
            engine.head.cancel(generation)
        assert recent_traffic(engine.stats().seen).moments.mean_output == 30


@pytest.mark.parametrize("is_asked_for", [False, True])
@in_virtual_time
async def test_the_generation_config_fills_in_only_what_a_request_leaves_out(checkpoint, tmp_path, is_asked_for):
    model = shutil.copytree(checkpoint, tmp_path / "model")
    edit_json(model / "generation_config.json", do_sample=True, temperature=0.6, top_k=20)
    machine = MemoryMachine()
    async with memory_engine(model, make_schedule(), machine, generation_config=is_asked_for) as (engine, _):
        for options in ({}, {"temperature": 0}, {"top_k": 0}):
            await engine.head.generate(request_for([1], 1, logprobs=0, **options))
    sampled = [(step.sampling[0].temperature, step.sampling[0].top_k) for step in machine.steps()]
    assert sampled == ([(0.6, 20), (0, 20), (0.6, 0)] if is_asked_for else [(0, 0)] * 3)


@in_virtual_time
async def test_a_layout_with_fewer_workers_than_the_devices_is_profiled_once(checkpoint, tmp_path, monkeypatch):
    monkeypatch.setenv("XGPT_CACHE", str(tmp_path))
    times = next(iter(read_stored(Profile, RELEASED_PROFILE).splits.values()))[1]
    monkeypatch.setattr(profiling, "measure_splits", measure := AsyncMock(return_value={1: {1: times}}))
    async with memory_engine(checkpoint, make_schedule((2, 2)), devices="cpu:2") as (engine, _):
        del engine._deployment.known_costs
        await engine.swaps.apply(make_schedule())
        configs = [await engine.planner_config() for _ in range(3)]
    assert (measure.call_count, list(configs[-1].splits)) == (1, [1])


@pytest.mark.parametrize(("is_chat", "text"), [(False, " xy"), (True, "xy")])
@in_virtual_time
async def test_only_a_plain_completion_keeps_sentencepieces_first_space(checkpoint, tmp_path, is_chat, text):
    write_vocabulary(tmp_path / "m.gguf", "llama", template="x")
    vocabulary = Vocabulary(read_tokenizer(open_checkpoint(tmp_path / "m.gguf")))
    async with memory_engine(checkpoint, make_schedule()) as (engine, _):
        head = engine.head
        head.pause()
        head._preparer = RequestPreparer(head.spec.model_copy(update={"vocabulary": 10**4}), vocabulary)
        request = Request(messages=[{"role": "user", "content": ""}]) if is_chat else Request(prompt="x")
        tokenized = Request(prompt=vocabulary.encode("x", add_special_tokens=True))  # as the API server sends it
        with patch.object(asyncio, "to_thread", AsyncMock(side_effect=lambda work, *arguments: work(*arguments))):
            generations = [await head.submit(request), await head.submit(tokenized, Extras(is_chat=is_chat))]
        for generation in generations:
            for token in vocabulary.encode("xy", add_special_tokens=False):
                generation.add_token(token, None, 0)
            assert generation.take().text == text
