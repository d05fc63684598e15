"""Opens a GPU, and enables each fast kernel that agrees with the reference on it."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from xgpt.core.device import GPU_PAGE_TOKENS, Finding
from xgpt.core.errors import Error
from xgpt.core.formats import DType, WeightFormat
from xgpt.core.schedule import MAX_STEP_TOKENS
from xgpt.cuda.launcher import CupyLauncher
from xgpt.cuda.pages import PageKernels
from xgpt.cuda.staging import DOWNLOAD_BUFFERS, UPLOAD_BUFFERS, PinnedStaging
from xgpt.stages.backends import selfcheck
from xgpt.stages.backends.gpu import flash, rows
from xgpt.stages.backends.gpu.backend import FastKernels, GPUBackend
from xgpt.stages.backends.gpu.pool import GPUPool
from xgpt.stages.backends.gpu.products import MAX_DIRECT_ROWS, ProductKernels
from xgpt.stages.backends.gpu.triton_launcher import TritonLauncher
from xgpt.stages.backends.interface import Backend, ModelSizes
from xgpt.stages.backends.quantized import random_matrix

_MIN_DOWNLOAD_BYTES = 2**24  # the minimum size of a pinned download buffer


def open_gpu(index: int) -> torch.device:
    """Makes the GPU this thread's current device, with the one stream on which all is computed, and returns it."""
    device = torch.device("cuda", index)
    torch.cuda.set_device(device)
    # The default stream cannot be captured in a graph.
    torch.cuda.set_stream(torch.cuda.Stream(device))  # type: ignore[no-untyped-call]
    # cuDNN's attention builds a plan for each new shape, and every step has a new shape.
    torch.backends.cuda.enable_cudnn_sdp(False)
    return device


def checked_backend(device: torch.device, dtype: DType, sizes: ModelSizes) -> tuple[Backend, list[Finding]]:
    """Returns a backend with the fast kernels that pass the self-check, and the finding for each kernel.

    Each kernel is checked alone, in an otherwise plain backend. Raises `Error` if a kernel leaves CUDA unusable.
    """
    reference = GPUBackend(dtype, device)
    capability_major = torch.cuda.get_device_capability(device)[0]
    findings: list[Finding] = []
    passed = FastKernels()

    def check(kernel: str, fast: FastKernels, trial: selfcheck.KernelTrial, unsupported: str | None = None) -> None:
        if unsupported:
            findings.append(Finding(kernel=kernel, state="unused", detail=unsupported))
            return
        only_copies = "staging" in fast or "pages" in fast
        tolerance = 0 if only_copies else None
        finding = selfcheck.check(kernel, trial, GPUBackend(dtype, device, **fast), reference, tolerance=tolerance)
        findings.append(finding)
        if finding.state == "right":
            passed.update(fast)
        _require_usable(device, kernel)

    step_bytes = torch.float32.itemsize * MAX_STEP_TOKENS * sizes.hidden  # the activations of the largest step
    staging = PinnedStaging(device, max(_MIN_DOWNLOAD_BYTES, step_bytes))
    check("pinned transfers", FastKernels(staging=staging), _transfers_trial)

    try:
        page_kernels = PageKernels(CupyLauncher(device))
    except Exception as error:  # a CuPy that was built for another CUDA version fails in many ways
        findings.append(Finding(kernel="page kernels", state="failed", detail=_describe_cupy_failure(error)))
    else:
        check("page kernels", FastKernels(pages=page_kernels), partial(_pages_trial, head_size=sizes.head_size))

    linear_unsupported = _linear_unsupported_reason(capability_major, dtype, sizes)
    check("16-bit linear", FastKernels(linear=True), selfcheck.linear_trial, linear_unsupported)

    attention_trial = selfcheck.attention_trial(sizes.head_size)
    flash_unsupported = flash.unsupported_reason(capability_major, dtype, sizes.head_size)
    check("FlashAttention", FastKernels(flash=True), attention_trial, flash_unsupported)
    check("batched SDPA", FastKernels(batched=True), attention_trial)

    has_wide_heads = sizes.head_size > rows.MAX_HEAD_SIZE
    try:
        launch = TritonLauncher()
    except Exception as error:
        findings.append(
            Finding(kernel="Triton kernels", state="failed", detail=f"Triton does not start: {error}"[:400])
        )
    else:
        row_kernels = rows.RowKernels(launch, torch.cuda.get_device_properties(device).multi_processor_count)
        rows_unsupported = f"it needs a head size of at most {rows.MAX_HEAD_SIZE}" if has_wide_heads else None
        check("row attention", FastKernels(rows=row_kernels), attention_trial, rows_unsupported)
        products = ProductKernels(launch, getattr(torch, dtype))
        if dtype == "float16" and sizes.has_large_activations:
            products = ProductKernels(launch, torch.float32, "tf32")
        if sizes.formats:
            check("quantized linear", FastKernels(quantized=products), partial(_quantized_trial, formats=sizes.formats))
        if sizes.has_experts:
            check("grouped experts", FastKernels(experts=products), partial(_experts_trial, formats=sizes.formats))

    torch.cuda.empty_cache()
    return GPUBackend(dtype, device, **passed), findings


def _require_usable(device: torch.device, kernel: str) -> None:
    try:
        torch.cuda.synchronize(device)
    except RuntimeError as error:  # after an illegal memory access, no CUDA call works in this process any more
        raise Error(f"the check of {kernel} broke {device}; XGPT_KERNELS=torch avoids it: {error}") from None


def _transfers_trial(backend: Backend) -> Iterator[Tensor]:
    """Uploads and downloads enough tensors to reuse every pinned buffer. All uploads precede the first download."""
    random = selfcheck.random_source(backend)
    tensors = [random(700, 1000)]  # larger than one upload buffer
    tensors += [random(3, 1000) for _ in range(UPLOAD_BUFFERS + DOWNLOAD_BUFFERS)]
    downloads = [backend.staging.download(2 * tensor) for tensor in tensors]
    for download in downloads:
        yield torch.from_numpy(download().copy())


def _pages_trial(backend: Backend, head_size: int) -> Iterator[Tensor]:
    """Runs `pack`, `unpack`, `write` and `compact` on a pool of random values, and yields the pool's contents."""
    random = selfcheck.random_source(backend)
    pool = backend.pool(pages=5, layers=3, kv_heads=3, head_size=head_size)
    assert isinstance(pool, GPUPool)
    pool.pages.copy_(random(*pool.pages.shape))
    token_counts = [GPU_PAGE_TOKENS, 7]
    packed = pool.pack(pool.places([3, 0], token_counts), first_layer=1, first_head=1, layers=2, heads=2)
    pool.unpack(pool.places([1, 4], token_counts), first_layer=0, first_head=1, packed=packed)
    slots = backend.staging.upload(np.array([4 * GPU_PAGE_TOKENS + 9, GPU_PAGE_TOKENS - 1, 3 * GPU_PAGE_TOKENS]))
    qkv = random(3, 8, head_size).to(pool.pages.dtype)
    pool.write(2, slots, qkv[:, 2:])  # a strided view, as in a real step
    yield pool.pages.clone()
    pool.compact([(4, 0), (3, 2)], extent=3)
    yield pool.pages[:3]


def _quantized_trial(backend: Backend, formats: Sequence[WeightFormat]) -> Iterator[Tensor]:
    """Runs a linear layer of each format, with a number of rows for each way of multiplying, and looks rows up."""
    random = selfcheck.random_source(backend)
    inputs, outputs = 288, 40
    for format in formats:
        linear = backend.linear([random_matrix(format, outputs, inputs)])
        for row_count in (1, 21, MAX_DIRECT_ROWS + 1):
            yield linear(random(row_count, inputs))
        yield linear.rows(backend.staging.upload(np.array([outputs - 1, 0])))


def _experts_trial(backend: Backend, formats: Sequence[WeightFormat]) -> Iterator[Tensor]:
    for format in (None, *formats[:1]):
        yield from selfcheck.mixture_trial(backend, format)


def _linear_unsupported_reason(capability_major: int, dtype: DType, sizes: ModelSizes) -> str | None:
    if dtype == "float32":
        return "float32 needs no widening"
    if dtype == "bfloat16" and capability_major < 8:
        return "it needs compute capability 8.0"
    if dtype == "float16" and sizes.has_large_activations:
        return "this model's activations pass float16's range"
    return None


def _describe_cupy_failure(error: Exception) -> str:
    cuda_major = (torch.version.cuda or "13").partition(".")[0]
    extra = f"cuda{cuda_major}"
    if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
        return f"CuPy is not installed; install xgpt with its extra, as in pip install '.[{extra}]'"
    cause = " ".join(str(error).split())[:400]
    return f"CuPy does not start (this torch needs xgpt's extra {extra}): {cause}"
