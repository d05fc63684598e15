"""The workers of one tensor-parallel stage, joined by torch.distributed."""

import os
import time
from contextlib import suppress
from datetime import timedelta
from typing import Literal

from torch import Tensor, distributed

from xgpt.core.errors import Unavailable

# The head notices a worker that dies. This only has to outlast the slowest worker's loading.
_PATIENCE = timedelta(hours=1)


class Group:
    """A group of one needs no joining."""

    def __init__(self, rank: int = 0, size: int = 1) -> None:
        self.rank, self.size = rank, size
        self.waited_s = 0.0  # in all sums so far

    def join(self, meeting_file: str, device_type: Literal["cpu", "cuda"]) -> None:
        """Returns once all have joined. They meet in a file, which needs no port, and then talk over loopback."""
        if self.size == 1:
            return
        os.environ["GLOO_SOCKET_IFNAME"] = os.environ["NCCL_SOCKET_IFNAME"] = "lo"
        if device_type == "cpu":
            # Gloo's socket thread spins on a lock of its other threads. If waking it may take the core from the
            # one that holds the lock, every sum costs a time slice. This policy, which they inherit, forbids that.
            with suppress(OSError):
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        distributed.init_process_group(
            "nccl" if device_type == "cuda" else "gloo",
            store=distributed.FileStore(meeting_file, self.size),  # type: ignore[attr-defined]
            rank=self.rank,
            world_size=self.size,
            timeout=_PATIENCE,
        )

    def sum(self, part: Tensor) -> Tensor:
        """Every worker gets the sum of all parts, in place of its own."""
        began = time.perf_counter()
        try:
            distributed.all_reduce(part)
        except RuntimeError as error:
            raise Unavailable("it lost another worker of its tensor-parallel group") from error
        self.waited_s += time.perf_counter() - began
        return part
