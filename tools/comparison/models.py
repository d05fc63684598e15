"""The models of the race, and their conversion for llama.cpp."""

import json
from pathlib import Path
from typing import Any

MODELS = Path(__file__).parents[2] / ".models"
T5 = "google-t5/t5-small"
# The shape of TinyLlama 1.1B.
_LARGE = {"hidden_size": 2048, "intermediate_size": 5632, "num_hidden_layers": 22, "num_key_value_heads": 4}


def large() -> Path:
    """Seeded random weights in float16."""
    if not ((folder := MODELS / "random-1b") / "model.safetensors").exists():
        import torch
        from transformers import AutoModelForCausalLM, LlamaConfig

        torch.manual_seed(0)
        config, maker = LlamaConfig.from_dict(_LARGE | {"num_attention_heads": 32}), AutoModelForCausalLM
        model: Any = maker.from_config(config, dtype=torch.float16)  # type: ignore[no-untyped-call]
        model.save_pretrained(folder)
    return folder


def t5() -> Path:
    """In float16, as the other two are."""
    if not ((folder := MODELS / "t5-small") / "model.safetensors").exists():
        from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

        AutoTokenizer.from_pretrained(T5).save_pretrained(folder)
        AutoModelForSeq2SeqLM.from_pretrained(T5).half().save_pretrained(folder)
    return folder


def write_gguf(folder: Path, target: Path, kind: str) -> None:
    """A Llama with plain RoPE, as F16 or BF16, without a vocabulary. The wheel of llama.cpp has no converter."""
    import gguf
    from safetensors.numpy import load_file

    config, writer = json.loads((folder / "config.json").read_text()), gguf.GGUFWriter(target, "llama")
    layers, size = config["num_hidden_layers"], config["head_dim"]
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
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, layers)
    for name, tensor in load_file(folder / "model.safetensors").items():
        if "q_proj" in name or "k_proj" in name:  # it rotates neighbours, and not a head's two halves
            tensor = tensor.reshape(-1, 2, size // 2, tensor.shape[1]).swapaxes(1, 2).reshape(tensor.shape)
        stored, own = gguf.GGMLQuantizationType[kind if tensor.ndim == 2 else "F32"], names.get_name(name, [".weight"])
        assert own, name
        writer.add_tensor(own, gguf.quants.quantize(tensor.astype("float32"), stored), raw_dtype=stored)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
