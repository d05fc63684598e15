"""A small random model of every family. No size is a multiple of a kernel's panel, or of every degree."""

import torch
import transformers

from tests.support import BOS, EOS, TINY

_TOKENS = {"vocab_size": 259, "bos_token_id": BOS, "eos_token_id": EOS}
_OPT = _TOKENS | {"num_hidden_layers": 4, "hidden_size": 60, "num_attention_heads": 5, "ffn_dim": 101, "init_std": 0.2}
_T5 = {"vocab_size": 259, "eos_token_id": EOS, "decoder_start_token_id": 3, "d_model": 60, "num_heads": 5, "d_kv": 10}
_T5 |= {"d_ff": 101, "relative_attention_num_buckets": 8, "relative_attention_max_distance": 20}
_LLAMA = TINY | {"initializer_range": 0.2}

FAMILIES = {
    "llama": ("llama", _LLAMA | {"tie_word_embeddings": True}),
    "mistral": ("mistral", _LLAMA | {"sliding_window": 37, "num_key_value_heads": 1}),
    "qwen2": ("qwen2", _LLAMA | {"use_sliding_window": True, "sliding_window": 9, "max_window_layers": 2}),
    "qwen3": ("qwen3", _LLAMA | {"num_key_value_heads": 3}),
    "opt": ("opt", _OPT),
    "opt-350m": ("opt", _OPT | {"word_embed_proj_dim": 36, "do_layer_norm_before": False}),
    "gpt2": ("gpt2", _TOKENS | {"n_layer": 4, "n_embd": 60, "n_head": 5, "initializer_range": 0.2}),
    "t5": ("t5", _T5 | {"num_layers": 4}),
    "flan-t5": (
        "t5",
        _T5
        | {"num_layers": 2, "num_decoder_layers": 4, "feed_forward_proj": "gated-gelu", "tie_word_embeddings": False},
    ),
}


def random_model(family, **changes):
    """Weights large enough that positions and context decide the tokens, and no norm or bias left neutral."""
    torch.manual_seed(0)
    kind, fields = FAMILIES[family]
    config = transformers.AutoConfig.for_model(kind, **fields | changes)
    auto = transformers.AutoModelForSeq2SeqLM if kind == "t5" else transformers.AutoModelForCausalLM
    model = auto.from_config(config).eval()
    if family == "flan-t5":  # transformers ties every new T5
        model.lm_head.weight = torch.nn.Parameter(0.2 * torch.randn_like(model.shared.weight))
    for name, parameter in model.named_parameters():
        if parameter.dim() == 1:
            parameter.data += 0.2 * torch.randn_like(parameter)
        elif family == "opt-350m":  # or its norms after the residuals would drown the input
            parameter.data *= 10 if "embed_" in name else 0.5
        elif kind == "t5":  # or its tied head would only ever repeat its input
            parameter.data *= 10 if "relative" in name else 0.5 if "shared" in name else 2
    return model
