"""The gpt-oss family: a mixture of experts with attention sinks, and a short window in every other layer."""

from dataclasses import replace
from typing import Any

from pydantic import PositiveInt

from xgpt.checkpoints.families.family import Family, FamilyConfig
from xgpt.checkpoints.families.llama import LAYER, NAMING, llama_spec, read_windows
from xgpt.core.errors import InvalidRequest
from xgpt.core.model import Experts, ModelSpec

_DEFAULTS = {
    "head_dim": 64,
    "num_key_value_heads": 8,
    "max_position_embeddings": 2**17,
    "rms_norm_eps": 1e-5,
    "sliding_window": 128,
    "rope_theta": 150000.0,
    "attention_bias": True,
}
_YARN = {"rope_type": "yarn", "factor": 32.0, "truncate": False, "original_max_position_embeddings": 4096}


class _GptOssConfig(FamilyConfig):
    """Holds the fields that gpt-oss adds to a Llama's."""

    intermediate_size: PositiveInt
    num_local_experts: PositiveInt = 128
    num_experts_per_tok: PositiveInt = 4
    swiglu_alpha: float = 1.702
    swiglu_limit: float = 7.0


def _spec(config: dict[str, Any]) -> ModelSpec:
    oss = _GptOssConfig.parse(config)
    if (oss.swiglu_alpha, oss.swiglu_limit) != (1.702, 7.0):
        raise InvalidRequest("only a swiglu_alpha of 1.702 with a swiglu_limit of 7 is supported")
    config = _DEFAULTS | config | {"mlp_bias": True}
    if not (config.get("rope_scaling") or config.get("rope_parameters")):
        config["rope_scaling"] = _YARN
    return llama_spec(
        config,
        activation="clamped_silu",
        windows=read_windows(config, lambda layer: layer % 2 == 0),
        sinks=True,
        experts=Experts(count=oss.num_local_experts, chosen=oss.num_experts_per_tok, width=oss.intermediate_size),
    )


_NAMING = NAMING.with_names(
    sinks=f"{LAYER}.self_attn.sinks",
    router=f"{LAYER}.mlp.router",
    expert_gate=f"{LAYER}.mlp.experts.gate_up_proj",
    expert_up=f"{LAYER}.mlp.experts.gate_up_proj",
    expert_down=f"{LAYER}.mlp.experts.down_proj",
)

_TRANSPOSED = ("expert_gate", "expert_up", "expert_down")

GPT_OSS = Family(_spec, replace(_NAMING, transposed=_TRANSPOSED, interleaved=True), dtype="bfloat16")
