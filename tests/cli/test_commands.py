import json
import re
import shutil
import tracemalloc

import pytest

from tests.families import random_model
from tests.support import assert_matches, byte_tokenizer, edit_json, random_prompt, save_tokenizer, slow, write_schedule
from xgpt.cli.jobs import job, ordering, survey

ONE = ("--devices", "cpu:1")
HI = [{"role": "user", "content": "Hi"}]


def write_lines(path, lines):
    path.write_text("".join((line if isinstance(line, str) else json.dumps(line)) + "\n" for line in lines))
    return path


def test_run_writes_a_result_for_each_line_in_order_and_its_stats(cli, llama, checkpoint, tmp_path):
    good = [{"prompt": random_prompt(5 + i), "max_tokens": 40 - i, "ignore_eos": True} for i in range(30)]
    source = write_lines(tmp_path / "in.jsonl", [*good, "{", {"prompt": [999]}, {"id": "é", "prompt": "Hi"}])
    files = ["--input", source, "--output", tmp_path / "out", "--stats", tmp_path / "stats"]
    status, output, errors = cli("run", checkpoint, *files, "--latency", 600, *ONE)
    assert (status, output) == (1, "")
    results = [json.loads(line) for line in (tmp_path / "out").read_text().splitlines()]
    assert [result["index"] for result in results] == list(range(33))
    assert list(results[0]) == ["index", "text", "token_ids", "finish_reason", "latency_s", "queue_s", "cached_tokens"]
    for line, result in zip(good, results, strict=False):
        assert_matches(llama, line["prompt"], result["token_ids"])
    assert results[31] == {"index": 31, "error": "line 32: token id 999 is outside the vocabulary, 0 to 258"}
    assert errors.count("line 31: not valid JSON") == 1
    assert '"id": "é"' in (tmp_path / "out").read_text()
    stats = json.loads((tmp_path / "stats").read_text())
    assert (stats["completed"], stats["failed"], stats["within_bound"]) == (31, 2, 1)
    assert stats["latency_p99_s"] == max(result.get("latency_s", 0) for result in results)
    tokens = sum(len(result.get("token_ids", [])) for result in results)
    assert stats["output_tokens_per_s"] / stats["throughput_rps"] == pytest.approx(tokens / 31)
    assert stats["predicted"]["throughput_rps"] > 0


@pytest.mark.slow
def test_run_does_not_hold_its_file_in_memory(cli, checkpoint, tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "SAMPLE_LINES", 20)
    monkeypatch.setattr(ordering, "_WINDOW_LENGTH", 2**20)
    monkeypatch.setattr(job, "_MAX_UNWRITTEN", 50)
    source = write_lines(tmp_path / "in.jsonl", [{"prompt": [1], "max_tokens": 1, "id": "x" * 50_000}] * 1200)
    command = ["run", checkpoint, "--output", tmp_path / "out", "--policy", "static", "--decode-batch", 4, *ONE]
    cli(*command, "--input", write_lines(tmp_path / "one.jsonl", [{"prompt": [1]}]))  # tracing would slow the profile
    tracemalloc.start()
    status, *_ = cli(*command, "--input", source)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert status == 0
    assert peak < source.stat().st_size / 3


def test_a_file_of_bad_lines_gets_their_errors_and_no_word_about_the_bound(cli, checkpoint, tmp_path):
    source = write_lines(tmp_path / "in.jsonl", [{"text": "Hi"}])
    status, output, _ = cli("run", checkpoint, "--input", source, "--latency", "30", *ONE)
    assert (status, json.loads(output)) == (1, {"index": 0, "error": "line 1: unknown field 'text'"})


def test_chat_makes_each_text_a_message_and_a_warning_names_it(cli, checkpoint, client, llama, tmp_path):
    source = write_lines(tmp_path / "in.jsonl", [{"prompt": "Hi", "max_tokens": 5, "split": "dev"}])
    flags = ["--input", source, "--output", tmp_path / "out", "--policy", "static", *ONE]
    answers = {(): client.generate("Hi", max_tokens=5), ("--chat",): client.chat(HI, max_tokens=5)}
    for chat, expected in answers.items():
        status, _, errors = cli("run", checkpoint, *flags, *chat)
        result = json.loads((tmp_path / "out").read_text())
        assert (status, result["split"], result["token_ids"]) == (0, "dev", expected.token_ids)
        assert ("--chat" in errors) == (not chat)
    llama.save_pretrained(tmp_path / "bare")
    assert "has no chat template" in cli("run", tmp_path / "bare", *flags, "--chat")[2]


def test_token_ids_run_on_a_checkpoint_without_a_tokenizer(cli, llama, tmp_path):
    llama.save_pretrained(tmp_path)
    source = write_lines(tmp_path / "in.jsonl", [{"prompt": [1, 2], "max_tokens": 3}])
    status, output, _ = cli("run", tmp_path, "--input", source, *ONE)
    assert (status, json.loads(output)["text"]) == (0, "")
    assert_matches(llama, [1, 2], json.loads(output)["token_ids"])


def test_a_stored_profile_and_schedule_give_the_same_prediction_without_weights(cli, checkpoint, tmp_path):
    shutil.copy(checkpoint / "config.json", tmp_path)
    assert "output head" in cli("profile", tmp_path, "--devices", "cpu:2", "--output", tmp_path / "p.json")[1]
    flags = [tmp_path, "--workload", "fixed:30,10", "--profile", tmp_path / "p.json"]
    planned = json.loads(
        cli(
            "plan",
            *flags,
            "--decode-iterations",
            2,
            "--decode-batch",
            6,
            "--stages",
            2,
            "--output",
            tmp_path / "s.json",
            "--json",
        )[1]
    )
    assert planned["schedule"] == json.loads((tmp_path / "s.json").read_text())
    assert (planned["schedule"]["policy"], len(planned["schedule"]["stages"])) == ("rra", 2)
    assert (planned["workload"]["mean_input"], planned["workload"]["mean_output"]) == (30, 10)
    assert planned.pop("search")["evaluated"] > 0
    assert (planned.pop("comparison"), planned.pop("vllm")) == (None, None)
    assert (list(planned.pop("policies")), planned.pop("devices_needed")) == (["rra"], None)
    assert json.loads(cli("simulate", *flags, "--schedule", tmp_path / "s.json", "--json")[1]) == planned
    assert re.search(r"decode batch +6", cli("simulate", *flags, "--schedule", tmp_path / "s.json")[1])
    assert "no times for cpu:1" in cli("plan", *flags, *ONE)[2]
    assert "dtype float32, not float16" in cli("plan", *flags, "--dtype", "float16")[2]


def test_a_profile_is_measured_once_for_a_shape(cli, checkpoint, tmp_path, monkeypatch):
    monkeypatch.setenv("XGPT_CACHE", str(tmp_path))
    shutil.copy(checkpoint / "config.json", tmp_path)
    runs = [(checkpoint,), (tmp_path,), (tmp_path, "--dtype", "float16")]
    logs = [cli("plan", *flags, *ONE, "--workload", "fixed:4,4")[2] for flags in runs]
    assert ["profiling" in log for log in logs] == [True, False, True]


def test_an_impossible_bound_exits_with_status_3_and_suggests_a_feasible_one(cli, checkpoint):
    flags = ["plan", checkpoint, "--workload", "S", *ONE]
    status, output, errors = cli(*flags, "--latency", "0.01ms")
    assert (status, output) == (3, "")
    assert cli(*flags, "--latency", re.search(r"can be met is (\S+) s", errors)[1])[0] == 0


def test_status_shows_the_server(cli, client):
    found = json.loads(cli("status", "--endpoint", client.endpoint, "--json")[1])
    assert found.keys() >= {"schedule", "schedule_version", "running", "waiting", "kv_pages_used", "workers"}
    assert [list(worker) for worker in found["workers"]] == [
        ["pid", "role", "device", "replica", "stage", "ready", "fallbacks"]
    ] * 2
    assert str(found["workers"][1]["pid"]) in cli("status", "--endpoint", client.endpoint)[1]
    status, _, errors = cli("status")
    assert (status, "no server is listening" in errors) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("/no/model", "no model at '/no/model'"),
        ("in.txt", "not a GGUF file"),
        (".", "holds no config.json"),
        ("mamba", "architecture 'mamba' is not supported"),
        ("huge", r"too large: it needs \S+ TiB"),
        ("good --input none.txt", "cannot read none.txt"),
        ("good --input /dev/null", "holds no prompts"),
        ("good --output in.txt", "already uses"),
        ("good --output good/config.json", "already uses"),
        ("good --encoding rot13", "not a text encoding"),
        ("good --resume", "line 1 of out.txt is not xgpt's result 0"),
        ("good --dtype fp16", "--dtype: should be 'auto', 'float32'"),
        ("good --stats no/stats", "no folder"),
        ("good --latency soon", "'soon'"),
        ("good --workload Z", "unknown workload"),
        ("good --stages 5 --policy rra", "no layout of the model's 4 layers has --policy rra, --stages 5"),
        ("good --stages 1000", "no layout"),
        ("good --devices cpu:3 --replicas 2", "on cpu:3 has --replicas 2"),
        ("good --devices cpu:2 --policy waa-m --tp 2", "as many workers as its tensor-parallel degree"),
        ("good --tp 7", "more than the model's 6 heads"),
        ("good --step-tokens 64 --decode-iterations 4", "no policy for this model has"),
        ("good --decode-batch 0", "--decode-batch"),
        ("good --kv-memory 1KiB", "less than one KV page"),
        ("good --schedule schedule.json", "places 5 layers"),
        ("good --profile schedule.json", "is not a profile"),
    ],
)
def test_a_mistake_gets_one_clear_line_and_loses_nothing(cli, checkpoint, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    changes = {"good": {}, "mamba": {"model_type": "mamba"}, "huge": {"intermediate_size": 10**10}}
    for name, fields in changes.items():
        edit_json(shutil.copytree(checkpoint, tmp_path / name) / "config.json", **fields)
    write_schedule(tmp_path, (5,))
    files = [write_lines(tmp_path / name, ["Hi"]) for name in ("in.txt", "out.txt")]
    status, output, errors = cli("run", "--input", "in.txt", "--output", "out.txt", *arguments.split())
    assert (status, output) == (2, "")
    assert re.fullmatch(f"xgpt: error: .*{cause}.*\n", errors)
    assert [file.read_text() for file in files] == ["Hi\n"] * 2


@pytest.mark.parametrize(
    ("family", "pins", "policy", "workers"),
    [
        ("flan-t5", "--policy waa-c", "waa-c", [1, 1]),
        slow("qwen3", "--policy chunked --tp 2 --devices cpu:2", "chunked", [2]),
    ],
)
def test_pins_are_profiled_planned_and_run(cli, tmp_path, family, pins, policy, workers):
    model = random_model(family)
    model.save_pretrained(tmp_path)
    save_tokenizer(tmp_path)
    source = write_lines(tmp_path / "in.jsonl", [{"prompt": "Hello", "max_tokens": 8, "ignore_eos": True}] * 5)
    status, output, _ = cli("run", tmp_path, "--input", source, "--stats", tmp_path / "stats", *pins.split())
    assert status == 0
    tokenizer = byte_tokenizer()
    for result in map(json.loads, output.splitlines()):
        assert_matches(model, tokenizer.encode("Hello").ids, result["token_ids"])
        assert result["text"] == tokenizer.decode(result["token_ids"])
    schedule = json.loads((tmp_path / "stats").read_text())["schedule"]
    assert schedule["policy"] == policy
    assert [stage["tp"] for stage in schedule["encoder_stages"] + schedule["stages"]] == workers
