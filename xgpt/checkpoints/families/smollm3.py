"""The SmolLM3 family: a Llama in which some layers have no RoPE."""

from typing import Any

from pydantic import PositiveInt

from xgpt.checkpoints.families.family import Family, FamilyConfig, Layers
from xgpt.checkpoints.families.llama import NAMING, llama_spec, read_windows
from xgpt.core.model import ModelSpec

_DEFAULTS = {"num_key_value_heads": 4, "max_position_embeddings": 2**15, "rope_theta": 2e6, "tie_word_embeddings": True}


class _SmolLM3Config(FamilyConfig):
    """Holds the fields that SmolLM3 adds to a Llama's."""

    num_hidden_layers: Layers
    no_rope_layers: list[int] | None = None  # in spite of its name, 1 for each layer that has RoPE
    no_rope_layer_interval: PositiveInt = 4
    use_sliding_window: bool = False


def _spec(config: dict[str, Any]) -> ModelSpec:
    smol = _SmolLM3Config.parse(config)
    layers = range(smol.num_hidden_layers)
    has_rope = smol.no_rope_layers or [(layer + 1) % smol.no_rope_layer_interval for layer in layers]
    unrotated = tuple(layer for layer in layers if not has_rope[layer])
    windows = read_windows(config, lambda layer: layer in unrotated) if smol.use_sliding_window else ()
    return llama_spec(_DEFAULTS | config, unrotated_layers=unrotated, windows=windows)


SMOLLM3 = Family(_spec, NAMING)
