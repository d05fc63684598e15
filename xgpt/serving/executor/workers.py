"""A layout's workers, as the head talks to them."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

from xgpt.core.device import GPU, Device, Kernels
from xgpt.core.layout import Layout, Part, place
from xgpt.core.memory import Pool
from xgpt.core.model import DType, ModelSpec
from xgpt.serving.executor.launcher import Launcher, LocalLauncher
from xgpt.serving.executor.worker_group import Report, WorkerGroup, WorkerLost
from xgpt.transport.codec import encode
from xgpt.transport.stage_messages import Done, Measured, Setup, ToWorker


def share_out(device: Device, gpus: Sequence[GPU], workers: int) -> list[Device]:
    """A GPU's worker is not pinned: NCCL, ZeroMQ and its own sender have threads that must not wait."""
    if not gpus:
        return device.split(workers)
    threads = max(1, device.threads // workers)
    return [Device(processors=device.processors, threads=threads, gpu=gpu.index) for gpu in gpus[:workers]]


@dataclass(frozen=True)
class Runtime:
    """What is run, and on what."""

    spec: ModelSpec
    checkpoint: Path | None  # None: random weights
    dtype: DType
    device: Device
    kernels: Kernels
    gpus: tuple[GPU, ...] = ()  # if there are any, each runs one worker
    launcher: Launcher = field(default_factory=LocalLauncher)

    def devices(self, workers: int) -> list[Device]:
        return share_out(self.device, self.gpus, workers)

    def name(self, workers: int) -> str:
        return f"{workers} GPU{'s' * (workers > 1)}" if self.gpus else f"cpu:{workers}"


class Workers:
    """The cores are split among the workers, or into `split` shares of which they take the first."""

    def __init__(self, runtime: Runtime, layout: Layout, pool: Pool, split: int = 0) -> None:
        self.runtime, self.layout, self.pool, self.spec = runtime, layout, pool, runtime.spec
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
        )

    async def _launch(self, replica: int) -> WorkerGroup:
        parts = [part for part in self.parts if part.replica == replica]
        group = WorkerGroup(parts, [self._setup(part) for part in parts], self._reports.put_nowait)
        await group.launch(self.runtime.launcher)
        return group

    async def start(self) -> None:
        """Returns once every worker has loaded its weights. However it ends, the caller must `stop` them."""
        for replica in range(self.layout.replicas):
            self.groups.append(await self._launch(replica))
        for group in self.groups:
            await group.loaded()

    async def replace(self, replica: int) -> None:
        self.groups[replica].stop()
        self.groups[replica] = await self._launch(replica)
        await self.groups[replica].loaded()

    def stop(self) -> None:
        for group in self.groups:
            group.kill()
        for group in self.groups:
            group.stop()

    async def retire(self) -> None:
        """As `stop`, but other work goes on while the system frees their memory."""
        try:
            for group in self.groups:
                group.kill()
            for _ in range(1000):
                if not all(group.is_gone for group in self.groups):
                    await asyncio.sleep(0.01)
        finally:
            self.stop()

    def address(self, worker: int) -> str:
        return self.groups[self.parts[worker].replica].address(worker)

    def send(self, message: ToWorker, workers: Iterable[int]) -> None:
        frames = encode(message)
        for worker in workers:
            if not (group := self.groups[self.parts[worker].replica]).stopped:
                group.send(worker, frames)

    async def receive(self) -> Done | Measured:
        """Raises `WorkerLost` once for each group in which a worker fails or dies."""
        report = await self._reports.get()
        if isinstance(report, WorkerLost):
            raise report
        return report


@asynccontextmanager
async def start_workers(runtime: Runtime, layout: Layout, pool: Pool, split: int = 0) -> AsyncIterator[Workers]:
    workers = Workers(runtime, layout, pool, split)
    try:
        await workers.start()
        yield workers
    finally:
        workers.stop()
