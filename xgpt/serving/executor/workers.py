"""All workers of one layout, as the head talks to them."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

from xgpt.core.device import GPU, Device, Kernels
from xgpt.core.formats import DType
from xgpt.core.layout import Layout, Part, place
from xgpt.core.memory import Pool
from xgpt.core.model import ModelSpec
from xgpt.serving.executor.launcher import Launcher, LocalLauncher
from xgpt.serving.executor.process_group import ProcessGroup
from xgpt.serving.executor.worker_group import Report, WorkerGroup, WorkerLost
from xgpt.transport.codec import encode
from xgpt.transport.stage_messages import Done, DraftModel, Measured, Setup, ToWorker

GroupFactory = Callable[[Sequence[Part], Sequence[Setup], Callable[[Report], object]], WorkerGroup]

_RETIRE_POLLS = 1000
_RETIRE_POLL_S = 0.01


def share_out(device: Device, gpus: Sequence[GPU], workers: int) -> list[Device]:
    """Returns each worker's device: a share of the cores, or a GPU.

    A GPU's worker is not pinned to cores, because NCCL, ZeroMQ and its own sender have threads that must not wait.
    """
    if not gpus:
        return device.split(workers)
    threads = max(1, device.threads // workers)
    return [Device(processors=device.processors, threads=threads, gpu=gpu.index) for gpu in gpus[:workers]]


@dataclass(frozen=True)
class Runtime:
    """The model that workers run, the hardware that they run on, and the way that they are started."""

    spec: ModelSpec
    checkpoint: Path | None  # None: random weights
    dtype: DType
    device: Device
    kernels: Kernels
    gpus: tuple[GPU, ...] = ()  # if there are any, each runs one worker
    draft: DraftModel | None = None
    launcher: Launcher = field(default_factory=LocalLauncher)
    new_group: GroupFactory = ProcessGroup

    def devices(self, workers: int) -> list[Device]:
        return share_out(self.device, self.gpus, workers)

    def name(self, workers: int) -> str:
        """Returns the devices of that many workers as a message names them."""
        if not self.gpus:
            return f"cpu:{workers}"
        return f"{workers} GPUs" if workers > 1 else f"{workers} GPU"


class Workers:
    """Holds a worker group for each replica, and gathers their reports in one queue.

    The cores are divided among the workers. With `split`, they are divided into that many shares instead, and the
    workers take the first ones.
    """

    def __init__(self, runtime: Runtime, layout: Layout, pool: Pool, split: int = 0) -> None:
        self.runtime = runtime
        self.layout = layout
        self.pool = pool
        self.spec = runtime.spec
        self.parts = place(self.spec, layout)
        self.devices = runtime.devices(split or layout.workers)[: layout.workers]
        self.groups: list[WorkerGroup] = []
        self._reports = asyncio.Queue[Report]()

    def _setup(self, part: Part) -> Setup:
        runtime = self.runtime
        return Setup(
            worker=part.worker,
            spec=self.spec,
            layout=self.layout,
            checkpoint=str(runtime.checkpoint) if runtime.checkpoint else None,
            dtype=runtime.dtype,
            pool=self.pool,
            device=self.devices[part.worker],
            kernels=runtime.kernels,
            draft=runtime.draft,
        )

    async def _launch(self, replica: int) -> WorkerGroup:
        parts = [part for part in self.parts if part.replica == replica]
        group = self.runtime.new_group(parts, [self._setup(part) for part in parts], self._reports.put_nowait)
        await group.launch(self.runtime.launcher)
        return group

    async def start(self) -> None:
        """Returns once every worker has loaded its weights. However it ends, the caller must `stop` them."""
        for replica in range(self.layout.replicas):
            self.groups.append(await self._launch(replica))
        for group in self.groups:
            await group.loaded()

    async def replace(self, replica: int) -> None:
        """Starts a new group for one replica, and returns once it has loaded."""
        self.groups[replica].stop()
        self.groups[replica] = await self._launch(replica)
        await self.groups[replica].loaded()

    def stop(self) -> None:
        """Ends all workers. They are killed first, so that they free their memory at the same time."""
        for group in self.groups:
            group.kill()
        for group in self.groups:
            group.stop()

    async def retire(self) -> None:
        """Ends all workers as `stop` does, but lets other tasks run while the system frees their memory."""
        try:
            for group in self.groups:
                group.kill()
            for _ in range(_RETIRE_POLLS):
                if all(group.is_gone for group in self.groups):
                    break
                await asyncio.sleep(_RETIRE_POLL_S)
        finally:
            self.stop()

    def address(self, worker: int) -> str:
        return self.groups[self.parts[worker].replica].address(worker)

    def send(self, message: ToWorker, workers: Iterable[int]) -> None:
        frames = encode(message)
        for worker in workers:
            group = self.groups[self.parts[worker].replica]
            if not group.stopped:
                group.send(worker, frames)

    async def receive(self) -> Done | Measured:
        """Returns the next result. Raises `WorkerLost` once for each group in which a worker fails or dies."""
        report = await self._reports.get()
        if isinstance(report, WorkerLost):
            raise report
        return report


@asynccontextmanager
async def start_workers(runtime: Runtime, layout: Layout, pool: Pool, split: int = 0) -> AsyncIterator[Workers]:
    """Yields workers that have loaded their weights, and stops them afterwards."""
    workers = Workers(runtime, layout, pool, split)
    try:
        await workers.start()
        yield workers
    finally:
        workers.stop()
