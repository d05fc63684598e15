"""Writes a GGUF file with the layers of Qwen3-30B-A3B and random weights, in the types of a Q4_K_M file."""

from pathlib import Path

import gguf
import numpy as np
from gguf import GGMLQuantizationType
from numpy.typing import NDArray

HIDDEN, HEADS, KV_HEADS, HEAD_SIZE = 2048, 32, 4, 128
EXPERTS, CHOSEN, EXPERT_WIDTH = 128, 8, 768
VOCABULARY = 151936

_Q4_K, _Q6_K = GGMLQuantizationType.Q4_K, GGMLQuantizationType.Q6_K
_Tensor = tuple[str, tuple[int, ...], GGMLQuantizationType | None]  # a name, a shape, and a type or None for floats


def _tensors(layers: int) -> list[_Tensor]:
    """llama.cpp gives more bits to the first and the last eighth of the layers, and to every third one in between."""
    tensors: list[_Tensor] = [
        ("token_embd", (VOCABULARY, HIDDEN), _Q4_K),
        ("output", (VOCABULARY, HIDDEN), _Q6_K),
        ("output_norm", (HIDDEN,), None),
    ]
    for layer in range(layers):
        is_fine = layer < layers // 8 or layer >= 7 * layers // 8 or (layer - layers // 8) % 3 == 2
        finer = _Q6_K if is_fine else _Q4_K
        own: list[_Tensor] = [
            ("attn_norm", (HIDDEN,), None),
            ("attn_q", (HEADS * HEAD_SIZE, HIDDEN), _Q4_K),
            ("attn_k", (KV_HEADS * HEAD_SIZE, HIDDEN), _Q4_K),
            ("attn_v", (KV_HEADS * HEAD_SIZE, HIDDEN), finer),
            ("attn_q_norm", (HEAD_SIZE,), None),
            ("attn_k_norm", (HEAD_SIZE,), None),
            ("attn_output", (HIDDEN, HEADS * HEAD_SIZE), _Q4_K),
            ("ffn_norm", (HIDDEN,), None),
            ("ffn_gate_inp", (EXPERTS, HIDDEN), None),
            ("ffn_gate_exps", (EXPERTS, EXPERT_WIDTH, HIDDEN), _Q4_K),
            ("ffn_up_exps", (EXPERTS, EXPERT_WIDTH, HIDDEN), _Q4_K),
            ("ffn_down_exps", (EXPERTS, HIDDEN, EXPERT_WIDTH), finer),
        ]
        tensors += [(f"blk.{layer}.{name}", shape, kind) for name, shape, kind in own]
    return tensors


def _random_blocks(
    generator: np.random.Generator, shape: tuple[int, ...], kind: GGMLQuantizationType, deviation: float
) -> NDArray[np.uint8]:
    """Returns blocks of random codes, whose weights have a mean of zero and about this standard deviation."""
    block_weights, block_bytes = gguf.GGML_QUANT_SIZES[kind]
    count = int(np.prod(shape)) // block_weights
    blocks = generator.integers(2**32, size=(count, block_bytes // 4 + 1), dtype=np.uint32).view(np.uint8)
    blocks = np.ascontiguousarray(blocks[:, :block_bytes])
    halves = blocks.view(np.float16)
    if kind == _Q4_K:
        blocks[:, 4:16] = 0xFF  # every sub-scale and sub-min is 63
        halves[:, :2] = np.array([1, 7.5]) * deviation / (63 * 4.6)
    else:
        halves[:, 104] = deviation / (74 * 18.5)
    return blocks.reshape(*shape[:-1], -1)


def write_mixture(path: Path, layers: int) -> None:
    """The embeddings outweigh what the layers add. So tokens stay distinct, and spread evenly over the experts."""
    unfinished = path.with_name(path.name + ".part")
    writer = gguf.GGUFWriter(unfinished, "qwen3moe")
    writer.add_block_count(layers)
    writer.add_context_length(40960)
    writer.add_embedding_length(HIDDEN)
    writer.add_feed_forward_length(CHOSEN * EXPERT_WIDTH)
    writer.add_head_count(HEADS)
    writer.add_head_count_kv(KV_HEADS)
    writer.add_key_length(HEAD_SIZE)
    writer.add_value_length(HEAD_SIZE)
    writer.add_expert_count(EXPERTS)
    writer.add_expert_used_count(CHOSEN)
    writer.add_expert_feed_forward_length(EXPERT_WIDTH)
    writer.add_layer_norm_rms_eps(1e-6)
    writer.add_rope_freq_base(1e6)
    writer.add_vocab_size(VOCABULARY)
    writer.add_tokenizer_model("none")
    tensors = _tensors(layers)
    for name, shape, kind in tensors:
        kind = kind or GGMLQuantizationType.F32
        stored_shape = gguf.quant_shape_to_byte_shape(shape, kind)
        writer.add_tensor_info(f"{name}.weight", stored_shape, np.dtype(np.uint8), int(np.prod(stored_shape)), kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_ti_data_to_file()
    generator = np.random.default_rng(0)
    for name, shape, kind in tensors:
        if kind:
            writer.write_tensor_data(_random_blocks(generator, shape, kind, 1 if name == "token_embd" else 0.01))
        elif len(shape) == 2:
            writer.write_tensor_data(0.02 * generator.standard_normal(shape, np.float32))
        else:
            writer.write_tensor_data(np.ones(shape, np.float32))
    writer.close()
    unfinished.replace(path)
