"""The Llama family, and the families that differ from it in a few flags: Mistral, Qwen2 and Qwen3."""

from typing import Any, Literal

from pydantic import PositiveInt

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


class _SlidingWindowConfig(FamilyConfig):
    """Holds the fields with which Mistral and Qwen configure sliding-window attention."""

    num_hidden_layers: Layers
    sliding_window: PositiveInt | None = 4096
    use_sliding_window: bool = False
    max_window_layers: int = 28  # despite its name, the number of leading layers that have no window
    layer_types: list[Literal["full_attention", "sliding_attention"]] | None = None

    def windows(self, first_sliding_layer: int) -> tuple[int, ...]:
        """Returns each layer's window in tokens, or 0 for full attention. `layer_types` overrides the argument."""
        if self.layer_types:
            is_sliding = [kind == "sliding_attention" for kind in self.layer_types]
        else:
            is_sliding = [layer >= first_sliding_layer for layer in range(self.num_hidden_layers)]
        window = self.sliding_window or 0
        return tuple(window if sliding else 0 for sliding in is_sliding)


def _llama_spec(config: dict[str, Any], **overrides: Any) -> ModelSpec:
    """Builds a Llama's spec. `overrides` are the fields of `ModelSpec` in which a related family differs."""
    llama = _LlamaConfig.parse(config)
    head_size = llama.head_dim or llama.hidden_size // llama.num_attention_heads
    biased: tuple[str, ...] = ()
    if llama.attention_bias:
        biased += ("qkv", "attention_out")
    if llama.mlp_bias:
        biased += ("feed_forward",)
    overrides.setdefault("biased", biased)
    return ModelSpec(
        layers=llama.num_hidden_layers,
        hidden=llama.hidden_size,
        heads=llama.num_attention_heads,
        kv_heads=llama.num_key_value_heads or llama.num_attention_heads,
        head_size=head_size,
        feed_forward=llama.intermediate_size,
        vocabulary=llama.vocab_size,
        context=scaled_context(config, llama.max_position_embeddings),
        norm_epsilon=llama.rms_norm_eps,
        activation=activation(llama.hidden_act),
        tied_embeddings=llama.tie_word_embeddings,
        rope=read_rope(config, head_size, llama.max_position_embeddings),
        **overrides,
    )


def _mistral_spec(config: dict[str, Any]) -> ModelSpec:
    defaults = {"num_key_value_heads": 8, "max_position_embeddings": 2**17}
    windows = _SlidingWindowConfig.parse(config).windows(first_sliding_layer=0)
    return _llama_spec(defaults | config, biased=(), windows=windows)


def _qwen_spec(config: dict[str, Any], **overrides: Any) -> ModelSpec:
    defaults = {"max_position_embeddings": 2**15}
    sliding = _SlidingWindowConfig.parse(config)
    windows = sliding.windows(sliding.max_window_layers) if sliding.use_sliding_window else ()
    return _llama_spec(defaults | config, windows=windows, **overrides)


def _qwen2_spec(config: dict[str, Any]) -> ModelSpec:
    return _qwen_spec(config, biased=("qkv",))


def _qwen3_spec(config: dict[str, Any]) -> ModelSpec:
    defaults = {"head_dim": 128}
    return _qwen_spec(defaults | config, head_norm=True)


_NAMING = Naming(
    {
        "embedding": "model.embed_tokens",
        "attention_norm": "model.layers.{}.input_layernorm",
        "query": "model.layers.{}.self_attn.q_proj",
        "key": "model.layers.{}.self_attn.k_proj",
        "value": "model.layers.{}.self_attn.v_proj",
        "query_norm": "model.layers.{}.self_attn.q_norm",
        "key_norm": "model.layers.{}.self_attn.k_norm",
        "attention_out": "model.layers.{}.self_attn.o_proj",
        "feed_forward_norm": "model.layers.{}.post_attention_layernorm",
        "gate": "model.layers.{}.mlp.gate_proj",
        "up": "model.layers.{}.mlp.up_proj",
        "down": "model.layers.{}.mlp.down_proj",
        "final_norm": "model.norm",
        "output": "lm_head",
    },
    optional_prefix="model.",
)

LLAMA = Family(_llama_spec, _NAMING)
MISTRAL = Family(_mistral_spec, _NAMING)
QWEN2 = Family(_qwen2_spec, _NAMING)
QWEN3 = Family(_qwen3_spec, _NAMING)
