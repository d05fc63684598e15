"""The devices that workers run on, the links between their machines, and the kernels that they use."""

from typing import Annotated, Literal

from pydantic import Field, PositiveInt

from xgpt.core.layout import even_shares, ranges
from xgpt.core.record import Record

PAGE_TOKENS = 32  # tokens per KV page in both CPU backends (native and torch)
GPU_PAGE_TOKENS = 256  # tokens per KV page on a GPU

_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Kernels(Record):
    """Identifies the kernel implementation that a worker computes with."""

    name: str  # a CPU instruction set, "cuda", "cuda-eager" or "torch"
    version: str  # changes whenever the kernels' speed may have changed
    library: str | None = None  # the path of the shared library, for the native CPU kernels

    @property
    def has_graphs(self) -> bool:
        return self.name == "cuda"


class Finding(Record):
    """Holds the result of checking one fast kernel against the reference implementation."""

    kernel: str
    state: Literal["right", "failed", "unused"]
    detail: str  # the numerical error, or why the kernel failed or cannot be used


class GPU(Record):
    """Describes one GPU as CUDA reports it."""

    index: int  # the CUDA device index, among the visible devices
    name: str
    capability: tuple[int, int]  # the compute capability, as (major, minor)
    total_bytes: int
    free_bytes: int
    peers: list[int] = []  # the indices of the GPUs whose memory this one can access directly
    problem: str | None = None  # why this GPU cannot be used


class Device(Record):
    """Holds the logical processors that a worker runs on, and the GPU that they drive, if any."""

    processors: tuple[int, ...]  # the logical processors of one physical core are adjacent
    threads: PositiveInt
    gpu: int | None = None  # the CUDA device index
    host: str | None = None  # set only if the deployment has several machines

    @property
    def name(self) -> str:
        if self.gpu is not None:
            local_name = f"cuda:{self.gpu}"
        else:
            local_name = "cpu:" + ",".join(map(str, sorted(self.processors)))
        return f"{self.host}/{local_name}" if self.host else local_name

    def split(self, parts: int) -> list["Device"]:
        """Divides the threads and their processors among `parts` CPU devices.

        With more parts than threads, every part gets one thread and all the processors.
        """
        if parts > self.threads:
            return [Device(processors=self.processors, threads=1)] * parts
        devices = []
        for threads in ranges(even_shares(self.threads, parts)):
            start = len(self.processors) * threads.start // self.threads
            stop = len(self.processors) * threads.stop // self.threads
            devices.append(Device(processors=self.processors[start:stop], threads=len(threads)))
        return devices


class MeasuredLink(Record):
    """Holds the one-way latency and bandwidth of a network link, measured with encryption on."""

    latency_s: _Positive
    bytes_per_s: _Positive

    def send_s(self, size_bytes: float) -> float:
        """Returns the time that a message of this size takes to arrive."""
        return self.latency_s + size_bytes / self.bytes_per_s
