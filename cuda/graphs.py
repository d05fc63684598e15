"""Captures work in CUDA graphs, which the host then launches with one call."""

from collections.abc import Callable

import torch


def _forget_workspaces() -> None:
    torch._C._cuda_clearCublasWorkspaces()  # noqa: SLF001


class GraphPool:
    """Captures graphs that share their memory. They must not run at once, and must leave no result in that memory."""

    def __init__(self) -> None:
        self._handle = torch.cuda.graph_pool_handle()

    def capture(self, work: Callable[[], object]) -> Callable[[], None]:
        """Returns a function that does the same work again, on the same addresses and with the same scalars.

        The work must have run before, so that its kernels are compiled and NCCL is connected.
        """
        graph = torch.cuda.CUDAGraph()
        # It is captured on the stream that CuPy launches on. NCCL's watchdog goes on calling CUDA in its own thread.
        stream = torch.cuda.current_stream()
        # torch frees a stream's cuBLAS workspace when any graph of that stream is destroyed, although others may hold
        # its address (github.com/pytorch/pytorch/issues/193402). So a graph gets a workspace in the pool's own memory.
        _forget_workspaces()
        try:
            with torch.cuda.graph(graph, pool=self._handle, stream=stream, capture_error_mode="thread_local"):
                work()
        finally:
            _forget_workspaces()
        return graph.replay
