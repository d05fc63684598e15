"""Every native build that this processor runs, against the torch reference."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.families import random_model
from tests.kernels import NATIVE_BUILDS, library
from tests.support import sight_changes, tiny_spec
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.core.memory import Pool
from xgpt.core.model import Rope
from xgpt.core.tensors import whole
from xgpt.stages.backends.batch import make_batch
from xgpt.stages.backends.cpu.native import NativeBackend
from xgpt.stages.backends.interface import AttentionSite, Heads
from xgpt.stages.backends.kv import KVPool
from xgpt.stages.backends.reference import TorchBackend
from xgpt.stages.model.runner import StageRunner
from xgpt.stages.model.weights import checkpoint_weights
from xgpt.transport.collectives import Group
from xgpt.transport.stage_messages import Forward

pytestmark = pytest.mark.parametrize("build", NATIVE_BUILDS)
dtypes = st.sampled_from(["float32", "float16", "bfloat16"])
threads = st.sampled_from([1, 3])


@settings(max_examples=120)
@given(
    dtypes,
    threads,
    st.tuples(st.integers(1, 20) | st.integers(90, 210), st.sampled_from([1, 7, 64, 1100]), st.integers(1, 100)),
    st.sampled_from([None, "silu", "relu", "gelu_tanh", "gelu"]),
    st.tuples(st.booleans(), st.booleans(), st.booleans()),
)
def test_linear(build, dtype, threads, sizes, activation, switches):
    torch.manual_seed(0)
    (rows, inputs, outputs), (gated, has_bias, has_residual) = sizes, switches
    weight = (torch.randn(outputs * (1 + gated), inputs) / inputs**0.5).to(getattr(torch, dtype))
    bias = torch.randn(len(weight)) if has_bias else None
    x, residual = 2 * torch.randn(rows, inputs), torch.randn(rows, outputs) if has_residual else None
    native = NativeBackend(library(build, threads), dtype).linear(weight, bias, activation, gated)
    expected = TorchBackend("float32").linear(weight, bias, activation, gated)(x, residual)
    tolerance = 1e-4 if dtype == "float32" else 6e-3 * (1 + 3 * gated)
    torch.testing.assert_close(native(x, residual), expected, rtol=tolerance, atol=tolerance)
    assert torch.equal(native(x[-1:]), native(x)[-1:]), "a row's result depends on its batch"
    assert torch.equal(native.arg_max(x)[:, 0], native(x).argmax(1).double())


@given(dtypes, threads)
def test_arg_max_takes_the_first_of_a_tie_and_reports_rows_that_are_not_finite(build, dtype, threads):
    weight = -torch.ones(333, 2)
    weight[[70, 71, 300]] = -0.5  # and the panel's padding of zeros must not win
    x = torch.tensor([[1, 1], [torch.nan, 1], [-torch.inf, 1], [0, 0]])
    linear = NativeBackend(library(build, threads), dtype).linear(weight)
    assert linear.arg_max(x)[:, 0].tolist() == [70, -1, -1, 0]


@given(st.sampled_from([1, 2, 3, 33, 576, 28672]), st.sampled_from([1e-12, 1, 1e12]), st.integers(0, 3))
def test_int16_sums_never_overflow(build, width, scale, outliers):
    """The largest product that a row can have is with itself."""
    torch.manual_seed(0)
    weight = torch.stack([torch.ones(width), torch.randn(width).sign(), torch.randn(width)])
    weight[:, :outliers] *= 1000
    weight = weight.half().float()
    linear = NativeBackend(library(build, 1), "float16").linear(weight)
    for sign in (scale, -scale):
        torch.testing.assert_close(linear(sign * weight).diag(), sign * weight.square().sum(1), rtol=1e-2, atol=0)


@pytest.mark.parametrize("dtype", ["float32", "float16"])
@pytest.mark.parametrize("family", ["qwen3", "gpt2"])
def test_fused_layers_equal_the_layers_one_by_one(build, tmp_path, family, dtype):
    random_model(family).save_pretrained(tmp_path)
    checkpoint, backend = open_checkpoint(tmp_path), NativeBackend(library(build, 3), dtype)
    spec = checkpoint.spec
    stage = StageRunner(spec, backend, checkpoint_weights(checkpoint), whole(spec), Pool(8, 32), Group())
    chunks = {"starts": [0, 0, 0], "counts": [70, 1, 33], "tables": [[5, 1, 2], [0], [7, 3]]}
    stack, _, attends = stage.prepare(Forward(step=0, phase="encode", tokens=[], outputs=[], **chunks))
    x, plain = torch.randn(104 + 2, spec.hidden), replace(stack, fused=None)
    assert stack.fused
    for kept in (None, np.array([69, 103]), np.array([], np.int64)):
        assert torch.equal(stack(x, attends, 2, kept), plain(x, attends, 2, kept))


@pytest.mark.parametrize("activation", ["silu", "gelu_tanh", "gelu"])
def test_activations_stay_right_far_from_zero(build, activation):
    x, weight = torch.tensor([[-1e9], [-500.0], [-88.0], [-20], [0.0], [88.0], [500.0]]), torch.ones(1, 1)
    native = NativeBackend(library(build, 1), "float32").linear(weight, None, activation)
    torch.testing.assert_close(native(x), TorchBackend("float32").linear(weight, None, activation)(x))


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_16_bit_weights_of_every_size_are_read(build, dtype):
    values = torch.arange(-(2**15), 2**15).to(torch.int16).view(getattr(torch, dtype))
    weight = values[values.float().abs() < 1e18][:, None]
    linear = NativeBackend(library(build, 1), dtype).linear(weight)
    torch.testing.assert_close(linear(torch.ones(1, 1))[0], weight[:, 0].float(), rtol=1e-4, atol=1e-19)
    torch.testing.assert_close(linear.rows(torch.arange(len(weight))), weight.float(), rtol=1e-4, atol=1e-19)


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_kv_is_rounded_as_torch_rounds_and_saturates(build, dtype):
    torch.manual_seed(0)
    values = torch.randn(200, 64) * 10 ** torch.linspace(-9, 6, 64)
    values[:100] = (values[:100].view(torch.int32) & ~0xFFF).view(torch.float32)  # many exact ties
    batch = make_batch([0] * 200, [1] * 200, [[page] for page in range(200)], 32)
    pool = KVPool(dtype, 200, 1, 1, 32 * 64)
    attend = NativeBackend(library(build, 1), dtype).attention(Heads(1, 1, 64, 1.0), pool, batch)
    limit = torch.finfo(getattr(torch, dtype)).max
    # A lone token attends to itself, so its output is its value as stored.
    stored = attend(AttentionSite(0), torch.cat([torch.zeros(200, 128), values], 1))
    assert torch.equal(stored, values.clamp(-limit, limit).to(getattr(torch, dtype)).float())


@given(threads, st.integers(1, 70), st.integers(1, 200), st.booleans())
@settings(max_examples=40)
def test_norm(build, threads, rows, width, centered):
    torch.manual_seed(0)
    x, weight, bias = torch.randn(rows, width) * 30 + 20, torch.randn(width), torch.randn(width) if centered else None
    native = NativeBackend(library(build, threads), "float32").norm(weight, 0.1, bias)
    torch.testing.assert_close(native(x), TorchBackend("float32").norm(weight, 0.1, bias)(x), rtol=1e-4, atol=1e-4)


@settings(max_examples=120)
@given(
    dtypes,
    threads,
    st.tuples(st.integers(1, 3), st.sampled_from([1, 3, 4, 11]), st.sampled_from([2, 12, 64, 80])),
    st.lists(st.tuples(st.integers(1, 100), st.just(1) | st.integers(1, 50)), min_size=1, max_size=4),
    st.sampled_from(["causal", "both ways", "after a prompt", "across"]),
    st.tuples(st.booleans(), st.booleans(), st.booleans(), st.just(0) | st.integers(1, 70)),
    st.tuples(st.sampled_from([0, 0.5, 50]), st.booleans(), st.booleans()),
)
def test_attention_over_scattered_pages(build, dtype, threads, sizes, chunks, sight, features, extras):
    torch.manual_seed(0)
    (kv_heads, group, size), (rotary, normed, biased, window) = sizes, features
    heads = Heads(
        kv_heads * group, kv_heads, size, size**-0.5, 0.1, torch.randn(kv_heads * group, 301) if biased else None
    )
    site = AttentionSite(
        1, 0 if sight == "across" else window, torch.rand(2, size) if normed and sight != "across" else None
    )
    rope = tiny_spec(head_dim=size).rope if rotary and sight != "across" else None
    score_cap, has_sinks, is_partial = extras
    if not biased:  # no model has both
        heads = replace(heads, score_cap=score_cap, has_sinks=has_sinks)
        site = replace(site, sinks=3 * torch.randn(heads.queries) if has_sinks else None)
    if rope and is_partial:
        rope = Rope(frequencies=rope.frequencies[: size // 3 + 1], trained_context=20, query_growth=0.3)
    tables = torch.randperm(20).view(4, 5).tolist()[: len(chunks)]
    backends = NativeBackend(library(build, threads), dtype), TorchBackend(dtype)
    pools = [KVPool(dtype, 20, 2, kv_heads, 32 * size) for _ in backends]
    for pool in pools:
        pool.pages.fill_(torch.nan)  # what earlier requests left must never show
    first, second = map(np.array, zip(*chunks, strict=True))
    changes = sight_changes(sight, first, second)
    # Keys may differ in their last float32 bit before they are rounded to 16.
    tolerance = {"float32": 2e-5, "float16": 2e-3, "bfloat16": 2e-2}[dtype]
    for starts, counts, change in zip((0 * first, first), (first, second), changes, strict=True):
        batch = replace(make_batch(starts, counts, tables, 32, rope), **change)
        qkv = torch.randn(sum(counts), (heads.queries * batch.has_queries + 2 * kv_heads * batch.has_kv) * size)
        native, expected = (
            b.attention(heads, p, batch)(site, qkv.clone()) for b, p in zip(backends, pools, strict=True)
        )
        torch.testing.assert_close(native, expected.flatten(1), rtol=0, atol=tolerance)
