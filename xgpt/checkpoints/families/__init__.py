"""The supported model families. Each maps its config to a `ModelSpec` and has a table of tensor names."""

from xgpt.checkpoints.families import gpt2, llama, opt, t5
from xgpt.checkpoints.families.family import Family
from xgpt.core.errors import InvalidRequest

_FAMILIES = {
    "llama": llama.LLAMA,
    "mistral": llama.MISTRAL,
    "qwen2": llama.QWEN2,
    "qwen3": llama.QWEN3,
    "opt": opt.OPT,
    "gpt2": gpt2.GPT2,
    "t5": t5.T5,
}


def family_of(model_type: object) -> Family:
    """Returns the family for a config's `model_type`, or raises `InvalidRequest` if it is not supported."""
    if not isinstance(model_type, str) or model_type not in _FAMILIES:
        raise InvalidRequest(f"the architecture {model_type!r} is not supported; xgpt runs {', '.join(_FAMILIES)}")
    return _FAMILIES[model_type]
