"""How llama.cpp stores a Llama, a Mistral or a Qwen, in terms of its Hugging Face config."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xgpt.checkpoints.families import family_of
from xgpt.checkpoints.families.family import Naming
from xgpt.checkpoints.gguf_file import GGUFFile
from xgpt.core.errors import InvalidRequest
from xgpt.core.model import DType, ModelSpec

_NAMES = {
    "embedding": "token_embd",
    "attention_norm": "blk.{}.attn_norm",
    "query": "blk.{}.attn_q",
    "key": "blk.{}.attn_k",
    "value": "blk.{}.attn_v",
    "query_norm": "blk.{}.attn_q_norm",
    "key_norm": "blk.{}.attn_k_norm",
    "attention_out": "blk.{}.attn_output",
    "feed_forward_norm": "blk.{}.ffn_norm",
    "gate": "blk.{}.ffn_gate",
    "up": "blk.{}.ffn_up",
    "down": "blk.{}.ffn_down",
    "final_norm": "output_norm",
    "output": "output",
}
NAMING = Naming(_NAMES)

_ARCHITECTURES = ("llama", "qwen2", "qwen3")  # a Mistral is stored as a Llama

_CONFIG_KEYS = {
    "block_count": "num_hidden_layers",
    "context_length": "max_position_embeddings",
    "embedding_length": "hidden_size",
    "feed_forward_length": "intermediate_size",
    "attention.head_count": "num_attention_heads",
    "attention.head_count_kv": "num_key_value_heads",
    "attention.key_length": "head_dim",
    "attention.layer_norm_rms_epsilon": "rms_norm_eps",
    "rope.freq_base": "rope_theta",
    "rope.scaling.type": "rope_type",
    "rope.scaling.factor": "factor",
    "rope.scaling.original_context_length": "original_max_position_embeddings",
}


def read_spec(file: GGUFFile) -> ModelSpec:
    architecture = file.metadata.get("general.architecture")
    if architecture not in _ARCHITECTURES:
        raise InvalidRequest(
            f"the architecture {architecture!r} is not supported in GGUF files ({', '.join(_ARCHITECTURES)} are)"
        )
    stored = {key.removeprefix(f"{architecture}."): value for key, value in file.metadata.items()}
    if stored.get("expert_count"):
        raise InvalidRequest("mixtures of experts are not supported")
    if stored.get("split.count", 1) > 1:
        raise InvalidRequest("this is one part of a split GGUF file; join the parts with llama-gguf-split --merge")
    config: dict[str, Any] = {ours: stored[key] for key, ours in _CONFIG_KEYS.items() if key in stored}
    if config.get("rope_type") == "none":
        del config["rope_type"]
    elif factor := config.get("factor") or stored.get("rope.scale_linear"):
        config = {"rope_type": "linear", "factor": factor} | config
    config |= {
        "vocab_size": file.shapes["token_embd.weight"][0],
        "tie_word_embeddings": "output.weight" not in file.shapes,
        "attention_bias": "blk.0.attn_q.bias" in file.shapes,
        "mlp_bias": "blk.0.ffn_up.bias" in file.shapes,
    }
    spec = family_of(architecture).spec(config)
    if (rotated := stored.get("rope.dimension_count", spec.head_size)) != spec.head_size:
        raise InvalidRequest(f"rotating only {rotated} of a head's {spec.head_size} values is not supported")
    if spec.rope and "rope_freqs.weight" in file.shapes:  # Llama 3's scaling, as a divisor for each frequency
        scaled = np.array(spec.rope.frequencies) / file.read("rope_freqs.weight")
        spec = spec.model_copy(update={"rope": spec.rope.model_copy(update={"frequencies": tuple(scaled.tolist())})})
    return spec


def read_dtype(file: GGUFFile) -> DType:
    """Quantized weights are expanded to float16."""
    kept: dict[str, DType] = {"F32": "float32", "BF16": "bfloat16"}
    matrices = {file.type_name(name) for name, shape in file.shapes.items() if len(shape) == 2}
    return kept.get(matrices.pop(), "float16") if len(matrices) == 1 else "float16"


def read_end_tokens(file: GGUFFile) -> list[int]:
    keys = (f"tokenizer.ggml.{kind}_token_id" for kind in ("eos", "eot", "eom"))
    return [file.metadata[key] for key in keys if key in file.metadata]


def read_tensor(file: GGUFFile, name: str, head_size: int) -> NDArray[np.float32]:
    """In a Llama, the two rows of a rotary pair lie side by side; the transformer wants them half a head apart."""
    tensor = file.read(name)
    if file.metadata["general.architecture"] == "llama" and (".attn_q." in name or ".attn_k." in name):
        return tensor.reshape(-1, head_size // 2, 2, *tensor.shape[1:]).swapaxes(1, 2).reshape(tensor.shape)
    return tensor
