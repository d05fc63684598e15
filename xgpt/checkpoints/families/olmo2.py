"""The OLMo 2 family, which norms each block's output instead of its input."""

from typing import Any

from xgpt.checkpoints.families.family import Family
from xgpt.checkpoints.families.llama import LAYER, NAMING, llama_spec
from xgpt.core.model import ModelSpec


def _spec(config: dict[str, Any]) -> ModelSpec:
    config = {"rms_norm_eps": 1e-5} | config
    return llama_spec(config, input_norms=False, output_norms=True, head_norm=True, joint_head_norm=True)


_NAMING = NAMING.with_names(
    attention_output_norm=f"{LAYER}.post_attention_layernorm",
    feed_forward_output_norm=f"{LAYER}.post_feedforward_layernorm",
)

OLMO2 = Family(_spec, _NAMING)
