"""The newer families against transformers, in each form in which people store them."""

import json
import lzma

import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

from tests.checkpoints.converted.write_samples import FOLDER, SAMPLES, sample_model, save_sample
from tests.families import random_model
from tests.stages.model.test_models import check
from tests.support import TEMPLATE, edit_json, save_tokenizer
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.tokenizer import read_tokenizer
from xgpt.core.errors import InvalidRequest
from xgpt.core.formats import MXFP4
from xgpt.core.memory import Memory
from xgpt.core.tensors import whole
from xgpt.stages.backends.reference import TorchBackend

TORCH = TorchBackend("float32")  # it multiplies quantized weights exactly


@pytest.mark.parametrize("family", SAMPLES)
def test_a_file_of_llama_cpps_converter_matches_transformers(tmp_path, family):
    path = tmp_path / "model.gguf"
    path.write_bytes(lzma.decompress((FOLDER / f"{family}.sample").read_bytes()))
    check(sample_model(family)[0], path, TORCH)


def test_mxfp4_experts_match_transformers_and_keep_their_size(tmp_path):
    check(save_sample("gpt_oss", tmp_path), tmp_path, TORCH)
    spec = open_checkpoint(tmp_path).spec
    assert (spec.format_of("expert_up.weight", 1), spec.format_of("query.weight", 1)) == (MXFP4, None)
    assert open_checkpoint(tmp_path / "config.json").spec == spec
    weight_bytes = Memory(spec, "float32", 32, 0).weight_bytes(whole(spec))
    assert weight_bytes == sum(tensor.nbytes for tensor in load_file(tmp_path / "model.safetensors").values())


@pytest.mark.parametrize("is_fused", [False, True])
@pytest.mark.parametrize("family", ["mixtral", "qwen2_moe", "qwen3_moe"])
def test_experts_may_be_stored_fused_or_one_by_one(tmp_path, family, is_fused):
    (model := random_model(family)).save_pretrained(tmp_path, save_original_format=not is_fused, max_shard_size="200KB")
    assert any(name.endswith("gate_up_proj") for name in open_checkpoint(tmp_path).stored_tensors()) == is_fused
    check(model, tmp_path, TORCH)


@pytest.mark.parametrize(
    ("family", "name", "change", "message"),
    [
        ("qwen3_moe", "model.layers.2.mlp.experts.7.up_proj.weight", None, "lacks the tensor .*experts.7.up_proj"),
        ("gpt_oss", "model.layers.0.mlp.experts.down_proj", lambda x: x[1:], r"has the shape \(6, 41, 60\)"),
        ("phi3", "model.layers.0.self_attn.qkv_proj.weight", lambda x: x[1:], r"needs \(100, 60\)"),
    ],
)
def test_a_missing_or_misshapen_tensor_is_named(tmp_path, family, name, change, message):
    random_model(family).save_pretrained(tmp_path)
    stored = load_file(tmp_path / "model.safetensors")
    tensor = stored.pop(name)
    save_file(stored | ({name: change(tensor)} if change else {}), tmp_path / "model.safetensors")
    with pytest.raises(InvalidRequest, match=message):
        open_checkpoint(tmp_path).sources()


@pytest.mark.parametrize("has_old_names", [False, True])
@pytest.mark.parametrize(
    ("kind", "family"), [("gemma3", "gemma3_text"), ("mistral3", "mistral"), ("mistral3", "ministral3")]
)
def test_the_text_part_of_a_model_that_reads_images_matches_transformers(tmp_path, kind, family, has_old_names):
    text = random_model(family)
    vision = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    vision |= {
        "image_size": 32,
        "patch_size": 2,
        "model_type": "pixtral" if kind == "mistral3" else "siglip_vision_model",
    }
    tied = text.config.tie_word_embeddings
    config = transformers.AutoConfig.for_model(
        kind, text_config=text.config, vision_config=vision, tie_word_embeddings=tied
    )
    model = transformers.AutoModelForImageTextToText.from_config(config).eval()
    model.model.language_model.load_state_dict(text.model.state_dict())
    model.lm_head.load_state_dict(text.lm_head.state_dict())
    model.save_pretrained(tmp_path, save_original_format=has_old_names)
    names = open_checkpoint(tmp_path).stored_tensors()
    assert ("language_model.model.norm.weight" if has_old_names else "model.language_model.norm.weight") in names
    check(model, tmp_path, TORCH)


def test_a_gemma3_config_of_transformers_4_is_the_same_model(tmp_path):
    random_model("gemma3_text").save_pretrained(tmp_path)
    new, config = open_checkpoint(tmp_path), json.loads((tmp_path / "config.json").read_text())
    del config["rope_parameters"], config["layer_types"]
    config |= {"rope_theta": 900, "rope_local_base_freq": 70, "rope_scaling": {"rope_type": "linear", "factor": 8}}
    (tmp_path / "config.json").write_text(json.dumps(config | {"sliding_window_pattern": 3}))
    assert open_checkpoint(tmp_path) == new


@pytest.mark.parametrize("kind", ["su", "longrope"])
def test_a_phi3_config_of_transformers_4_is_the_same_model(tmp_path, kind):
    random_model("phi3").save_pretrained(tmp_path)
    new, config = open_checkpoint(tmp_path), json.loads((tmp_path / "config.json").read_text())
    rope = config.pop("rope_parameters")
    config["rope_scaling"] = {"type": kind, "short_factor": rope["short_factor"], "long_factor": rope["long_factor"]}
    (tmp_path / "config.json").write_text(json.dumps(config | {"rope_theta": 1e4, "partial_rotary_factor": 0.6}))
    assert open_checkpoint(tmp_path) == new


def test_a_bart_may_leave_out_the_bias_of_its_logits(tmp_path):
    model = random_model("bart")
    model.save_pretrained(tmp_path)
    stored = load_file(tmp_path / "model.safetensors")
    del stored["final_logits_bias"]
    save_file(stored, tmp_path / "model.safetensors")
    model.final_logits_bias = torch.zeros_like(model.final_logits_bias)
    check(model, tmp_path, TORCH)


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        *((kind, "hybrid or recurrent") for kind in ("jamba", "qwen3_next", "granitemoehybrid", "falcon_h1", "lfm2")),
        *((kind, "latent attention") for kind in ("deepseek_v2", "deepseek_v3", "kimi_k2", "minicpm3")),
    ],
)
def test_a_model_without_plain_kv_is_refused_with_the_reason_and_what_runs(tmp_path, kind, reason):
    (tmp_path / "config.json").write_text("{}")
    edit_json(tmp_path / "config.json", model_type=kind)
    with pytest.raises(
        InvalidRequest, match=f"'{kind}' is not supported: it is .*{reason}.*xgpt runs llama, .*gpt_oss"
    ):
        open_checkpoint(tmp_path)


def test_a_gpt_oss_config_without_a_type_means_bfloat16(tmp_path):
    random_model("gpt_oss").save_pretrained(tmp_path)
    edit_json(tmp_path / "config.json", dtype=None)
    assert open_checkpoint(tmp_path).dtype == "bfloat16"


def test_a_chat_template_may_be_that_of_an_image_processor(tmp_path):
    random_model("gemma3_text").save_pretrained(tmp_path)
    save_tokenizer(tmp_path)
    (tmp_path / "chat_template.jinja").unlink()
    (tmp_path / "chat_template.json").write_text(json.dumps({"chat_template": TEMPLATE}))
    assert read_tokenizer(open_checkpoint(tmp_path)).chat_template == TEMPLATE
