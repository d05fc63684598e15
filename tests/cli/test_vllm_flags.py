"""vLLM's flags on the command line and in the settings file."""

import json

import pytest

from tests.families import random_model
from tests.serving.threaded import threaded_server
from tests.support import ROOT, assert_matches, write_schedule
from xgpt import InvalidRequest
from xgpt.cli.flags import settings_from
from xgpt.cli.parser import build_parser
from xgpt.cli.spelling import respelled
from xgpt.files import vllm_settings


def parsed(line):
    return settings_from(build_parser().parse_args(respelled(["serve", *line.split()])))


def test_a_vllm_command_line_gives_the_same_settings_as_our_own(tmp_path):
    theirs = """--model m -tp 2 --pipeline_parallel_size=2 --max-num-seqs 64 --dtype half --quantization awq
        --enable-auto-tool-choice --tool-call-parser hermes --reasoning-parser qwen3 --no-enable-prefix-caching
        --trust-remote-code --generation-config auto --max_model_len 8k"""
    ours = parsed(
        """m --tp 2 --stages 2 --decode-batch 64 --dtype float16 --separate-reasoning --no-prefix-cache
        --generation-config --max-model-len 8000"""
    )
    assert parsed(theirs) == ours
    assert not parsed("m --generation-config vllm").generation_config
    (tmp_path / "a.toml").write_text('model = "m"\ntensor-parallel-size = 2\nenforce-eager = true\nport = 81')
    from_file = parsed(f"--config {tmp_path}/a.toml --host ::1")
    assert (from_file.tp, from_file.http_address) == ("2", "[::1]:81")


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("m --gpu-memory-utilization 0.9", "write --kv-memory SIZE"),
        ("m --max-num-batched-tokens 2048", "write --policy chunked --step-tokens N"),
        ("m --tp 2 -tp 4", "--tp and --tensor-parallel-size contradict"),
        ("m --model n", "name the model once"),
        ("m --max-model-len 1.5", "--max-model-len: '1.5' is not a number of tokens"),
    ],
)
def test_a_flag_without_an_equal_says_what_to_write(line, advice):
    with pytest.raises(InvalidRequest, match=advice):
        parsed(line)


def test_the_docs_map_every_flag():
    page = (ROOT / "docs/migrating.md").read_text()
    assert [name for name in vllm_settings.NAMES if f"`{vllm_settings.flag_of(name)}" not in page] == []


@pytest.mark.parametrize("family", ["gpt2", "t5"])
def test_max_model_len_shortens_the_context_and_changes_no_token(tmp_path, family):
    model = random_model(family)
    model.save_pretrained(tmp_path)
    layers = (model.config.num_decoder_layers if family == "t5" else model.config.n_layer,)
    schedule = write_schedule(tmp_path, layers, encoder=(model.config.num_layers,) if family == "t5" else ())
    with threaded_server(tmp_path, schedule=schedule, max_model_len=20) as client:
        answer = client.generate([1, 2, 3], ignore_eos=True)
        assert len(answer.token_ids) in (16, 17)
        assert_matches(model, [1, 2, 3], answer.token_ids)
        with pytest.raises(InvalidRequest, match="context is 20"):
            client.generate([1] * 21)


def test_max_model_len_holds_for_a_plan_and_cannot_lengthen_the_context(cli):
    plan = ["plan", "opt-13b", "--cluster", "a100:1", "--policy", "static", "--json", "--workload", "fixed:90,90"]
    status, output, errors = cli(*plan, "--max-model-len", 100)
    assert (status, "cut to the model's context, 100" in errors) == (0, True) and json.loads(output)
    assert "more than the model's context, 2048" in cli(*plan, "--max-model-len", "4K")[2]
