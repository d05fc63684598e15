"""Writes a Llama with plain RoPE, from a Hugging Face folder, as a GGUF file."""

import json
from pathlib import Path
from typing import Any

import gguf


def write_gguf(folder: Path, target: Path, matrix_type: str, pre_tokenizer: str | None = None) -> None:
    """Converts the model. `matrix_type` is one that the gguf package can write, such as "F16" or "Q4_1".

    `pre_tokenizer` is llama.cpp's name for the way that the model's byte-level tokenizer splits text. Without it, the
    file gets no vocabulary.
    """
    from safetensors.torch import load_file

    config = json.loads((folder / "config.json").read_text())
    head_size = config.get("head_dim") or config["hidden_size"] // config["num_attention_heads"]
    unfinished = target.with_name(target.name + ".part")
    writer = gguf.GGUFWriter(unfinished, "llama")
    _add_sizes(writer, config, head_size)
    if pre_tokenizer:
        _add_vocabulary(writer, folder, config, pre_tokenizer)
    else:
        writer.add_tokenizer_model("none")

    gguf_names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config["num_hidden_layers"])
    for name, stored in load_file(folder / "model.safetensors").items():
        tensor = stored.float().numpy()
        if "q_proj" in name or "k_proj" in name:
            # llama.cpp's RoPE pairs neighbouring rows, while Hugging Face's pairs the two halves of a head.
            tensor = tensor.reshape(-1, 2, head_size // 2, tensor.shape[1]).swapaxes(1, 2).reshape(tensor.shape)
        stored_type = gguf.GGMLQuantizationType[matrix_type if tensor.ndim == 2 else "F32"]
        if "embed_tokens" in name and matrix_type.startswith("Q"):
            stored_type = gguf.GGMLQuantizationType.Q8_0  # a tied output head suffers most from few bits
        gguf_name = gguf_names.get_name(name, [".weight"])
        assert gguf_name, name
        writer.add_tensor(gguf_name, gguf.quants.quantize(tensor, stored_type), raw_dtype=stored_type)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    unfinished.replace(target)


def _add_sizes(writer: gguf.GGUFWriter, config: dict[str, Any], head_size: int) -> None:
    writer.add_block_count(config["num_hidden_layers"])
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_head_count(config["num_attention_heads"])
    writer.add_head_count_kv(config["num_key_value_heads"])
    writer.add_key_length(head_size)
    writer.add_value_length(head_size)
    writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
    writer.add_rope_freq_base(config.get("rope_parameters", config)["rope_theta"])
    writer.add_vocab_size(config["vocab_size"])


def _add_vocabulary(writer: gguf.GGUFWriter, folder: Path, config: dict[str, Any], pre_tokenizer: str) -> None:
    tokenizer = json.loads((folder / "tokenizer.json").read_text())
    added = {token["content"]: token["id"] for token in tokenizer["added_tokens"]}
    ids = tokenizer["model"]["vocab"] | added
    tokens = sorted(ids, key=ids.get)
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre(pre_tokenizer)
    writer.add_token_list(tokens)
    writer.add_token_types([gguf.TokenType.CONTROL if token in added else gguf.TokenType.NORMAL for token in tokens])
    gguf.SpecialVocab(folder, load_merges=True, n_vocab=config["vocab_size"]).add_to_gguf(writer, quiet=True)
