"""--draft and --draft-tokens, as a user gives them."""

import json
import re
import shutil

import pytest
from tokenizers import Tokenizer

import xgpt
from tests.families import random_model
from tests.serving.head.test_speculation import similar_draft
from tests.support import ROOT, TINY, metrics_of, random_llama, random_prompt, save_tokenizer, tokens_of, write_schedule

OPT = ("opt-13b", "--cluster", "a100:1", "--workload", "G")


@pytest.fixture(scope="module")
def draft(llama, tmp_path_factory):
    """It has the model's tokenizer, and a vocabulary that is padded further."""
    folder = tmp_path_factory.mktemp("draft")
    similar_draft(llama, folder, padding=2000)
    save_tokenizer(folder)
    return folder


@pytest.fixture
def small_opt(tmp_path):
    sizes = {"hidden_size": 768, "num_hidden_layers": 12, "num_attention_heads": 12, "ffn_dim": 3072}
    config = {"model_type": "opt", "vocab_size": 50272, "max_position_embeddings": 2048} | sizes
    (tmp_path / "small.json").write_text(json.dumps(config))
    return tmp_path / "small.json"


def test_a_cluster_plan_says_what_a_draft_gains_and_on_which_assumption(cli, small_opt):
    status, output, errors = cli("plan", *OPT, "--draft", small_opt, "--latency", "12")
    assert status == 0, errors
    assert re.search(r"simulated speculation +[12]\.\d\d times", output) and "70% of the tokens (assumed)" in output
    assert "and the draft's" in output
    gains = [
        json.loads(cli("plan", *OPT, "--draft", small_opt, "--latency", "12", "--draft-acceptance", rate, "--json")[1])[
            "speculation"
        ]["gain"]
        for rate in (0.5, 0.9)
    ]
    assert 1 <= gains[0] < gains[1]


def test_without_a_draft_or_text_no_gain_is_counted(cli):
    unpinned, off = (
        json.loads(cli("plan", *OPT, "--policy", "rra", *flags, "--json")[1]) for flags in ([], ["--draft-tokens", 0])
    )
    assert unpinned["predicted"] == off["predicted"]
    assert unpinned["schedule"]["draft_tokens"] > off["schedule"]["draft_tokens"] == 0
    assert "no gain is counted" in unpinned["speculation"]["summary"]


def test_both_rates_are_measured_on_a_trace_with_answers(cli, checkpoint, draft, client, tmp_path):
    prompts = [random_prompt(30, seed) for seed in range(4)]
    own = [one.token_ids for one in client.generate_many(prompts, max_tokens=30, ignore_eos=True)]
    rates = {}
    for name, answers in (("own", own), ("quoted", prompts)):
        lines = [
            json.dumps({"prompt": prompt, "answer": answer}) for prompt, answer in zip(prompts, answers, strict=True)
        ]
        (trace := tmp_path / f"{name}.jsonl").write_text("\n".join(lines))
        flags = ["--draft", draft, "--workload", trace, "--devices", "cpu:1", "--policy", "rra", "--json"]
        status, output, errors = cli("plan", checkpoint, *flags)
        assert status == 0, errors
        acceptance = json.loads(output)["speculation"]["acceptance"]
        assert {rate["basis"] for rate in acceptance.values()} == {"measured"}
        rates[name] = (acceptance["draft"]["mean"], acceptance["lookup"]["mean"])
    assert rates["own"][0] > 0.6 > 0.2 > rates["quoted"][0] and rates["quoted"][1] > 0.9 > 0.3 > rates["own"][1]


def test_a_draft_with_another_tokenizer_is_refused_by_name(cli, checkpoint, tmp_path):
    other = shutil.copytree(checkpoint, tmp_path / "other")
    definition = json.loads(Tokenizer.from_file(str(other / "tokenizer.json")).to_str())
    vocabulary = definition["model"]["vocab"]
    vocabulary["a"], vocabulary["b"] = vocabulary["b"], vocabulary["a"]
    (other / "tokenizer.json").write_text(json.dumps(definition))
    status, _, errors = cli("plan", checkpoint, "--draft", other)
    assert (
        status == 2
        and f"--draft: {other} has another tokenizer than {checkpoint}: its token 64 is 'b', not 'a'" in errors
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (lambda folder: ["--draft", folder / "absent"], "--draft: there is no model at"),
        (lambda folder: ["--draft", folder / "large"], "it has 5000 tokens, not 259"),
        (lambda folder: ["--draft", folder / "t5"], "a model with an encoder"),
        (lambda folder: ["--draft-tokens", 33], "--draft-tokens: should be less than or equal to 32"),
        (lambda folder: ["--draft-acceptance", 0.5], "needs --draft"),
        (
            lambda folder: ["--draft", folder / "same", "--profile", ROOT / "tests/releases/36bc759/profile.json"],
            "has no times for this draft model",
        ),
    ],
)
def test_mistakes_are_named(cli, checkpoint, tmp_path, flags, cause):
    random_llama(vocab_size=5000).config.save_pretrained(tmp_path / "large")
    random_llama(vocab_size=TINY["vocab_size"]).config.save_pretrained(tmp_path / "same")
    random_model("t5").config.save_pretrained(tmp_path / "t5")
    status, _, errors = cli("plan", checkpoint, *flags(tmp_path))
    assert status == 2 and cause in errors


def test_a_server_swaps_speculation_on_and_off_and_counts_it(cli, checkpoint, draft, client, tmp_path):
    options = {"max_tokens": 2500, "ignore_eos": True, "temperature": 0.2, "seed": 1}
    with xgpt.start(checkpoint, draft=draft, schedule=write_schedule(tmp_path), http=0) as server:
        url = server.status()["http"]
        expected = server.generate("Hello", **options)
        assert metrics_of(url)["xgpt:spec_decode_num_drafts_total"] == 0
        assert cli("apply", write_schedule(tmp_path, draft_tokens=3), "--endpoint", server.endpoint)[0] == 0
        stop = expected.text[40:43]
        stopped = server.generate("Hello", stop=stop, **options)
        assert (stopped.text, stopped.finish_reason) == (expected.text.partition(stop)[0], "stop")
        chunks = server.stream("Hello", **options)
        first = next(chunks)
        assert cli("apply", write_schedule(tmp_path, (2, 2), draft_tokens=6), "--endpoint", server.endpoint)[0] == 0
        assert tokens_of([first, *chunks]) == expected.token_ids

        metrics = metrics_of(url)
        drafts, proposed, accepted = (
            metrics[f"xgpt:spec_decode_num_{name}_total"] for name in ("drafts", "draft_tokens", "accepted_tokens")
        )
        by_position = [
            metrics[f"xgpt:spec_decode_num_accepted_tokens_per_pos_total {position}"] for position in range(6)
        ]
        assert 100 < sum(by_position) == accepted < proposed <= 6 * drafts
        assert f"{accepted:.0f} accepted of {proposed:.0f}" in cli("status", "--endpoint", server.endpoint)[1]
        assert cli("apply", write_schedule(tmp_path, (2, 2)), "--endpoint", server.endpoint)[0] == 0
        server.generate("Hello", max_tokens=50)
        assert server.status()["proposed_tokens"] == proposed


def test_draft_tokens_turn_speculation_on_in_a_schedule_of_the_first_release(cli, checkpoint, draft, tmp_path):
    (tmp_path / "in.jsonl").write_text(json.dumps({"prompt": "Hello", "max_tokens": 40, "ignore_eos": True}))
    flags = ["--input", tmp_path / "in.jsonl", "--schedule", ROOT / "tests/releases/36bc759/schedule-chunked.json"]
    flags += ["--draft", draft, "--stats", tmp_path / "stats.json"]
    results = []
    for pin in ([], ["--draft-tokens", 4]):
        status, output, errors = cli("run", checkpoint, *flags, *pin)
        assert status == 0 and ("the draft is unused" in errors) == (not pin), errors
        assert bool(json.loads((tmp_path / "stats.json").read_text())["accepted_tokens"]) == bool(pin)
        results.append(json.loads(output)["token_ids"])
    assert results[0] == results[1]


def test_a_draft_with_a_short_table_of_positions_is_profiled(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("XGPT_KERNELS", "torch")  # which checks its indices
    random_model("gpt2").config.save_pretrained(tmp_path)
    status, output, errors = cli("profile", tmp_path, "--draft", tmp_path, "--devices", "cpu:1")
    assert status == 0 and "a pass of the draft model" in output, errors
