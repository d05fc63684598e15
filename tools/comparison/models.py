"""Prepares the further models that the engines are compared on, and converts a model for llama.cpp."""

import json
from pathlib import Path
from typing import Any

MODELS_FOLDER = Path(__file__).parents[2] / ".models"
T5_HUB_ID = "google-t5/t5-small"
_TINYLLAMA_SIZES = {  # the shape of TinyLlama 1.1B
    "hidden_size": 2048,
    "intermediate_size": 5632,
    "num_hidden_layers": 22,
    "num_key_value_heads": 4,
    "num_attention_heads": 32,
}


def prepare_1b_model() -> Path:
    """Returns the folder of a 1.1B Llama with seeded random float16 weights, which is created on first use."""
    folder = MODELS_FOLDER / "random-1b"
    if not (folder / "model.safetensors").exists():
        import torch
        from transformers import AutoModelForCausalLM, LlamaConfig

        torch.manual_seed(0)
        config = LlamaConfig.from_dict(_TINYLLAMA_SIZES)
        model: Any = AutoModelForCausalLM.from_config(config, dtype=torch.float16)  # type: ignore[no-untyped-call]
        model.save_pretrained(folder)
    return folder


def prepare_t5() -> Path:
    """Returns the folder of t5-small, which is downloaded on first use. It is in float16, like the other models."""
    folder = MODELS_FOLDER / "t5-small"
    if not (folder / "model.safetensors").exists():
        from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

        AutoTokenizer.from_pretrained(T5_HUB_ID).save_pretrained(folder)
        AutoModelForSeq2SeqLM.from_pretrained(T5_HUB_ID).half().save_pretrained(folder)
    return folder


def write_gguf(folder: Path, target: Path, matrix_type: str) -> None:
    """Converts a Llama with plain RoPE to a GGUF file without a vocabulary. `matrix_type` is "F16" or "BF16".

    This is done here because llama.cpp's Python package includes no converter.
    """
    import gguf
    from safetensors.numpy import load_file

    config = json.loads((folder / "config.json").read_text())
    layers = config["num_hidden_layers"]
    head_size = config["head_dim"]
    writer = gguf.GGUFWriter(target, "llama")
    writer.add_block_count(layers)
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_head_count(config["num_attention_heads"])
    writer.add_head_count_kv(config["num_key_value_heads"])
    writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
    writer.add_rope_freq_base(config["rope_parameters"]["rope_theta"])
    writer.add_vocab_size(config["vocab_size"])
    writer.add_tokenizer_model("none")
    gguf_names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, layers)
    for name, tensor in load_file(folder / "model.safetensors").items():
        if "q_proj" in name or "k_proj" in name:
            # llama.cpp's RoPE pairs neighbouring rows, while Hugging Face's pairs the two halves of a head.
            tensor = tensor.reshape(-1, 2, head_size // 2, tensor.shape[1]).swapaxes(1, 2).reshape(tensor.shape)
        stored_type = gguf.GGMLQuantizationType[matrix_type if tensor.ndim == 2 else "F32"]
        gguf_name = gguf_names.get_name(name, [".weight"])
        assert gguf_name, name
        writer.add_tensor(gguf_name, gguf.quants.quantize(tensor.astype("float32"), stored_type), raw_dtype=stored_type)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
