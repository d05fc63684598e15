"""Quantized weights in the whole product: under layouts, swaps and deaths, and in profiles and plans."""

import json
import os
import signal
from dataclasses import replace

import pytest

import xgpt
from tests.serving.threaded import threaded_server
from tests.support import ROOT, make_schedule, pids_of, random_prompt, write_schedule
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.core.layout import Stage
from xgpt.core.settings import Settings
from xgpt.core.tensors import whole
from xgpt.serving.deployment.cluster import Cluster
from xgpt.serving.deployment.local import Deployment

PROMPTS = [random_prompt(length) for length in (70, 3, 33, 9, 1, 12, 20, 5, 7)]
OPTIONS = {"max_tokens": 24, "ignore_eos": True, "logprobs": 0}


def answers(completions):
    return [(completion.token_ids, completion.logprobs) for completion in completions]


@pytest.fixture(scope="module", params=["file", "int4"])
def weights(request, mixed_gguf, checkpoint):
    return {"model": mixed_gguf} if request.param == "file" else {"model": checkpoint, "quantization": "int4"}


def test_answers_are_the_same_in_any_batch_and_layout_and_after_a_death(weights, tmp_path):
    with threaded_server(**weights, schedule=write_schedule(tmp_path)) as client:
        assert client.status()["quantization"].startswith(("Q", "int4"))
        alone = answers(client.generate(prompt, **OPTIONS) for prompt in PROMPTS)
        assert answers(client.generate_many(PROMPTS, **OPTIONS)) == alone
    with threaded_server(**weights, schedule=write_schedule(tmp_path, (3, 1), encoder=(4,), policy="waa-c")) as client:
        assert answers(client.generate_many(PROMPTS, **OPTIONS)) == alone
        os.kill(pids_of(client)[-1], signal.SIGKILL)
        assert answers(client.generate_many(PROMPTS, **OPTIONS)) == alone


def test_tensor_parallelism_may_cut_through_groups(weights, tmp_path):
    first_tokens = []
    for degree in (1, 3):
        path = tmp_path / "schedule.json"
        path.write_text(make_schedule().model_copy(update={"stages": (Stage(layers=4, tp=degree),)}).model_dump_json())
        with threaded_server(**weights, schedule=path) as client:
            first_tokens.append(client.generate_many(PROMPTS, max_tokens=1, logprobs=0, ignore_eos=True))
    whole_logprobs, split_logprobs = ([answer.logprobs[0] for answer in found] for found in first_tokens)
    assert split_logprobs == pytest.approx(whole_logprobs, abs=0.12)


def test_a_dtype_expands_a_quantized_file_and_quantization_refuses_it(mixed_gguf):
    def weight_bytes(**settings):
        memory = Deployment(Settings(model=str(mixed_gguf), **settings), weights=False).memory
        return memory.weight_bytes(whole(memory.spec))

    assert mixed_gguf.stat().st_size < weight_bytes() < weight_bytes(dtype="float16") / 2.4
    with pytest.raises(xgpt.InvalidRequest, match=r"already quantized \(Q.*is for float weights"):
        weight_bytes(quantization="int8")
    with pytest.raises(xgpt.InvalidRequest, match="fp8 is for planning with --cluster"):
        Settings.parse({"model": "m", "quantization": "fp8"})


def test_a_profile_holds_only_for_the_weights_that_it_was_measured_on(cli, checkpoint, tmp_path):
    path = tmp_path / "profile.json"
    assert cli("profile", checkpoint, "--devices", "cpu:1", "--quantization", "int8", "--output", path)[0] == 0
    assert json.loads(path.read_text())["quantization"] == "int8"
    plan = ("plan", checkpoint, "--profile", path, "--policy", "static", "--workload", "fixed:8,8")
    status, printed, _ = cli(*plan, "--quantization", "int8")
    assert (status, "int8 weights" in printed) == (0, True)
    status, _, errors = cli(*plan)
    assert (status, "is a profile for weights in int8, not in float32" in errors) == (2, True)


def test_a_profile_of_the_release_still_serves_its_quantized_file_expanded(mixed_gguf, tmp_path, caplog):
    released = json.loads((ROOT / "tests/releases/36bc759/profile.json").read_text())
    path = tmp_path / "profile.json"
    path.write_text(json.dumps(released | {"model": open_checkpoint(mixed_gguf).spec.shape, "dtype": "float16"}))
    deployment = Deployment(Settings(model=str(mixed_gguf), profile=path), weights=False)
    assert (deployment.runtime.spec.quantization, deployment.runtime.dtype) == (None, "float16")
    assert "so the model is expanded" in caplog.text


def test_a_job_is_not_resumed_with_other_weights(cli, checkpoint, tmp_path):
    (tmp_path / "in.txt").write_text("a\nb\n")
    (tmp_path / "out.jsonl").write_text('{"index": 0, "token_ids": []}\n')
    (tmp_path / "out.jsonl.resume").write_text(json.dumps({"format": 1, "model": checkpoint.name, "requests": ""}))
    files = ("--input", tmp_path / "in.txt", "--output", tmp_path / "out.jsonl")
    status, _, errors = cli("run", checkpoint, *files, "--resume", "--quantization", "int4")
    assert (status, "with --quantization int4" in errors) == (2, True)


def test_on_a_cluster_fewer_bits_leave_more_pages_and_shorten_small_steps():
    clusters = [
        Cluster(Settings(model="opt-13b", cluster="a40:1", quantization=name)) for name in (None, "fp8", "int8", "int4")
    ]
    gigabytes = [cluster.memory.weight_bytes(whole(cluster.memory.spec)) / 1e9 for cluster in clusters]
    assert gigabytes == pytest.approx([25.7, 13.1, 13.9, 7.5], abs=0.15)
    small, large = zip(
        *([cluster.costs()[1][1].dense_s(tokens) for tokens in (1, 2048)] for cluster in clusters), strict=True
    )
    assert small[0] > 1.6 * small[2] > 2.4 * small[3]
    assert large[3] == pytest.approx(large[0], rel=0.05)


def test_a_model_that_is_too_large_names_the_mildest_flag_that_helps(checkpoint):
    memory = Deployment(Settings(model=str(checkpoint)), weights=False).memory
    layout = make_schedule().layout
    weight_bytes = memory.weight_bytes(whole(memory.spec))
    for share, hint in (
        (0.6, "--dtype bfloat16"),
        (0.3, "--quantization int8"),
        (0.2, "--quantization int4"),
        (0.1, "is available"),
    ):
        available_bytes = int(memory.fixed_bytes(layout) - (1 - share) * weight_bytes)
        with pytest.raises(xgpt.InvalidRequest, match=f"{hint}$"):
            replace(memory, available_bytes=available_bytes).pool(layout)
