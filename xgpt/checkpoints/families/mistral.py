"""Mistral's families: the dense models, the text part of those that read images, and Mixtral."""

from typing import Any

from xgpt.checkpoints.families.family import Family
from xgpt.checkpoints.families.llama import NAMING, expert_names, llama_spec, read_windows, text_config
from xgpt.core.errors import InvalidRequest
from xgpt.core.model import Experts, ModelSpec

_DEFAULTS = {"num_key_value_heads": 8, "max_position_embeddings": 2**17}


def _mistral_spec(config: dict[str, Any]) -> ModelSpec:
    config = _DEFAULTS | {"sliding_window": 4096} | config
    return llama_spec(config, biased=(), windows=read_windows(config))


def _ministral3_spec(config: dict[str, Any]) -> ModelSpec:
    defaults = {"head_dim": 128, "max_position_embeddings": 2**18, "rms_norm_eps": 1e-5, "sliding_window": None}
    return _mistral_spec(defaults | config)


def _mistral3_spec(config: dict[str, Any]) -> ModelSpec:
    text = text_config(config)
    specs = {"mistral": _mistral_spec, "ministral3": _ministral3_spec}
    kind = text.get("model_type", "mistral")
    if kind not in specs:
        raise InvalidRequest(f"the text model {kind!r} is not supported in mistral3 ({', '.join(specs)} are)")
    return specs[kind](text)


def _mixtral_spec(config: dict[str, Any]) -> ModelSpec:
    config = _DEFAULTS | {"rms_norm_eps": 1e-5, "rope_theta": 1e6} | config
    experts = Experts(
        count=config.get("num_local_experts", 8),
        chosen=config.get("num_experts_per_tok", 2),
        width=config["intermediate_size"],
    )
    return llama_spec(config, biased=(), windows=read_windows(config), experts=experts)


MISTRAL = Family(_mistral_spec, NAMING)
MINISTRAL3 = Family(_ministral3_spec, NAMING)
MISTRAL3 = Family(_mistral3_spec, NAMING)
MIXTRAL = Family(_mixtral_spec, NAMING.with_names(**expert_names("block_sparse_moe", "w1", "w3", "w2")))
