"""The Llama family. Most other families are described by how they differ from it."""

from collections.abc import Callable
from typing import Any, Literal

from pydantic import NonNegativeInt, PositiveInt

from xgpt.checkpoints.families.family import Family, FamilyConfig, Layers, Naming, Width, activation
from xgpt.checkpoints.rope import read_rope, scaled_context
from xgpt.core.model import ModelSpec


class _LlamaConfig(FamilyConfig):
    """Holds the fields of transformers' LlamaConfig that xgpt uses."""

    num_hidden_layers: Layers
    hidden_size: Width
    num_attention_heads: PositiveInt
    num_key_value_heads: PositiveInt | None = None
    head_dim: Width | None = None
    intermediate_size: PositiveInt
    vocab_size: PositiveInt
    max_position_embeddings: PositiveInt = 2048
    rms_norm_eps: float = 1e-6
    hidden_act: str = "silu"
    attention_bias: bool = False
    mlp_bias: bool = False
    tie_word_embeddings: bool = False


class _WindowConfig(FamilyConfig):
    """Holds the fields that configure sliding-window attention."""

    num_hidden_layers: Layers
    sliding_window: NonNegativeInt | None = None
    layer_types: list[Literal["full_attention", "sliding_attention"]] | None = None


def read_windows(config: dict[str, Any], is_sliding: Callable[[int], bool] = lambda layer: True) -> tuple[int, ...]:
    """Returns each layer's window in tokens, or 0 for full attention. `layer_types` overrides `is_sliding`."""
    fields = _WindowConfig.parse(config)
    if fields.layer_types:
        sliding = [kind == "sliding_attention" for kind in fields.layer_types]
    else:
        sliding = [is_sliding(layer) for layer in range(fields.num_hidden_layers)]
    window = fields.sliding_window or 0
    return tuple(window if has_window else 0 for has_window in sliding)


def llama_spec(config: dict[str, Any], **overrides: Any) -> ModelSpec:
    """Builds a Llama's spec. `overrides` are the fields of `ModelSpec` in which a related family differs."""
    llama = _LlamaConfig.parse(config)
    head_size = llama.head_dim or llama.hidden_size // llama.num_attention_heads
    biased: tuple[str, ...] = ()
    if llama.attention_bias:
        biased += ("qkv", "attention_out")
    if llama.mlp_bias:
        biased += ("feed_forward",)
    fields = {
        "layers": llama.num_hidden_layers,
        "hidden": llama.hidden_size,
        "heads": llama.num_attention_heads,
        "kv_heads": llama.num_key_value_heads or llama.num_attention_heads,
        "head_size": head_size,
        "feed_forward": llama.intermediate_size,
        "vocabulary": llama.vocab_size,
        "context": scaled_context(config, llama.max_position_embeddings),
        "norm_epsilon": llama.rms_norm_eps,
        "activation": activation(llama.hidden_act),
        "tied_embeddings": llama.tie_word_embeddings,
        "rope": read_rope(config, head_size, llama.max_position_embeddings),
        "biased": biased,
    }
    return ModelSpec.model_validate(fields | overrides)


LAYER = "model.layers.{}"

NAMING = Naming(
    {
        "embedding": "model.embed_tokens",
        "attention_norm": f"{LAYER}.input_layernorm",
        "query": f"{LAYER}.self_attn.q_proj",
        "key": f"{LAYER}.self_attn.k_proj",
        "value": f"{LAYER}.self_attn.v_proj",
        "query_norm": f"{LAYER}.self_attn.q_norm",
        "key_norm": f"{LAYER}.self_attn.k_norm",
        "attention_out": f"{LAYER}.self_attn.o_proj",
        "feed_forward_norm": f"{LAYER}.post_attention_layernorm",
        "gate": f"{LAYER}.mlp.gate_proj",
        "up": f"{LAYER}.mlp.up_proj",
        "down": f"{LAYER}.mlp.down_proj",
        "final_norm": "model.norm",
        "output": "lm_head|language_model.lm_head",
    },
    optional_prefix="model.",
    other_prefixes=("language_model.model.", "model.language_model."),  # in a checkpoint that also reads images
)


def expert_names(block: str, gate: str, up: str, down: str) -> dict[str, str]:
    """Returns the names in a mixture of experts, which may be stored one by one under `block`, or fused and stacked."""
    single = f"{LAYER}.{block}.experts.{{}}"
    stacked = dict.fromkeys(f"{LAYER}.{name}.experts" for name in (block, "mlp"))
    gates_and_ups = "|".join(f"{name}.gate_up_proj" for name in stacked)
    return {
        "router": f"{LAYER}.{block}.gate|{LAYER}.mlp.gate",
        "expert_gate": f"{single}.{gate}|{gates_and_ups}",
        "expert_up": f"{single}.{up}|{gates_and_ups}",
        "expert_down": "|".join([f"{single}.{down}", *(f"{name}.down_proj" for name in stacked)]),
    }


def text_config(config: dict[str, Any]) -> dict[str, Any]:
    """Returns the config of the text model, in a checkpoint that also reads images."""
    outer = {key: config[key] for key in ("tie_word_embeddings",) if config.get(key) is not None}
    return {"tie_word_embeddings": True} | dict(config["text_config"]) | outer


LLAMA = Family(llama_spec, NAMING)
