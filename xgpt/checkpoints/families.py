"""Model families: each is a mapping of its config, and a table of its tensors' names."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import ConfigDict, Field, PositiveInt

from xgpt.checkpoints.rope import read_rope
from xgpt.core.errors import InvalidRequest
from xgpt.core.model import Activation, ModelSpec
from xgpt.core.record import Record

_ACTIVATIONS: dict[str, Activation] = {
    "silu": "silu",
    "swish": "silu",
    "relu": "relu",
    "gelu_new": "gelu_tanh",
    "gelu_pytorch_tanh": "gelu_tanh",
}


@dataclass(frozen=True)
class Family:
    spec: Callable[[dict[str, Any]], ModelSpec]
    names: Mapping[str, str]  # by role, without ".weight" or ".bias"; {} stands for the layer


class _LlamaConfig(Record):
    model_config = ConfigDict(extra="ignore")

    num_hidden_layers: int = Field(ge=1, le=4096)
    hidden_size: int = Field(ge=1, le=2**17)
    num_attention_heads: PositiveInt
    num_key_value_heads: PositiveInt | None = None
    head_dim: int | None = Field(None, ge=2, le=2**17)
    intermediate_size: PositiveInt
    vocab_size: PositiveInt
    max_position_embeddings: PositiveInt = 2048
    rms_norm_eps: float = 1e-6
    hidden_act: str = "silu"
    attention_bias: bool = False
    mlp_bias: bool = False
    tie_word_embeddings: bool = False


def _activation(name: str) -> Activation:
    if name not in _ACTIVATIONS:
        raise InvalidRequest(f"the activation {name!r} is not supported ({', '.join(_ACTIVATIONS)} are)")
    return _ACTIVATIONS[name]


def _llama(config: dict[str, Any]) -> ModelSpec:
    llama = _LlamaConfig.parse(config)
    head_size = llama.head_dim or llama.hidden_size // llama.num_attention_heads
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
        activation=_activation(llama.hidden_act),
        attention_bias=llama.attention_bias,
        feed_forward_bias=llama.mlp_bias,
        tied_embeddings=llama.tie_word_embeddings,
        rope=read_rope(config, head_size, llama.max_position_embeddings),
    )


_LLAMA_NAMES = {
    "embedding": "model.embed_tokens",
    "attention_norm": "model.layers.{}.input_layernorm",
    "query": "model.layers.{}.self_attn.q_proj",
    "key": "model.layers.{}.self_attn.k_proj",
    "value": "model.layers.{}.self_attn.v_proj",
    "attention_out": "model.layers.{}.self_attn.o_proj",
    "feed_forward_norm": "model.layers.{}.post_attention_layernorm",
    "gate": "model.layers.{}.mlp.gate_proj",
    "up": "model.layers.{}.mlp.up_proj",
    "down": "model.layers.{}.mlp.down_proj",
    "final_norm": "model.norm",
    "output": "lm_head",
}

_FAMILIES = {"llama": Family(_llama, _LLAMA_NAMES)}


def family_of(model_type: object) -> Family:
    if not isinstance(model_type, str) or model_type not in _FAMILIES:
        raise InvalidRequest(f"the architecture {model_type!r} is not supported; xgpt runs {', '.join(_FAMILIES)}")
    return _FAMILIES[model_type]
