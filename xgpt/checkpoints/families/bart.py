"""The BART family of encoder-decoder models, with learned positions and a norm after each residual."""

import math
from typing import Any

from pydantic import NonNegativeInt, PositiveInt

from xgpt.checkpoints.families.family import Family, FamilyConfig, Layers, Naming, Width, activation
from xgpt.core.errors import InvalidRequest
from xgpt.core.model import ModelSpec
from xgpt.core.tensors import CROSS, ENCODER


class _BartConfig(FamilyConfig):
    """Holds the fields of transformers' BartConfig that xgpt uses."""

    encoder_layers: Layers = 12
    decoder_layers: Layers = 12
    d_model: Width = 1024
    encoder_attention_heads: PositiveInt = 16
    decoder_attention_heads: PositiveInt = 16
    encoder_ffn_dim: PositiveInt = 4096
    decoder_ffn_dim: PositiveInt = 4096
    vocab_size: PositiveInt = 50265
    max_position_embeddings: PositiveInt = 1024
    activation_function: str = "gelu"
    scale_embedding: bool = False
    tie_word_embeddings: bool = True
    decoder_start_token_id: NonNegativeInt = 2
    forced_bos_token_id: NonNegativeInt | None = None


def _spec(config: dict[str, Any]) -> ModelSpec:
    bart = _BartConfig.parse(config)
    if (bart.encoder_attention_heads, bart.encoder_ffn_dim) != (bart.decoder_attention_heads, bart.decoder_ffn_dim):
        raise InvalidRequest("an encoder and a decoder with different heads or feed-forward sizes are not supported")
    return ModelSpec(
        layers=bart.decoder_layers,
        encoder_layers=bart.encoder_layers,
        hidden=bart.d_model,
        heads=bart.decoder_attention_heads,
        kv_heads=bart.decoder_attention_heads,
        head_size=bart.d_model // bart.decoder_attention_heads,
        feed_forward=bart.decoder_ffn_dim,
        vocabulary=bart.vocab_size,
        # The prompt and the output each have their own positions, and the decoder's start token lies between them.
        context=2 * bart.max_position_embeddings + 1,
        norm_epsilon=1e-5,
        activation=activation(bart.activation_function),
        tied_embeddings=bart.tie_word_embeddings,
        position_offset=2,
        position_rows=2 + bart.max_position_embeddings,
        gated=False,
        biased=("qkv", "attention_out", "feed_forward", "logits"),
        centered_norm=True,
        norm_after=True,
        embedding_norm=True,
        final_norm=False,
        embedding_scale=math.sqrt(bart.d_model) if bart.scale_embedding else 1.0,
        start_token=bart.decoder_start_token_id,
        first_token=bart.forced_bos_token_id,
    )


def _attention_names(prefix: str, module: str) -> dict[str, str]:
    return {
        f"{prefix}query": f"{module}.q_proj",
        f"{prefix}key": f"{module}.k_proj",
        f"{prefix}value": f"{module}.v_proj",
        f"{prefix}attention_out": f"{module}.out_proj",
        f"{prefix}attention_norm": f"{module}_layer_norm",
    }


def _stack_names(prefix: str, stack: str) -> dict[str, str]:
    layer = f"{stack}.layers.{{}}"
    return _attention_names(prefix, f"{layer}.self_attn") | {
        f"{prefix}positions": f"{stack}.embed_positions",
        f"{prefix}embedding_norm": f"{stack}.layernorm_embedding",
        f"{prefix}up": f"{layer}.fc1",
        f"{prefix}down": f"{layer}.fc2",
        f"{prefix}feed_forward_norm": f"{layer}.final_layer_norm",
    }


_NAMES = {
    "embedding": "model.shared|model.encoder.embed_tokens|model.decoder.embed_tokens",
    **_stack_names(ENCODER, "model.encoder"),
    **_stack_names("", "model.decoder"),
    **_attention_names(CROSS, "model.decoder.layers.{}.encoder_attn"),
    "output": "lm_head",
    "logits": "final_logits",
}

BART = Family(_spec, Naming(_NAMES, optional_prefix="model."))
