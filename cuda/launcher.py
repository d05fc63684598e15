"""Launches raw kernels through CuPy, on torch's memory and stream. CuPy allocates nothing."""

import os
from functools import cache

import numpy as np
import torch
from torch import Tensor

from xgpt.cuda.pages import KernelLaunch, source


def raw_arguments(launch: KernelLaunch) -> tuple[np.generic, ...]:
    """CuPy passes a NumPy scalar's bytes as they are, and would widen a Python int to 64 bits."""
    return tuple(np.uint64(one.data_ptr()) if isinstance(one, Tensor) else one for one in launch.arguments)


class CupyLauncher:
    """Raises `ImportError` without CuPy."""

    def __init__(self, device: torch.device) -> None:
        # A service may have no home folder. CuPy makes its cache's folder at import, even if it will not use it.
        os.environ["CUPY_CACHE_IN_MEMORY"], os.environ["CUPY_CACHE_DIR"] = "1", os.sep
        import cupy

        cupy.cuda.Device(device.index).use()
        self._device = device
        self._kernel = cache(lambda name, word_bytes: cupy.RawKernel(source(word_bytes), name))
        # A worker computes on one stream all its life.
        self._stream = cupy.cuda.Stream.from_external(torch.cuda.current_stream(device))

    def __call__(self, launch: KernelLaunch) -> None:
        if any(one.device != self._device for one in launch.arguments if isinstance(one, Tensor)):
            raise ValueError(f"{launch.kernel} needs its tensors on {self._device}")
        with self._stream:
            self._kernel(launch.kernel, launch.word_bytes)(launch.grid, (launch.threads,), raw_arguments(launch))
