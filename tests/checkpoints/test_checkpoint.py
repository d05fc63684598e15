import shutil

import gguf
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors.torch import load_file, save_file

from tests.support import SHARED, edit_json
from xgpt import InvalidRequest
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.gguf_file import GGUFFile
from xgpt.checkpoints.locate import locate
from xgpt.checkpoints.tokenizer import read_tokenizer
from xgpt.core.memory import Memory
from xgpt.core.tensors import whole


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
        ({"quantization_config": {"quant_method": "awq"}}, "awq"),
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
        open_checkpoint(folder).sources()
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


def test_the_gguf_header_is_read_as_the_gguf_package_reads_it(real_model):
    ours, theirs = GGUFFile(real_model), gguf.GGUFReader(real_model)
    assert ours.header_bytes == theirs.data_offset
    assert ours.metadata["tokenizer.chat_template"] == theirs.fields["tokenizer.chat_template"].contents()
    for tensor in theirs.tensors[::20]:
        assert (ours.read(tensor.name) == gguf.dequantize(tensor.data, tensor.tensor_type)).all()


@settings(max_examples=40)
@given(st.integers(0, 2_000_000), st.lists(st.tuples(st.integers(0, 1200), st.integers(0, 255)), max_size=3))
def test_a_damaged_gguf_file_is_refused(real_model, tmp_path, length, changes):
    with real_model.open("rb") as file:
        data = bytearray(file.read(2_000_000))
    for offset, value in changes:
        data[offset] = value
    (tmp_path / "cut.gguf").write_bytes(data[:length])
    with pytest.raises(InvalidRequest, match=r"cut\.gguf"):
        open_checkpoint(tmp_path / "cut.gguf")


def test_a_hub_id_is_found_through_the_hubs_cache(checkpoint, tmp_path, monkeypatch):
    repository = tmp_path / "models--some--model"
    snapshot = shutil.copytree(checkpoint, repository / "snapshots" / ("a" * 40))
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text("a" * 40)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    assert locate("some/model", weights=True) == snapshot
    with pytest.raises(InvalidRequest, match="no file or folder 'some/other'"):
        locate("some/other", weights=True)


@pytest.mark.parametrize("model", ["/no/such/model", "./nothing", "model.gguf", "tests/nothing", ""])
def test_what_is_plainly_a_path_is_not_sent_to_the_hub(model):
    with pytest.raises(InvalidRequest, match="no such file or folder"):
        locate(model, weights=True)
