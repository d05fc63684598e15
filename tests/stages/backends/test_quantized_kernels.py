"""The quantized kernels of every native build that this processor runs, against the torch reference."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.kernels import BUILDS, library
from tests.quantized import FORMATS, assert_product, exact_inputs, extreme_case, rounded_inputs
from xgpt.core.formats import rounded_format
from xgpt.stages.backends.cpu.native import NativeBackend
from xgpt.stages.backends.quantized import random_matrix
from xgpt.stages.backends.reference import TorchBackend

pytestmark = pytest.mark.parametrize("build", BUILDS)
formats = st.sampled_from(list(FORMATS.values()))
threads = st.sampled_from([1, 3])
REFERENCE = TorchBackend("float32")


def native(build, threads=1):
    return NativeBackend(library(build, threads), "float16")


@pytest.mark.parametrize("format", FORMATS.values(), ids=FORMATS)
def test_a_row_has_the_same_right_result_in_every_batch(build, format):
    """The width is no multiple of a group or a line, and fills more than a slab."""
    matrix = random_matrix(format, 37, 600)
    linear = native(build, 3).linear([matrix])
    x = torch.randn(30, 600, generator=torch.Generator().manual_seed(0))
    together = linear(x)
    rounded = rounded_inputs(native(build), matrix, x)
    assert_product(together, rounded, matrix.dequantize(), tolerance=1e-5)
    assert (rounded - x).std() < (0.009 if format.bits == 8 or format.codes in ("iq4", "float4") else 0.005)
    for rows in range(1, 14):
        assert torch.equal(linear(x[-rows:]), together[-rows:])
    assert torch.equal(linear.arg_max(x)[:, 0], together.argmax(1).double())
    torch.testing.assert_close(linear.rows(torch.arange(37)), matrix.dequantize(), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("format", FORMATS.values(), ids=FORMATS)
def test_no_sum_saturates_when_weights_and_inputs_are_at_their_extremes(build, format):
    matrix, x = extreme_case(format)
    # Sparse rows and heavy tails put a whole sum's size into one or two inputs.
    generator = torch.Generator().manual_seed(0)
    uneven = torch.rand(24, 512, generator=generator) ** torch.arange(1, 25)[:, None]
    x = torch.cat([x, uneven, -uneven, (uneven > 0.5).float()])
    linear = native(build).linear([matrix])
    rounded = rounded_inputs(native(build), matrix, x)
    assert (rounded - x).abs().max() < 0.02
    assert_product(linear(x), rounded, matrix.dequantize(), tolerance=1e-4)
    assert torch.equal(linear(x[:2]), linear(x)[:2])


@settings(max_examples=60)
@given(
    st.lists(formats | st.none(), min_size=2, max_size=3),
    st.booleans(),
    st.tuples(st.integers(1, 20) | st.just(160), st.sampled_from([32, 100, 288]), st.integers(1, 40)),
    st.booleans(),
    threads,
)
def test_a_layer_may_join_matrices_of_any_formats(build, part_formats, are_alike, sizes, gated, threads):
    torch.manual_seed(0)
    rows, inputs, outputs = sizes
    part_formats = [part_formats[0]] * len(part_formats) if are_alike else part_formats
    parts = [
        random_matrix(format, outputs, inputs, seed) if format else torch.randn(outputs, inputs) / inputs**0.5
        for seed, format in enumerate(part_formats[:2] if gated else part_formats)
    ]
    bias = torch.randn(len(parts) * outputs)
    residual = torch.randn(rows, outputs if gated else len(bias))
    x = exact_inputs(rows, inputs)
    arguments = (parts, bias, "silu", gated)
    expected = REFERENCE.linear(*arguments)(x, residual)
    error = native(build, threads).linear(*arguments)(x, residual) - expected
    assert error.abs().max() < 0.03 * (1 + expected.abs().max())


@settings(max_examples=60)
@given(formats, st.integers(0, 599), st.integers(1, 600))
def test_any_range_of_inputs_can_be_held_alone(build, format, start, length):
    matrix = random_matrix(format, 20, 600)
    held = range(start, min(600, start + length))
    expected = matrix.dequantize()[:, held.start : held.stop]
    x = torch.randn(5, len(held), generator=torch.Generator().manual_seed(0))
    narrowed = matrix.narrow_inputs(held)
    assert narrowed.columns <= format.held_inputs(held, 600)
    for backend in (native(build), REFERENCE):
        linear = backend.linear([narrowed])
        assert_product(linear(x), rounded_inputs(backend, narrowed, x), expected, tolerance=1e-5)
        torch.testing.assert_close(linear.rows(torch.arange(20)), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", ["Q4_0", "Q6_K", "Q8_0", "fp8"])
def test_an_outlier_spoils_only_its_neighbours(build, name):
    matrix = random_matrix(FORMATS[name], 16, 256)
    weights = matrix.dequantize()
    x = torch.randn(3, 256, generator=torch.Generator().manual_seed(0))
    x[:, :32] = 0
    x[:, 5] = 127
    error = native(build).linear([matrix])(x) - x @ weights.T
    assert error.abs().max() < 0.03 * (x[:, 32:] @ weights[:, 32:].T).std()


@pytest.mark.parametrize("name", ["Q4_K", "Q5_0", "Q8_0", "fp8"])
def test_a_row_that_is_not_finite_is_reported_and_zeros_stay_zeros(build, name):
    linear = native(build).linear([random_matrix(FORMATS[name], 16, 256)])
    x = torch.zeros(4, 256)
    x[0, 200], x[1, 3], x[2] = torch.nan, torch.inf, 1e-35
    assert linear.arg_max(x)[:2, 0].tolist() == [-1, -1]
    assert linear(x)[2:].abs().max() < 1e-25


@settings(max_examples=40)
@given(
    st.sampled_from([4, 6, 8]),
    st.sampled_from([1, 33, 256, 600]),
    st.sampled_from([torch.float32, torch.float16, torch.bfloat16]),
    st.sampled_from([1e-3, 1, 100]),
)
def test_rounding_equals_the_reference_and_stays_near_the_weights(build, bits, inputs, dtype, scale):
    torch.manual_seed(0)
    weight = torch.randn(9, inputs)
    weight[0], weight[1], weight[2] = 0, weight[1].abs(), -1
    weight = (scale * weight).to(dtype)
    actual = native(build, 3).quantize(weight, rounded_format(bits)).dequantize()
    expected = REFERENCE.quantize(weight, rounded_format(bits)).dequantize()
    assert (actual != expected).float().mean() < 0.02, "only a near tie may be rounded the other way"
    assert (actual - weight).square().mean().sqrt() < 1.4 * scale / 2**bits
    assert not actual[0].any()


def test_rounding_does_not_hide_a_weight_that_is_not_a_number(build):
    weight = torch.ones(2, 64)
    weight[1, 40] = torch.nan
    for backend in (native(build), REFERENCE):
        rounded = backend.quantize(weight, rounded_format(4)).dequantize()
        assert rounded.isnan().any(1).tolist() == [False, True]


def test_rounding_to_4_bits_keeps_zero_and_the_largest_weight_of_a_line(build):
    lines = torch.randn(8, 16, 32, generator=torch.Generator().manual_seed(0))
    lines[..., 5] = 0
    largest = lines.abs().argmax(2, keepdim=True)
    for backend in (native(build), REFERENCE):
        errors = (backend.quantize(lines.flatten(1), rounded_format(4)).dequantize().view_as(lines) - lines).abs()
        assert max(errors[..., 5].mean(), errors.gather(2, largest).mean()) < 0.2 * errors.mean()
