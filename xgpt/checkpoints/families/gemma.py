"""Gemma 2 and Gemma 3, which norm each block's output too, and have a window in most layers."""

import math
from dataclasses import replace
from typing import Any, Literal

from pydantic import PositiveFloat, PositiveInt

from xgpt.checkpoints.families.family import Family, FamilyConfig, Width, activation
from xgpt.checkpoints.families.llama import LAYER, NAMING, llama_spec, read_windows, text_config
from xgpt.checkpoints.rope import read_rope
from xgpt.core.model import ModelSpec

_DEFAULTS = {
    "num_hidden_layers": 26,
    "hidden_size": 2304,
    "intermediate_size": 9216,
    "num_attention_heads": 8,
    "num_key_value_heads": 4,
    "head_dim": 256,
    "sliding_window": 4096,
    "tie_word_embeddings": True,
}


class _GemmaConfig(FamilyConfig):
    """Holds the fields that Gemma adds to a Llama's."""

    hidden_size: Width
    hidden_activation: str | None = None
    query_pre_attn_scalar: PositiveFloat = 256
    final_logit_softcapping: PositiveFloat | None = None
    sliding_window_pattern: PositiveInt = 6  # every so many layers have no window
    use_bidirectional_attention: Literal[False] | None = None


def _spec(config: dict[str, Any], **overrides: Any) -> ModelSpec:
    gemma = _GemmaConfig.parse(config)
    return llama_spec(
        config,
        activation=activation(gemma.hidden_activation or "gelu_pytorch_tanh"),
        windows=read_windows(config, lambda layer: (layer + 1) % gemma.sliding_window_pattern != 0),
        output_norms=True,
        has_large_activations=True,
        embedding_scale=math.sqrt(gemma.hidden_size),
        score_scale=gemma.query_pre_attn_scalar**-0.5,
        logit_cap=gemma.final_logit_softcapping,
        **overrides,
    )


def _gemma2_spec(config: dict[str, Any]) -> ModelSpec:
    defaults = {"vocab_size": 256000, "max_position_embeddings": 8192, "final_logit_softcapping": 30.0}
    score_cap = config.get("attn_logit_softcapping", 50.0)
    return _spec(_DEFAULTS | defaults | config | {"sliding_window_pattern": 2}, score_cap=score_cap)


def _gemma3_text_spec(config: dict[str, Any]) -> ModelSpec:
    """Each kind of layer has its own RoPE. transformers 5 saves both under `rope_parameters`."""
    config = _DEFAULTS | {"vocab_size": 262208, "max_position_embeddings": 2**17, "rope_theta": 1e6} | config
    by_kind = config.get("rope_parameters") or {}
    context = config["max_position_embeddings"]  # it includes the scaling
    local = {"rope_theta": config.get("rope_local_base_freq", 1e4), "rope_parameters": by_kind.get("sliding_attention")}
    return _spec(
        config | {"rope_parameters": by_kind.get("full_attention")},
        context=context,
        window_rope=read_rope(local, config["head_dim"], context),
        head_norm=True,
    )


_NAMING = replace(NAMING, norm_offset=1.0).with_names(
    attention_output_norm=f"{LAYER}.post_attention_layernorm",
    feed_forward_norm=f"{LAYER}.pre_feedforward_layernorm",
    feed_forward_output_norm=f"{LAYER}.post_feedforward_layernorm",
)

GEMMA2 = Family(_gemma2_spec, _NAMING)
GEMMA3_TEXT = Family(_gemma3_text_spec, _NAMING)
GEMMA3 = Family(lambda config: _gemma3_text_spec(text_config(config)), _NAMING)
