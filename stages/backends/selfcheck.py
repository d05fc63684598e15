"""Small seeded trials that a fast kernel and the torch reference both run, on the worker's own device."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from xgpt.core.device import Finding
from xgpt.core.model import Activation, DType, Rope
from xgpt.stages.backends.batch import make_batch
from xgpt.stages.backends.interface import AttentionSite, Backend, Heads

KernelTrial = Callable[[Backend], Iterator[Tensor]]

# Of a result's largest number. A wrong index or mask is off by a good part of that.
TOLERANCES: dict[DType, float] = {"float32": 5e-4, "float16": 5e-3, "bfloat16": 3e-2}


def random_source(backend: Backend) -> Callable[..., Tensor]:
    """The same float32 numbers for every backend, by shape."""
    generator = np.random.default_rng(0)
    return lambda *shape: backend.staging.upload(generator.standard_normal(shape, np.float32))


def linear(backend: Backend) -> Iterator[Tensor]:
    random = random_source(backend)
    kinds: list[tuple[int, Activation | None]] = [(1, None), (5, "silu"), (9, "relu"), (16, "gelu_tanh"), (70, "gelu")]
    for rows, activation in kinds:
        gated = activation in ("silu", "gelu_tanh")
        weight, bias = random(72 * (1 + gated), 96).cpu() / 10, random(72 * (1 + gated)).cpu()
        apply = backend.linear(weight, bias if rows > 5 else None, activation, gated)
        yield apply(random(rows, 96), None if activation else random(rows, 72))
        if not gated:
            yield apply.rows(backend.staging.upload(np.array([71, 0, 33])))
            yield apply.arg_max(backend.staging.upload(9 * weight[-rows:].numpy()))  # each row favours its own output


def norm(backend: Backend) -> Iterator[Tensor]:
    random = random_source(backend)
    for bias in (None, random(100)):
        yield backend.norm(random(100), 1e-5, bias)(random(7, 100) + 1)


def attention(backend: Backend, head_size: int) -> Iterator[Tensor]:
    """Prompts, a mixed step and a decode step, across a page's border, with NaN in every unused slot."""
    random, page, size = random_source(backend), backend.page_tokens, head_size
    rope = None if size % 2 else Rope(frequencies=tuple(0.7**pair for pair in range(size // 2)))
    tables, prompts, mixed = [[5, 1], [3, 6], [0, 2]], np.array([page - 3, 1, 11]), np.array([7, 1, 1])
    steps = [(0 * prompts, prompts), (prompts, mixed), (prompts + mixed, np.ones_like(mixed))]
    for group, site in (
        (3, AttentionSite(1)),
        (1, AttentionSite(1)),
        (2, AttentionSite(0, 5, 1 + random(2, size) / 4)),
    ):
        heads, pool = Heads(2 * group, 2, size, 2 * size**-0.5, 1e-6), backend.pool(7, 2, 2, size)
        pool.pages.fill_(torch.nan)
        for starts, counts in steps:
            batch = make_batch(list(starts), list(counts), tables, page, rope)
            yield backend.attention(heads, pool, batch)(site, random(len(batch.slots), (2 * group + 4) * size))
    # T5: its encoder, its decoder after a prompt, and the attention across.
    plain, pool = Heads(2, 2, size, 2 * size**-0.5), backend.pool(7, 1, 2, size)
    biased = replace(plain, bias=random(2, 4 * page + 1))
    first, second = (make_batch(list(starts), list(counts), tables, page) for starts, counts in steps[:2])
    pool.pages.fill_(torch.nan)
    for heads, batch in (
        (biased, replace(first, ends=prompts)),
        (plain, replace(first, has_queries=False)),
        (biased, replace(second, firsts=prompts)),
        (plain, replace(second, ends=prompts, has_kv=False)),
    ):
        qkv = random(len(batch.slots), (2 * batch.has_queries + 4 * batch.has_kv) * size)
        yield backend.attention(heads, pool, batch)(AttentionSite(0), qkv).flatten()


def attention_of(head_size: int) -> KernelTrial:
    return partial(attention, head_size=head_size)


def _error(found: Tensor, expected: Tensor) -> float:
    if found.shape != expected.shape or not found.isfinite().all():
        return float("inf")
    return float((found - expected).abs().max() / expected.abs().max()) if expected.numel() else 0.0


def _results(trial: KernelTrial, backend: Backend) -> list[Tensor]:
    return [result.float().cpu() for result in trial(backend)]


def check(kernel: str, trial: KernelTrial, fast: Backend, reference: Backend, *, exact: bool = False) -> Finding:
    """A kernel that raises has failed too, unless the memory ran out."""
    expected, tolerance = _results(trial, reference), 0 if exact else TOLERANCES[reference.dtype]
    try:
        error = max(_error(*pair) for pair in zip(_results(trial, fast), expected, strict=True))
    except torch.OutOfMemoryError:
        raise
    except Exception as raised:
        return Finding(kernel=kernel, state="failed", detail=f"{type(raised).__name__}: {raised}".strip()[:500])
    if error <= tolerance:
        return Finding(kernel=kernel, state="right", detail=f"off by {error:.1e}" if error else "equal")
    return Finding(kernel=kernel, state="failed", detail=f"off by {error:.1e}, where {tolerance:g} is allowed")
