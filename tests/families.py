"""A small random model of every family. No size is a multiple of a kernel's panel, or of every degree."""

import copy

import torch
import transformers

from tests.support import BOS, EOS, TINY

_TOKENS = {"vocab_size": 259, "bos_token_id": BOS, "eos_token_id": EOS}
_OPT = _TOKENS | {"num_hidden_layers": 4, "hidden_size": 60, "num_attention_heads": 5, "ffn_dim": 101, "init_std": 0.2}
_T5 = {"vocab_size": 259, "eos_token_id": EOS, "decoder_start_token_id": 3, "d_model": 60, "num_heads": 5, "d_kv": 10}
_T5 |= {"d_ff": 101, "relative_attention_num_buckets": 8, "relative_attention_max_distance": 20}
_LLAMA = TINY | {"initializer_range": 0.2}
_NEWER = _LLAMA | {"pad_token_id": None}
_GEMMA = _NEWER | {"sliding_window": 21, "query_pre_attn_scalar": 20}
_GEMMA3 = _GEMMA | {"layer_types": ["sliding_attention", "sliding_attention", "full_attention", "sliding_attention"]}
_GEMMA3["rope_parameters"] = {
    "full_attention": {"rope_type": "linear", "factor": 8.0, "rope_theta": 900.0},
    "sliding_attention": {"rope_type": "default", "rope_theta": 70.0},
}
_PHI3 = {key: value for key, value in _NEWER.items() if key != "head_dim"} | {"original_max_position_embeddings": 66}
_PHI3["max_position_embeddings"] = 264
_PHI3["rope_parameters"] = {
    "rope_type": "longrope",
    "partial_rotary_factor": 0.6,
    "short_factor": [1.0, 1.25, 1.5],
    "long_factor": [2.0, 4.0, 7.0],
}
_YARN = {"rope_type": "yarn", "rope_theta": 500.0, "factor": 128.0, "original_max_position_embeddings": 32}
_MINISTRAL3 = _NEWER | {"rope_parameters": _YARN | {"mscale": 1.0, "mscale_all_dim": 1.0, "llama_4_scaling_beta": 0.4}}
_GRANITE = {"embedding_multiplier": 3.0, "residual_multiplier": 0.4, "attention_multiplier": 0.2, "logits_scaling": 2.0}
_QWEN_MOE = _NEWER | {"num_experts": 11, "num_experts_per_tok": 3, "moe_intermediate_size": 37}
_BART = _TOKENS | {"encoder_layers": 3, "decoder_layers": 4, "d_model": 60, "init_std": 0.2}
_BART |= {f"{stack}_attention_heads": 5 for stack in ("encoder", "decoder")} | {"forced_eos_token_id": None}
_BART |= {f"{stack}_ffn_dim": 101 for stack in ("encoder", "decoder")} | {"decoder_start_token_id": 3}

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
    "mixtral": ("mixtral", _NEWER | {"num_local_experts": 5, "intermediate_size": 53}),
    "qwen2_moe": ("qwen2_moe", _QWEN_MOE | {"shared_expert_intermediate_size": 45, "decoder_sparse_step": 2}),
    "qwen3_moe": ("qwen3_moe", _QWEN_MOE | {"norm_topk_prob": True, "mlp_only_layers": [1]}),
    "gpt_oss": (
        "gpt_oss",
        _NEWER | {"num_local_experts": 7, "num_experts_per_tok": 2, "intermediate_size": 41, "sliding_window": 19},
    ),
    "gemma2": ("gemma2", _GEMMA | {"attn_logit_softcapping": 3.0, "final_logit_softcapping": 5.0}),
    "gemma3_text": ("gemma3_text", _GEMMA3),
    "phi3": ("phi3", _PHI3),
    "granite": ("granite", _NEWER | _GRANITE | {"rms_norm_eps": 0.05}),
    "smollm3": ("smollm3", _NEWER | {"no_rope_layer_interval": 3, "tie_word_embeddings": False}),
    "olmo2": ("olmo2", _NEWER | {"num_key_value_heads": 1}),
    "ministral3": ("ministral3", _MINISTRAL3),
    "bart": ("bart", _BART),
}


def random_model(family, **changes):
    """Weights large enough that positions and context decide the tokens, and no norm or bias left neutral."""
    torch.manual_seed(0)
    kind, fields = FAMILIES[family]
    config = transformers.AutoConfig.for_model(kind, **copy.deepcopy(fields | changes))
    auto = transformers.AutoModelForSeq2SeqLM if config.is_encoder_decoder else transformers.AutoModelForCausalLM
    # Only the plain attention has a cap on scores, and only the plain experts take any size.
    attention = "eager" if kind == "gemma2" else None
    model = auto.from_config(config, attn_implementation=attention, experts_implementation="eager").eval()
    if kind == "bart":
        model.final_logits_bias.normal_(0, 0.2)
    if family == "flan-t5":  # transformers ties every new T5
        model.lm_head.weight = torch.nn.Parameter(0.2 * torch.randn_like(model.shared.weight))
    for name, parameter in model.named_parameters():
        if parameter.dim() == 1 or name.endswith("_bias"):
            parameter.data += 0.2 * torch.randn_like(parameter)
        elif kind == "gpt_oss" and "gate_up" in name:  # so that some values reach the activation's limit
            parameter.data *= 2.5
        elif kind.startswith("gemma") and "embed_" in name:  # or its tied head would only ever repeat its input
            parameter.data *= 0.2
        elif family in ("opt-350m", "bart"):  # or its norms after the residuals would drown the input
            parameter.data *= 10 if "embed_" in name else 0.5
        elif kind == "t5":  # or its tied head would only ever repeat its input
            parameter.data *= 10 if "relative" in name else 0.5 if "shared" in name else 2
    return model
