"""Selects a worker's backend: the fast kernels that pass the self-check on its device, and otherwise the reference."""

import ctypes
import os
from collections.abc import Callable
from functools import partial

import torch

from xgpt.core.device import Device, Finding, Kernels
from xgpt.core.formats import DType
from xgpt.stages.backends import selfcheck
from xgpt.stages.backends.cpu import binding
from xgpt.stages.backends.cpu.native import NativeBackend
from xgpt.stages.backends.gpu import startup
from xgpt.stages.backends.gpu.backend import GPUBackend
from xgpt.stages.backends.interface import Backend, ModelSizes
from xgpt.stages.backends.reference import TorchBackend

# Runs the self-check for a model, and returns the backend to use together with the finding for each kernel.
BackendChooser = Callable[[DType, ModelSizes], tuple[Backend, list[Finding]]]


def open_device(device: Device, kernels: Kernels) -> BackendChooser:
    """Sets up this process's threads and GPU, and returns a function that chooses a backend. Call it only once."""
    if device.gpu is not None:
        torch.set_num_threads(device.threads)
        gpu = startup.open_gpu(device.gpu)
        if kernels.name == "torch":
            return lambda dtype, sizes: (GPUBackend(dtype, gpu), [])
        return partial(startup.checked_backend, gpu)
    if kernels.library is None:
        torch.set_num_threads(device.threads)
        return lambda dtype, sizes: (TorchBackend(dtype), [])
    torch.set_num_threads(1)  # torch's idle threads would spin on the cores that the C kernels use
    library = binding.load(kernels.library)
    binding.start_threads(library, device)
    return partial(_checked_cpu_backend, library, device)


def _checked_cpu_backend(
    library: ctypes.CDLL, device: Device, dtype: DType, sizes: ModelSizes
) -> tuple[Backend, list[Finding]]:
    """Returns the native backend only if all its kernels pass: they share code, so one fault may affect them all."""
    native = NativeBackend(library, dtype)
    reference = TorchBackend(dtype)
    trials = {
        "linear": selfcheck.linear_trial,
        "experts": selfcheck.mixture_trial,
        "norm": selfcheck.norm_trial,
        "attention": selfcheck.attention_trial(sizes.head_size),
    }
    findings = [selfcheck.check(f"native {name}", trial, native, reference) for name, trial in trials.items()]
    tolerance = selfcheck.QUANTIZED_TOLERANCE
    findings.append(
        selfcheck.check("native quantized linear", selfcheck.quantized_trial, native, reference, tolerance=tolerance)
    )
    if all(finding.state == "right" for finding in findings):
        return NativeBackend(library, dtype), findings  # a new one, whose arena does not hold the trials' weights
    # `start_threads` has pinned this thread to one core. torch now needs them all.
    os.sched_setaffinity(0, device.processors)
    torch.set_num_threads(device.threads)
    return reference, findings
