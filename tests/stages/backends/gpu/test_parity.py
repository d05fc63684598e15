"""The parity matrix on GPUs: all of it on real ones (`pytest -m gpu`), and a part on pretend ones."""

import json

import pytest
import torch

import xgpt
from tests.cuda.machines import pretending, workers_with
from tests.families import random_model
from tests.matrix import CASES, answers, check_case, drive, exactly, heads_of, workers_of
from tests.support import VISIBLE_GPUS, assert_matches, command, random_prompt, slow
from xgpt.core.settings import Settings
from xgpt.serving.hardware.gpus import find_gpus

REAL = pytest.param("real", marks=pytest.mark.gpu)
PRETENDED = [("qwen3", "1|2", ""), ("mistral", "1|1", "torch"), ("flan-t5", "11|1", "")]


@pytest.fixture(scope="module")
def gpus(request, tmp_path_factory):
    is_real = request.param == "real"
    environment = (
        {"CUDA_VISIBLE_DEVICES": VISIBLE_GPUS, "TRITON_INTERPRET": None}
        if is_real
        else pretending(tmp_path_factory.mktemp("gpu"), gpus=3)
    )
    with workers_with(environment):
        try:
            found = find_gpus(Settings(model="", devices="cuda"))
        except xgpt.InvalidRequest as error:
            (pytest.skip if is_real else pytest.fail)(f"no GPU here: {error}")
        yield found


@pytest.mark.parametrize("gpus", ["pretend", REAL], indirect=True)
@pytest.mark.parametrize(("family", "dtype", "degrees"), [("qwen2", "float16", "2|1"), slow("qwen3", "bfloat16", "11")])
async def test_in_16_bits_every_token_is_about_the_best_of_transformers(tmp_path, gpus, family, dtype, degrees):
    """The model's head size is one that FlashAttention accepts. Rounding may swap two tokens that nearly tie."""
    if dtype == "bfloat16" and gpus[0].capability < (8, 0):
        pytest.skip("this GPU has no bfloat16")
    model = random_model(family, head_dim=16, initializer_range=0.1).to(getattr(torch, dtype)).float()
    requests = [exactly(random_prompt(length), 12) for length in (250, 1, 600, 31)]
    tolerance = {"float16": 0.02, "bfloat16": 0.15}[dtype]
    async with workers_of(model, tmp_path, degrees, 16, gpus, dtype) as workers:
        for head in heads_of(workers):
            for request, result in zip(requests, await drive(head, answers(head, requests)), strict=True):
                with torch.no_grad():
                    expected = (
                        model(torch.tensor([request.prompt + result.token_ids[:-1]])).logits[0, -12:].log_softmax(1)
                    )
                for logprobs in (expected[range(12), result.token_ids], expected.amax(1)):
                    assert result.logprobs == pytest.approx(logprobs.tolist(), abs=tolerance)


@pytest.mark.parametrize("gpus", ["pretend"], indirect=True)
@pytest.mark.parametrize(("family", "degrees", "kernels"), PRETENDED)
async def test_a_part_of_the_matrix_matches_transformers(tmp_path, monkeypatch, gpus, family, degrees, kernels):
    monkeypatch.setenv("XGPT_KERNELS", kernels)
    await check_case(tmp_path, family, degrees, gpus)


@pytest.mark.parametrize("gpus", [REAL], indirect=True)
@pytest.mark.parametrize(("family", "degrees", "kernels"), CASES)
async def test_the_whole_matrix_matches_transformers(tmp_path, monkeypatch, gpus, family, degrees, kernels):
    monkeypatch.setenv("XGPT_KERNELS", kernels)
    await check_case(tmp_path, family, degrees, gpus)


@pytest.mark.parametrize("gpus", [REAL], indirect=True)
def test_the_doctor_finds_nothing_and_a_planned_server_answers(gpus, llama, checkpoint):
    with command("doctor", "--json") as doctor:
        found = json.loads(doctor.communicate()[0])
    assert found["ok"], found
    with xgpt.start(checkpoint, dtype="float32", workload="S", kv_memory="1GiB") as client:
        assert all(worker["device"].startswith("cuda:") for worker in client.status()["workers"])
        assert_matches(llama, [1, 2, 3], client.generate([1, 2, 3], max_tokens=300, ignore_eos=True).token_ids)
