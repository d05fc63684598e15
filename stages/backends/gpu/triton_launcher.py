"""Launches the Triton kernels, on torch's current stream."""

import os
from typing import Protocol

from torch import Tensor

from xgpt.files.cache import cache_folder

Argument = Tensor | int | float | str | None


class TritonLaunch(Protocol):
    def __call__(self, kernel: str, grid: tuple[int, ...], /, **arguments: Argument) -> None:
        """Launches the kernel of that name. An argument that is None leaves its feature out of the compiled code."""


class TritonLauncher:
    """Implements `TritonLaunch`. A kernel is compiled on first use. Raises `ImportError` if Triton is missing."""

    def __init__(self) -> None:
        os.environ.setdefault("TRITON_CACHE_DIR", str(cache_folder() / "triton"))  # a service may have no home folder
        from xgpt.stages.backends.gpu import attention_kernels, product_kernels

        self._kernels = {
            "attend_rows": attention_kernels.attend_rows,
            "join_splits": attention_kernels.join_splits,
            "multiply": product_kernels.multiply,
            "expand": product_kernels.expand,
        }

    def __call__(self, kernel: str, grid: tuple[int, ...], /, **arguments: Argument) -> None:
        self._kernels[kernel][grid](**arguments)
