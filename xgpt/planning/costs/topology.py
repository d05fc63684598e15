"""The memory formula for a deployment whose workers run on several machines."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from xgpt.core.errors import InvalidRequest
from xgpt.core.gpu_memory import GPUMemory
from xgpt.core.layout import Layout, Part, place, ranges
from xgpt.core.memory import USABLE_SHARE, Memory, Pool, WorkerBudget


@dataclass(frozen=True, kw_only=True)
class SpreadMemory(Memory):
    """Models the devices of several machines, which may differ in memory.

    Worker i of a layout runs on device i. The devices of one machine have consecutive numbers.
    """

    homes: tuple[int, ...]  # the index of each device's machine
    rooms: tuple[int, ...]  # the available bytes of each device
    on_gpus: bool

    @property
    def has_gpus(self) -> bool:
        return self.on_gpus

    @property
    def overlaps_steps(self) -> bool:
        return self.on_gpus

    @cached_property
    def _gpu_memory(self) -> GPUMemory:
        """Returns a `GPUMemory` that serves only to compute what a GPU worker needs."""
        return GPUMemory(self.spec, self.dtype, self.page_tokens, available_bytes=0, free_bytes=0, draft=self.draft)

    def _device_fixed_bytes(self, part: Part) -> int:
        """Returns what one worker needs on its own device besides the KV pool."""
        memory = self._gpu_memory if self.on_gpus else self
        return memory.worker_fixed_bytes(part)

    def stage_devices(self, replicas: int, degrees: Sequence[int]) -> list[list[range]]:
        """Returns the devices of each tensor-parallel group, indexed by stage and then by replica."""
        groups = ranges(list(degrees) * replicas)
        return [groups[stage :: len(degrees)] for stage in range(len(degrees))]

    def allows(self, replicas: int, degrees: Sequence[int]) -> bool:
        """Returns whether there are enough devices, and every tensor-parallel group stays inside one machine."""
        groups = ranges(list(degrees) * replicas)
        if groups[-1].stop > len(self.homes):
            return False
        return all(self.homes[group[0]] == self.homes[group[-1]] for group in groups)

    def stage_memory_shares(self, replicas: int, degrees: Sequence[int]) -> Sequence[int]:
        """Returns the bytes that each stage can count on in every replica."""
        return [min(map(self._group_bytes, groups)) for groups in self.stage_devices(replicas, degrees)]

    def _group_bytes(self, group: range) -> int:
        """Returns the memory of a tensor-parallel group, counting each device as the group's smallest."""
        return len(group) * min(self.rooms[group.start : group.stop])

    def pool(self, layout: Layout) -> Pool:
        if layout.workers > len(self.homes):
            raise InvalidRequest(f"the schedule needs {layout.workers} workers, and there are {len(self.homes)}")
        if not self.allows(layout.replicas, [stage.tp for stage in layout.all_stages]):
            raise InvalidRequest(f"on {layout}, a tensor-parallel group would span machines")
        parts = place(self.spec, layout)
        budgets = (WorkerBudget(part, self._device_fixed_bytes(part), self.rooms[part.worker]) for part in parts)
        return self._pool_within_budgets(layout, budgets)

    def fits_together(self, old: Layout, new: Layout, pages: int) -> bool:
        """Returns whether both layouts fit at the same time, each with twice `pages` pages in use.

        They never do on GPUs, where a pool is allocated in full and fills the device.
        """
        if self.on_gpus:
            return False
        bytes_by_worker = [0] * max(old.workers, new.workers)
        for part in place(self.spec, old) + place(self.spec, new):
            bytes_by_worker[part.worker] += self._device_fixed_bytes(part) + 2 * pages * self.page_bytes(part)
        # The old layout may have been placed on other devices, so the smallest device counts.
        return max(bytes_by_worker) < USABLE_SHARE * min(self.rooms)
