"""Counts the host's launches for a decode step, and times them, with and without a CUDA graph.

Run it as `python -m tests.cuda.launches`. The model has the layers of Llama 3 8B, but is so narrow that its tensors, in
host memory, cost next to nothing. Kernels of CuPy and Triton, products and graphs do nothing. So the time is that of
Python and torch's dispatcher alone, and a real driver would add to it for each launch.
"""

import time
from statistics import median
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support import tiny_spec
from xgpt.cli.tables import print_table
from xgpt.core.memory import Pool
from xgpt.core.tensors import whole
from xgpt.cuda.pages import PageKernels
from xgpt.stages.backends.gpu.backend import GPUBackend
from xgpt.stages.backends.gpu.rows import RowKernels
from xgpt.stages.model.graphs import StepGraphs
from xgpt.stages.model.random_weights import random_weights
from xgpt.stages.model.runner import StageRunner
from xgpt.transport.collectives import Group
from xgpt.transport.stage_messages import Forward

ROWS = 8


class Counter(TorchDispatchMode):
    """Counts the operations that compute or copy. Each launches at least one kernel."""

    launches = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **options or {})
        is_view = any(
            isinstance(one, torch.Tensor)
            and isinstance(result, torch.Tensor)
            and one.untyped_storage().data_ptr() == result.untyped_storage().data_ptr()
            for one in arguments
        )
        is_free = "empty" in operation.name() or not isinstance(result, torch.Tensor) or is_view
        self.launches += operation._schema.is_mutable or not is_free
        return result


def main():
    counter = Counter()

    def launch(*_, **__):
        counter.launches += 1

    def product(x, weights, out_dtype):
        launch()
        return x.new_empty(len(x), weights.shape[1], dtype=out_dtype)

    spec = tiny_spec(num_hidden_layers=32)
    fast = {"pages": PageKernels(launch), "rows": RowKernels(launch, 1), "linear": True}
    backend = GPUBackend("bfloat16", torch.device("cpu"), **fast)
    runner = StageRunner(spec, backend, random_weights(spec, "bfloat16"), whole(spec), Pool(ROWS, 256), Group())
    rows = list(range(ROWS))
    step = Forward(
        step=0,
        phase="decode",
        starts=[100] * ROWS,
        counts=[1] * ROWS,
        tables=[[row] for row in rows],
        tokens=rows,
        outputs=rows,
    )
    graphs = StepGraphs(spec, backend, *runner.plan(step))
    graphs.capture(ROWS, SimpleNamespace(capture=lambda work: launch))

    results = []
    with patch.object(torch, "mm", product):
        for title, runner.graphs in (("eager", None), ("from a graph", graphs)):
            counter.launches = 0
            with counter:
                runner.forward(step)
            launches = counter.launches
            times_s = []
            for _ in range(200):
                began_s = time.perf_counter()
                runner.forward(step)
                times_s.append(time.perf_counter() - began_s)
            results.append((title, launches, f"{1e3 * median(times_s):.2f}"))
    print_table(results, (f"a step of {ROWS} rows", "launches", "measured ms of the host"))


if __name__ == "__main__":
    torch.set_num_threads(1)
    with torch.inference_mode():
        main()
