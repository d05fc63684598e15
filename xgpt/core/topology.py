"""Workers on several machines: where each sits, and how much memory it has."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

from pydantic import Field

from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import Layout, Part, place, ranges
from xgpt.core.memory import GPUMemory, Memory, Pool
from xgpt.core.record import Record

_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class MeasuredLink(Record):
    """One way, with encryption."""

    latency_s: _Positive
    bytes_per_s: _Positive

    def send_s(self, size_bytes: float) -> float:
        return self.latency_s + size_bytes / self.bytes_per_s


@dataclass(frozen=True, kw_only=True)
class SpreadMemory(Memory):
    """A layout's workers take the first seats, in order. Those of one machine lie side by side."""

    homes: tuple[int, ...]  # for each seat, its machine
    rooms: tuple[int, ...]  # and its bytes
    on_gpus: bool

    @property
    def has_gpus(self) -> bool:
        return self.on_gpus

    @cached_property
    def _of_a_gpu(self) -> GPUMemory:
        return GPUMemory(self.spec, self.dtype, self.page_tokens, 0, free_bytes=0)

    def _own_bytes(self, part: Part) -> int:
        return (self._of_a_gpu if self.on_gpus else self)._fixed_bytes(part)

    def stage_devices(self, replicas: int, degrees: Sequence[int]) -> list[list[range]]:
        """For each stage, its workers in each replica."""
        groups = ranges(list(degrees) * replicas)
        return [groups[stage :: len(degrees)] for stage in range(len(degrees))]

    def allows(self, replicas: int, degrees: Sequence[int]) -> bool:
        """A tensor-parallel group stays inside a machine."""
        homes, groups = self.homes, ranges(list(degrees) * replicas)
        return groups[-1].stop <= len(homes) and all(homes[own[0]] == homes[own[-1]] for own in groups)

    def stage_rooms(self, replicas: int, degrees: Sequence[int]) -> Sequence[int]:
        stages = self.stage_devices(replicas, degrees)
        return [min(len(own) * min(self.rooms[own.start : own.stop]) for own in stage) for stage in stages]

    def pool(self, layout: Layout) -> Pool:
        if layout.workers > len(self.homes):
            raise InvalidRequest(f"the schedule needs {layout.workers} workers, and there are {len(self.homes)}")
        if not self.allows(layout.replicas, [stage.tp for stage in layout.all_stages]):
            raise InvalidRequest(f"on {layout}, a tensor-parallel group would span machines")
        return self._pool_apart(layout, self._budgets(layout))

    def _budgets(self, layout: Layout) -> Iterator[tuple[Part, int, int]]:
        return ((part, self._own_bytes(part), self.rooms[part.worker]) for part in place(self.spec, layout))

    def holds(self, old: Layout, new: Layout, pages: int) -> bool:
        """Both at once, each with twice so many pages in use. Pools on a GPU are taken whole, and fill it."""
        needs = [0] * max(old.workers, new.workers)
        for part in place(self.spec, old) + place(self.spec, new):
            needs[part.worker] += self._own_bytes(part) + 2 * pages * self.page_bytes(part)
        # The old layout may have had other seats, so the least room counts.
        return not self.on_gpus and max(needs) < 0.9 * min(self.rooms)
