"""Translates a model in a GGUF file from llama.cpp's conventions to those of Hugging Face.

Where the metadata is silent, llama.cpp has a constant for the architecture, and the same one stands here.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xgpt.checkpoints.families import family_of, unsupported
from xgpt.checkpoints.families.family import Naming
from xgpt.checkpoints.gguf.file import GGUFFile
from xgpt.core.errors import InvalidRequest
from xgpt.core.formats import DType
from xgpt.core.model import ModelSpec

NAMING = Naming(
    {
        "embedding": "token_embd",
        "attention_norm": "blk.{}.attn_norm",
        "query": "blk.{}.attn_q",
        "key": "blk.{}.attn_k",
        "value": "blk.{}.attn_v",
        "query_norm": "blk.{}.attn_q_norm",
        "key_norm": "blk.{}.attn_k_norm",
        "sinks": "blk.{}.attn_sinks",
        "attention_out": "blk.{}.attn_output",
        "attention_output_norm": "blk.{}.post_attention_norm",
        "feed_forward_norm": "blk.{}.ffn_norm",
        "gate": "blk.{}.ffn_gate",
        "up": "blk.{}.ffn_up",
        "down": "blk.{}.ffn_down",
        "feed_forward_output_norm": "blk.{}.post_ffw_norm",
        "router": "blk.{}.ffn_gate_inp",
        "expert_gate": "blk.{}.ffn_gate_exps|blk.{}.ffn_gate_up_exps|blk.{}.ffn_gate.{}",
        "expert_up": "blk.{}.ffn_up_exps|blk.{}.ffn_gate_up_exps|blk.{}.ffn_up.{}",
        "expert_down": "blk.{}.ffn_down_exps|blk.{}.ffn_down.{}",
        "shared_router": "blk.{}.ffn_gate_inp_shexp",
        "shared_gate": "blk.{}.ffn_gate_shexp",
        "shared_up": "blk.{}.ffn_up_shexp",
        "shared_down": "blk.{}.ffn_down_shexp",
        "final_norm": "output_norm",
        "output": "output",
    }
)


class _Architecture(NamedTuple):
    """Says what one of llama.cpp's architectures is in transformers."""

    model_type: str
    constants: Mapping[str, Any] = {}  # the fields of the config that the metadata may lack
    naming: Naming = NAMING
    has_adjacent_pairs: bool = False  # the two rows of each rotary pair lie side by side in the query and the key


_QKV = "blk.{}.attn_qkv"
_ARCHITECTURES = {
    "llama": _Architecture("llama", has_adjacent_pairs=True),  # a Mistral is stored as a Llama, and so is a Mixtral
    "mistral3": _Architecture("ministral3", has_adjacent_pairs=True),
    "qwen2": _Architecture("qwen2"),
    "qwen3": _Architecture("qwen3"),
    "qwen2moe": _Architecture("qwen2_moe"),
    "qwen3moe": _Architecture("qwen3_moe", {"norm_topk_prob": True}),
    "gpt-oss": _Architecture(
        "gpt_oss", {"truncate": False}, NAMING.with_names(feed_forward_norm="blk.{}.post_attention_norm")
    ),
    "gemma2": _Architecture("gemma2"),
    "gemma3": _Architecture("gemma3_text", {"sliding_window": None}),
    "phi3": _Architecture("phi3", naming=NAMING.with_names(query=_QKV, key=_QKV, value=_QKV, gate="blk.{}.ffn_up")),
    "granite": _Architecture("granite", has_adjacent_pairs=True),
    "smollm3": _Architecture("smollm3", has_adjacent_pairs=True),
    "olmo2": _Architecture("olmo2"),
}

# Maps GGUF metadata keys, without the architecture's prefix, to the keys of a Hugging Face config.
_CONFIG_KEYS = {
    "block_count": "num_hidden_layers",
    "context_length": "max_position_embeddings",
    "embedding_length": "hidden_size",
    "feed_forward_length": "intermediate_size",
    "expert_count": "num_local_experts",
    "expert_used_count": "num_experts_per_tok",
    "attention.head_count": "num_attention_heads",
    "attention.head_count_kv": "num_key_value_heads",
    "attention.key_length": "head_dim",
    "attention.layer_norm_rms_epsilon": "rms_norm_eps",
    "attention.sliding_window": "sliding_window",
    "attention.scale": "attention_multiplier",
    "embedding_scale": "embedding_multiplier",
    "residual_scale": "residual_multiplier",
    "logit_scale": "logits_scaling",
    "attn_logit_softcapping": "attn_logit_softcapping",
    "final_logit_softcapping": "final_logit_softcapping",
    "rope.freq_base": "rope_theta",
    "rope.freq_base_swa": "rope_local_base_freq",
    "rope.scaling.original_context_length": "original_max_position_embeddings",
}
# The same for the keys of its `rope_scaling`.
_ROPE_KEYS = {
    "rope.scale_linear": "factor",
    "rope.scaling.factor": "factor",
    "rope.scaling.type": "rope_type",
    "rope.scaling.yarn_truncate": "truncate",
    "rope.scaling.yarn_beta_fast": "beta_fast",
    "rope.scaling.yarn_beta_slow": "beta_slow",
    "rope.scaling.yarn_attn_factor": "attention_factor",
    "rope.scaling.yarn_log_multiplier": "mscale_all_dim",
    "attention.temperature_scale": "llama_4_scaling_beta",
}
_GEMMA_27B_LAYERS = {"gemma2": 46, "gemma3": 62}  # only that size scales its scores by other than its head size


def check_architecture(architecture: object) -> str:
    if not isinstance(architecture, str) or architecture not in _ARCHITECTURES:
        raise unsupported(architecture, _ARCHITECTURES, " in GGUF files")
    return architecture


def naming_of(file: GGUFFile) -> Naming:
    return _ARCHITECTURES[file.metadata["general.architecture"]].naming


def read_spec(file: GGUFFile) -> ModelSpec:
    """Builds the model's spec from the metadata. Raises `InvalidRequest` for a model that xgpt cannot run."""
    if file.metadata.get("split.no"):
        raise InvalidRequest("this is a later part of a split GGUF file; name the part that has -00001-of- in its name")
    name = check_architecture(file.metadata.get("general.architecture"))
    metadata = {key.removeprefix(f"{name}."): value for key, value in file.metadata.items()}
    if name == "olmo2" and metadata.get("attention.sliding_window"):
        raise InvalidRequest("this is an OLMo 3, which is not supported")

    config = {**_ARCHITECTURES[name].constants, **_hugging_face_config(metadata, file)}
    head_size = config.setdefault("head_dim", config["hidden_size"] // config["num_attention_heads"])
    rotated_values = metadata.get("rope.dimension_count", head_size)
    if name == "phi3":
        config["partial_rotary_factor"] = (rotated_values + 0.5) / head_size  # the product with it is rounded down
    elif rotated_values != head_size:
        raise InvalidRequest(f"rotating only {rotated_values} of a head's {head_size} values is not supported")
    is_27b = config["num_hidden_layers"] == _GEMMA_27B_LAYERS.get(name)
    config["query_pre_attn_scalar"] = config["hidden_size"] / config["num_attention_heads"] if is_27b else head_size
    model_type = _ARCHITECTURES[name].model_type
    if config.get("num_local_experts"):
        config |= _expert_config(file.shapes, config["num_hidden_layers"])
        model_type = "mixtral" if name == "llama" else model_type
    spec = family_of(model_type).spec(config)
    if config.get("num_local_experts") and not spec.experts:
        raise InvalidRequest(f"mixtures of experts are not supported in the architecture {name!r}")
    if spec.rope and "rope_freqs.weight" in file.shapes:
        # This tensor holds Llama 3's RoPE scaling, as one divisor for each frequency.
        frequencies = np.array(spec.rope.frequencies) / file.read("rope_freqs.weight")
        rope = spec.rope.model_copy(update={"frequencies": tuple(frequencies.tolist())})
        spec = spec.model_copy(update={"rope": rope})
    return spec


def _hugging_face_config(metadata: dict[str, Any], file: GGUFFile) -> dict[str, Any]:
    """Returns the equivalent config.json. Some of its fields show only in the tensors that the file holds."""
    shapes = file.shapes
    config = {config_key: metadata[key] for key, config_key in _CONFIG_KEYS.items() if key in metadata}
    rope = {config_key: metadata[key] for key, config_key in _ROPE_KEYS.items() if key in metadata}
    if "rope_factors_long.weight" in shapes:
        rope = {f"{kind}_factor": file.read(f"rope_factors_{kind}.weight").tolist() for kind in ("short", "long")}
        rope |= {"rope_type": "longrope", "attention_factor": metadata.get("rope.scaling.attn_factor")}
    elif rope.get("rope_type") == "none":
        rope["rope_type"] = "default"
    has_bias = "blk.0.attn_q.bias" in shapes
    return config | {
        "rope_scaling": {"rope_type": "linear" if rope.get("factor") else "default", "mscale": 1.0} | rope,
        "vocab_size": shapes["token_embd.weight"][0],
        "tie_word_embeddings": "output.weight" not in shapes,
        "attention_bias": has_bias,
        "qkv_bias": has_bias,
        "mlp_bias": "blk.0.ffn_up.bias" in shapes,
    }


def _expert_config(shapes: Mapping[str, tuple[int, ...]], layers: int) -> dict[str, Any]:
    """Reads the experts' sizes from the tensors, since older files have no metadata for them."""
    routed = {name.split(".")[1] for name in shapes if name.endswith(".ffn_gate_inp.weight")}
    widths = {name.split(".", 2)[2]: shape[-1] for name, shape in shapes.items() if ".ffn_down_" in name}
    return {
        "mlp_only_layers": [layer for layer in range(min(layers, len(shapes))) if str(layer) not in routed],
        "moe_intermediate_size": widths.get("ffn_down_exps.weight"),
        "shared_expert_intermediate_size": widths.get("ffn_down_shexp.weight", 0),
    }


def read_dtype(file: GGUFFile) -> DType:
    """Returns float32 or bfloat16 if all matrices have that type. Any other file, quantized or not, gives float16."""
    matrix_types = {
        file.type_name(name)
        for name, shape in file.shapes.items()
        if len(shape) > 1 and name.endswith(".weight") and ".ffn_gate_inp" not in name  # routers are always float32
    }
    if matrix_types == {"F32"}:
        return "float32"
    if matrix_types == {"BF16"}:
        return "bfloat16"
    return "float16"


def read_end_tokens(file: GGUFFile) -> list[int]:
    """Returns the end-of-sequence, end-of-turn and end-of-message tokens that the metadata names."""
    keys = (f"tokenizer.ggml.{kind}_token_id" for kind in ("eos", "eot", "eom"))
    return [file.metadata[key] for key in keys if key in file.metadata]


def row_order(file: GGUFFile, name: str, head_size: int) -> NDArray[np.int64] | None:
    """Returns the stored row for each row of a Hugging Face checkpoint's tensor, or None if they are in the same order.

    In a Llama's query and key, GGUF stores the two rows of each rotary pair side by side. The transformer expects
    them half a head apart.
    """
    architecture = _ARCHITECTURES[file.metadata["general.architecture"]]
    if not architecture.has_adjacent_pairs or not (".attn_q." in name or ".attn_k." in name):
        return None
    pairs = np.arange(file.shapes[name][0]).reshape(-1, head_size // 2, 2)  # (heads, pairs, 2)
    return pairs.swapaxes(1, 2).flatten()
