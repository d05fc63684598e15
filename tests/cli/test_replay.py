"""`--replay`: a trace once, at its own times."""

import csv
import json

import pytest

from tests.support import SHARED
from xgpt.core.stats import percentile

VLLM_LIMITS = ("--policy", "chunked", "--decode-batch", 128, "--step-tokens", 2048, "--draft-tokens", 0)
ONE_CARD = ("opt-13b", "--cluster", "rtxpro6000:1")


def write_trace(folder, requests):
    path = folder / "trace.csv"
    path.write_text("arrived_at,input_tokens,output_tokens\n" + "".join(f"{a},{i},{o}\n" for a, i, o in requests))
    return path


def replay(cli, folder, *arguments, command="plan"):
    """Returns the command's JSON, and each request's predicted times."""
    times = folder / "times.csv"
    status, output, errors = cli(command, *arguments, "--replay", "--request-times", times, "--json")
    assert status == 0, errors
    with times.open() as file:
        return json.loads(output), [{name: float(cell) for name, cell in row.items()} for row in csv.DictReader(file)]


def test_the_predictions_are_those_of_each_requests_times_with_the_queue(cli, tmp_path):
    requests = [(0.01 * index + 30 * (index >= 20), 300 + index, 20 + index) for index in range(40)]
    trace = write_trace(tmp_path, requests)
    found, rows = replay(cli, tmp_path, *ONE_CARD, "--workload", trace, "--policy", "chunked", "--decode-batch", 4)

    assert [(row["input_tokens"], row["output_tokens"]) for row in rows] == [request[1:] for request in requests]
    assert [row["arrived_at"] for row in rows] == pytest.approx([request[0] for request in requests])
    assert all(row["arrived_at"] <= row["scheduled_at"] < row["first_token_at"] < row["last_token_at"] for row in rows)
    assert rows[19]["scheduled_at"] > rows[3]["last_token_at"]  # it waited
    predicted = found["predicted"]
    assert predicted["throughput_rps"] == pytest.approx(40 / max(row["last_token_at"] for row in rows), rel=1e-4)
    latencies_s = [row["last_token_at"] - row["arrived_at"] for row in rows]
    assert predicted["latency_s"] == pytest.approx(percentile(latencies_s, 99), rel=1e-4)


def test_simulate_replays_a_stored_schedule_as_plan_did(cli, tmp_path):
    trace = write_trace(tmp_path, [(0.05 * index, 200, 5 + index) for index in range(30)])
    arguments = (*ONE_CARD, "--workload", trace)
    planned, times = replay(cli, tmp_path, *arguments, "--output", tmp_path / "schedule.json")
    simulated, again = replay(cli, tmp_path, *arguments, "--schedule", tmp_path / "schedule.json", command="simulate")
    assert (simulated["predicted"], again) == (planned["predicted"], times)


def test_a_trace_is_replayed_for_this_machine_too(cli, checkpoint, tmp_path):
    trace = write_trace(tmp_path, [(index, 20, 5) for index in range(10)])
    found, rows = replay(cli, tmp_path, checkpoint, "--devices", "cpu:1", "--workload", trace)
    assert len(rows) == 10 and found["sheet"] is None
    assert 1 < found["predicted"]["throughput_rps"] < 10 / 9


def test_requests_are_preempted_when_the_kv_runs_out_and_all_still_end(cli, tmp_path):
    trace = write_trace(tmp_path, [(0.001 * index, 64, 400) for index in range(16)])
    arguments = (*ONE_CARD, "--workload", trace, *VLLM_LIMITS)
    _, roomy = replay(cli, tmp_path, *arguments)
    _, tight = replay(cli, tmp_path, *arguments, "--kv-memory", "2GiB")  # for about 2,600 tokens of 7,400
    # As in vLLM, all are admitted on their prompts alone, and the latest give way.
    assert max(row["first_token_at"] for row in tight) < min(row["last_token_at"] for row in tight)
    assert tight[0]["last_token_at"] <= 1.05 * roomy[0]["last_token_at"]
    assert tight[-1]["last_token_at"] > 1.5 * roomy[-1]["last_token_at"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(("--workload", "S", "--replay"), "arrival times"), (("--request-times", "times.csv"), "needs --replay")],
)
def test_a_replay_needs_a_trace_and_request_times_need_a_replay(cli, flags, cause):
    status, _, errors = cli("plan", *ONE_CARD, *flags)
    assert status == 2 and cause in errors


@pytest.mark.skipif(not SHARED.exists(), reason="the public runs of vLLM are not part of the repository")
@pytest.mark.parametrize(
    ("model", "flags", "near", "far"),
    [
        ("Llama-3.1-8B", ("--cluster", "rtxpro6000:1"), 0.03, 0.08),
        ("Qwen3-30B-A3B", ("--cluster", "rtxpro6000:2", "--replicas", 2, "--enable-expert-parallel"), 0.08, 0.08),
    ],
)
def test_a_measured_run_of_vllm_is_predicted(cli, tmp_path, model, flags, near, far):
    run = SHARED / f"data/vllm-runs/rtxpro6000_{model}.csv"
    found, _ = replay(cli, tmp_path, SHARED / "data/model-configs" / model, "--workload", run, *flags, *VLLM_LIMITS)
    with run.open() as file:
        rows = [{name: float(cell) for name, cell in row.items()} for row in csv.DictReader(file)]
    latencies_s = [row["last_token_at"] - row["arrived_at"] for row in rows]
    ttfts_s = [row["first_token_at"] - row["arrived_at"] for row in rows]
    predicted = found["predicted"]
    assert predicted["throughput_rps"] == pytest.approx(len(rows) / max(row["last_token_at"] for row in rows), rel=near)
    assert predicted["latency_p50_s"] == pytest.approx(percentile(latencies_s, 50), rel=near)
    assert predicted["latency_s"] == pytest.approx(percentile(latencies_s, 99), rel=far)
    assert predicted["ttft_s"] == pytest.approx(percentile(ttfts_s, 99), rel=far)
