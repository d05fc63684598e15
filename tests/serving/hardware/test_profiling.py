from dataclasses import replace

import pytest

from tests.families import random_model
from xgpt.core.settings import Settings
from xgpt.core.tensors import whole
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.hardware import profiling, stand_in
from xgpt.serving.hardware.profiling import without_drift

TRUE_S = {1: 2.0, 8: 3.0, 64: 20.0, 512: 150.0}


@pytest.mark.parametrize("slow", [range(0), range(2), range(6), range(6, 12), range(3, 10), range(12)])
def test_a_slow_spell_changes_the_level_of_the_times_but_not_their_proportions(slow):
    samples = {size: [] for size in TRUE_S}
    for turn, size in enumerate(list(TRUE_S) * 3):
        samples[size].append(TRUE_S[size] * (2 if turn in slow else 1))
    levels = [seconds / TRUE_S[size] for size, seconds in without_drift(samples).items()]
    mostly_slow = sum(sorted(times)[1] > TRUE_S[size] for size, times in samples.items())
    assert levels == pytest.approx([2 ** (mostly_slow / 4)] * 4)


@pytest.mark.parametrize(("family", "pins"), [("llama", {"devices": "cpu:2"}), ("t5", {"devices": "cpu:1"})])
def test_a_heavy_model_has_only_its_attention_timed_at_large_steps(tmp_path, monkeypatch, family, pins):
    monkeypatch.setattr(stand_in, "_HEAVY_WEIGHTS_PER_THREAD", 0)
    monkeypatch.setattr(profiling, "ROUNDS", 1)
    monkeypatch.setenv("XGPT_CACHE", str(tmp_path / "cache"))
    random_model(family).save_pretrained(tmp_path)
    deployment = Deployment(Settings(model=str(tmp_path), quantization="int4", **pins), weights=False)
    [split] = deployment.profile().splits.values()
    assert len(split) == deployment.settings.workers
    for times in split.values():
        assert max(times.encoder_dense_s or times.dense_s) == 128
        assert max(length for _, length, _ in times.encode_attention_s) == 512
        assert [context for _, context, _ in times.chunk_attention_s or ()] == [2048] * (family == "llama")


def test_a_mixture_is_timed_until_each_expert_has_many_tokens(tmp_path, monkeypatch):
    monkeypatch.setattr(stand_in, "_HEAVY_WEIGHTS_PER_THREAD", 0)
    monkeypatch.setattr(profiling, "ROUNDS", 1)
    monkeypatch.setenv("XGPT_CACHE", str(tmp_path / "cache"))
    random_model("qwen3_moe", num_experts=12).save_pretrained(tmp_path)
    deployment = Deployment(Settings(model=str(tmp_path), devices="cpu:1"), weights=False)
    assert list(deployment.profile().splits[1][1].dense_s)[-4:] == [64, 128, 256, 512]
    assert stand_in._with_sampled_layers(deployment.memory, 4).experts.dense_layers == (0,)


def test_the_profiled_layers_are_spread_over_the_sizes_of_all(mixed_gguf):
    memory = Deployment(Settings(model=str(mixed_gguf)), weights=False).memory
    sizes = memory.bytes_by_layer(whole(memory.spec).shard)
    spec = stand_in._with_sampled_layers(memory, 2)
    assert sorted(replace(memory, spec=spec).bytes_by_layer(whole(spec).shard)) == sorted(sizes)[1::2]


def test_a_disturbed_largest_step_does_not_make_small_steps_look_cheaper():
    assert profiling._without_slow_end({1: 3.0, 32: 32.0, 128: 150.0}) == {1: 3.0, 32: 32.0, 128: 128.0}
    assert profiling._without_slow_end({1: 3.0, 32: 32.0, 128: 120.0})[128] == 120.0
