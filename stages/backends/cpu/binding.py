"""Loads a build of the C kernels, and starts its threads."""

import ctypes
import os
import threading
from ctypes import c_float, c_int, c_int64, c_long, c_void_p
from typing import Any

from xgpt.core.device import Device

BATCH_ARRAYS = ("starts", "counts", "page_offsets", "pages", "slots", "cos", "sin", "firsts", "ends")


def _fields(**kinds: str) -> list[tuple[str, Any]]:
    types = {"pointers": c_void_p, "integers": c_int64, "floats": c_float}
    return [(name, types[kind]) for kind, names in kinds.items() for name in names.split()]


# The structures of kernels.h and blocks.c.
class NormStruct(ctypes.Structure):
    _fields_ = _fields(pointers="weight bias", integers="width", floats="epsilon")


class LinearStruct(ctypes.Structure):
    _fields_ = _fields(pointers="weights units bias", integers="inputs outputs depth dtype activation gated")


class BatchStruct(ctypes.Structure):
    _fields_ = _fields(
        pointers=" ".join([*BATCH_ARRAYS, "bias", "pool"]),
        integers="reach chunks tokens heads kv_heads head_size has_queries has_kv dtype page_bytes",
        floats="scale epsilon",
    )


class SiteStruct(ctypes.Structure):
    _fields_ = _fields(pointers="norms", integers="slot window")


class BlockStruct(ctypes.Structure):
    _fields_ = _fields(pointers="norm first last site", integers="batch")


class SpentStruct(ctypes.Structure):
    _fields_ = _fields(integers="all_ns attention_ns")


def load(path: str) -> ctypes.CDLL:
    library, pointer = ctypes.CDLL(path), c_void_p
    library.linear.argtypes = [*[pointer] * 5, c_long]
    library.norm.argtypes = library.arg_max.argtypes = library.look_up.argtypes = [*[pointer] * 3, c_long]
    library.fix_rows.argtypes = [pointer, c_long, c_long, pointer, pointer]
    library.attention.argtypes = [*[pointer] * 4, c_int]
    library.run_blocks.argtypes = [pointer, c_long, *[pointer] * 3, c_long, pointer, c_long, pointer]
    library.norm.restype = library.look_up.restype = library.fix_rows.restype = library.help_forever.restype = None
    return library


def start_threads(library: ctypes.CDLL, device: Device) -> None:
    """Gives the caller and each helper a core of its own. Call once for each library."""
    cores = device.split(library.set_threads(device.threads))

    def help_on(thread: int) -> None:
        os.sched_setaffinity(0, cores[thread].processors)
        library.help_forever(thread)

    for thread in range(1, len(cores)):
        threading.Thread(target=help_on, args=(thread,), daemon=True).start()
    os.sched_setaffinity(0, cores[0].processors)
