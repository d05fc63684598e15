"""Loads a build of the C kernels through ctypes, and mirrors the types and constants that Python shares with them.

tests/stages/backends/test_binding.py checks these mirrors against the C headers.
"""

import ctypes
import os
import threading
from ctypes import c_float, c_int, c_int64, c_long, c_void_p
from enum import IntEnum

from xgpt.core.device import Device

STREAMS = 4  # the number of arrays over which int16 weights are interleaved, as in kernels.h


# The enums and structs of binding.h, which documents their fields.
class StorageType(IntEnum):
    FLOAT32 = 0
    FLOAT16 = 1
    BFLOAT16 = 2
    INT16 = 3
    FLOAT8 = 4
    CODES = 5
    UINT8 = 6


class ActivationCode(IntEnum):
    NO_ACTIVATION = 0
    SILU = 1
    RELU = 2
    GELU_TANH = 3
    GELU = 4
    CLAMPED_SILU = 5
    CLAMPED_UP = 6


class NormStruct(ctypes.Structure):
    _fields_ = (("weight", c_void_p), ("bias", c_void_p), ("width", c_int64), ("epsilon", c_float))


class QuantizationStruct(ctypes.Structure):
    _fields_ = (
        ("scales", c_void_p),
        ("mins", c_void_p),
        ("zeros", c_void_p),
        ("sub_scales", c_void_p),
        ("sub_mins", c_void_p),
        ("levels", c_void_p),
        ("bits", c_int64),
        ("group", c_int64),
        ("subgroup", c_int64),
        ("groups", c_int64),
        ("subgroups", c_int64),
        ("scale_type", c_int64),
        ("plane_bytes", c_int64),
    )


class MatrixStruct(ctypes.Structure):
    _fields_ = (
        ("weights", c_void_p),
        ("scales", c_void_p),
        ("quantization", c_void_p),
        ("bias", c_void_p),
        ("order", c_void_p),
        ("inputs", c_int64),
        ("outputs", c_int64),
        ("depth", c_int64),
        ("first_output", c_int64),
        ("dtype", c_int64),
        ("activation", c_int64),
        ("gated", c_int64),
        ("follows_gate", c_int64),
    )


class LinearStruct(ctypes.Structure):
    _fields_ = (("matrices", c_void_p), ("count", c_int64), ("inputs", c_int64), ("outputs", c_int64))


class MixtureStruct(ctypes.Structure):
    _fields_ = (
        ("router", c_void_p),
        ("ups", c_void_p),
        ("downs", c_void_p),
        ("chosen", c_int64),
        ("normalized", c_int64),
        ("has_shared", c_int64),
    )


class BitFieldStruct(ctypes.Structure):
    _fields_ = (("positions", c_void_p), ("width", c_int64))


class BatchStruct(ctypes.Structure):
    _fields_ = (
        ("starts", c_void_p),
        ("counts", c_void_p),
        ("page_offsets", c_void_p),
        ("pages", c_void_p),
        ("slots", c_void_p),
        ("cos", c_void_p),
        ("sin", c_void_p),
        ("query_scales", c_void_p),
        ("firsts", c_void_p),
        ("ends", c_void_p),
        ("bias", c_void_p),
        ("pool", c_void_p),
        ("reach", c_int64),
        ("chunks", c_int64),
        ("tokens", c_int64),
        ("heads", c_int64),
        ("kv_heads", c_int64),
        ("head_size", c_int64),
        ("rotated_pairs", c_int64),
        ("has_queries", c_int64),
        ("has_kv", c_int64),
        ("dtype", c_int64),
        ("page_bytes", c_int64),
        ("scale", c_float),
        ("epsilon", c_float),
        ("score_cap", c_float),
    )


class SiteStruct(ctypes.Structure):
    _fields_ = (("norms", c_void_p), ("sinks", c_void_p), ("kv_layer", c_int64), ("window", c_int64))


class BlockStruct(ctypes.Structure):
    _fields_ = (
        ("norm", c_void_p),
        ("output_norm", c_void_p),
        ("first", c_void_p),
        ("last", c_void_p),
        ("mixture", c_void_p),
        ("site", c_void_p),
        ("batch", c_int64),
    )


class TimersStruct(ctypes.Structure):
    _fields_ = (("total_ns", c_int64), ("attention_ns", c_int64))


def load(path: str) -> ctypes.CDLL:
    """Loads a shared library of the kernels, and declares the signatures that involve more than plain ints."""
    library = ctypes.CDLL(path)
    pointer = c_void_p
    library.linear.argtypes = [pointer, pointer, pointer, pointer, pointer, c_long]
    library.mix_experts.argtypes = [pointer, pointer, pointer, pointer, pointer, c_long]
    library.arg_max.argtypes = [pointer, pointer, pointer, c_long]
    library.look_up.argtypes = [pointer, pointer, pointer, c_long]
    library.norm.argtypes = [pointer, pointer, pointer, c_long]
    library.repack_as_int16.argtypes = [pointer, c_long, pointer, c_int]
    library.repack_codes.argtypes = [pointer, c_long, pointer, c_long, pointer, c_long, c_int]
    library.round_weights.argtypes = [pointer, c_long, c_long, c_int, c_int, c_int, *[pointer] * 5]
    library.attention.argtypes = [pointer, pointer, pointer, pointer, c_int]
    library.run_blocks.argtypes = [pointer, c_long, pointer, pointer, pointer, c_long, pointer, c_long, pointer]
    for function in (
        library.look_up,
        library.norm,
        library.repack_as_int16,
        library.round_weights,
        library.help_forever,
    ):
        function.restype = None
    return library


def start_threads(library: ctypes.CDLL, device: Device) -> None:
    """Starts the kernels' helper threads, and pins them and the caller to a core each. Call it once per library."""
    cores = device.split(library.set_threads(device.threads))

    def run_helper(thread: int) -> None:
        os.sched_setaffinity(0, cores[thread].processors)
        library.help_forever(thread)

    for thread in range(1, len(cores)):
        threading.Thread(target=run_helper, args=(thread,), daemon=True).start()
    os.sched_setaffinity(0, cores[0].processors)
