"""Launches raw kernels through CuPy, on torch's memory and stream. CuPy allocates nothing."""

import os
from functools import cache

import numpy as np
import torch
from torch import Tensor

from xgpt.cuda.pages import KernelLaunch, source


def raw_arguments(launch: KernelLaunch) -> tuple[np.generic, ...]:
    """Returns a launch's arguments as NumPy scalars, with each tensor replaced by its address.

    CuPy passes a NumPy scalar's bytes unchanged, whereas it would widen a Python int to 64 bits.
    """
    return tuple(np.uint64(value.data_ptr()) if isinstance(value, Tensor) else value for value in launch.arguments)


class CupyLauncher:
    """Compiles the kernels of pages.cu on first use, and launches them. Raises `ImportError` if CuPy is missing."""

    def __init__(self, device: torch.device) -> None:
        # A service may have no home folder. CuPy creates its cache folder on import, even if it will not use it.
        os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
        os.environ["CUPY_CACHE_DIR"] = os.sep
        import cupy

        cupy.cuda.Device(device.index).use()
        self._device = device
        self._kernel = cache(lambda name, word_bytes: cupy.RawKernel(source(word_bytes), name))
        # A worker never changes its compute stream, so the stream is looked up once.
        self._stream = cupy.cuda.Stream.from_external(torch.cuda.current_stream(device))

    def __call__(self, launch: KernelLaunch) -> None:
        if any(value.device != self._device for value in launch.arguments if isinstance(value, Tensor)):
            raise ValueError(f"{launch.kernel} needs its tensors on {self._device}")
        with self._stream:
            kernel = self._kernel(launch.kernel, launch.word_bytes)
            kernel(launch.grid, (launch.threads,), raw_arguments(launch))
