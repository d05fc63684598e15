"""Quantized Hugging Face checkpoints against their own libraries. packed/write_samples.py wrote the samples."""

import json
from itertools import product
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from tests.families import random_model
from tests.kernels import NATIVE_BUILDS, library
from tests.quantized import assert_product, exact_inputs, rounded_inputs
from tests.support import edit_json, random_llama
from xgpt import InvalidRequest
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.stages.backends.cpu.native import NativeBackend
from xgpt.stages.model.weights import checkpoint_weights

SAMPLES = {path.stem: path for path in sorted((Path(__file__).parent / "packed").glob("*.sample"))}
MODULE = "model.layers.0.mlp.down_proj"


@pytest.fixture
def with_sample(tmp_path):
    """Returns a function that saves a Llama in which one matrix is a sample, and returns the library's weights."""
    random_llama(
        hidden_size=64, num_attention_heads=2, intermediate_size=128, num_hidden_layers=1
    ).half().save_pretrained(tmp_path)

    def save(name, change=lambda tensors: None, **settings):
        with safe_open(SAMPLES[name], "pt") as sample:
            config = json.loads(sample.metadata()["quantization_config"])
        edit_json(tmp_path / "config.json", quantization_config=config | settings)
        tensors = {
            key: tensor.clone()
            for key, tensor in load_file(tmp_path / "model.safetensors").items()
            if MODULE not in key
        }
        tensors |= load_file(SAMPLES[name])
        expected = tensors.pop("expected")
        change(tensors)
        save_file(tensors, tmp_path / "model.safetensors")
        return expected

    return save


@pytest.mark.parametrize("name", SAMPLES)
def test_a_matrix_equals_its_librarys_dequantization(with_sample, tmp_path, name):
    expected = with_sample(name)
    checkpoint = open_checkpoint(tmp_path)
    matrix = checkpoint_weights(checkpoint)("down.weight", 0, 0)
    assert torch.equal(matrix.dequantize().to(expected.dtype), expected)
    assert (matrix.format, checkpoint.spec.format_of("up.weight", 0)) == (
        checkpoint.spec.format_of("down.weight", 0),
        None,
    )
    assert (matrix.order is not None) == matrix.format.reordered == (name == "gptq-desc-act")
    x = exact_inputs(3, 128)
    backend = NativeBackend(library(NATIVE_BUILDS[-1], 1), "float16")
    assert_product(backend.linear([matrix])(x), rounded_inputs(backend, matrix, x), matrix.dequantize())


@pytest.mark.parametrize("name", ["awq", "gptq-desc-act", "w4a16", "fp8-block"])
def test_each_expert_is_read_from_its_own_quantized_module(tmp_path, with_sample, name):
    """The sample's matrix becomes the last matrix of every expert, with twice the scales in the second."""
    expected = with_sample(name)
    sample = {key: tensor for key, tensor in load_file(tmp_path / "model.safetensors").items() if MODULE in key}
    settings = json.loads((tmp_path / "config.json").read_text())["quantization_config"]
    sizes = {"hidden_size": 64, "moe_intermediate_size": 128, "num_experts": 3, "num_hidden_layers": 1}
    random_model("qwen3_moe", **sizes).save_pretrained(tmp_path)
    edit_json(tmp_path / "config.json", quantization_config=settings)
    stored = {
        key: tensor.clone() for key, tensor in load_file(tmp_path / "model.safetensors").items() if "down" not in key
    }
    for expert, (key, tensor) in product(range(3), sample.items()):
        is_doubled = expert == 1 and "scale" in key
        stored[key.replace("mlp", f"mlp.experts.{expert}")] = 2 * tensor if is_doubled else tensor.clone()
    save_file(stored, tmp_path / "model.safetensors")
    checkpoint = open_checkpoint(tmp_path)
    matrices = [checkpoint_weights(checkpoint)("expert_down.weight", 0, expert) for expert in range(2)]
    assert checkpoint.spec.format_of("expert_down.weight", 0) == matrices[0].format
    torch.testing.assert_close(matrices[0].dequantize(), expected.float(), rtol=1e-2, atol=1e-4)
    assert torch.equal(matrices[1].dequantize(), 2 * matrices[0].dequantize())


def test_the_samples_hold_the_cases_that_are_easy_to_get_wrong(with_sample, tmp_path):
    assert len(SAMPLES) == 13
    with_sample("gptq-asymmetric")
    assert checkpoint_weights(open_checkpoint(tmp_path))("down.weight", 0, 0).zeros.min() == 0


@pytest.mark.parametrize("name", SAMPLES)
def test_the_config_alone_names_the_same_format(with_sample, tmp_path, name):
    with_sample(name)
    stored = open_checkpoint(tmp_path).spec.format_of("down.weight", 0)
    (tmp_path / "model.safetensors").unlink()
    spec = open_checkpoint(tmp_path).spec
    assert spec.format_of("down.weight", 0) == stored.model_copy(update={"scale_type": "float16"})
    assert spec.format_of("output.weight", None) is None


def test_a_module_may_have_other_bits_and_groups_than_the_config(with_sample, tmp_path):
    expected = with_sample("gptq-asymmetric", bits=8, group_size=128)
    assert torch.equal(checkpoint_weights(open_checkpoint(tmp_path))("down.weight", 0, 0).dequantize().half(), expected)


def test_zero_points_need_not_be_packed(with_sample, tmp_path):
    zeros = (torch.arange(64 * 4).view(64, 4) % 16 - 8).char()
    symmetric = with_sample("w4a16", lambda tensors: tensors.update({f"{MODULE}.weight_zero_point": zeros}))
    scales = load_file(SAMPLES["w4a16"])[f"{MODULE}.weight_scale"].float()
    expected = symmetric.float() - (zeros * scales).repeat_interleave(32, 1)
    actual = checkpoint_weights(open_checkpoint(tmp_path))("down.weight", 0, 0).dequantize()
    torch.testing.assert_close(actual, expected, atol=2e-3, rtol=0)


def test_compressed_tensors_may_order_their_groups_too(with_sample, tmp_path):
    groups = (torch.arange(128) * 5 % 4).int()
    expected = with_sample("w4a16", lambda tensors: tensors.update({f"{MODULE}.weight_g_idx": groups}))
    scales = load_file(SAMPLES["w4a16"])[f"{MODULE}.weight_scale"].float()
    codes = (expected.float() / scales.repeat_interleave(32, 1)).round()
    assert torch.equal(
        checkpoint_weights(open_checkpoint(tmp_path))("down.weight", 0, 0).dequantize(), codes * scales[:, groups]
    )


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("awq", {"quant_method": "bitsandbytes"}, "quantized with bitsandbytes are not supported"),
        ("awq", {"version": "gemv"}, "AWQ's version 'gemv' is not supported"),
        ("awq", {"group_size": 16}, "groups of 16 weights are not supported"),
        ("awq", {"group_size": "many"}, "unusable value"),
        ("gptq-v2", {"bits": 3}, "the number of bits 3 is not supported"),
        ("gptq-v2", {"checkpoint_format": "marlin"}, "GPTQ's format 'marlin' is not supported"),
        ("w4a16", {"sparsity_config": {"format": "sparse-24-bitmask"}}, "sparse"),
        ("w4a16", {"transform_config": {"config_groups": {"u": {}}}}, "with transforms"),
        ("w4a16", {"config_groups": {"a": {"weights": {"num_bits": 4}, "format": "nvfp4-pack-quantized"}}}, "nvfp4"),
        ("fp8-fine-grained", {"fmt": "e5m2"}, "'e5m2' is not supported"),
    ],
)
def test_a_scheme_that_cannot_run_is_refused_by_its_config(with_sample, tmp_path, name, settings, message):
    with_sample(name, **settings)
    with pytest.raises(InvalidRequest, match=rf"config\.json.*{message}"):
        open_checkpoint(tmp_path)


@pytest.mark.parametrize("name", ["awq", "gptq-desc-act", "w4a16-asymmetric", "w8a8", "fp8-block"])
@pytest.mark.parametrize("damage", ["missing", "rows", "columns", "flat", "type"])
def test_a_damaged_tensor_is_refused_or_read_within_its_bounds(with_sample, tmp_path, name, damage):
    """The kernels check nothing, so whatever is accepted must have the sizes that they count on."""
    changes = {
        "rows": lambda tensor: tensor[1:].clone(),
        "columns": lambda tensor: tensor[..., :-1].contiguous(),
        "flat": lambda tensor: tensor.flatten(),
        "type": lambda tensor: tensor.double(),
    }
    refused = 0
    for key in [key for key in load_file(SAMPLES[name]) if key != "expected"]:
        with_sample(
            name,
            lambda tensors, key=key: (
                tensors.pop(key) if damage == "missing" else tensors.update({key: changes[damage](tensors[key])})
            ),
        )
        try:
            matrix = checkpoint_weights(open_checkpoint(tmp_path))("down.weight", 0, 0)
        except InvalidRequest as error:
            refused += "down_proj" in str(error)
            continue
        assert matrix.data.shape == (64, 16 * matrix.format.bits)
        assert {tuple(factor.shape) for factor in matrix.factors().values()} == {
            (64, 128 // (matrix.format.group or 128))
        }
    assert refused


def test_groups_of_unequal_sizes_are_refused(with_sample, tmp_path):
    with_sample("gptq-desc-act", lambda tensors: tensors[f"{MODULE}.g_idx"][:9].fill_(7))
    with pytest.raises(InvalidRequest, match="does not give each group 32 inputs"):
        checkpoint_weights(open_checkpoint(tmp_path))("down.weight", 0, 0)
