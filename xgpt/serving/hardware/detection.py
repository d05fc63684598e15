"""Detects how this machine can run a model: on which devices, with which kernels and dtype, and in how much memory."""

import logging
from collections import Counter
from dataclasses import replace

from xgpt.checkpoints.checkpoint import Checkpoint
from xgpt.checkpoints.holding import expanded, held_draft_spec, held_spec
from xgpt.core.device import GPU, GPU_PAGE_TOKENS, PAGE_TOKENS, Kernels
from xgpt.core.errors import InvalidRequest
from xgpt.core.formats import DType
from xgpt.core.gpu_memory import GPUMemory
from xgpt.core.layout import Layout, Stage
from xgpt.core.memory import Memory
from xgpt.core.settings import Settings
from xgpt.core.units import format_bytes
from xgpt.serving.executor.workers import Runtime
from xgpt.serving.hardware.gpus import find_gpus
from xgpt.serving.hardware.kernels import choose_kernels, gpu_kernels
from xgpt.serving.host import machine
from xgpt.transport.stage_messages import DraftModel

log = logging.getLogger(__name__)

_MIN_BFLOAT16_CAPABILITY = (8, 0)  # the CUDA compute capability of Ampere


def detect_hardware(
    settings: Settings, checkpoint: Checkpoint, draft: Checkpoint | None = None, *, to_run: bool
) -> tuple[Runtime, Memory]:
    """Returns the runtime and the memory for this model on this machine's GPUs, or else on its CPU.

    `to_run` is false if the model will only be planned for.
    """
    checkpoint = replace(checkpoint, spec=held_spec(checkpoint.spec, settings))
    gpus = find_gpus(settings)
    if gpus:
        kernels = gpu_kernels()
        memory = _gpu_memory(settings, checkpoint, gpus, to_run)
    else:
        kernels = choose_kernels()
        memory = _cpu_memory(settings, checkpoint, kernels)
    runtime = Runtime(memory.spec, checkpoint.path, memory.dtype, machine.usable_device(), kernels, gpus)
    if not draft:
        return runtime, memory
    draft_spec = held_draft_spec(draft.spec, settings, has_quantized_kernels=kernels.library is not None)
    return replace(runtime, draft=DraftModel(spec=draft_spec, checkpoint=str(draft.path))), replace(
        memory, draft=draft_spec
    )


def _cpu_memory(settings: Settings, checkpoint: Checkpoint, kernels: Kernels) -> Memory:
    spec = checkpoint.spec
    dtype = checkpoint.dtype if settings.dtype == "auto" else settings.dtype
    memory = Memory(
        spec,
        dtype,
        PAGE_TOKENS,
        machine.available_memory(),
        settings.kv_memory,
        has_prefix_cache=not settings.no_prefix_cache,
    )
    if settings.dtype == "auto" and kernels.library is None:
        # torch's other matrix products are slow on most CPUs, so float32 is used if it takes under half the memory.
        in_float32 = replace(memory, dtype="float32", spec=spec if settings.quantization else expanded(spec))
        single_stage = Layout(stages=(Stage(layers=spec.layers),))
        if 2 * in_float32.fixed_bytes(single_stage) < in_float32.available_bytes:
            return in_float32
    return memory


def _gpu_dtype(settings: Settings, checkpoint: Checkpoint, gpus: tuple[GPU, ...]) -> DType:
    oldest = min(gpus, key=lambda gpu: gpu.capability)
    supports_bfloat16 = oldest.capability >= _MIN_BFLOAT16_CAPABILITY
    if settings.dtype == "auto":
        return "bfloat16" if checkpoint.dtype == "bfloat16" and supports_bfloat16 else "float16"
    if settings.dtype == "bfloat16" and not supports_bfloat16:
        raise InvalidRequest(f"cuda:{oldest.index} ({oldest.name}) is too old for bfloat16; give --dtype float16")
    return settings.dtype


def _gpu_memory(settings: Settings, checkpoint: Checkpoint, gpus: tuple[GPU, ...], to_run: bool) -> Memory:
    """Returns the memory that each GPU's worker may use, which is the minimum over all GPUs.

    A run gets the free memory. A plan assumes the total memory, because the server that it is for may be using it.
    """
    dtype = _gpu_dtype(settings, checkpoint, gpus)
    fullest = min(gpus, key=lambda gpu: gpu.free_bytes)
    if to_run and fullest.free_bytes < 0.8 * max(gpu.total_bytes for gpu in gpus):
        free = format_bytes(fullest.free_bytes)
        log.warning("cuda:%d has only %s free, and no worker gets more; --devices chooses GPUs", fullest.index, free)
    if to_run and checkpoint.spec.quantization:
        log.warning("on a GPU, quantized weights are expanded anew for each product; floats are far faster if they fit")
    available_bytes = fullest.free_bytes if to_run else min(gpu.total_bytes for gpu in gpus)
    return GPUMemory(
        checkpoint.spec,
        dtype,
        GPU_PAGE_TOKENS,
        available_bytes,
        kv_limit_bytes=settings.kv_memory,
        has_prefix_cache=not settings.no_prefix_cache,
        machine_devices=len(gpus),
        free_bytes=fullest.free_bytes,
    )


def describe(runtime: Runtime) -> str:
    """Returns a description of the hardware that a profile depends on. It is part of the profile's cache key.

    The CPU is named even with GPUs, because the host determines the time of a small step.
    """
    gpu_counts = Counter(gpu.name for gpu in runtime.gpus)
    gpus = [f"{count} x {name}" for name, count in gpu_counts.items()]
    return " with ".join([*gpus, machine.describe(runtime.device)])
