"""What the planner makes of mixtures of experts and of sliding windows, from a config alone."""

import json

import numpy as np
import pytest

from tests.support import make_layout
from xgpt.batching.load import StepLoad
from xgpt.core.memory import Memory
from xgpt.core.settings import Settings
from xgpt.core.tensors import weights_read, whole
from xgpt.planning.costs.roofline import SheetCosts
from xgpt.planning.costs.sheet import read_cluster
from xgpt.planning.costs.timing import Timing
from xgpt.serving.deployment.cluster import Cluster

QWEN3_30B = {"model_type": "qwen3_moe", "num_hidden_layers": 48, "hidden_size": 2048, "num_attention_heads": 32}
QWEN3_30B |= {"head_dim": 128, "intermediate_size": 6144, "vocab_size": 151936, "dtype": "bfloat16"}
GEMMA3_27B = {"model_type": "gemma3_text", "num_hidden_layers": 62, "hidden_size": 5376, "num_attention_heads": 32}
GEMMA3_27B |= {"num_key_value_heads": 16, "head_dim": 128, "intermediate_size": 21504, "sliding_window": 1024}
SHEET = read_cluster("a100-80gb")


@pytest.fixture
def cluster(tmp_path):
    def open_cluster(config, **settings):
        (tmp_path / "config.json").write_text(json.dumps(config))
        return Cluster(Settings(model=str(tmp_path / "config.json"), cluster="a100-80gb:1", **settings))

    return open_cluster


def test_memory_counts_all_experts_and_a_token_only_its_own(cluster):
    """Its makers give 30.5 billion weights, of which 3.3 billion are active."""
    memory = cluster(QWEN3_30B).memory
    spec = memory.spec
    assert memory.weight_bytes(whole(spec)) / 2e9 == pytest.approx(30.5, abs=0.05)
    assert (spec.layers * weights_read(spec) + 2 * spec.vocabulary * spec.hidden) / 1e9 == pytest.approx(3.3, abs=0.06)


@pytest.mark.parametrize("tokens", [1, 2, 9, 40, 300])
def test_the_experts_that_a_step_touches_are_those_of_random_choices(cluster, tokens):
    choices = np.random.default_rng(0).random((200, tokens, 128)).argsort(axis=2)[:, :, :8]
    touched = np.mean([len(np.unique(step)) for step in choices])
    assert cluster(QWEN3_30B).memory.spec.experts.touched(tokens) == pytest.approx(touched, rel=0.01)


def test_a_step_costs_the_reading_of_the_experts_that_it_touches(cluster):
    spec = cluster(QWEN3_30B).memory.spec
    costs = SheetCosts(SHEET, spec, 1)
    for tokens in (4, 16, 64):
        read_s = 2 * (weights_read(spec, tokens) - weights_read(spec)) / SHEET.compute.weight_bytes_per_s
        assert costs.dense_s(tokens) - costs.dense_s(1) == pytest.approx(read_s, rel=0.1)
    assert costs.dense_s(256) < 1.25 * costs.dense_s(64)  # by then all are read anyway


def test_windows_shorten_attention_to_what_the_mean_layer_sees(cluster):
    windowed, plain = (cluster(GEMMA3_27B | {"sliding_window": window}).memory for window in (1024, None))

    def step_s(memory, context):
        timing = Timing(memory, make_layout((62,)), {1: SheetCosts(SHEET, memory.spec, 1)})
        return timing.step(StepLoad(8, 8, 8, 8 * context))

    assert step_s(windowed, 1000) == step_s(plain, 1000)
    assert step_s(windowed, 9000) == pytest.approx(step_s(plain, (52 * 1024 + 10 * 9000) / 62))


def test_windows_let_a_plan_run_more_long_requests_at_once(cluster):
    settings = {"workload": "fixed:6000,300", "policy": "prefill-first", "dtype": "bfloat16"}
    windowed, plain = (
        cluster(GEMMA3_27B | {"sliding_window": window}, **settings).plan().best for window in (1024, None)
    )
    assert windowed.schedule.decode_batch > 2 * plain.schedule.decode_batch


def test_with_a_draft_model_every_layer_keeps_its_pages(cluster):
    spec = cluster(GEMMA3_27B).memory.spec
    assert any(Memory(spec, "float16", 32, 2**40).pool(make_layout((62,))).groups.windows)
    assert not any(Memory(spec, "float16", 32, 2**40, draft=spec).pool(make_layout((62,))).groups.windows)
