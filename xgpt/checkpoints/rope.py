"""Rotary frequencies from a Hugging Face config, as transformers 4 or 5 saves it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xgpt.core.errors import InvalidRequest
from xgpt.core.model import Rope


@np.errstate(divide="raise", invalid="raise", over="raise")
def read_rope(config: dict[str, Any], head_size: int, context: int) -> Rope:
    settings = config | (config.get("rope_scaling") or config.get("rope_parameters") or {})
    if settings.get("partial_rotary_factor") not in (None, 1):
        raise InvalidRequest("partial_rotary_factor is not supported")
    base = float(settings.get("rope_theta", 10000))
    frequencies = base ** -(np.arange(0, head_size, 2) / head_size)
    trained = settings.get("original_max_position_embeddings") or context
    turns = trained * frequencies / (2 * math.pi)  # of each pair, over the context that it was trained on
    amplitude = 1.0
    match kind := settings.get("rope_type") or settings.get("type") or "default":
        case "default" | "dynamic":  # dynamic scaling begins only past the context, which is never served
            pass
        case "linear":
            frequencies /= settings["factor"]
        case "llama3":
            low, high = settings["low_freq_factor"], settings["high_freq_factor"]
            frequencies = _stretch(frequencies, settings["factor"], (high - turns) / max(high - low, 1e-9))
        case "yarn":
            factor = settings.get("factor") or context / trained
            frequencies = _stretch(frequencies, factor, _yarn_ramp(settings, turns[0], base, head_size))
            amplitude = _yarn_amplitude(settings, factor)
        case _:
            raise InvalidRequest(
                f"RoPE scaling of type {kind!r} is not supported (linear, dynamic, llama3 and yarn are)"
            )
    return Rope(frequencies=tuple(frequencies.tolist()), amplitude=amplitude)


def _stretch(frequencies: NDArray[Any], factor: float, share: NDArray[Any]) -> NDArray[Any]:
    """Slows each pair by `factor` where its share is 1, not at all where it is 0, and blends between."""
    return np.asarray(frequencies * (1 + share.clip(0, 1) * (1 / factor - 1)))


def _yarn_ramp(settings: dict[str, Any], most_turns: float, base: float, head_size: int) -> NDArray[Any]:
    # The pairs that make 32 turns and one turn.
    first, last = (
        head_size / 2 * math.log(most_turns / turns, base)
        for turns in (settings.get("beta_fast") or 32, settings.get("beta_slow") or 1)
    )
    if settings.get("truncate", True):
        first, last = math.floor(first), math.ceil(last)
    first, last = max(first, 0), min(last, head_size - 1)
    return (np.arange(head_size // 2) - first) / (last - first or 1e-3)


def _yarn_amplitude(settings: dict[str, Any], factor: float) -> float:
    if settings.get("attention_factor") is not None:
        return float(settings["attention_factor"])
    growth = 0.1 * math.log(max(factor, 1))
    if settings.get("mscale") and settings.get("mscale_all_dim"):
        return float((1 + growth * settings["mscale"]) / (1 + growth * settings["mscale_all_dim"]))
    return 1 + growth
