"""Recognizes the errors with which torch and CuPy report a full GPU, and explains them to the user."""

import sys

import torch

from xgpt.core.errors import Error
from xgpt.core.units import format_bytes

# The value of both cudaErrorMemoryAllocation in CUDA's runtime API and CUDA_ERROR_OUT_OF_MEMORY in its driver API.
_CUDA_OUT_OF_MEMORY = 2


def is_out_of_memory(error: Exception) -> bool:
    """Returns whether the error's type or code says that a CUDA allocation has failed.

    torch raises the failures of cuBLAS and NCCL without a code, so those are not recognized.
    """
    if isinstance(error, torch.OutOfMemoryError) or _is_cupy_error(error, "cupy.cuda.memory", "OutOfMemoryError"):
        return True
    if isinstance(error, torch.AcceleratorError):  # a CUDA call outside torch's caching allocator
        return getattr(error, "error_code", None) == _CUDA_OUT_OF_MEMORY
    is_runtime_error = _is_cupy_error(error, "cupy_backends.cuda.api.runtime", "CUDARuntimeError")
    is_driver_error = _is_cupy_error(error, "cupy_backends.cuda.api.driver", "CUDADriverError")
    return (is_runtime_error or is_driver_error) and getattr(error, "status", None) == _CUDA_OUT_OF_MEMORY


def _is_cupy_error(error: Exception, module_name: str, class_name: str) -> bool:
    """Tests the type without importing CuPy, which is optional. A module that was never loaded has raised nothing."""
    module = sys.modules.get(module_name)
    return module is not None and isinstance(error, getattr(module, class_name))


def explain_out_of_memory(error: Exception, gpu_index: int) -> Error:
    """Returns an error that tells the user what to do, and quotes the first sentence of the library's message."""
    reserved = format_bytes(torch.cuda.memory_reserved(gpu_index))
    cause = str(error).partition(". ")[0].strip()
    return Error(
        f"cuda:{gpu_index} ran out of memory while this worker held {reserved}. Another program may have taken some "
        f"since the start: see nvidia-smi. A lower --kv-memory leaves more room ({cause})"
    )
