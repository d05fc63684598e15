"""Where and with what a worker computes."""

from pydantic import PositiveInt

from xgpt.core.layout import even_shares, ranges
from xgpt.core.record import Record

PAGE_TOKENS = 32  # of both CPU backends


class Kernels(Record):
    name: str  # an instruction set, or "torch"
    version: str  # changes whenever speed may have
    library: str | None = None  # the shared library; None for torch


class Device(Record):
    """A set of logical processors, with those of one physical core side by side."""

    processors: tuple[int, ...]
    threads: PositiveInt

    @property
    def name(self) -> str:
        return "cpu:" + ",".join(map(str, sorted(self.processors)))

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
