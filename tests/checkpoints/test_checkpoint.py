import json
import shutil

import gguf
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from measurement.gguf_export import write_gguf
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM

from tests.serving.threaded import threaded_server
from tests.support import (
    SHARED,
    assert_matches,
    byte_tokenizer,
    edit_json,
    random_llama,
    random_prompt,
    save_gguf,
    save_tokenizer,
    tiny_gguf,
    write_schedule,
)
from xgpt import InvalidRequest
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.gguf.file import GGUFFile
from xgpt.checkpoints.sampling import read_sampling_defaults
from xgpt.checkpoints.tokenizer import read_tokenizer
from xgpt.core.memory import Memory
from xgpt.core.tensors import whole
from xgpt.stages.model import torch_files


@pytest.fixture
def folder(checkpoint, tmp_path):
    return shutil.copytree(checkpoint, tmp_path / "model")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"model_type": "mamba"}, "architecture 'mamba' is not supported"),
        ({"rope_parameters": {"rope_type": "spiral"}}, "'spiral' is not supported"),
        ({"rope_parameters": {"rope_type": "llama3", "factor": 2}}, "low_freq_factor is missing"),
        ({"rope_parameters": {"rope_type": "linear", "factor": 0}}, "unusable value: divide by zero"),
        ({"rope_parameters": {"rope_theta": "large"}}, "'large'"),
        ({"hidden_act": "sine"}, "'sine' is not supported"),
        ({"quantization_config": {"quant_method": "hqq"}}, "hqq"),
        ({"hidden_size": None}, "hidden_size"),
        ({"num_key_value_heads": 4}, "6 query heads do not divide"),
        ({"intermediate_size": 99}, r"gate_proj.weight has the shape \(100, 60\)"),
        ({"tie_word_embeddings": False}, "lacks the tensor lm_head.weight"),
    ],
)
def test_a_bad_config_is_refused_with_its_cause(folder, changes, cause):
    edit_json(folder / "config.json", **changes)
    with pytest.raises(InvalidRequest, match=cause):
        open_checkpoint(folder).sources()


def test_a_missing_tensor_is_named(folder):
    tensors = load_file(folder / "model.safetensors")
    del tensors["model.layers.2.mlp.up_proj.weight"]
    save_file(tensors, folder / "model.safetensors")
    with pytest.raises(InvalidRequest, match=r"lacks the tensor model\.layers\.2\.mlp\.up_proj\.weight"):
        open_checkpoint(folder).sources()


@pytest.mark.parametrize("kept", [0, 100, -100])
def test_a_file_that_is_cut_short_is_named(folder, kept):
    (folder / "model.safetensors").write_bytes((folder / "model.safetensors").read_bytes()[:kept])
    with pytest.raises(InvalidRequest, match=r"model\.safetensors is damaged or cut short"):
        open_checkpoint(folder).sources()


class Trap:
    """Creates a file when it is unpickled, which shows that code from a checkpoint has run."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("code", "holds more than weights"),
        ("cut", "damaged or cut short"),
        ("list", "tensors by name"),
        ("lack", "lacks"),
    ],
)
def test_a_bad_pytorch_model_bin_is_named_and_no_code_in_it_runs(folder, fault, cause):
    tensors, file = load_file(folder / "model.safetensors"), folder / "pytorch_model.bin"
    (folder / "model.safetensors").unlink()
    contents = {"code": tensors | {"more": Trap(folder / "ran")}, "list": [1], "lack": {"other": torch.ones(1)}}
    torch.save(contents.get(fault, tensors), file)
    if fault == "cut":
        file.write_bytes(file.read_bytes()[:-100])
    with pytest.raises(InvalidRequest, match=cause):
        # Two of the faults show that the subprocess passes on both errors and listings.
        open_checkpoint(folder).sources() if fault in ("code", "lack") else torch_files.load(file)
    assert not (folder / "ran").exists()


def test_a_missing_shard_is_named(llama, tmp_path):
    llama.save_pretrained(tmp_path, max_shard_size="200KB")
    shard = sorted(tmp_path.glob("*.safetensors"))[1]
    shard.unlink()
    with pytest.raises(InvalidRequest, match=shard.name):
        open_checkpoint(tmp_path).sources()


def test_every_end_token_of_the_generation_config_counts(folder):
    edit_json(folder / "generation_config.json", eos_token_id=[5, 7])
    assert open_checkpoint(folder).end_tokens == {5, 7}


def test_a_broken_tokenizer_is_named_and_a_missing_one_is_allowed(folder):
    (folder / "tokenizer.json").write_text("{")
    with pytest.raises(InvalidRequest, match="cannot read the tokenizer"):
        read_tokenizer(open_checkpoint(folder))
    (folder / "tokenizer.json").unlink()
    assert read_tokenizer(open_checkpoint(folder)) is None


@pytest.mark.parametrize(
    ("name", "billions"),
    [
        ("Llama-2-7b", 6.74),
        ("Llama-2-70b", 68.98),
        ("Llama-3.1-8B", 8.03),
        ("Mistral-7B", 7.24),
        ("Qwen3-0.6B", 0.596),
        ("opt-13b", 12.85),
        ("opt-350m", 0.331),
        ("t5-11b", 11.31),
        ("flan-t5-base", 0.248),
    ],
)
def test_published_configs_give_the_published_sizes(name, billions):
    if not SHARED.exists():
        pytest.skip("the published configs are not there")
    spec = open_checkpoint(SHARED / "data/model-configs" / name).spec
    assert Memory(spec, "float16", 32, 0).weight_bytes(whole(spec)) / 2e9 == pytest.approx(billions, rel=0.002)


@pytest.fixture(scope="module")
def quantized(tmp_path_factory):
    """A model, and its GGUF file in Q4_1 with a vocabulary."""
    folder = tmp_path_factory.mktemp("quantized")
    model = random_llama(hidden_size=96, head_dim=16, intermediate_size=96)
    model.save_pretrained(folder)
    save_tokenizer(folder)
    edit_json(folder / "tokenizer.json", model=json.loads(byte_tokenizer().to_str())["model"] | {"merges": ["a b"]})
    write_gguf(folder, folder / "m.gguf", "Q4_1", "gpt-2")
    return folder / "m.gguf"


def test_the_gguf_header_is_read_as_the_gguf_package_reads_it(quantized):
    ours, theirs = GGUFFile(quantized), gguf.GGUFReader(quantized)
    assert ours.header_bytes == theirs.data_offset
    assert ours.metadata["tokenizer.chat_template"] == theirs.fields["tokenizer.chat_template"].contents()
    for key in ("tokenizer.ggml.tokens", "tokenizer.ggml.token_type"):
        assert ours.array(key) == theirs.fields[key].contents()
    for tensor in theirs.tensors:
        assert (ours.read(tensor.name) == gguf.dequantize(tensor.data, tensor.tensor_type)).all()


def test_a_quantized_gguf_file_is_served_as_transformers_reads_it(quantized, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(quantized.parent, gguf_file=quantized.name, dtype=torch.float32)
    assert open_checkpoint(quantized).dtype == "float16"
    with threaded_server(quantized, dtype="float32", schedule=write_schedule(tmp_path)) as client:
        answer = client.generate("Hi", max_tokens=12, logprobs=0, ignore_eos=True)
    assert_matches(model, byte_tokenizer().encode("Hi").ids, answer.token_ids, answer.logprobs)


@settings(max_examples=100)
@given(st.integers(0, 9000), st.lists(st.tuples(st.integers(0, 1200), st.integers(0, 255)), max_size=3))
def test_a_damaged_gguf_file_is_refused(quantized, tmp_path, length, changes):
    data = bytearray(quantized.read_bytes())
    for offset, value in changes:
        data[offset] = value
    (tmp_path / "cut.gguf").write_bytes(data[:length])
    with pytest.raises(InvalidRequest, match=r"cut\.gguf"):
        open_checkpoint(tmp_path / "cut.gguf")


@pytest.mark.parametrize(
    ("scaling", "context"),
    [
        ({"rope_type": "yarn", "factor": 4, "original_max_position_embeddings": 64}, 256),
        ({"rope_type": "yarn", "factor": 4}, 256),
        ({"rope_type": "yarn", "factor": 4, "original_max_position_embeddings": 16}, 64),
        ({"rope_type": "linear", "factor": 2}, 128),
        ({"rope_type": "dynamic", "factor": 4}, 64),
    ],
    ids=str,
)
def test_rope_scaling_extends_the_context(folder, scaling, context):
    edit_json(folder / "config.json", max_position_embeddings=64, rope_parameters=scaling)
    assert open_checkpoint(folder).spec.context == context


def test_a_model_with_yarn_matches_transformers_past_its_original_context(tmp_path):
    scaling = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 64, "rope_theta": 1e4}
    (model := random_llama(max_position_embeddings=64, rope_parameters=scaling)).save_pretrained(tmp_path)
    with threaded_server(tmp_path, schedule=write_schedule(tmp_path)) as client:
        answer = client.generate(random_prompt(100), max_tokens=999, logprobs=0, ignore_eos=True)
    assert len(answer.token_ids) == 156
    assert_matches(model, random_prompt(100), answer.token_ids, answer.logprobs, 5e-4)


@pytest.mark.parametrize(
    ("stored", "defaults"),
    [
        (
            {"do_sample": True, "temperature": 0.6, "top_k": 20, "min_p": 0.1, "typical_p": 0.5},
            {"temperature": 0.6, "top_k": 20, "min_p": 0.1},
        ),
        ({"do_sample": True, "top_p": 0.9}, {"temperature": 1, "top_p": 0.9}),
        ({"do_sample": False, "temperature": 0.6}, {"temperature": 0}),
        ({}, {}),
    ],
    ids=str,
)
def test_the_generation_config_gives_sampling_defaults(folder, stored, defaults):
    edit_json(folder / "generation_config.json", **stored)
    assert read_sampling_defaults(open_checkpoint(folder)) == defaults
    edit_json(folder / "generation_config.json", top_p=7)
    with pytest.raises(InvalidRequest, match=r"generation config of .*top_p"):
        read_sampling_defaults(open_checkpoint(folder))


def test_a_gguf_file_gives_sampling_defaults(tmp_path):
    (writer := tiny_gguf(tmp_path / "m.gguf")).add_float32("general.sampling.temp", 0.6)
    save_gguf(writer, {"token_embd.weight": torch.zeros(9, 60).numpy()})
    assert read_sampling_defaults(open_checkpoint(tmp_path / "m.gguf")) == {"temperature": 0.6}
