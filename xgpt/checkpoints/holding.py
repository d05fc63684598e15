"""Chooses the weight formats in which workers hold a model and its draft model, given --dtype and --quantization."""

from xgpt.core.errors import InvalidRequest
from xgpt.core.formats import FLOAT8_ROWS, Quantization, QuantizationName, WeightFormat, rounded_format
from xgpt.core.model import ModelSpec
from xgpt.core.settings import Settings
from xgpt.core.tensors import describe_weights, matrices

_VOCABULARY_ROLES = ("embedding.weight", "output.weight")


def held_spec(stored: ModelSpec, settings: Settings) -> ModelSpec:
    """Returns the model as workers are to hold it. An explicit --dtype expands a quantized checkpoint."""
    if not settings.quantization:
        return stored if settings.dtype == "auto" else expanded(stored)
    if stored.quantization:
        raise InvalidRequest(
            f"{settings.model} is already quantized ({describe_weights(stored)}); --quantization is for float weights"
        )
    return _quantized(stored, settings.quantization)


def held_draft_spec(stored: ModelSpec, settings: Settings, *, has_quantized_kernels: bool) -> ModelSpec:
    """Returns a draft model in the formats in which it runs fastest, since they cannot change an answer.

    At 8 bits it proposes as well as at 16, whereas 4 bits cost some acceptance. An explicit --dtype keeps floats.
    """
    if not has_quantized_kernels:
        return expanded(stored)
    return stored if stored.quantization or settings.dtype != "auto" else _quantized(stored, "int8")


def _quantized(spec: ModelSpec, name: QuantizationName) -> ModelSpec:
    formats = {(role, layer): _chosen_format(name, role, layer) for role, layer, _ in matrices(spec)}
    return spec.model_copy(update={"quantization": Quantization.of(formats)})


def expanded(spec: ModelSpec) -> ModelSpec:
    return spec.model_copy(update={"quantization": None})


def _chosen_format(name: QuantizationName, role: str, layer: int | None) -> WeightFormat | None:
    if layer is not None:
        return FLOAT8_ROWS if name == "fp8" else rounded_format(4 if name == "int4" else 8)
    if role in _VOCABULARY_ROLES and name != "fp8":  # FP8 checkpoints keep these in 16 bits
        return rounded_format(6 if name == "int4" else 8)  # an error in the output head goes straight into the logits
    return None
