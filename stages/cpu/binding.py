"""Loads a build of the C kernels, and starts its threads."""

import ctypes
import os
import threading
from ctypes import c_float, c_int64, c_long, c_void_p

from xgpt.core.device import Device

BATCH_ARRAYS = ("starts", "counts", "page_offsets", "pages", "slots", "cos", "sin", "firsts", "ends")


class LinearStruct(ctypes.Structure):
    """`Linear` in linear.c."""

    _fields_ = (
        *((name, c_void_p) for name in ("weights", "bias")),
        *((name, c_int64) for name in ("inputs", "outputs", "dtype", "activation", "gated")),
    )


class BatchStruct(ctypes.Structure):
    """`Batch` in attention.c."""

    _fields_ = (
        *((name, c_void_p) for name in BATCH_ARRAYS),
        ("bias", c_void_p),
        *((name, c_int64) for name in ("reach", "chunks", "tokens", "heads", "kv_heads", "head_size")),
        *((name, c_int64) for name in ("has_queries", "has_kv", "dtype", "page_bytes")),
        *((name, c_float) for name in ("scale", "epsilon")),
    )


def load(path: str) -> ctypes.CDLL:
    library = ctypes.CDLL(path)
    library.linear.argtypes = [c_void_p, c_void_p, c_void_p, c_void_p, c_long]
    library.norm.argtypes = [c_void_p, c_void_p, c_void_p, c_void_p, c_long, c_long, c_float]
    library.attention.argtypes = [c_void_p, c_void_p, c_void_p, c_void_p, c_long, c_void_p]
    library.linear.restype = library.norm.restype = library.help_forever.restype = None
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
