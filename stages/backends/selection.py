"""Gives a worker its backend: the fast kernels, as far as they agree with the reference on its device."""

import os
from collections.abc import Callable

import torch

from xgpt.core.device import Device, Finding, Kernels
from xgpt.core.model import DType
from xgpt.stages.backends import selfcheck
from xgpt.stages.backends.cpu import binding
from xgpt.stages.backends.cpu.native import NativeBackend
from xgpt.stages.backends.gpu import startup
from xgpt.stages.backends.gpu.backend import GPUBackend
from xgpt.stages.backends.interface import Backend, Sizes
from xgpt.stages.backends.reference import TorchBackend

Choose = Callable[[DType, Sizes], tuple[Backend, list[Finding]]]


def open_device(device: Device, kernels: Kernels) -> Choose:
    """Once in a process."""
    if device.gpu is not None:
        torch.set_num_threads(device.threads)
        gpu = startup.open_gpu(device.gpu)
        if kernels.name == "torch":
            return lambda dtype, sizes: (GPUBackend(dtype, gpu), [])
        return lambda dtype, sizes: startup.checked_backend(gpu, dtype, sizes)
    if kernels.library is None:
        torch.set_num_threads(device.threads)
        return lambda dtype, sizes: (TorchBackend(dtype), [])
    torch.set_num_threads(1)  # its idle threads would spin on the kernels' cores
    library = binding.load(kernels.library)
    binding.start_threads(library, device)

    def choose(dtype: DType, sizes: Sizes) -> tuple[Backend, list[Finding]]:
        """The native kernels share their code, so one's fault condemns all."""
        native, reference = NativeBackend(library, dtype), TorchBackend(dtype)
        trials = {
            "linear": selfcheck.linear,
            "norm": selfcheck.norm,
            "attention": selfcheck.attention_of(sizes.head_size),
        }
        findings = [selfcheck.check(f"native {name}", trial, native, reference) for name, trial in trials.items()]
        if all(finding.state == "right" for finding in findings):
            return NativeBackend(library, dtype), findings
        os.sched_setaffinity(0, device.processors)
        torch.set_num_threads(device.threads)
        return reference, findings

    return choose
