"""The Triton kernels: in Triton's interpreter against the reference, and compiled for real GPUs.

The interpreter has no arithmetic in bfloat16, so that type is only compiled.
"""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.cuda.machines import GPU, pretend
from tests.quantized import FORMATS
from tests.support import ROOT, sight_changes, slow
from xgpt.stages.backends import selfcheck
from xgpt.stages.backends.batch import make_batch
from xgpt.stages.backends.gpu import products
from xgpt.stages.backends.gpu.backend import GPUBackend
from xgpt.stages.backends.gpu.experts import GroupedMixture, tiles_of
from xgpt.stages.backends.gpu.products import ProductKernels
from xgpt.stages.backends.gpu.rows import RowKernels
from xgpt.stages.backends.gpu.startup import checked_backend
from xgpt.stages.backends.gpu.triton_launcher import TritonLauncher
from xgpt.stages.backends.interface import AttentionSite, Heads, ModelSizes, Routing
from xgpt.stages.backends.quantized import random_matrix
from xgpt.stages.backends.reference import TorchBackend

HOST = torch.device("cpu")


def backend_with_products(dtype="float32"):
    kernels = ProductKernels(TritonLauncher(), getattr(torch, dtype))
    return GPUBackend(dtype, HOST, quantized=kernels, experts=kernels)


@settings(max_examples=30)
@given(
    st.sampled_from(["float32", "float16"]),
    st.tuples(st.integers(1, 2), st.sampled_from([1, 3]), st.sampled_from([10, 32])),
    st.lists(st.tuples(st.integers(34, 400), st.integers(1, 3)), min_size=1, max_size=2),
    st.sampled_from(["causal", "both ways", "after a prompt", "across"]),
    st.tuples(st.booleans(), st.booleans(), st.just(0) | st.integers(1, 300)),
    st.sampled_from([1, 3]),
)
def test_row_attention_equals_the_reference(dtype, sizes, chunks, sight, features, processors):
    torch.manual_seed(0)
    (kv_heads, group, size), (biased, capped, window) = sizes, features
    heads = Heads(kv_heads * group, kv_heads, size, size**-0.5)
    site = AttentionSite(1, window * (sight != "across"))
    if biased:
        heads = replace(heads, bias=torch.randn(heads.queries, 1001))
    elif capped:
        heads, site = replace(heads, score_cap=2.0, has_sinks=True), replace(site, sinks=torch.randn(heads.queries))
    tables = torch.randperm(4).view(2, 2).tolist()[: len(chunks)]
    first, second = map(np.array, zip(*chunks, strict=True))

    def result(backend):
        generator = torch.Generator().manual_seed(1)
        (pool := backend.pool(4, 2, kv_heads, size)).pages.fill_(torch.nan)
        for starts, counts, change in zip(
            (0 * first, first), (first, second), sight_changes(sight, first, second), strict=True
        ):
            batch = replace(make_batch(starts, counts, tables, 256), **change)
            width = (heads.queries * batch.has_queries + 2 * kv_heads * batch.has_kv) * size
            output = backend.attention(heads, pool, batch)(site, torch.randn(sum(counts), width, generator=generator))
        return output

    (reference := TorchBackend(dtype)).page_tokens = 256
    actual = result(GPUBackend(dtype, HOST, rows=RowKernels(TritonLauncher(), processors)))
    torch.testing.assert_close(actual, result(reference), rtol=0, atol=2e-5 if dtype == "float32" else 5e-3)


def test_a_few_rows_are_split_to_fill_the_gpu_and_many_are_not():
    grids = []
    kernels = RowKernels(lambda kernel, grid, **_: grids.append(grid), processors=108)
    for rows in (1, 256):
        arguments = torch.zeros(rows, 5), torch.zeros(rows, 32, 128), torch.zeros(1, 8, 2, 256, 128)
        kernels.attend(Heads(32, 8, 128, 1.0), *arguments, AttentionSite(0, window=4096))
    assert grids[::2] == [(1, 8, 32), (256, 8, 1)]


@pytest.mark.parametrize("name", FORMATS)
def test_a_quantized_linear_layer_equals_its_expanded_weights(name):
    whole = random_matrix(FORMATS[name], 37, 416)
    for matrix in (whole, whole.narrow_inputs(range(139, 278))):  # a share of tensor parallelism cuts groups
        weights = matrix.dequantize()
        linear = backend_with_products().linear([matrix])
        x = torch.randn(3, matrix.inputs, generator=torch.Generator().manual_seed(0))
        torch.testing.assert_close(linear(x), x @ weights.T, rtol=0, atol=1e-4 * float((x @ weights.T).abs().max()))
        torch.testing.assert_close(linear.rows(torch.tensor([36, 0])), weights[[36, 0]], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("rows", [17, 130])
def test_many_rows_take_several_tiles_or_weights_that_are_expanded_in_pieces(monkeypatch, rows):
    monkeypatch.setattr(products, "EXPANDED_BYTES", 32 * 256 * 2)
    parts = [random_matrix(FORMATS["Q4_K"], 70, 256), torch.randn(70, 256) / 16]
    x = torch.randn(rows, 256)
    actual, expected = (
        backend.linear(parts, None, "silu", True)(x)
        for backend in (backend_with_products("float16"), TorchBackend("float16"))
    )
    assert selfcheck.relative_error(actual, expected) < selfcheck.TOLERANCES["float16"]


@given(st.integers(1, 12), st.integers(1, 400), st.integers(0, 1000), st.booleans())
def test_the_tiles_hold_every_choice_once_under_its_own_expert(count, tokens, seed, is_skewed):
    scores = torch.rand(tokens, count, generator=torch.Generator().manual_seed(seed)) + is_skewed * torch.arange(count)
    experts = scores.topk(min(2, count)).indices
    tiles = tiles_of(experts, count)
    found = torch.full((experts.numel(),), -1)
    for expert, first, end in tiles.ranges.tolist():
        own = tiles.choices[first : max(first, min(end, first + tiles.size))]
        assert (found[own] == -1).all()
        found[own] = expert
    assert torch.equal(found, experts.flatten())


@pytest.mark.parametrize("name", [None, "MXFP4", "desc_act"])
def test_grouped_experts_equal_the_reference(name):
    def trial(backend):
        return selfcheck.mixture_trial(backend, FORMATS.get(name))

    finding = selfcheck.check("experts", trial, backend_with_products(), TorchBackend("float32"))
    assert finding.state == "right", finding


def test_an_expert_that_no_token_chooses_is_not_read():
    backend = backend_with_products()
    weights = [torch.ones(16, 16), torch.full((16, 16), torch.nan)]
    layers = [backend.linear(weight) for weight in weights]
    mixture = backend.mixture(backend.linear(torch.eye(2, 16)), layers, layers, Routing(1, True, False))
    assert isinstance(mixture, GroupedMixture)
    assert (mixture(torch.eye(1, 16).repeat(3, 1), None) == 16).all()


@pytest.mark.parametrize(
    ("broken", "failed"),
    [("", []), ("multiply", ["quantized linear", "grouped experts"]), ("expand", ["quantized linear"])],
)
def test_the_self_check_covers_the_models_own_formats_and_its_experts(broken, failed):
    sizes = ModelSizes(64, 16, False, (FORMATS["Q6_K"],), has_experts=broken != "expand")
    with pretend(broken=broken, flash=False, major=7) as machine:
        backend, findings = checked_backend(GPU, "float16", sizes)
        assert [finding.kernel for finding in findings if finding.state == "failed"] == failed
        machine.calls.clear()
        backend.linear([random_matrix(FORMATS["Q6_K"], 8, 64)])(torch.ones(1, 64, device=GPU))
    assert ("multiply" in machine.calls, bool(backend.capture_obstacle)) == (not broken, bool(broken))


@pytest.mark.parametrize(
    ("capability", "dtype", "cases"),
    [
        (86, "bfloat16", "few"),
        slow(75, "float16", "all"),
        slow(80, "bfloat16", "all"),
        slow(89, "float32", "all"),
        slow(90, "float16", "all"),
        slow(100, "bfloat16", "all"),
        slow(120, "bfloat16", "few"),
    ],
)
def test_the_kernels_compile_for_real_gpus_and_fit_their_shared_memory(tmp_path, capability, dtype, cases):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "tests.cuda.compiling", str(capability), dtype, cases]
    done = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert set(done.stdout.split()) == {"attend_rows", "join_splits", "multiply", "expand"}
