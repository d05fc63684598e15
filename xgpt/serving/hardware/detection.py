"""Sizes up this machine for a model: its devices, their kernels, the type and the memory."""

import logging
from collections import Counter
from dataclasses import replace

from xgpt.checkpoints.checkpoint import Checkpoint
from xgpt.core.device import GPU, GPU_PAGE_TOKENS, PAGE_TOKENS
from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import Layout, Stage
from xgpt.core.memory import GPUMemory, Memory
from xgpt.core.settings import Settings
from xgpt.core.units import format_bytes
from xgpt.serving.executor.workers import Runtime
from xgpt.serving.hardware.gpus import find_gpus
from xgpt.serving.hardware.kernels import choose_kernels, gpu_kernels
from xgpt.serving.host import machine

log = logging.getLogger(__name__)


def size_up(settings: Settings, checkpoint: Checkpoint, *, to_run: bool) -> tuple[Runtime, Memory]:
    spec, dtype = checkpoint.spec, checkpoint.dtype if settings.dtype == "auto" else settings.dtype
    if gpus := find_gpus(settings):
        kernels, memory = gpu_kernels(), _gpu_memory(settings, checkpoint, gpus, to_run)
    else:
        kernels = choose_kernels()
        memory = Memory(spec, dtype, PAGE_TOKENS, machine.available_memory(), settings.kv_memory)
        if settings.dtype == "auto" and kernels.library is None:
            wide = replace(memory, dtype="float32")  # torch's 16-bit products are slow on most CPUs
            if 2 * wide.fixed_bytes(Layout(stages=(Stage(layers=spec.layers),))) < wide.available_bytes:
                memory = wide
    return Runtime(spec, checkpoint.path, memory.dtype, machine.usable_device(), kernels, gpus), memory


def _gpu_memory(settings: Settings, checkpoint: Checkpoint, gpus: tuple[GPU, ...], to_run: bool) -> Memory:
    """A mere plan counts on all their memory, since the server that it is for may be using it."""
    oldest, fullest = min(gpus, key=lambda gpu: gpu.capability), min(gpus, key=lambda gpu: gpu.free_bytes)
    dtype = settings.dtype
    if dtype == "auto":
        dtype = "bfloat16" if checkpoint.dtype == "bfloat16" and oldest.capability >= (8, 0) else "float16"
    if dtype == "bfloat16" and oldest.capability < (8, 0):
        raise InvalidRequest(f"cuda:{oldest.index} ({oldest.name}) is too old for bfloat16; give --dtype float16")
    if to_run and fullest.free_bytes < 0.8 * max(gpu.total_bytes for gpu in gpus):
        free = format_bytes(fullest.free_bytes)
        log.warning("cuda:%d has only %s free, and no worker gets more; --devices chooses GPUs", fullest.index, free)
    available = fullest.free_bytes if to_run else min(gpu.total_bytes for gpu in gpus)
    sizes = GPU_PAGE_TOKENS, available, settings.kv_memory, len(gpus)
    return GPUMemory(checkpoint.spec, dtype, *sizes, free_bytes=fullest.free_bytes)


def describe(runtime: Runtime) -> str:
    """Tells machines apart, as far as a profile depends on them. A small step's time is that of the host."""
    cards = [f"{count} x {name} with " for name, count in Counter(gpu.name for gpu in runtime.gpus).items()]
    return "".join(cards) + machine.describe(runtime.device)
