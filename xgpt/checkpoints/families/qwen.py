"""Qwen2 and Qwen3, dense and as mixtures of experts."""

from collections.abc import Callable
from typing import Any

from pydantic import PositiveInt

from xgpt.checkpoints.families.family import Family, FamilyConfig, Layers
from xgpt.checkpoints.families.llama import LAYER, NAMING, expert_names, llama_spec, read_windows
from xgpt.core.model import Experts, ModelSpec


class _QwenConfig(FamilyConfig):
    """Holds the fields that the Qwen families add to a Llama's."""

    num_hidden_layers: Layers
    use_sliding_window: bool = False
    max_window_layers: int = 28
    decoder_sparse_step: PositiveInt = 1  # every so many layers have experts
    mlp_only_layers: list[int] | None = None
    norm_topk_prob: bool = False
    qkv_bias: bool = True


def _spec(config: dict[str, Any], is_sliding: Callable[[int], bool] | None = None, **overrides: Any) -> ModelSpec:
    """Without `is_sliding`, the first `max_window_layers` have no window, in spite of that name."""
    config = {"max_position_embeddings": 2**15, "sliding_window": 4096} | config
    qwen = _QwenConfig.parse(config)
    if qwen.use_sliding_window:
        overrides["windows"] = read_windows(config, is_sliding or (lambda layer: layer >= qwen.max_window_layers))
    return llama_spec(config, **overrides)


def _experts(config: dict[str, Any], count: int, chosen: int, width: int, shared_width: int = 0) -> Experts:
    """The sizes are the family's defaults."""
    qwen = _QwenConfig.parse(config)
    dense_layers = tuple(
        layer
        for layer in range(qwen.num_hidden_layers)
        if layer in (qwen.mlp_only_layers or ()) or (layer + 1) % qwen.decoder_sparse_step
    )
    return Experts(
        count=config.get("num_experts", config.get("num_local_experts", count)),
        chosen=config.get("num_experts_per_tok", chosen),
        width=config.get("moe_intermediate_size", width),
        normalized=qwen.norm_topk_prob,
        shared_width=shared_width,
        dense_layers=dense_layers,
    )


def _qwen2_spec(config: dict[str, Any]) -> ModelSpec:
    return _spec(config, biased=("qkv",))


def _qwen3_spec(config: dict[str, Any]) -> ModelSpec:
    return _spec({"head_dim": 128} | config, head_norm=True)


def _qwen2_moe_spec(config: dict[str, Any]) -> ModelSpec:
    qwen = _QwenConfig.parse(config)
    return _spec(
        config,
        lambda layer: layer % 2 == 0 and layer < qwen.max_window_layers,
        biased=("qkv",) if qwen.qkv_bias else (),
        experts=_experts(config, 60, 4, 1408, config.get("shared_expert_intermediate_size", 5632)),
    )


def _qwen3_moe_spec(config: dict[str, Any]) -> ModelSpec:
    config = {"num_key_value_heads": 4} | config
    return _spec(config, lambda layer: True, head_norm=True, experts=_experts(config, 128, 8, 768))


_MOE_NAMING = NAMING.with_names(
    **expert_names("mlp", "gate_proj", "up_proj", "down_proj"),
    shared_router=f"{LAYER}.mlp.shared_expert_gate",
    shared_gate=f"{LAYER}.mlp.shared_expert.gate_proj",
    shared_up=f"{LAYER}.mlp.shared_expert.up_proj",
    shared_down=f"{LAYER}.mlp.shared_expert.down_proj",
)

QWEN2 = Family(_qwen2_spec, NAMING)
QWEN3 = Family(_qwen3_spec, NAMING)
QWEN2_MOE = Family(_qwen2_moe_spec, _MOE_NAMING)
QWEN3_MOE = Family(_qwen3_moe_spec, _MOE_NAMING)
