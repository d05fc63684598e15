"""Checks a fast kernel against the torch reference, with small seeded trials on the worker's own device."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from xgpt.core.device import Finding
from xgpt.core.formats import FLOAT8_ROWS, MXFP4, DType, WeightFormat, rounded_format
from xgpt.core.model import Activation, Rope
from xgpt.stages.backends.batch import Batch, make_batch
from xgpt.stages.backends.interface import AttentionSite, Backend, Heads, Routing
from xgpt.stages.backends.quantized import Weight, random_matrix

# Runs some operations on a backend and yields their results. Every backend gets the same inputs.
KernelTrial = Callable[[Backend], Iterator[Tensor]]

# The allowed error, as a fraction of a result's largest magnitude. A wrong index or mask causes a far larger one.
TOLERANCES: dict[DType, float] = {"float32": 5e-4, "float16": 5e-3, "bfloat16": 3e-2}
QUANTIZED_TOLERANCE = 3e-2  # in any dtype, since fast kernels round their inputs to 8 bits

TRIAL_FORMATS = (
    WeightFormat(name="4 bits", bits=4, group=64, offset="zero"),
    WeightFormat(name="5 bits", bits=5, group=32, offset="min"),
    WeightFormat(name="6 bits", bits=6, group=256, subgroup=16),
    WeightFormat(name="a table", bits=4, group=32, codes="iq4"),
    MXFP4,
    rounded_format(8),
    FLOAT8_ROWS,
)
_POOL_PAGES = 7  # the size of the attention trial's pool, which holds the pages of `_attention_steps`


def check(
    kernel: str, trial: KernelTrial, fast: Backend, reference: Backend, *, tolerance: float | None = None
) -> Finding:
    """Runs `trial` on both backends, and returns whether the results agree, by default within `TOLERANCES`.

    A kernel that raises has failed too, but running out of memory is not its fault and is raised again.

    A kernel that leaves its output unwritten must not pass because recycled memory still holds the right values.
    So uninitialized tensors are poisoned. That cannot reach what a library allocates internally, so the fast kernel
    also runs first, before the reference has left its results in memory.
    """
    try:
        with _PoisonUninitialized():
            actual = _run(trial, fast)
    except torch.OutOfMemoryError:
        raise
    except Exception as raised:
        return Finding(kernel=kernel, state="failed", detail=f"{type(raised).__name__}: {raised}".strip()[:500])
    expected = _run(trial, reference)
    error = max(relative_error(*pair) for pair in zip(actual, expected, strict=True))
    if tolerance is None:
        tolerance = TOLERANCES[reference.dtype]
    if error <= tolerance:
        return Finding(kernel=kernel, state="right", detail=f"off by {error:.1e}" if error else "equal")
    return Finding(kernel=kernel, state="failed", detail=f"off by {error:.1e}, where {tolerance:g} is allowed")


class _PoisonUninitialized(TorchFunctionMode):
    """Fills the results of `torch.empty` and its variants with NaN, in this thread.

    torch's deterministic mode would fill them too, but it also selects other kernels than those that will serve.
    """

    _ALLOCATORS = frozenset(
        {"empty", "empty_like", "empty_permuted", "empty_strided", "new_empty", "new_empty_strided"}
    )

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if func.__name__ in self._ALLOCATORS:
            # -1 sets every bit of an integer, so a byte buffer that is later viewed as floats holds NaN too.
            result.fill_(torch.nan if result.is_floating_point() else -1)
        return result


def _run(trial: KernelTrial, backend: Backend) -> list[Tensor]:
    return [result.float().cpu() for result in trial(backend)]


def relative_error(actual: Tensor, expected: Tensor) -> float:
    """Returns the largest difference, as a fraction of the largest expected magnitude."""
    if actual.shape != expected.shape or not actual.isfinite().all():
        return float("inf")
    if not expected.numel():
        return 0.0
    return float((actual - expected).abs().max() / expected.abs().max())


def random_source(backend: Backend) -> Callable[..., Tensor]:
    """Returns a function from a shape to a random float32 tensor. Every source yields the same sequence of numbers."""
    generator = np.random.default_rng(0)
    return lambda *shape: backend.staging.upload(generator.standard_normal(shape, np.float32))


def linear_trial(backend: Backend) -> Iterator[Tensor]:
    """Runs linear layers with every activation and several batch sizes, and their `rows` and `arg_max`."""
    random = random_source(backend)
    upload = backend.staging.upload
    inputs, outputs = 96, 72
    cases: list[tuple[int, Activation | None]] = [(1, None), (5, "silu"), (9, "relu"), (16, "gelu_tanh"), (70, "gelu")]
    for rows, activation in cases:
        gated = activation in ("silu", "gelu_tanh")
        weight_rows = 2 * outputs if gated else outputs
        weight = random(weight_rows, inputs).cpu() / 10
        bias = random(weight_rows).cpu()
        linear = backend.linear(weight, bias if rows > 5 else None, activation, gated)
        x = random(rows, inputs)
        residual = None if activation else random(rows, outputs)
        yield linear(x, residual)
        if not gated:
            yield linear.rows(upload(np.array([outputs - 1, 0, 33])))
            # Each input is a multiple of one weight row, so that output wins clearly and rounding cannot change it.
            yield linear.arg_max(upload(9 * weight[-rows:].numpy()))


def quantized_trial(backend: Backend) -> Iterator[Tensor]:
    """Runs linear layers with each kind of codes and of scales, for one row and for many, and quantizes floats."""
    upload = backend.staging.upload
    inputs, outputs = 288, 24
    x = random_source(backend)(13, inputs)
    weights = [random_matrix(format, outputs, inputs) for format in TRIAL_FORMATS]
    # Any 16 neighbours are all the values that 4 bits can hold, so no weight is near a tie when it is rounded.
    orders = np.random.default_rng(0).random((outputs, inputs // 16, 16)).argsort(axis=2)
    exact = torch.from_numpy(orders.reshape(outputs, inputs) - 8) / 64
    for weight in (*weights, backend.quantize(exact, rounded_format(4))):
        linear = backend.linear([weight])
        yield linear(x)
        yield linear(x[:1])
        yield linear.rows(upload(np.array([outputs - 1, 0])))


def mixture_trial(backend: Backend, format: WeightFormat | None = None) -> Iterator[Tensor]:
    """Runs mixtures of experts with each kind of routing, for one row and for many."""
    random = random_source(backend)
    experts, hidden, width = 5, 40, 24

    def matrix(outputs: int, inputs: int, expert: int, scale: float) -> list[Weight]:
        return [random_matrix(format, outputs, inputs, expert) if format else scale * random(outputs, inputs).cpu()]

    # The router reads one input for each expert, and those lie so far apart that rounding cannot change its choice.
    router = backend.linear(torch.eye(experts, hidden))
    x = np.random.default_rng(0).standard_normal((21, hidden), np.float32)
    x[:, :experts] = x[:, :experts].argsort(axis=1) / 2
    cases: list[tuple[Routing, Activation]] = [
        (Routing(2, True, False), "clamped_silu"),
        (Routing(2, False, True), "silu"),
    ]
    for routing, activation in cases:
        ups = [
            backend.linear(matrix(2 * width, hidden, expert, 1), None, activation, True) for expert in range(experts)
        ]
        downs = [backend.linear(matrix(hidden, width, expert, 0.02), random(hidden).cpu()) for expert in range(experts)]
        mixture = backend.mixture(router, ups, downs, routing)
        yield mixture(backend.staging.upload(x), random(len(x), hidden))
        yield mixture(backend.staging.upload(x[:1]), None)


def norm_trial(backend: Backend) -> Iterator[Tensor]:
    """Runs an RMSNorm and a LayerNorm."""
    random = random_source(backend)
    for bias in (None, random(100)):
        norm = backend.norm(random(100), 1e-5, bias)
        yield norm(random(7, 100) + 1)


def attention_trial(head_size: int) -> KernelTrial:
    """Returns a trial of every kind of attention. Unused KV slots hold NaN, so that reading one shows."""
    return partial(_attention, head_size=head_size)


def _attention(backend: Backend, head_size: int) -> Iterator[Tensor]:
    random = random_source(backend)
    yield from _causal_attention(backend, head_size, random)
    yield from _t5_attention(backend, head_size, random)


def _attention_steps(page_tokens: int, rope: Rope | None) -> list[Batch]:
    """Returns three steps of three requests: their prompts, a mixed step that crosses a page border, and a decode."""
    tables = [[5, 1], [3, 6], [0, 2]]
    starts = [0, 0, 0]
    steps = []
    for counts in ([page_tokens - 3, 1, 11], [7, 1, 1], [1, 1, 1]):
        steps.append(make_batch(starts, counts, tables, page_tokens, rope))
        starts = [start + count for start, count in zip(starts, counts, strict=True)]
    return steps


def _causal_attention(backend: Backend, head_size: int, random: Callable[..., Tensor]) -> Iterator[Tensor]:
    """Runs grouped heads, ungrouped heads, a sliding window with normed queries and keys, and a cap with sinks."""
    rope = None if head_size % 2 else Rope(frequencies=tuple(0.7**pair for pair in range(head_size // 2)))
    kv_heads = 2
    plain_site = AttentionSite(kv_layer=1)
    windowed_site = AttentionSite(kv_layer=0, window=5, norms=1 + random(2, head_size) / 4)
    sink_site = AttentionSite(kv_layer=0, sinks=1 + random(2 * kv_heads))
    for group_size, site in ((3, plain_site), (1, plain_site), (2, windowed_site), (2, sink_site)):
        heads = Heads(group_size * kv_heads, kv_heads, head_size, scale=2 * head_size**-0.5, epsilon=1e-6)
        if site is sink_site:
            heads = replace(heads, score_cap=3.0, has_sinks=True)
        pool = backend.pool(_POOL_PAGES, 2, kv_heads, head_size)
        pool.pages.fill_(torch.nan)
        for batch in _attention_steps(backend.page_tokens, rope):
            attend = backend.attention(heads, pool, batch)
            yield attend(site, random(len(batch.slots), _qkv_width(heads, batch)))


def _t5_attention(backend: Backend, head_size: int, random: Callable[..., Tensor]) -> Iterator[Tensor]:
    """Runs the four ways in which an encoder-decoder model uses attention."""
    plain = Heads(2, 2, head_size, scale=2 * head_size**-0.5)
    biased = replace(plain, bias=random(plain.queries, 4 * backend.page_tokens + 1))
    prompts, decoding, _ = _attention_steps(backend.page_tokens, None)
    pool = backend.pool(_POOL_PAGES, 1, plain.kv, head_size)
    pool.pages.fill_(torch.nan)
    for heads, batch in (
        (biased, replace(prompts, ends=prompts.counts)),  # the encoder's bidirectional attention
        (plain, replace(prompts, has_queries=False)),  # storing the KV for cross-attention
        (biased, replace(decoding, firsts=prompts.counts)),  # the decoder's self-attention
        (plain, replace(decoding, ends=prompts.counts, has_kv=False)),  # cross-attention
    ):
        qkv = random(len(batch.slots), _qkv_width(heads, batch))
        yield backend.attention(heads, pool, batch)(AttentionSite(kv_layer=0), qkv).flatten()


def _qkv_width(heads: Heads, batch: Batch) -> int:
    query_heads = heads.queries if batch.has_queries else 0
    kv_heads = heads.kv if batch.has_kv else 0
    return (query_heads + 2 * kv_heads) * heads.size
