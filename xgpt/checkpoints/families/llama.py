"""Llama, and the families that differ from it in a few flags: Mistral, Qwen2 and Qwen3."""

from typing import Any, Literal

from pydantic import PositiveInt

from xgpt.checkpoints.families.family import Family, FamilyConfig, Layers, Naming, Width, activation
from xgpt.checkpoints.rope import read_rope
from xgpt.core.model import ModelSpec


class _LlamaConfig(FamilyConfig):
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


class _Windows(FamilyConfig):
    num_hidden_layers: Layers
    sliding_window: PositiveInt | None = 4096
    use_sliding_window: bool = False
    max_window_layers: int = 28  # how many layers, from the first, have no window
    layer_types: list[Literal["full_attention", "sliding_attention"]] | None = None

    def windows(self, first: int) -> tuple[int, ...]:
        slides = [kind == "sliding_attention" for kind in self.layer_types or []]
        slides = slides or [layer >= first for layer in range(self.num_hidden_layers)]
        return tuple((self.sliding_window or 0) * slide for slide in slides)


def _llama(config: dict[str, Any], **changes: Any) -> ModelSpec:
    llama = _LlamaConfig.parse(config)
    head_size = llama.head_dim or llama.hidden_size // llama.num_attention_heads
    biased = ("qkv", "attention_out") * llama.attention_bias + ("feed_forward",) * llama.mlp_bias
    return ModelSpec(
        layers=llama.num_hidden_layers,
        hidden=llama.hidden_size,
        heads=llama.num_attention_heads,
        kv_heads=llama.num_key_value_heads or llama.num_attention_heads,
        head_size=head_size,
        feed_forward=llama.intermediate_size,
        vocabulary=llama.vocab_size,
        context=llama.max_position_embeddings,
        norm_epsilon=llama.rms_norm_eps,
        activation=activation(llama.hidden_act),
        tied_embeddings=llama.tie_word_embeddings,
        rope=read_rope(config, head_size, llama.max_position_embeddings),
        **{"biased": biased} | changes,
    )


def _mistral(config: dict[str, Any]) -> ModelSpec:
    defaults = {"num_key_value_heads": 8, "max_position_embeddings": 2**17}
    return _llama(defaults | config, biased=(), windows=_Windows.parse(config).windows(0))


def _qwen(config: dict[str, Any], **changes: Any) -> ModelSpec:
    found = _Windows.parse(config)
    windows = found.windows(found.max_window_layers) if found.use_sliding_window else ()
    return _llama({"max_position_embeddings": 2**15} | config, windows=windows, **changes)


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

LLAMA = Family(_llama, _NAMING)
MISTRAL = Family(_mistral, _NAMING)
QWEN2 = Family(lambda config: _qwen(config, biased=("qkv",)), _NAMING)
QWEN3 = Family(lambda config: _qwen({"head_dim": 128} | config, head_norm=True), _NAMING)
