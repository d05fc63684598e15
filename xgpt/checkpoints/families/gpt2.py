"""The GPT-2 family, whose architecture GPT-3 shares."""

from typing import Any, Literal

from pydantic import PositiveInt

from xgpt.checkpoints.families.family import Family, FamilyConfig, Layers, Naming, Width, activation
from xgpt.core.model import ModelSpec


class _GPT2Config(FamilyConfig):
    """Holds the fields of transformers' GPT2Config that xgpt uses."""

    n_layer: Layers = 12
    n_embd: Width = 768
    n_head: PositiveInt = 12
    n_inner: PositiveInt | None = None
    vocab_size: PositiveInt = 50257
    n_positions: PositiveInt = 1024
    layer_norm_epsilon: float = 1e-5
    activation_function: str = "gelu_new"
    scale_attn_weights: bool = True
    scale_attn_by_inverse_layer_idx: Literal[False] = False
    add_cross_attention: Literal[False] = False
    tie_word_embeddings: bool = True


def _spec(config: dict[str, Any]) -> ModelSpec:
    gpt2 = _GPT2Config.parse(config)
    return ModelSpec(
        layers=gpt2.n_layer,
        hidden=gpt2.n_embd,
        heads=gpt2.n_head,
        kv_heads=gpt2.n_head,
        head_size=gpt2.n_embd // gpt2.n_head,
        feed_forward=gpt2.n_inner or 4 * gpt2.n_embd,
        vocabulary=gpt2.vocab_size,
        context=gpt2.n_positions,
        norm_epsilon=gpt2.layer_norm_epsilon,
        activation=activation(gpt2.activation_function),
        tied_embeddings=gpt2.tie_word_embeddings,
        position_offset=0,
        gated=False,
        biased=("qkv", "attention_out", "feed_forward"),
        centered_norm=True,
        score_scale=None if gpt2.scale_attn_weights else 1.0,
    )


_NAMES = {
    "embedding": "transformer.wte",
    "positions": "transformer.wpe",
    "attention_norm": "transformer.h.{}.ln_1",
    # Query, key and value are fused in one tensor, in this order.
    "query": "transformer.h.{}.attn.c_attn",
    "key": "transformer.h.{}.attn.c_attn",
    "value": "transformer.h.{}.attn.c_attn",
    "attention_out": "transformer.h.{}.attn.c_proj",
    "feed_forward_norm": "transformer.h.{}.ln_2",
    "up": "transformer.h.{}.mlp.c_fc",
    "down": "transformer.h.{}.mlp.c_proj",
    "final_norm": "transformer.ln_f",
    "output": "lm_head",
}

_TRANSPOSED = ("query", "key", "value", "attention_out", "up", "down")

GPT2 = Family(_spec, Naming(_NAMES, optional_prefix="transformer.", transposed=_TRANSPOSED))
