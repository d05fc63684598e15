"""Captures work in CUDA graphs, which the host then launches with one call."""

from collections.abc import Callable

import torch


class GraphPool:
    """Captures graphs that share their memory. They must not run at once, and must leave no result in that memory."""

    def __init__(self) -> None:
        self._handle = torch.cuda.graph_pool_handle()

    def capture(self, work: Callable[[], object]) -> Callable[[], None]:
        """Returns a function that does the same work again, on the same addresses and with the same scalars.

        The work must have run before, so that its kernels are compiled and its libraries have their workspaces.
        """
        graph = torch.cuda.CUDAGraph()
        # It is captured on the stream that CuPy launches on. NCCL's watchdog goes on calling CUDA in its own thread.
        stream = torch.cuda.current_stream()
        with torch.cuda.graph(graph, pool=self._handle, stream=stream, capture_error_mode="thread_local"):
            work()
        return graph.replay
