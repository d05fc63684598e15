"""Computes the rotary (RoPE) frequencies from a Hugging Face config, as transformers 4 or 5 saves it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xgpt.core.errors import InvalidRequest
from xgpt.core.model import Rope


def rope_settings(config: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """Returns the config with its RoPE settings at the top level, and the kind of scaling."""
    settings = config | (config.get("rope_scaling") or config.get("rope_parameters") or {})
    return settings, settings.get("rope_type") or settings.get("type") or "default"


def scaled_context(config: dict[str, Any], context: int) -> int:
    """Returns the context that the scaling gives. Many configs leave `max_position_embeddings` as it was before."""
    settings, kind = rope_settings(config)
    if kind not in ("linear", "yarn"):
        return context
    trained_context = settings.get("original_max_position_embeddings") or context
    return max(context, int(trained_context * float(settings.get("factor") or 1)))


@np.errstate(divide="raise", invalid="raise", over="raise")
def read_rope(config: dict[str, Any], head_size: int, context: int) -> Rope:
    """Returns the frequency of each pair of the `head_size` rotated values, after any scaling in the config.

    A config that leads to a division by zero, an overflow or a NaN raises an `ArithmeticError`.
    """
    settings, kind = rope_settings(config)
    if settings.get("partial_rotary_factor") not in (None, 1):
        raise InvalidRequest("partial_rotary_factor is not supported in this family")
    base = float(settings.get("rope_theta", 10000))
    frequencies = base ** -(np.arange(0, head_size, 2) / head_size)
    trained_context = settings.get("original_max_position_embeddings") or context
    rotations = trained_context * frequencies / (2 * math.pi)  # full turns of each pair over the trained context
    amplitude = 1.0
    match kind:
        case "default" | "dynamic":  # dynamic scaling begins only past the context, which is never served
            pass
        case "linear":
            frequencies /= settings["factor"]
        case "llama3":
            low = settings["low_freq_factor"]
            high = settings["high_freq_factor"]
            frequencies = _interpolate(frequencies, settings["factor"], (high - rotations) / max(high - low, 1e-9))
        case "yarn":
            factor = settings.get("factor") or context / trained_context
            frequencies = _interpolate(frequencies, factor, _yarn_ramp(settings, rotations[0], base, head_size))
            amplitude = _yarn_amplitude(settings, factor)
        case "longrope":
            return _long_rope(settings, frequencies, trained_context, context)
        case _:
            raise InvalidRequest(
                f"RoPE scaling of type {kind!r} is not supported (linear, dynamic, llama3, yarn and longrope are)"
            )
    growth = settings.get("llama_4_scaling_beta") or 0.0
    return Rope(
        frequencies=tuple(frequencies.tolist()),
        amplitude=amplitude,
        trained_context=trained_context if growth else None,
        query_growth=growth,
    )


def _long_rope(settings: dict[str, Any], frequencies: NDArray[Any], trained_context: int, context: int) -> Rope:
    def divided(key: str) -> tuple[float, ...]:
        if len(settings[key]) != len(frequencies):
            raise InvalidRequest(f"{key} has {len(settings[key])} values for {len(frequencies)} rotary pairs")
        return tuple((frequencies / np.array(settings[key], float)).tolist())

    factor = max(1, settings.get("factor") or context / trained_context)
    return Rope(
        frequencies=divided("short_factor"),
        amplitude=settings.get("attention_factor") or math.sqrt(1 + math.log(factor, trained_context)),
        trained_context=trained_context,
        long_frequencies=divided("long_factor"),
    )


def _interpolate(frequencies: NDArray[Any], factor: float, ramp: NDArray[Any]) -> NDArray[Any]:
    """Divides a frequency by `factor` where `ramp` is 1 or more, keeps it at 0 or less, and blends in between."""
    return np.asarray(frequencies * (1 + ramp.clip(0, 1) * (1 / factor - 1)))


def _yarn_ramp(settings: dict[str, Any], max_rotations: float, base: float, head_size: int) -> NDArray[Any]:
    """Returns YaRN's ramp over the pairs: 0 at the pair that makes `beta_fast` rotations, and 1 at `beta_slow`."""

    def pair_index(rotations: float) -> float:
        return head_size / 2 * math.log(max_rotations / rotations, base)

    first = pair_index(settings.get("beta_fast") or 32)
    last = pair_index(settings.get("beta_slow") or 1)
    if settings.get("truncate", True):
        first = math.floor(first)
        last = math.ceil(last)
    first = max(first, 0)
    last = min(last, head_size - 1)
    return (np.arange(head_size // 2) - first) / (last - first or 1e-3)


def _yarn_amplitude(settings: dict[str, Any], factor: float) -> float:
    """Returns YaRN's attention factor, which scales the rotation's sines and cosines."""
    if settings.get("attention_factor") is not None:
        return float(settings["attention_factor"])
    growth = 0.1 * math.log(max(factor, 1))
    if settings.get("mscale") and settings.get("mscale_all_dim"):
        return float((1 + growth * settings["mscale"]) / (1 + growth * settings["mscale_all_dim"]))
    return 1 + growth
