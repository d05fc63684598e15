"""T5 1.0, whose output head is tied and scaled, and T5 1.1 and Flan-T5, which are gated and untied."""

from typing import Any

from pydantic import NonNegativeInt, PositiveInt

from xgpt.checkpoints.families.family import Family, FamilyConfig, Layers, Naming, Width, activation
from xgpt.core.model import ModelSpec, RelativeBias
from xgpt.core.schedule import MAX_STEP_TOKENS
from xgpt.core.tensors import CROSS, ENCODER


class _T5Config(FamilyConfig):
    num_layers: Layers = 6
    num_decoder_layers: Layers | None = None
    d_model: Width = 512
    num_heads: PositiveInt = 8
    d_kv: Width = 64
    d_ff: PositiveInt = 2048
    vocab_size: PositiveInt = 32128
    relative_attention_num_buckets: int = 32
    relative_attention_max_distance: int = 128
    layer_norm_epsilon: float = 1e-6
    feed_forward_proj: str = "relu"
    tie_word_embeddings: bool = True
    scale_decoder_outputs: bool | None = None  # transformers 5 saves this, and then calls every T5 tied
    decoder_start_token_id: NonNegativeInt | None = None
    pad_token_id: NonNegativeInt | None = 0


def _spec(config: dict[str, Any]) -> ModelSpec:
    t5 = _T5Config.parse(config)
    kind, start = t5.feed_forward_proj, t5.decoder_start_token_id
    return ModelSpec(
        layers=t5.num_decoder_layers or t5.num_layers,
        encoder_layers=t5.num_layers,
        hidden=t5.d_model,
        heads=t5.num_heads,
        kv_heads=t5.num_heads,
        head_size=t5.d_kv,
        feed_forward=t5.d_ff,
        vocabulary=t5.vocab_size,
        context=2 * MAX_STEP_TOKENS,  # T5 has no limit of its own: the longest prompt, and as much output
        norm_epsilon=t5.layer_norm_epsilon,
        activation=activation("gelu_new" if kind == "gated-gelu" else kind.removeprefix("gated-")),
        tied_embeddings=t5.tie_word_embeddings,
        relative_bias=RelativeBias(buckets=t5.relative_attention_num_buckets, reach=t5.relative_attention_max_distance),
        gated=kind.startswith("gated-"),
        scaled_scores=False,
        scaled_output=t5.tie_word_embeddings if t5.scale_decoder_outputs is None else t5.scale_decoder_outputs,
        start_token=(t5.pad_token_id or 0) if start is None else start,
    )


def _attention(prefix: str, block: str, module: str) -> dict[str, str]:
    letters = {"query": "q", "key": "k", "value": "v", "attention_out": "o"}
    matrices = {prefix + role: f"{block}.{module}.{letter}" for role, letter in letters.items()}
    return matrices | {f"{prefix}attention_norm": f"{block}.layer_norm"}


def _stack(prefix: str, name: str, last: int) -> dict[str, str]:
    block = f"{name}.block.{{}}.layer"
    dense = f"{block}.{last}.DenseReluDense"
    return _attention(prefix, f"{block}.0", "SelfAttention") | {
        f"{prefix}position_bias": f"{name}.block.0.layer.0.SelfAttention.relative_attention_bias",
        f"{prefix}feed_forward_norm": f"{block}.{last}.layer_norm",
        f"{prefix}gate": f"{dense}.wi_0",
        f"{prefix}up": f"{dense}.wi|{dense}.wi_1",
        f"{prefix}down": f"{dense}.wo",
        f"{prefix}final_norm": f"{name}.final_layer_norm",
    }


_NAMES = {
    "embedding": "shared|encoder.embed_tokens|decoder.embed_tokens",
    **_stack(ENCODER, "encoder", 1),
    **_stack("", "decoder", 2),
    **_attention(CROSS, "decoder.block.{}.layer.1", "EncDecAttention"),
    "output": "lm_head",
}

T5 = Family(_spec, Naming(_NAMES))
