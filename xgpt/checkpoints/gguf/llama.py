"""Translates a Llama, Mistral or Qwen in a GGUF file from llama.cpp's conventions to those of Hugging Face."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xgpt.checkpoints.families import family_of
from xgpt.checkpoints.families.family import Naming
from xgpt.checkpoints.gguf.file import GGUFFile
from xgpt.core.errors import InvalidRequest
from xgpt.core.formats import DType
from xgpt.core.model import ModelSpec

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

# Maps GGUF metadata keys, without the architecture's prefix, to the keys of a Hugging Face config.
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


def check_architecture(architecture: object) -> str:
    if architecture not in _ARCHITECTURES:
        raise InvalidRequest(
            f"the architecture {architecture!r} is not supported in GGUF files ({', '.join(_ARCHITECTURES)} are)"
        )
    return str(architecture)


def read_spec(file: GGUFFile) -> ModelSpec:
    """Builds the model's spec from the metadata. Raises `InvalidRequest` for a model that xgpt cannot run."""
    if file.metadata.get("split.no"):
        raise InvalidRequest("this is a later part of a split GGUF file; name the part that has -00001-of- in its name")
    architecture = check_architecture(file.metadata.get("general.architecture"))
    metadata = {key.removeprefix(f"{architecture}."): value for key, value in file.metadata.items()}
    if metadata.get("expert_count"):
        raise InvalidRequest("mixtures of experts are not supported")

    spec = family_of(architecture).spec(_hugging_face_config(metadata, file.shapes))
    rotated_values = metadata.get("rope.dimension_count", spec.head_size)
    if rotated_values != spec.head_size:
        raise InvalidRequest(f"rotating only {rotated_values} of a head's {spec.head_size} values is not supported")
    if spec.rope and "rope_freqs.weight" in file.shapes:
        # This tensor holds Llama 3's RoPE scaling, as one divisor for each frequency.
        frequencies = np.array(spec.rope.frequencies) / file.read("rope_freqs.weight")
        rope = spec.rope.model_copy(update={"frequencies": tuple(frequencies.tolist())})
        spec = spec.model_copy(update={"rope": rope})
    return spec


def _hugging_face_config(metadata: dict[str, Any], shapes: dict[str, tuple[int, ...]]) -> dict[str, Any]:
    """Returns the equivalent config.json. Some of its fields show only in the tensors that the file holds."""
    config = {config_key: metadata[key] for key, config_key in _CONFIG_KEYS.items() if key in metadata}
    if config.get("rope_type") == "none":
        del config["rope_type"]
    elif factor := config.get("factor") or metadata.get("rope.scale_linear"):
        config.setdefault("rope_type", "linear")
        config.setdefault("factor", factor)
    return config | {
        "vocab_size": shapes["token_embd.weight"][0],
        "tie_word_embeddings": "output.weight" not in shapes,
        "attention_bias": "blk.0.attn_q.bias" in shapes,
        "mlp_bias": "blk.0.ffn_up.bias" in shapes,
    }


def read_dtype(file: GGUFFile) -> DType:
    """Returns float32 or bfloat16 if all matrices have that type. Any other file, quantized or not, gives float16."""
    matrix_types = {file.type_name(name) for name, shape in file.shapes.items() if len(shape) == 2}
    if matrix_types == {"F32"}:
        return "float32"
    if matrix_types == {"BF16"}:
        return "bfloat16"
    return "float16"


def read_end_tokens(file: GGUFFile) -> list[int]:
    """Returns the end-of-sequence, end-of-turn and end-of-message tokens that the metadata names."""
    keys = (f"tokenizer.ggml.{kind}_token_id" for kind in ("eos", "eot", "eom"))
    return [file.metadata[key] for key in keys if key in file.metadata]


def row_order(file: GGUFFile, name: str, head_size: int) -> NDArray[np.int64] | None:
    """Returns the stored row for each row of a Hugging Face checkpoint's tensor, or None if they are in the same order.

    In a Llama's query and key, GGUF stores the two rows of each rotary pair side by side. The transformer expects
    them half a head apart.
    """
    if file.metadata["general.architecture"] != "llama" or not (".attn_q." in name or ".attn_k." in name):
        return None
    pairs = np.arange(file.shapes[name][0]).reshape(-1, head_size // 2, 2)  # (heads, pairs, 2)
    return pairs.swapaxes(1, 2).flatten()
