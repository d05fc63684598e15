"""Captures a runner's CUDA graphs at start-up, and keeps them only if each agrees with running without one."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from xgpt.core.device import Finding
from xgpt.core.errors import Error
from xgpt.cuda.graphs import GraphPool
from xgpt.stages.backends.gpu.backend import GPUBackend
from xgpt.stages.backends.selfcheck import TOLERANCES, relative_error
from xgpt.stages.model import graphs as step_graphs
from xgpt.stages.model.graphs import StepGraphs
from xgpt.stages.model.runner import StageRunner
from xgpt.transport.stage_messages import Forward

KERNEL = "CUDA graphs"
_PROPOSALS = 2  # of each chunk of a trial


class _CaptureFailed(Exception):
    """The graphs cannot be used, on this worker or on another of its stage."""


def _trial(runner: StageRunner, size: int, seed: int) -> tuple[Forward, Tensor]:
    """Returns a step of so many tokens, and its input. Another seed gives other values and other positions.

    Its chunks follow each other in one page, and start again when that is full. A position always has the same input,
    so it does not matter which of two rows writes it last.
    """
    spec = runner.spec
    first = 1 + seed  # the keys before are zeros, and stand for any encoder's prompt
    span = max(1, min(runner.backend.page_tokens, spec.context) - first)
    chunk = min(span, 1 + _PROPOSALS)
    offsets = range(0, size, chunk)
    starts = [first + offset % (span - span % chunk) for offset in offsets]
    counts = [min(chunk, size - offset) for offset in offsets]
    step = Forward(
        step=0,
        phase="decode",
        starts=starts,
        counts=counts,
        tables=[list(range(len(runner.page_groups)))] * len(starts),
        tokens=[],
        outputs=[],
        sources=[first] * len(starts) if spec.encoder_layers else [],
    )
    positions = np.concatenate([np.arange(start, start + count) for start, count in zip(starts, counts, strict=True)])
    inputs = np.random.default_rng(seed).standard_normal((positions.max() + 1, spec.hidden), np.float32)
    return step, runner.backend.staging.upload(inputs[positions])


def _agree(runner: StageRunner, problem: str | None) -> None:
    """Raises `_CaptureFailed` in all workers of a stage if any has a problem. They must make the same calls."""
    if not runner.all_workers_agree(problem is None):
        raise _CaptureFailed(problem or "they have failed in another worker of this stage")


def _problem_of(work: Callable[[], object], runner: StageRunner) -> str | None:
    try:
        work()
    except Exception as error:
        try:
            torch.cuda.synchronize(runner.backend.staging.device)
        except RuntimeError:
            raise Error(f"a failed capture broke the GPU; XGPT_CUDA_GRAPHS=0 avoids it: {error}") from None
        cause = error.__context__ or error  # ending a failed capture raises too, without naming the operation
        return f"{type(cause).__name__}: {cause}".strip()[:500]
    return None


def _replay_error(runner: StageRunner, graphs: StepGraphs, size: int) -> float:
    """Compares a graph with eager running, on other inputs than it was captured with. Each starts on empty pages."""
    step, x = _trial(runner, size, seed=1)
    pages = runner.pool.pages[: len(runner.page_groups)]
    pages.zero_()
    replayed = graphs.run(runner.plan(step)[1], x)
    pages.zero_()
    stack, _, attends = runner.prepare(step)
    return relative_error(replayed.cpu(), stack(x, attends).cpu())


def _capture_and_check(runner: StageRunner, backend: GPUBackend, pool: GraphPool) -> tuple[StepGraphs, float]:
    _agree(runner, backend.capture_obstacle)
    graphs = StepGraphs(runner.spec, backend, *runner.plan(_trial(runner, 1, seed=0)[0]))
    for size in reversed(step_graphs.SIZES):  # the smaller ones then fit into the memory of the first
        step, x = _trial(runner, size, seed=0)
        graphs.warm_up(runner.plan(step)[1], x)
        _agree(runner, _problem_of(partial(graphs.capture, size, pool), runner))
    worst = 0.0
    tolerance = TOLERANCES[backend.dtype]
    for size in step_graphs.SIZES:
        error = _replay_error(runner, graphs, size)
        mismatch = f"the graph for {size} tokens is off by {error:.1e}, where {tolerance:g} is allowed"
        _agree(runner, None if error <= tolerance else mismatch)
        worst = max(worst, error)
    return graphs, worst


def capture_graphs(runner: StageRunner, pool: GraphPool) -> Finding:
    """Gives the runner its graphs, unless the finding says why not. No request may have used its KV pool yet."""
    backend = runner.backend
    assert isinstance(backend, GPUBackend)
    try:
        runner.graphs, error = _capture_and_check(runner, backend, pool)
    except _CaptureFailed as failure:
        return Finding(kernel=KERNEL, state="failed", detail=str(failure))
    return Finding(kernel=KERNEL, state="right", detail=f"off by {error:.1e}" if error else "equal")
