"""The supported model families. Each maps its config to a `ModelSpec` and has a table of tensor names."""

import re
from collections.abc import Iterable

from xgpt.checkpoints.families import (
    bart,
    gemma,
    gpt2,
    gpt_oss,
    granite,
    llama,
    mistral,
    olmo2,
    opt,
    phi3,
    qwen,
    smollm3,
    t5,
)
from xgpt.checkpoints.families.family import Family
from xgpt.core.errors import InvalidRequest

_FAMILIES = {
    "llama": llama.LLAMA,
    "mistral": mistral.MISTRAL,
    "ministral3": mistral.MINISTRAL3,
    "mistral3": mistral.MISTRAL3,
    "mixtral": mistral.MIXTRAL,
    "qwen2": qwen.QWEN2,
    "qwen3": qwen.QWEN3,
    "qwen2_moe": qwen.QWEN2_MOE,
    "qwen3_moe": qwen.QWEN3_MOE,
    "gpt_oss": gpt_oss.GPT_OSS,
    "gemma2": gemma.GEMMA2,
    "gemma3_text": gemma.GEMMA3_TEXT,
    "gemma3": gemma.GEMMA3,
    "phi3": phi3.PHI3,
    "granite": granite.GRANITE,
    "smollm3": smollm3.SMOLLM3,
    "olmo2": olmo2.OLMO2,
    "opt": opt.OPT,
    "gpt2": gpt2.GPT2,
    "t5": t5.T5,
    "bart": bart.BART,
}

# Architectures whose state does not fit KV pages, as transformers and llama.cpp name them, without "_" and "-".
_OTHER_STATE = {
    "a hybrid or recurrent model, whose layers keep a state in place of keys and values": re.compile(
        r"mamba|jamba|bamba|zamba|rwkv|hybrid|falconh1|nemotronh|qwen3next|qwen35|lfm2|recurrent|kimilinear|minimax$"
    ),
    "a model with latent attention, which keeps a compressed vector in place of keys and values": re.compile(
        r"deepseekv?[234]|kimik2|minicpm3|glm4moelite|glmmoedsa|glmdsa|longcat|mistral4"
    ),
}


def unsupported(architecture: object, supported: Iterable[str], where: str = "") -> InvalidRequest:
    """Returns the error for an architecture that xgpt does not run. It gives the reason, if one is known."""
    name = re.sub("[_-]", "", str(architecture))
    reason = next((f": it is {kind}" for kind, names in _OTHER_STATE.items() if names.search(name)), "")
    return InvalidRequest(
        f"the architecture {architecture!r} is not supported{where}{reason}; xgpt runs {', '.join(supported)}"
    )


def family_of(model_type: object) -> Family:
    """Returns the family for a config's `model_type`, or raises `InvalidRequest` if it is not supported."""
    if not isinstance(model_type, str) or model_type not in _FAMILIES:
        raise unsupported(model_type, _FAMILIES)
    return _FAMILIES[model_type]
