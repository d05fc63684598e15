"""The OPT family. OPT-350m differs from the rest: it has a narrower embedding, and a norm after each residual."""

from typing import Any, Literal

from pydantic import Field, PositiveInt

from xgpt.checkpoints.families.family import Family, FamilyConfig, Layers, Naming, Width, activation
from xgpt.core.model import ModelSpec


class _OPTConfig(FamilyConfig):
    """Holds the fields of transformers' OPTConfig that xgpt uses."""

    num_hidden_layers: Layers = 12
    hidden_size: Width = 768
    num_attention_heads: PositiveInt = 12
    ffn_dim: PositiveInt = 3072
    vocab_size: PositiveInt = 50272
    max_position_embeddings: PositiveInt = 2048
    word_embed_proj_dim: Width | None = None
    activation_function: str = "relu"
    do_layer_norm_before: bool = True
    no_final_norm: bool = Field(False, alias="_remove_final_layer_norm")
    enable_bias: bool = True
    layer_norm_elementwise_affine: Literal[True] = True
    tie_word_embeddings: bool = True


def _spec(config: dict[str, Any]) -> ModelSpec:
    opt = _OPTConfig.parse(config)
    return ModelSpec(
        layers=opt.num_hidden_layers,
        hidden=opt.hidden_size,
        heads=opt.num_attention_heads,
        kv_heads=opt.num_attention_heads,
        head_size=opt.hidden_size // opt.num_attention_heads,
        feed_forward=opt.ffn_dim,
        vocabulary=opt.vocab_size,
        context=opt.max_position_embeddings,
        norm_epsilon=1e-5,
        activation=activation(opt.activation_function),
        tied_embeddings=opt.tie_word_embeddings,
        position_offset=2,  # OPT's table of position embeddings begins with two extra rows
        gated=False,
        biased=("qkv", "attention_out", "feed_forward") if opt.enable_bias else (),
        centered_norm=True,
        norm_after=not opt.do_layer_norm_before,
        final_norm=opt.do_layer_norm_before and not opt.no_final_norm,
        embedding_size=None if opt.word_embed_proj_dim == opt.hidden_size else opt.word_embed_proj_dim,
    )


_NAMES = {
    "embedding": "model.decoder.embed_tokens",
    "positions": "model.decoder.embed_positions",
    "project_in": "model.decoder.project_in",
    "attention_norm": "model.decoder.layers.{}.self_attn_layer_norm",
    "query": "model.decoder.layers.{}.self_attn.q_proj",
    "key": "model.decoder.layers.{}.self_attn.k_proj",
    "value": "model.decoder.layers.{}.self_attn.v_proj",
    "attention_out": "model.decoder.layers.{}.self_attn.out_proj",
    "feed_forward_norm": "model.decoder.layers.{}.final_layer_norm",
    "up": "model.decoder.layers.{}.fc1",
    "down": "model.decoder.layers.{}.fc2",
    "final_norm": "model.decoder.final_layer_norm",
    "project_out": "model.decoder.project_out",
    "output": "lm_head",
}

OPT = Family(_spec, Naming(_NAMES, optional_prefix="model."))
