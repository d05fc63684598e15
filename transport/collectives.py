"""The all-reduce between the workers of a tensor-parallel stage, over torch.distributed."""

import os
from contextlib import AbstractContextManager, nullcontext, suppress
from datetime import timedelta

import torch
from torch import Tensor, distributed

from xgpt.core.errors import Error, Unavailable

# The head detects dead workers, so this timeout only has to outlast the slowest worker's loading.
_TIMEOUT = timedelta(hours=1)
# A group stays inside one machine, so NCCL needs neither InfiniBand nor its monitoring port (RAS).
# Registering a graph's buffers would make the ranks wait for each other during a capture, which may fail in one alone.
_NCCL_DEFAULTS = {"NCCL_IB_DISABLE": "1", "NCCL_RAS_ENABLE": "0", "NCCL_GRAPH_REGISTER": "0"}


def _use_batch_scheduling() -> None:
    """Keeps this thread, and the threads that it starts, from preempting others when they wake.

    Gloo's socket thread spins on a lock that its other threads hold. If it could take the core from the lock's holder,
    every all-reduce would cost a time slice.
    """
    with suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


class Group:
    """Represents one worker's membership in a tensor-parallel group. A group of one need not call `join`."""

    def __init__(self, rank: int = 0, size: int = 1) -> None:
        self.rank = rank
        self.size = size
        self.stopwatch: AbstractContextManager[None] = nullcontext()  # the profiler sets this to time each `sum`

    def join(self, rendezvous_file: str, gpu: int | None) -> None:
        """Returns once all workers have joined.

        The workers find each other through a file, which needs no port, and then communicate over loopback.
        """
        if self.size == 1:
            return
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
        os.environ["NCCL_SOCKET_IFNAME"] = "lo"
        device = None if gpu is None else torch.device("cuda", gpu)
        if device:
            for name, value in _NCCL_DEFAULTS.items():
                os.environ.setdefault(name, value)
            torch.cuda.set_device(device)
        else:
            _use_batch_scheduling()
        distributed.init_process_group(
            "nccl" if device else "gloo",
            store=distributed.FileStore(rendezvous_file, self.size),  # type: ignore[attr-defined]
            rank=self.rank,
            world_size=self.size,
            timeout=_TIMEOUT,
            device_id=device,  # NCCL then connects at once, and not in the first step
        )
        if device:
            self._check_all_reduce(device)

    def _check_all_reduce(self, device: torch.device) -> None:
        """Raises if a sum is wrong. Some machines report peer-to-peer access between GPUs that corrupts data."""
        numbers = torch.arange(2**16, dtype=torch.float32, device=device)
        total = self.sum(numbers + self.rank)
        expected = self.size * numbers + sum(range(self.size))
        if not torch.equal(total, expected):
            raise Error("NCCL gives wrong sums on this machine; try NCCL_P2P_DISABLE=1, or --tp 1")

    def sum(self, part: Tensor) -> Tensor:
        """Sums `part` over all workers, in place, and returns it. On a GPU the stream waits, but the host does not."""
        try:
            with self.stopwatch:
                distributed.all_reduce(part)
        except RuntimeError as error:
            if not part.is_cpu:  # NCCL does not detect a dead worker, so its error has another cause
                raise
            raise Unavailable("it lost another worker of its tensor-parallel group") from error
        return part
