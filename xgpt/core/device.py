"""Where and with what a worker computes."""

from typing import Literal

from pydantic import PositiveInt

from xgpt.core.layout import even_shares, ranges
from xgpt.core.record import Record

PAGE_TOKENS = 32  # of both CPU backends
GPU_PAGE_TOKENS = 256


class Kernels(Record):
    name: str  # an instruction set, "cuda" or "torch"
    version: str  # changes whenever speed may have
    library: str | None = None  # the shared library of the native CPU kernels


class Finding(Record):
    """How a fast kernel fared against the reference."""

    kernel: str
    state: Literal["right", "failed", "unused"]
    detail: str


class GPU(Record):
    index: int  # among those that CUDA shows
    name: str
    capability: tuple[int, int]
    total_bytes: int
    free_bytes: int
    peers: list[int] = []  # whose memory it reaches directly
    problem: str | None = None  # why it cannot be used


class Device(Record):
    """A set of logical processors, with those of one physical core side by side, and the GPU that they drive."""

    processors: tuple[int, ...]
    threads: PositiveInt
    gpu: int | None = None
    host: str | None = None  # where there are several machines

    @property
    def name(self) -> str:
        own = f"cuda:{self.gpu}" if self.gpu is not None else "cpu:" + ",".join(map(str, sorted(self.processors)))
        return f"{self.host}/{own}" if self.host else own

    def split(self, parts: int) -> list["Device"]:
        """Shares out the threads. With more parts than threads, all parts use all processors."""
        if parts > self.threads:
            return [Device(processors=self.processors, threads=1)] * parts
        count = len(self.processors)
        return [
            Device(
                processors=self.processors[count * own.start // self.threads : count * own.stop // self.threads],
                threads=len(own),
            )
            for own in ranges(even_shares(self.threads, parts))
        ]
