"""Reads the sampling options that a checkpoint's publisher recommends, for --generation-config."""

import logging
from typing import Any

from xgpt.checkpoints.checkpoint import Checkpoint
from xgpt.core.request import Request
from xgpt.files.stored import read_json

log = logging.getLogger(__name__)

_OPTIONS = ("temperature", "top_p", "top_k", "min_p", "presence_penalty", "frequency_penalty", "repetition_penalty")
# Options that xgpt does not implement, each with the value that turns it off.
_UNSUPPORTED = {"repeat_penalty": 1, "typical_p": 1, "no_repeat_ngram_size": 0, "num_beams": 1}
_GGUF_PREFIX = "general.sampling."
_GGUF_NAMES = {"temp": "temperature", "penalty_repeat": "repeat_penalty"}  # llama.cpp's looks back only a few tokens


def read_sampling_defaults(checkpoint: Checkpoint) -> dict[str, Any]:
    """Returns fields of `Request`. Raises `InvalidRequest` if one has a value that no request may have."""
    config = _generation_config(checkpoint)
    for name, neutral in _UNSUPPORTED.items():
        if config.get(name) not in (None, neutral):
            log.warning("--generation-config: ignoring %s, which xgpt does not support", name)
    defaults = {name: config[name] for name in _OPTIONS if config.get(name) is not None}
    if config.get("do_sample") is True:
        defaults.setdefault("temperature", 1.0)
    elif config.get("do_sample") is False:
        defaults["temperature"] = 0.0
    request = Request.parse({"prompt": ""} | defaults, f"the generation config of {checkpoint.path}")
    defaults = {name: getattr(request, name) for name in defaults}
    listed = ", ".join(f"{name} {value:g}" for name, value in defaults.items())
    log.info("--generation-config: %s", listed or "the checkpoint sets no sampling option")
    return defaults


def _generation_config(checkpoint: Checkpoint) -> dict[str, Any]:
    if checkpoint.gguf:
        metadata = checkpoint.gguf.metadata
        stored = {key.removeprefix(_GGUF_PREFIX): metadata[key] for key in metadata if key.startswith(_GGUF_PREFIX)}
        return {_GGUF_NAMES.get(name, name): _as_written(value) for name, value in stored.items()}
    for name in ("generation_config.json", "config.json"):  # older checkpoints keep these options in the config
        if (checkpoint.path / name).exists():
            return read_json(checkpoint.path / name)
    return {}


def _as_written(value: object) -> object:
    """Undoes the rounding to float32, which turns 0.6 into 0.60000002."""
    return float(f"{value:.6g}") if isinstance(value, float) else value
