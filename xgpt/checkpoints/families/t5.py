"""The T5 family of encoder-decoder models.

In T5 1.0 the output head is tied to the embedding, and its input is scaled. T5 1.1 and Flan-T5 have a gated
feed-forward block and an untied output head.
"""

from typing import Any

from pydantic import NonNegativeInt, PositiveInt

from xgpt.checkpoints.families.family import Family, FamilyConfig, Layers, Naming, Width, activation
from xgpt.core.model import ModelSpec, RelativeBias
from xgpt.core.schedule import MAX_STEP_TOKENS
from xgpt.core.tensors import CROSS, ENCODER


class _T5Config(FamilyConfig):
    """Holds the fields of transformers' T5Config that xgpt uses."""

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
    # transformers 5 saves this field, and then sets tie_word_embeddings for every T5.
    scale_decoder_outputs: bool | None = None
    decoder_start_token_id: NonNegativeInt | None = None
    pad_token_id: NonNegativeInt | None = 0


def _spec(config: dict[str, Any]) -> ModelSpec:
    t5 = _T5Config.parse(config)
    feed_forward = t5.feed_forward_proj
    activation_name = "gelu_new" if feed_forward == "gated-gelu" else feed_forward.removeprefix("gated-")
    start_token = t5.decoder_start_token_id
    if start_token is None:
        start_token = t5.pad_token_id or 0
    scales_output = t5.tie_word_embeddings if t5.scale_decoder_outputs is None else t5.scale_decoder_outputs
    return ModelSpec(
        layers=t5.num_decoder_layers or t5.num_layers,
        encoder_layers=t5.num_layers,
        hidden=t5.d_model,
        heads=t5.num_heads,
        kv_heads=t5.num_heads,
        head_size=t5.d_kv,
        feed_forward=t5.d_ff,
        vocabulary=t5.vocab_size,
        # T5 has no limit of its own. This allows the longest prompt of one step, and an equally long output.
        context=2 * MAX_STEP_TOKENS,
        norm_epsilon=t5.layer_norm_epsilon,
        activation=activation(activation_name),
        tied_embeddings=t5.tie_word_embeddings,
        relative_bias=RelativeBias(buckets=t5.relative_attention_num_buckets, reach=t5.relative_attention_max_distance),
        gated=feed_forward.startswith("gated-"),
        score_scale=1.0,
        output_scale=t5.d_model**-0.5 if scales_output else 1.0,
        has_large_activations=True,
        start_token=start_token,
    )


def _attention_names(prefix: str, sublayer: str, module: str) -> dict[str, str]:
    """Returns the tensor names of one attention sublayer. `prefix` starts the roles, and `sublayer` the names."""
    return {
        f"{prefix}query": f"{sublayer}.{module}.q",
        f"{prefix}key": f"{sublayer}.{module}.k",
        f"{prefix}value": f"{sublayer}.{module}.v",
        f"{prefix}attention_out": f"{sublayer}.{module}.o",
        f"{prefix}attention_norm": f"{sublayer}.layer_norm",
    }


def _stack_names(prefix: str, stack: str, feed_forward_sublayer: int) -> dict[str, str]:
    """Returns the tensor names of the encoder or the decoder, except those of cross-attention."""
    sublayers = f"{stack}.block.{{}}.layer"
    dense = f"{sublayers}.{feed_forward_sublayer}.DenseReluDense"
    return _attention_names(prefix, f"{sublayers}.0", "SelfAttention") | {
        f"{prefix}position_bias": f"{stack}.block.0.layer.0.SelfAttention.relative_attention_bias",
        f"{prefix}feed_forward_norm": f"{sublayers}.{feed_forward_sublayer}.layer_norm",
        f"{prefix}gate": f"{dense}.wi_0",
        f"{prefix}up": f"{dense}.wi|{dense}.wi_1",
        f"{prefix}down": f"{dense}.wo",
        f"{prefix}final_norm": f"{stack}.final_layer_norm",
    }


_NAMES = {
    "embedding": "shared|encoder.embed_tokens|decoder.embed_tokens",
    **_stack_names(ENCODER, "encoder", feed_forward_sublayer=1),
    **_stack_names("", "decoder", feed_forward_sublayer=2),
    **_attention_names(CROSS, "decoder.block.{}.layer.1", "EncDecAttention"),
    "output": "lm_head",
}

T5 = Family(_spec, Naming(_NAMES))
