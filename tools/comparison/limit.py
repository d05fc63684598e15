"""This machine's peak rates, and the least time that a job needs at them."""

import ctypes
import os
import subprocess
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from xgpt.core.memory import Memory
from xgpt.core.model import ModelSpec
from xgpt.serving.hardware.kernels import choose_kernels
from xgpt.serving.host.machine import usable_device

_READ_BYTES = 2**30  # by all cores together
_TRIES = 10


class Peaks(NamedTuple):
    float_flops: float
    fixed_flops: float  # of 16-bit whole numbers
    bytes_per_s: float


def measure_peaks() -> Peaks:
    """On all cores at once; the best of several tries. The loops take turns, so one slow spell spoils none."""
    cores = (device := usable_device()).split(device.threads)
    with TemporaryDirectory() as folder:
        flags = ["-O3", "-march=native", "-ffp-contract=fast", *["-mno-avx512f"] * (choose_kernels().name == "avx2")]
        source, built = Path(__file__).with_name("peak.c"), f"{folder}/peak.so"
        subprocess.run(["cc", *flags, "-shared", "-fPIC", source, "-o", built], check=True)
        loops = ctypes.CDLL(built)
    loops.floats.restype = loops.pairs.restype = loops.reads.restype = ctypes.c_double
    loops.reads.argtypes = [ctypes.c_void_p, ctypes.c_long]
    memory = np.ones((len(cores), _READ_BYTES // len(cores)), np.uint8)

    def rate(loop: Callable[[int], float]) -> float:
        def pinned(core: int) -> float:
            os.sched_setaffinity(0, cores[core].processors)
            began_s = time.perf_counter()
            return sum(loop(core) for _ in range(2)) / (time.perf_counter() - began_s)

        with ThreadPoolExecutor(len(cores)) as threads:
            return sum(threads.map(pinned, range(len(cores))))

    def once() -> Peaks:
        return Peaks(
            rate(lambda core: loops.floats()),
            rate(lambda core: loops.pairs()),
            rate(lambda core: loops.reads(memory[core].ctypes.data, memory.shape[1])),
        )

    return highest(once() for _ in range(_TRIES))


def highest(tries: Iterable[Peaks]) -> Peaks:
    return Peaks(*map(max, zip(*tries, strict=True)))


def least_s(spec: ModelSpec, lengths: list[tuple[int, int]], peaks: Peaks, *, fixed: bool) -> float:
    """For a decoder alone: the longer of its arithmetic and its reading, as if one could wholly hide the other.

    Matrices are multiplied in 16 bits if `fixed`, and attention in float32. Weights are read once for each token of
    the longest answer, and a request's KV once for each of its own.
    """
    prompts, outputs = np.array(lengths).T
    layer, head = Memory(spec, "float16", 1, 0).layer_bytes / 2, spec.hidden * spec.vocabulary
    kv, ends = 2 * spec.kv_heads * spec.head_size, prompts + outputs - 1
    # Of a prompt's last layer, only the KV and the last row are needed.
    weights = ends.sum() * spec.layers * layer - (prompts - 1).sum() * (layer - spec.hidden * kv) + outputs.sum() * head
    prompt_pairs = (prompts * (prompts - 1)).sum() / 2
    row_pairs = (ends * (ends + 1)).sum() / 2 - prompt_pairs
    attended = 2 * spec.heads * spec.head_size * (spec.layers * row_pairs + (spec.layers - 1) * prompt_pairs)
    matrices_s = 2 * weights / max(peaks.float_flops, fixed * peaks.fixed_flops)
    read = 2 * (outputs.max() * (spec.layers * layer + head) + spec.layers * kv * (row_pairs - prompts.sum()))
    return float(max(matrices_s + 2 * attended / peaks.float_flops, read / peaks.bytes_per_s))
