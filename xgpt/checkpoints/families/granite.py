"""The Granite family: a Llama with a factor on its embeddings, scores, blocks and logits."""

from typing import Any

from pydantic import PositiveFloat

from xgpt.checkpoints.families.family import Family, FamilyConfig
from xgpt.checkpoints.families.llama import NAMING, llama_spec
from xgpt.core.model import ModelSpec


class _GraniteConfig(FamilyConfig):
    """Holds the fields that Granite adds to a Llama's."""

    rms_norm_eps: float = 1e-6
    embedding_multiplier: PositiveFloat = 1.0
    attention_multiplier: PositiveFloat = 1.0
    residual_multiplier: PositiveFloat = 1.0
    logits_scaling: PositiveFloat = 1.0


def _spec(config: dict[str, Any]) -> ModelSpec:
    """Hidden states are held divided by the blocks' factor. Only norms read them, whose epsilon shrinks to match."""
    granite = _GraniteConfig.parse(config)
    return llama_spec(
        config,
        embedding_scale=granite.embedding_multiplier / granite.residual_multiplier,
        norm_epsilon=granite.rms_norm_eps / granite.residual_multiplier**2,
        score_scale=granite.attention_multiplier,
        output_scale=1 / granite.logits_scaling,
    )


GRANITE = Family(_spec, NAMING)
