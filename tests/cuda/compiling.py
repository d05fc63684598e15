"""Compiles the Triton kernels down to machine code for a GPU that is not there, with the backend's own arguments.

Run it as `python -m tests.cuda.compiling CAPABILITY DTYPE few|all`. It prints the name of each kernel that it compiles.
"""

import sys
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget

from xgpt.core.formats import WeightFormat, rounded_format
from xgpt.stages.backends.gpu.experts import tiles_of
from xgpt.stages.backends.gpu.products import KernelMatrix, ProductKernels
from xgpt.stages.backends.gpu.rows import RowKernels
from xgpt.stages.backends.gpu.triton_launcher import TritonLauncher
from xgpt.stages.backends.interface import AttentionSite, Heads
from xgpt.stages.backends.quantized import random_matrix
from xgpt.stages.backends.selfcheck import TRIAL_FORMATS

SHARED_KIB = {75: 64, 80: 163, 86: 99, 89: 99, 90: 227, 100: 227, 120: 99}  # for one block, by CUDA's programming guide
HOST = torch.device("cpu")


def main(capability, dtype, is_full):
    target = GPUTarget("cuda", capability, 32)
    driver = SimpleNamespace(
        get_current_device=lambda: 0, get_current_stream=lambda device: 0, get_current_target=lambda: target
    )
    triton.runtime.driver.set_active(driver)
    kernels = TritonLauncher()._kernels

    def launch(kernel, grid, /, **arguments):
        compiled = kernels[kernel].warmup(grid=grid, **arguments)
        assert compiled.asm["cubin"] and compiled.metadata.shared <= 1024 * SHARED_KIB[capability], (
            kernel,
            compiled.metadata.shared,
        )
        print(kernel)

    def attend(heads, site):
        stored = torch.zeros(2, heads.kv, 2, 256, heads.size, dtype=dtype)
        queries = torch.zeros(2, heads.queries, heads.size, dtype=dtype)
        RowKernels(launch, 108).attend(heads, torch.zeros(2, 5, dtype=torch.int64), queries, stored, site)

    def matrix(format, experts=1, kernels=ProductKernels(launch, dtype)):  # noqa: B008
        weight = random_matrix(format, 64, 512).compact_copy(HOST) if format else torch.zeros(64, 512, dtype=dtype)
        return KernelMatrix(kernels, [weight] * experts)

    def multiply_experts(format, tokens):
        matrix(format, 2).multiply(torch.zeros(tokens, 512), tiles_of(torch.tensor([[0, 1]] * tokens), 2))

    attend(Heads(8, 2, 128, 0.1, score_cap=50.0), AttentionSite(0, 4096, sinks=torch.zeros(8)))
    multiply_experts(rounded_format(6), 1)
    matrix(rounded_format(4)).expand(torch.arange(64), dtype)
    if not is_full:
        return
    attend(Heads(2, 2, 64, 1.0, bias=torch.zeros(2, 1025)), AttentionSite(0))
    attend(Heads(32, 1, 256, 0.1), AttentionSite(0))
    attend(Heads(3, 1, 10, 0.1), AttentionSite(0))
    multiply_experts(None, 64)
    for format in (*TRIAL_FORMATS, WeightFormat(name="desc_act", bits=4, group=64, offset="zero", reordered=True)):
        matrix(format).multiply(torch.zeros(1, 512))
    matrix(rounded_format(4)).multiply(torch.zeros(100, 512))
    matrix(rounded_format(4), kernels=ProductKernels(launch, torch.float32, "tf32")).multiply(torch.zeros(100, 512))


if __name__ == "__main__":
    main(int(sys.argv[1]), getattr(torch, sys.argv[2]), sys.argv[3] == "all")
