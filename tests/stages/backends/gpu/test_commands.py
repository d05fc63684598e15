"""The commands as a user of GPUs runs them, on pretend ones."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.cuda.machines import pretending, workers_with
from tests.support import assert_matches, command, random_prompt, serving, tiny_spec, write_schedule
from xgpt.core.bounds import Bounds
from xgpt.core.device import GPU
from xgpt.core.errors import InvalidRequest
from xgpt.core.gpu_memory import GPUMemory
from xgpt.core.memory import Memory
from xgpt.core.settings import Settings
from xgpt.planning.online.server_stats import PlannerConfig
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.hardware import gpus
from xgpt.transport.stage_messages import Survey

GIB = 2**30


@pytest.mark.slow
def test_a_server_profiles_plans_and_swaps_its_layout(llama, checkpoint, tmp_path, cli):
    flags = ["--devices", "cuda:2,1", "--dtype", "float32", "--kv-memory", "8MiB", "--tp", "1", "--workload", "S"]
    prompt = random_prompt(250)
    with (
        serving(checkpoint, *flags, **pretending(tmp_path, gpus=3, flash=False)) as (server, client),
        ThreadPoolExecutor() as pool,
    ):
        status, chunks = client.status(), client.stream(prompt, max_tokens=3000, ignore_eos=True)
        assert [(worker["device"], worker["fallbacks"]) for worker in status["workers"]] == [
            ("cuda:2", []),
            ("cuda:1", []),
        ]
        tokens = next(chunks).token_ids
        assert cli("apply", write_schedule(tmp_path, [(4, 2)]), "--endpoint", client.endpoint)[0] == 0
        later = pool.submit(client.generate, prompt, max_tokens=9, ignore_eos=True)
        while not later.done():
            tokens += next(chunks).token_ids
        assert client.status()["running"] == 1
        _, _, refusal = cli("apply", write_schedule(tmp_path, (2, 1, 1)), "--endpoint", client.endpoint)
        server.kill()
        assert "1 requests moved" in server.stderr.read()
    assert_matches(llama, prompt, tokens)
    assert "needs 3 GPUs, and the server has 2 GPUs" in refusal


def test_running_out_of_memory_and_a_missing_cupy_are_explained(checkpoint, tmp_path):
    environment = pretending(tmp_path, cupy=False, flash=False, largest_bytes=2**27)
    flags = [checkpoint, "--devices", "cuda", "--schedule", write_schedule(tmp_path)]
    with command("serve", *flags, "--kv-memory", "200MiB", **environment) as server:
        errors = server.communicate()[1]
    assert (server.returncode, "Traceback" in errors) == (1, False)
    assert "cuda:0 ran out of memory" in errors and "--kv-memory" in errors
    with serving(*flags, "--kv-memory", "8MiB", **environment) as (server, client):
        assert len(client.generate([1, 2], max_tokens=3, ignore_eos=True).token_ids) == 3
        assert client.status()["workers"][0]["fallbacks"] == ["page kernels"]
        server.kill()
        assert "CuPy is not installed" in server.stderr.read()


def test_the_doctor_names_a_broken_kernel(tmp_path):
    with command("doctor", "--devices", "cuda", "--json", **pretending(tmp_path, broken="flash")) as doctor:
        report = json.loads(doctor.communicate()[0])
    assert (doctor.returncode, report["ok"], report["gpus"][0]["name"]) == (1, False, "Pretend")
    failed = [(check["dtype"], check["kernel"]) for check in report["checks"] if check["state"] == "failed"]
    assert failed == [("float16", "FlashAttention"), ("bfloat16", "FlashAttention")]
    assert [check["state"] for check in report["checks"] if check["kernel"] == "CUDA graphs"] == ["right"] * 3


def test_status_says_when_graphs_have_failed(checkpoint, tmp_path):
    environment = pretending(tmp_path, flash=False, major=7, broken="replay")
    flags = ["--devices", "cuda", "--kv-memory", "8MiB", "--schedule", write_schedule(tmp_path)]
    with serving(checkpoint, *flags, **environment) as (_, client):
        assert len(client.generate([1, 2], max_tokens=3, ignore_eos=True).token_ids) == 3
        assert client.status()["workers"][0]["fallbacks"] == ["CUDA graphs"]
    with serving(checkpoint, *flags, **environment, XGPT_CUDA_GRAPHS="0") as (_, client):
        assert (client.status()["workers"][0]["fallbacks"], client.status()["kernels"]) == ([], "cuda-eager")


def card(index, major=8, free=40, problem=None):
    sizes = {"total_bytes": 48 * GIB, "free_bytes": free * GIB}
    return GPU(index=index, name="Card", capability=(major, 0), problem=problem, **sizes)


@pytest.fixture
def deploy(checkpoint, monkeypatch):
    def make(survey, *, weights=True, **settings):
        monkeypatch.setattr(gpus, "has_driver", lambda: True)
        monkeypatch.setattr(gpus, "run_survey", lambda inquiry: survey)
        return Deployment(Settings.parse({"model": checkpoint} | settings), weights=weights)

    return make


def test_auto_takes_every_gpu_that_works_and_sizes_the_pool_by_the_fullest(deploy):
    survey = Survey(gpus=[card(0), card(1, problem="too old"), card(2, free=10)])
    running, planning = deploy(survey), deploy(survey, weights=False)
    assert (running.device_names(2), list(running.choices.degrees)) == (["cuda:0", "cuda:2"], [2])
    assert (running.memory.available_bytes, planning.memory.available_bytes) == (10 * GIB, 48 * GIB)
    assert (running.runtime.dtype, running.runtime.kernels.name) == ("float16", "cuda")
    assert list(deploy(survey, stages=1, replicas=1, tp=1).choices.degrees) == [1]
    assert deploy(Survey(problem="no driver")).device_names(1)[0].startswith("cpu:")


@pytest.mark.parametrize(
    ("survey", "settings", "cause"),
    [
        (Survey(problem="built without CUDA"), {"devices": "cuda:0"}, "cuda:0: built without CUDA"),
        (Survey(gpus=[card(0), card(1, problem="busy")]), {"devices": "cuda"}, "cuda:1: busy"),
        (Survey(gpus=[card(0, major=7)]), {"dtype": "bfloat16"}, "too old for bfloat16"),
        (Survey(gpus=[card(0, free=1)]), {}, "too large"),
        (Survey(gpus=[card(0)]), {"tp": 2}, "on the GPUs here"),
    ],
)
def test_gpus_that_cannot_run_the_model_are_refused(deploy, survey, settings, cause):
    with pytest.raises(InvalidRequest, match=cause):
        deploy(survey, **settings)


@pytest.mark.parametrize("kind", [Memory, GPUMemory])
def test_the_scheduler_daemon_gets_the_servers_kind_of_memory(kind):
    memory = kind(tiny_spec(), "float16", 256, GIB, **{"free_bytes": 1} if kind is GPUMemory else {})
    config = PlannerConfig(settings=Settings(model="m"), memory=memory, splits={}, bounds=Bounds(1.0), headroom=1)
    assert PlannerConfig.parse(config.model_dump(mode="json")).memory == memory


def test_a_tensor_parallel_group_verifies_the_proposals_of_a_draft(llama, checkpoint, tmp_path):
    schedule = write_schedule(tmp_path, [(4, 2)], draft_tokens=4)
    flags = ["--devices", "cuda:0,1", "--dtype", "float32", "--kv-memory", "8MiB", "--schedule", schedule]
    prompts = [random_prompt(length) for length in (250, 9)]
    with serving(checkpoint, *flags, "--draft", checkpoint, **pretending(tmp_path, gpus=2, flash=False)) as (_, client):
        results = client.generate_many(prompts, max_tokens=20, ignore_eos=True, logprobs=0)
        assert client.status()["accepted_tokens"] > 15
    for prompt, result in zip(prompts, results, strict=True):
        assert_matches(llama, prompt, result.token_ids, result.logprobs, 1e-3)


@pytest.mark.slow
def test_profile_writes_a_sheet_that_plan_reads(checkpoint, tmp_path, cli):
    sheet = tmp_path / "card.toml"
    with workers_with(pretending(tmp_path, flash=False) | {"CUDA_VISIBLE_DEVICES": None}):
        status, _, errors = cli("profile", checkpoint, "--devices", "cuda:0", "--dtype", "float16", "--sheet", sheet)
    assert status == 0, errors
    status, output, errors = cli("plan", checkpoint, "--cluster", f"{sheet}:2", "--workload", "fixed:20,5")
    assert status == 0, errors
    assert "2 x Pretend, from a measured sheet that assumes xgpt" in output
    status, _, errors = cli("profile", checkpoint, "--devices", "cpu", "--sheet", sheet)
    assert status == 2 and "describes GPUs" in errors
