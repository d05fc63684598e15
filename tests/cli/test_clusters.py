"""`plan --cluster` with prices, and with `--emit vllm`."""

import json
import shlex

import pytest

from tests.planning.problems import write_config

TRAFFIC = ("--workload", "fixed:256,32", "--policy", "chunked", "--draft-tokens", 0)
# The flags of `vllm serve` that a plan may use. Each is in the list of engine arguments in vLLM 0.35.0's docs.
DOCUMENTED_FLAGS = {
    "--revision",
    "--dtype",
    "--quantization",
    "--kv-cache-dtype",
    "--tensor-parallel-size",
    "--pipeline-parallel-size",
    "--data-parallel-size",
    "--distributed-executor-backend",
    "--max-num-seqs",
    "--max-num-batched-tokens",
    "--max-model-len",
    "--block-size",
    "--gpu-memory-utilization",
    "--kv-cache-memory-bytes",
    "--speculative-config",
    "--enable-prefix-caching",
    "--no-enable-prefix-caching",
    "--enable-expert-parallel",
}


@pytest.fixture
def plan(cli):
    def run(*arguments):
        status, output, errors = cli("plan", *arguments, "--json")
        assert status == 0, errors
        return json.loads(output)

    return run


def test_the_cheapest_cluster_that_meets_the_bounds_wins(plan):
    clusters = ("--cluster", "h100:1", "--cluster", "L40S", "--cluster", "l4:1")
    arguments = ("opt-13b", *TRAFFIC, *clusters, "--rate", 10, "--latency", 4, "--price", "H100=3")
    for l40s_dollars, winner in ((0.1, "L40S"), (10, "H100-80GB")):
        found = plan(*arguments, "--price", f"l40s={l40s_dollars}")
        best, second, last = found["comparison"]
        assert (best["name"], found["sheet"]["name"], found["schedule"]) == (winner, winner, best["schedule"])
        assert best["dollars_per_million_tokens"] < second["dollars_per_million_tokens"]
        assert best["dollars_per_million_tokens"] == pytest.approx(best["dollars_per_hour"] / (3600 * 10 * 288) * 1e6)
        assert "too large" in last["refusal"]
    assert second["dollars_per_hour"] == 10 * second["devices"]


def test_every_output_names_the_sheets_basis_and_engine(cli, plan, tmp_path):
    arguments = ("opt-13b", *TRAFFIC, "--cluster", "h200:1", "--cluster", "a40:1", "--price", "h200=1")
    _, output, _ = cli("plan", *arguments, "--report", tmp_path / "plan.html")
    for text in (output, (tmp_path / "plan.html").read_text()):
        assert "an estimated sheet that assumes vLLM" in text and "FasterTransformer" in text
        assert "has no --price" in text
    assert [offer["basis"] for offer in plan(*arguments)["comparison"]] == ["estimated", "measured"]


@pytest.mark.parametrize("price", ["h100", "h100=free", "h100=-1", "h100=nan", "=2"])
def test_a_bad_price_is_refused(cli, price):
    status, _, errors = cli("plan", "opt-13b", "--cluster", "h100:1", "--price", price)
    assert status == 2 and "price" in errors


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (("--cluster", "a100:1"), "--tensor-parallel-size 1"),
        (("--cluster", "h100:4", "--tp", 2, "--replicas", 2), "--data-parallel-size 2"),
        (("--cluster", "l40s:2", "--stages", 2, "--no-prefix-cache"), "--pipeline-parallel-size 2"),
        (("--cluster", "h100:1", "--quantization", "fp8", "--kv-cache-dtype", "fp8"), "--kv-cache-dtype fp8"),
        (("--cluster", "h100:1", "--draft-tokens", 3), "--speculative-config"),
    ],
)
def test_vllms_command_has_the_plans_values_in_documented_flags(plan, tmp_path, flags, expected):
    model = write_config(tmp_path / "my model; $HOME")
    found = plan(model, "--workload", "fixed:256,32", "--latency", 3, "--emit", "vllm", *flags)
    command, schedule = found["vllm"]["command"], found["schedule"]
    words = shlex.split(command[command.index("vllm serve") :])
    assert words[2] == str(model.parent) and expected in command
    assert {word for word in words if word.startswith("--")} <= DOCUMENTED_FLAGS
    assert schedule["policy"] == "chunked" and found["sheet"]["engine"].startswith("vLLM")
    assert f"--max-num-seqs {schedule['decode_batch']} --max-num-batched-tokens {schedule['step_tokens']}" in command
    assert schedule["decode_batch"] <= schedule["step_tokens"]
    assert schedule["micro_batches"] == len(schedule["stages"])
    assert found["vllm"]["xgpt"]["simulated_gain"] >= 0


def test_replicas_of_a_mixture_are_separate_servers_unless_they_divide_the_experts(plan, tmp_path):
    model = write_config(tmp_path, model_type="mixtral", num_local_experts=4, num_experts_per_tok=2)
    arguments = (model, *TRAFFIC, "--cluster", "h100:2", "--replicas", 2, "--emit", "vllm")
    assert plan(*arguments)["vllm"]["servers"] == 2
    shared = plan(*arguments, "--enable-expert-parallel")["vllm"]
    assert shared["servers"] == 1 and "--enable-expert-parallel" in shared["command"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("t5-11b", "--cluster", "h100:1"), "decoder-only"),
        (("opt-13b", "--cluster", "h100:1", "--policy", "rra"), "only the policy chunked"),
        (("opt-13b", "--cluster", "h100:1", "--quantization", "int4"), "already quantized"),
        (("opt-13b", "--cluster", "h100:2", "--replicas", 2, "--enable-expert-parallel"), "mixture of experts"),
        (("opt-13b",), "--cluster"),
    ],
)
def test_what_vllm_cannot_do_is_refused(cli, arguments, cause):
    status, _, errors = cli("plan", *arguments, "--workload", "S", "--emit", "vllm")
    assert status == 2 and cause in errors
