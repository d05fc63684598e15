"""Opens a GPU, and switches on each fast kernel that agrees with the reference there."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from xgpt.core.device import GPU_PAGE_TOKENS, Finding
from xgpt.core.errors import Error
from xgpt.core.model import DType
from xgpt.core.schedule import MAX_STEP_TOKENS
from xgpt.core.units import format_bytes
from xgpt.cuda.launcher import CupyLauncher
from xgpt.cuda.pages import PageKernels
from xgpt.cuda.staging import DOWNLOAD_BUFFERS, UPLOAD_BUFFERS, PinnedStaging
from xgpt.stages.backends import selfcheck
from xgpt.stages.backends.gpu import flash
from xgpt.stages.backends.gpu.backend import Fast, GPUBackend
from xgpt.stages.backends.gpu.pool import GPUPool
from xgpt.stages.backends.interface import Backend, Sizes

_LEAST_DOWNLOAD_BYTES = 2**24


def open_gpu(index: int) -> torch.device:
    torch.cuda.set_device(device := torch.device("cuda", index))
    torch.backends.cuda.enable_cudnn_sdp(False)  # it builds a plan for each new shape, and every step has one
    return device


def _transfers(backend: Backend) -> Iterator[Tensor]:
    """More than once around both rings, with all uploads before the first download."""
    random = selfcheck.random_source(backend)
    tensors = [random(rows, 1000) for rows in (700, *[3] * (UPLOAD_BUFFERS + DOWNLOAD_BUFFERS))]
    for finish in [backend.staging.download(2 * tensor) for tensor in tensors]:
        yield torch.from_numpy(finish().copy())


def _pages(backend: Backend, size: int) -> Iterator[Tensor]:
    random, pool = selfcheck.random_source(backend), backend.pool(5, 3, 3, size)
    assert isinstance(pool, GPUPool)
    pool.pages.copy_(random(*pool.pages.shape))
    packed = pool.pack(pool.places([3, 0], [GPU_PAGE_TOKENS, 7]), 1, 1, 2, 2)
    pool.unpack(pool.places([1, 4], [GPU_PAGE_TOKENS, 7]), 0, 1, packed)
    slots = backend.staging.upload(np.array([4 * GPU_PAGE_TOKENS + 9, GPU_PAGE_TOKENS - 1, 3 * GPU_PAGE_TOKENS]))
    pool.write(2, slots, random(3, 8, size).to(pool.pages.dtype)[:, 2:])
    yield pool.pages.clone()
    pool.compact([(4, 0), (3, 2)], 3)
    yield pool.pages[:3]


def _linear_obstacle(major: int, dtype: DType, sizes: Sizes) -> str | None:
    if dtype == "float32":
        return "float32 needs no widening"
    if dtype == "bfloat16":
        return "it needs compute capability 8.0" if major < 8 else None
    return "T5's activations pass float16's range" if sizes.has_encoder else None


def _page_kernels(device: torch.device) -> PageKernels | str:
    try:
        return PageKernels(CupyLauncher(device))
    except Exception as error:  # a CuPy for another CUDA fails in many ways
        extra = f"cuda{(torch.version.cuda or '13').partition('.')[0]}"
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return f"CuPy is not installed; install xgpt with its extra, as in pip install '.[{extra}]'"
        return f"CuPy does not start (this torch needs xgpt's extra {extra}): {' '.join(str(error).split())[:400]}"


def checked_backend(device: torch.device, dtype: DType, sizes: Sizes) -> tuple[Backend, list[Finding]]:
    reference, major = GPUBackend(dtype, device), torch.cuda.get_device_capability(device)[0]
    findings, right = list[Finding](), Fast()

    def attempt(kernel: str, fast: Fast, trial: selfcheck.KernelTrial, obstacle: str | None = None) -> None:
        if obstacle:
            findings.append(Finding(kernel=kernel, state="unused", detail=obstacle))
            return
        exact = "staging" in fast or "pages" in fast
        found = selfcheck.check(kernel, trial, GPUBackend(dtype, device, **fast), reference, exact=exact)
        findings.append(found)
        if found.state == "right":
            right.update(fast)
        try:
            torch.cuda.synchronize(device)
        except RuntimeError as error:  # after a bad address, nothing runs in this process any more
            raise Error(f"the check of {kernel} broke {device}; XGPT_KERNELS=torch avoids it: {error}") from None

    staging = PinnedStaging(device, max(_LEAST_DOWNLOAD_BYTES, 4 * MAX_STEP_TOKENS * sizes.hidden))
    attempt("pinned transfers", Fast(staging=staging), _transfers)
    if isinstance(pages := _page_kernels(device), str):
        findings.append(Finding(kernel="page kernels", state="failed", detail=pages))
    else:
        attempt("page kernels", Fast(pages=pages), lambda backend: _pages(backend, sizes.head_size))
    attempt("16-bit linear", Fast(linear=True), selfcheck.linear, _linear_obstacle(major, dtype, sizes))
    attention = selfcheck.attention_of(sizes.head_size)
    attempt("FlashAttention", Fast(flash=True), attention, flash.obstacle(major, dtype, sizes.head_size))
    attempt("batched SDPA", Fast(batched=True), attention)
    torch.cuda.empty_cache()
    return GPUBackend(dtype, device, **right), findings


def explained(error: Exception, index: int) -> Exception:
    """Running out of memory, in whichever library, in plain words."""
    if not any(words in str(error) for words in ("out of memory", "ALLOC_FAILED")):
        return error
    held = format_bytes(torch.cuda.memory_reserved(index))
    return Error(
        f"cuda:{index} ran out of memory while this worker held {held}. Another program may have taken some since the "
        f"start: see nvidia-smi. A lower --kv-memory leaves more room ({str(error).partition('. ')[0].strip()})"
    )
