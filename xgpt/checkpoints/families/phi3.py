"""The Phi-3 family, which includes Phi-4. It fuses its matrices, and may rotate only a part of each head."""

from typing import Any

from xgpt.checkpoints.families.family import Family
from xgpt.checkpoints.families.llama import LAYER, NAMING, llama_spec, read_windows
from xgpt.checkpoints.rope import read_rope, rope_settings
from xgpt.core.model import ModelSpec

_DEFAULTS = {"max_position_embeddings": 4096, "original_max_position_embeddings": 4096, "rms_norm_eps": 1e-5}


def _spec(config: dict[str, Any]) -> ModelSpec:
    config = _DEFAULTS | config
    settings, kind = rope_settings(config)
    if kind in ("su", "yarn"):  # the first checkpoints call LongRoPE so
        settings["rope_type"] = "longrope"
    # The length at which LongRoPE sets in is read from the top level, even if the scaling has one too.
    settings["original_max_position_embeddings"] = config["original_max_position_embeddings"]
    rotated_share = settings.pop("partial_rotary_factor", None) or 1
    config |= {"rope_scaling": settings, "partial_rotary_factor": None}
    unrotated = llama_spec(config | {"rope_scaling": {"rope_type": "default"}})
    rope = read_rope(config, int(unrotated.head_size * rotated_share), unrotated.context)
    return ModelSpec.model_validate(dict(unrotated) | {"rope": rope, "windows": read_windows(config)})


_QKV = f"{LAYER}.self_attn.qkv_proj"
_GATE_UP = f"{LAYER}.mlp.gate_up_proj"

PHI3 = Family(_spec, NAMING.with_names(query=_QKV, key=_QKV, value=_QKV, gate=_GATE_UP, up=_GATE_UP))
