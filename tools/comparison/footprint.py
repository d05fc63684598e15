"""Measures what xgpt alone needs for a matchup's weights: the time to start, memory, and the memory's bandwidth."""

import os
import time
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from unittest.mock import patch

from measurement.probes import peak_resident_bytes

import xgpt
from comparison.limit import measure_peaks
from xgpt.checkpoints.holding import held_spec
from xgpt.core.memory import Memory
from xgpt.core.settings import Settings
from xgpt.core.tensors import whole
from xgpt.serving.deployment.target import open_model

_ATTEMPTS = 3
_DECODED_TOKENS = 64


class Footprint(NamedTuple):
    """Holds the figures of one kind of weights."""

    first_ready_s: float  # with an empty cache, so it includes the profile
    ready_s: float
    weight_bytes: float  # the file's size, or what --quantization makes of a folder
    worker_bytes: float  # the most that the worker has had resident, with one short request's KV
    tokens_per_s: float  # one stream's decoding, in the best of a few attempts
    read_bytes_per_s: float  # the best rate of a loop that only reads, timed between those attempts


def _ready_s(settings: dict[str, Any]) -> float:
    started_at_s = time.monotonic()
    with xgpt.start(**settings, devices="cpu"):
        return time.monotonic() - started_at_s


def _weight_bytes(settings: dict[str, Any]) -> int:
    if settings["model"].is_file():
        return int(settings["model"].stat().st_size)
    parsed = Settings(**settings)
    checkpoint = open_model(parsed, weights=True)
    spec = held_spec(checkpoint.spec, parsed)
    return Memory(spec, checkpoint.dtype, page_tokens=1, available_bytes=0).weight_bytes(whole(spec))


def _decoding_rate(client: xgpt.Client) -> float:
    """Returns the tokens a second that a client gets after the first."""
    chunks = client.stream("Once upon a time", max_tokens=_DECODED_TOKENS, ignore_eos=True)
    first_tokens = len(next(chunks).token_ids)
    started_at_s = time.monotonic()
    for _ in chunks:
        pass
    return (_DECODED_TOKENS - first_tokens) / (time.monotonic() - started_at_s)


def measure_footprint(settings: dict[str, Any]) -> Footprint:
    """`settings` are the arguments of `xgpt.start` that choose the weights."""
    with TemporaryDirectory() as cache, patch.dict(os.environ, XGPT_CACHE=cache):
        first_ready_s = _ready_s(settings)
        ready_s = _ready_s(settings)
        with xgpt.start(**settings, devices="cpu:1") as client:
            rates = [(_decoding_rate(client), measure_peaks(attempts=1).read_bytes_per_s) for _ in range(_ATTEMPTS)]
            [worker] = client.status()["workers"]
            worker_bytes = peak_resident_bytes(worker["pid"])
    return Footprint(first_ready_s, ready_s, _weight_bytes(settings), worker_bytes, *map(max, zip(*rates, strict=True)))
