"""The mixture of experts of every native build that this processor runs, against the torch reference."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.kernels import BUILDS, library
from tests.quantized import FORMATS
from xgpt.stages.backends.cpu.native import NativeBackend
from xgpt.stages.backends.interface import Routing
from xgpt.stages.backends.linear import TorchMixture
from xgpt.stages.backends.quantized import random_matrix
from xgpt.stages.backends.reference import TorchBackend

pytestmark = pytest.mark.parametrize("build", BUILDS)
HIDDEN = 70


def layers_of(backend, formats, count, activation="silu"):
    """Returns a router, ups and downs. `formats` are those of gate, up and down, and the last expert is wider."""
    torch.manual_seed(0)

    def matrix(format, outputs, inputs, seed):
        return random_matrix(format, outputs, inputs, seed) if format else torch.randn(outputs, inputs) / inputs**0.5

    ups, downs = [], []
    for expert in range(count):
        width = 45 if expert == count - 1 else 33
        halves = [matrix(formats[half], width, HIDDEN, 2 * expert + half) for half in range(2)]
        ups.append(backend.linear(halves, 4 * torch.randn(2 * width), activation, gated=True))
        downs.append(backend.linear([matrix(formats[2], HIDDEN, width, expert)], torch.randn(HIDDEN)))
    return backend.linear(torch.randn(count, HIDDEN) / 8, torch.randn(count)), ups, downs


@settings(max_examples=40)
@given(
    st.sampled_from(["float32", "bfloat16"]),
    st.sampled_from([1, 3]),
    st.tuples(*[st.none() | st.sampled_from(list(FORMATS.values()))] * 3),
    st.tuples(st.integers(1, 4), st.booleans(), st.booleans()),
    st.sampled_from([5, 19]),
    st.sampled_from([1, 2, 30, 700]),
    st.sampled_from(["silu", "clamped_silu"]),
)
def test_grouping_changes_nothing_and_a_row_does_not_depend_on_its_batch(
    build, dtype, threads, formats, routing, count, rows, activation
):
    """The reference runs the same native layers one by one, so the two differ only in the order of a few sums."""
    backend = NativeBackend(library(build, threads), dtype)
    layers = layers_of(backend, formats, count, activation)
    mixture = backend.mixture(*layers, Routing(*routing))
    x, residual = torch.randn(2, rows, HIDDEN)
    together = mixture(x, residual)
    torch.testing.assert_close(together, TorchMixture(*layers, Routing(*routing))(x, residual), rtol=1e-4, atol=1e-4)
    for part in (slice(1), slice(-1, None), slice(rows // 3, None)):
        assert torch.equal(mixture(x[part], residual[part]), together[part])


@pytest.mark.parametrize("formats", [(None, None, None), (FORMATS["fp8"], None, None)], ids=["fused", "split"])
def test_the_clamped_activation_equals_the_reference(build, formats):
    backends = NativeBackend(library(build, 1), "float32"), TorchBackend("float32")
    native, expected = (layers_of(backend, formats, 1, "clamped_silu")[1][0] for backend in backends)
    x = 3 * torch.randn(9, HIDDEN)
    torch.testing.assert_close(native(x), expected(x), rtol=1e-4, atol=1e-4)


def test_an_expert_that_no_token_chooses_is_not_read(build):
    backend = NativeBackend(library(build, 3), "float32")
    _, ups, downs = layers_of(backend, (None,) * 3, 3)
    router = backend.linear(torch.zeros(3, HIDDEN), torch.tensor([1.0, 0.0, 1.0]))
    x = torch.randn(40, HIDDEN)
    expected = (downs[0](ups[0](x)) + downs[2](ups[2](x))) / 2
    mixture = backend.mixture(router, [ups[0], None, ups[2]], [downs[0], None, downs[2]], Routing(2, True, False))
    torch.testing.assert_close(mixture(x, None), expected)


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
def test_a_row_that_is_not_finite_spoils_only_itself(build, value):
    backend = NativeBackend(library(build, 3), "float32")
    mixture = backend.mixture(*layers_of(backend, (None,) * 3, 5), Routing(3, True, True))
    x = torch.randn(4, HIDDEN)
    expected = mixture(x[1:], None)
    x[0] = value
    assert mixture(x, None)[0].isnan().all()
    assert torch.equal(mixture(x, None)[1:], expected)
