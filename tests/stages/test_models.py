"""Checkpoints of every kind against transformers, on stages that run in this process."""

import json

import gguf
import pytest
import torch

from tests.support import assert_matches, edit_json, random_llama, random_prompt, save_gguf, tiny_gguf
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.core.schedule import layer_ranges
from xgpt.serving.kernels import native_kernels
from xgpt.stages.cpu import binding
from xgpt.stages.cpu.native import NativeBackend
from xgpt.stages.reference import TorchBackend
from xgpt.stages.stage import Stage
from xgpt.stages.weights import checkpoint_weights
from xgpt.transport.stage_messages import Compact, Forward, Sampling


@pytest.fixture(params=["torch", "native"])
def backend(request):
    if request.param == "torch":
        return TorchBackend("float32")
    return NativeBackend(binding.load(native_kernels()[-1].library), "float32")


def generate(path, backend, prompt, count=8):
    """On two stages, with the request's pages moved after every step."""
    checkpoint = open_checkpoint(path)
    stages = [Stage(checkpoint.spec, backend, checkpoint_weights(checkpoint), r, 8) for r in layer_ranges((3, 1))]
    report = [Sampling(row=0, temperature=0, top_p=1, top_k=0, draw=0, logprobs=0)]
    new, start, tokens, logprobs, table = prompt, 0, [], [], [6, 4, 7, 5]
    for _ in range(count):
        chunk = {"starts": [start], "counts": [len(new)], "tables": [table], "tokens": new}
        step = Forward(step=0, phase="decode", outputs=[0], sampling=report, **chunk)
        moves = [(page, 7 - page) for page in table]
        table = [target for _, target in moves]
        for stage in stages:
            step = stage.forward(step)
            stage.compact(Compact(step=0, moves=moves, extent=max(table) + 1))
        start, new = start + len(new), step.tokens
        tokens += new
        logprobs.append(step.logprobs[0].chosen)
    return tokens, logprobs


def check(model, path, backend):
    prompt = random_prompt(92)
    assert_matches(model, prompt, *generate(path, backend, prompt))


def rope(kind, **values):
    return {"rope_parameters": {"rope_type": kind, "rope_theta": 500.0, "factor": 4.0} | values}


LLAMA3 = rope("llama3", low_freq_factor=1.0, high_freq_factor=4.0, original_max_position_embeddings=64)
VARIANTS = {
    "untied": {},
    "tied": {"tie_word_embeddings": True},
    "ungrouped": {"num_key_value_heads": 6},
    "one KV head": {"num_key_value_heads": 1, "head_dim": 10},
    "biases": {"attention_bias": True, "mlp_bias": True},
    "gelu": {"hidden_act": "gelu_pytorch_tanh"},
    "linear": rope("linear"),
    "dynamic": rope("dynamic"),
    "llama3": LLAMA3,
    "yarn": rope("yarn", original_max_position_embeddings=1024),
    "tuned yarn": rope(
        "yarn", original_max_position_embeddings=1024, beta_fast=8.0, mscale=1.0, mscale_all_dim=0.7, truncate=False
    ),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_llama_variant_matches_transformers(tmp_path, backend, variant):
    model = random_llama(**VARIANTS[variant])
    model.save_pretrained(tmp_path)
    check(model, tmp_path, backend)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_sharded_16_bit_checkpoint_matches_transformers(tmp_path, backend, dtype):
    random_llama().to(dtype).save_pretrained(tmp_path, max_shard_size="60KB")
    assert len(list(tmp_path.glob("*.safetensors"))) > 3
    check(type(random_llama()).from_pretrained(tmp_path, dtype=torch.float32), tmp_path, backend)


def test_a_config_of_transformers_4_is_the_same_model(tmp_path):
    random_llama(**LLAMA3).half().save_pretrained(tmp_path)
    new, config = open_checkpoint(tmp_path), json.loads((tmp_path / "config.json").read_text())
    config["rope_scaling"], config["torch_dtype"] = config.pop("rope_parameters"), config.pop("dtype")
    config["rope_theta"] = config["rope_scaling"].pop("rope_theta")
    (tmp_path / "config.json").write_text(json.dumps(config))
    assert open_checkpoint(tmp_path) == new


def test_a_gguf_file_with_llama3_scaling_matches_transformers(tmp_path, backend):
    model = random_llama(**LLAMA3)
    writer = tiny_gguf(tmp_path / "m.gguf")
    writer.add_rope_freq_base(500.0)
    tensors = {"rope_freqs.weight": (500 ** -(torch.arange(6) / 6) / model.model.rotary_emb.inv_freq).numpy()}
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, 4)
    for name, tensor in model.state_dict().items():
        if "q_proj" in name or "k_proj" in name:
            tensor = tensor.view(-1, 2, 6, 60).transpose(1, 2).reshape(tensor.shape)
        tensors[names.get_name(name, (".weight",))] = tensor.numpy()
    save_gguf(writer, tensors)
    assert open_checkpoint(tmp_path / "m.gguf").dtype == "float32"
    check(model, tmp_path / "m.gguf", backend)


def test_a_stage_reads_only_its_own_tensors(checkpoint, backend):
    opened, read = open_checkpoint(checkpoint), []

    def weights(role, layer):
        read.append((role, layer))
        return checkpoint_weights(opened)(role, layer)

    for layers in (range(1), range(1, 3), range(3, 4), range(4)):
        read.clear()
        Stage(opened.spec, backend, weights, layers, 1)
        assert sorted(read, key=str) == sorted((tensor[:2] for tensor in opened.spec.tensors(layers)), key=str)
        assert {layer for _, layer in read} - {None} == set(layers)


def test_a_stored_head_is_used_even_if_the_config_calls_it_tied(tmp_path, backend):
    model = random_llama()
    model.save_pretrained(tmp_path)
    edit_json(tmp_path / "config.json", tie_word_embeddings=True)
    check(model, tmp_path, backend)
