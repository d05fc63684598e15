"""Measures this machine's peak rates, and computes the shortest time in which any engine could run a job."""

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

_READ_BYTES = 2**30  # the size of the buffer that the cores read between them
_ATTEMPTS = 10  # how often each rate is measured


class PeakRates(NamedTuple):
    """Holds the rates of all cores together. A multiply-add counts as two operations."""

    float32_ops_per_s: float
    int16_ops_per_s: float
    read_bytes_per_s: float


def _compile_loops() -> ctypes.CDLL:
    """Compiles and loads peak.c, without AVX-512 if xgpt's kernels use AVX2."""
    flags = ["-O3", "-march=native", "-ffp-contract=fast"]
    if choose_kernels().name == "avx2":
        flags.append("-mno-avx512f")
    source = Path(__file__).with_name("peak.c")
    with TemporaryDirectory() as folder:
        library = f"{folder}/peak.so"
        subprocess.run(["cc", *flags, "-shared", "-fPIC", source, "-o", library], check=True)
        loops = ctypes.CDLL(library)
    for loop in (loops.multiply_float32, loops.multiply_int16, loops.read_memory):
        loop.restype = ctypes.c_double
    loops.read_memory.argtypes = [ctypes.c_void_p, ctypes.c_long]
    return loops


def measure_peaks(attempts: int = _ATTEMPTS) -> PeakRates:
    """Returns the best rates of several attempts on all cores at once.

    The three loops take turns, so that one slow period of the machine cannot spoil all attempts at one rate.
    """
    device = usable_device()
    cores = device.split(device.threads)
    loops = _compile_loops()
    buffers = np.ones((len(cores), _READ_BYTES // len(cores)), np.uint8)

    def total_rate(loop: Callable[[int], float]) -> float:
        """Runs `loop` on every core. It takes the core's index, and returns the amount of work that it did."""

        def core_rate(core: int) -> float:
            os.sched_setaffinity(0, cores[core].processors)
            started_at_s = time.perf_counter()
            work = loop(core) + loop(core)
            return work / (time.perf_counter() - started_at_s)

        with ThreadPoolExecutor(len(cores)) as threads:
            return sum(threads.map(core_rate, range(len(cores))))

    def attempt() -> PeakRates:
        return PeakRates(
            total_rate(lambda core: loops.multiply_float32()),
            total_rate(lambda core: loops.multiply_int16()),
            total_rate(lambda core: loops.read_memory(buffers[core].ctypes.data, buffers.shape[1])),
        )

    return highest_rates(attempt() for _ in range(attempts))


def highest_rates(attempts: Iterable[PeakRates]) -> PeakRates:
    """Returns the maximum of each rate on its own."""
    return PeakRates(*map(max, zip(*attempts, strict=True)))


def minimum_time_s(spec: ModelSpec, lengths: list[tuple[int, int]], peaks: PeakRates, *, int16: bool) -> float:
    """Returns a lower bound on the time of a job on a decoder-only model. `lengths` holds (prompt, output) pairs.

    The bound is the longer of the arithmetic and the memory reads, as if the two overlapped perfectly. With `int16`,
    matrices may be multiplied in int16; attention is always in float32. The weights are read once for each token of
    the longest answer, and a request's KV once for each of its decode steps. Both take two bytes per value.
    """
    prompts, outputs = np.array(lengths).T
    computed_tokens = prompts + outputs - 1  # a request's last token is never fed back
    layer_weights = Memory(spec, "float16", 1, 0).layer_bytes / 2
    output_head_weights = spec.hidden * spec.vocabulary
    kv_width = 2 * spec.kv_heads * spec.head_size  # the values in one token's key and value, in one layer

    # In the last layer, a prompt's tokens before its final one need only their KV.
    skipped_products = (prompts - 1).sum() * (layer_weights - spec.hidden * kv_width)
    layer_products = computed_tokens.sum() * spec.layers * layer_weights - skipped_products
    matrix_products = layer_products + outputs.sum() * output_head_weights
    matrix_ops_per_s = max(peaks.float32_ops_per_s, peaks.int16_ops_per_s) if int16 else peaks.float32_ops_per_s
    matrices_s = 2 * matrix_products / matrix_ops_per_s

    # Attention is counted in pairs of a query and a key. Output pairs are those whose query yields an output token.
    prompt_pairs = (prompts * (prompts - 1)).sum() / 2
    output_pairs = (computed_tokens * (computed_tokens + 1)).sum() / 2 - prompt_pairs
    pairs_in_all_layers = spec.layers * output_pairs + (spec.layers - 1) * prompt_pairs
    attention_products = 2 * spec.heads * spec.head_size * pairs_in_all_layers
    attention_s = 2 * attention_products / peaks.float32_ops_per_s

    weights_read = outputs.max() * (spec.layers * layer_weights + output_head_weights)
    kv_read = spec.layers * kv_width * (output_pairs - prompts.sum())
    reading_s = 2 * (weights_read + kv_read) / peaks.read_bytes_per_s
    return float(max(matrices_s + attention_s, reading_s))
