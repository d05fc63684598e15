"""Plans for hardware that is known only by its sheet. It needs no weights, and starts no worker."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property

from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.locate import locate
from xgpt.checkpoints.presets import open_preset
from xgpt.core.errors import InvalidRequest, NoSchedule
from xgpt.core.layout import MOST_WORKERS
from xgpt.core.memory import ClusterMemory
from xgpt.core.settings import Settings
from xgpt.core.tensors import whole
from xgpt.core.units import format_bytes
from xgpt.planning.costs.model import Costs
from xgpt.planning.costs.roofline import SheetCosts
from xgpt.planning.costs.sheet import read_cluster
from xgpt.planning.search.planner import Plan
from xgpt.planning.search.problem import Problem
from xgpt.planning.search.shapes import MOST_DEGREE, shapes
from xgpt.planning.search.sizing import devices_needed
from xgpt.planning.workloads.reading import workload_file
from xgpt.planning.workloads.workload import Workload
from xgpt.serving.deployment.choices import no_layout
from xgpt.serving.deployment.target import Target


class Cluster(Target):
    headroom = 1.0  # a device of one's own keeps its speed

    def __init__(self, settings: Settings) -> None:
        assert settings.cluster is not None
        self.sheet = sheet = read_cluster(settings.cluster)
        if settings.dtype == "float32":
            raise InvalidRequest("a device sheet describes 16-bit arithmetic; give --dtype float16 or bfloat16")
        has_file = bool(settings.workload and workload_file(settings.workload))
        preset = open_preset(settings.model)
        super().__init__(settings, preset or open_checkpoint(locate(settings.model, weights=False, tokenizer=has_file)))
        dtype = self.checkpoint.dtype if settings.dtype == "auto" else settings.dtype
        sizes = (sheet.page_tokens, sheet.memory, settings.kv_memory, sheet.machine_devices)
        self.memory = ClusterMemory(self.checkpoint.spec, "float16" if dtype == "float32" else dtype, *sizes)
        if self.schedule and (sheet.devices or MOST_WORKERS) < self.schedule.workers:
            raise InvalidRequest(f"the schedule needs {self.schedule.workers} devices, not {sheet.devices}")
        self.devices = sheet.devices or (self.schedule.workers if self.schedule else 0)  # 0: as many as it takes
        if not (self.devices or self.bounds.rate_rps):
            raise InvalidRequest(
                f"say how many devices, as in --cluster {settings.cluster}:4, or give a --rate to size for"
            )

    def basis(self, workers: int) -> str:
        idle = f"; {self.devices - workers} of them idle" * (workers < self.devices)
        return f"{self.devices} x {self.sheet.name}, from its sheet{idle}"

    def device_names(self, workers: int) -> list[str]:
        each = self.sheet.machine_devices
        return [f"machine {worker // each}, " * (workers > each) + f"cuda:{worker % each}" for worker in range(workers)]

    def _longest_on(self, devices: int) -> int:
        """Or just enough for the workload."""
        spec, longest = self.memory.spec, 0
        weights, wanted = self.memory.weight_bytes(whole(spec)), min(self.workload.longest + 1, spec.context)
        found = [shape for count in self._costs_on(devices) for shape in shapes(self.memory, count, self.settings.pins)]
        if not found:
            raise no_layout(spec, self.settings.pins, f" on {devices} devices")
        for shape in found:
            with suppress(InvalidRequest):
                if weights * shape.replicas < devices * self.sheet.memory:
                    longest = max(longest, self.memory.pool(shape.roomy_layout(self.memory)).longest)
            if longest >= wanted:
                return spec.context
        if not longest:
            pinned = " with the pinned values" if self.settings.pins.model_dump(exclude_none=True) else ""
            raise InvalidRequest(
                f"the model is too large: its weights take {format_bytes(weights)}, which leaves no room for KV on "
                f"{devices} x {self.sheet.name} of {format_bytes(self.sheet.memory)}{pinned}"
            )
        return longest

    @cached_property
    def longest(self) -> int:
        return self.memory.pool(self.schedule).longest if self.schedule else self._longest_on(self.devices)

    @cached_property
    def _by_degree(self) -> dict[int, Costs]:
        spec, stages = self.memory.spec, self.schedule.all_stages if self.schedule else ()
        degrees = {*range(1, min(MOST_DEGREE, spec.most_degree) + 1), self.settings.degree or 1}
        return {degree: SheetCosts(self.sheet, spec, degree) for degree in degrees | {stage.tp for stage in stages}}

    def costs(self) -> Mapping[int, Mapping[int, Costs]]:
        return {self.schedule.workers: self._by_degree} if self.schedule else self._costs_on(self.devices)

    def _costs_on(self, devices: int) -> dict[int, dict[int, Costs]]:
        """Odd devices spoil the groups, so a plan may leave them idle."""
        counts = (devices - devices % size for size in (1, 2, 4, self.sheet.machine_devices))
        return {count: self._by_degree for count in counts if count}

    @cached_property
    def _least(self) -> int:
        """The fewest devices that have a layout with the pins."""
        pins = self.settings.pins
        counts = (count for count in range(1, MOST_WORKERS + 1) if next(shapes(self.memory, count, pins), None))
        if not (least := next(counts, None)):
            raise no_layout(self.memory.spec, pins, "")
        return least

    def _size(self, enough: int | None = None) -> int | None:
        workload = self.fitted(self.workload, self.memory.spec.context)
        return devices_needed(
            lambda count: Problem(self.memory, self._costs_on(count), workload, self.settings.pins, self.bounds),
            self._least,
            enough,
        )

    def plan(self, workload: Workload | None = None, *, exhaustive: bool = False) -> Plan:
        """With a rate, it also finds how many devices that needs."""
        if self.schedule or not self.bounds.rate_rps:
            return super().plan(workload, exhaustive=exhaustive)
        if not self.devices:
            self.needed = self._size()
            self.devices = self.needed or self._least * (MOST_WORKERS // self._least)
            try:
                return super().plan(workload, exhaustive=exhaustive)
            except NoSchedule as error:
                raise NoSchedule(f"on {self.devices} x {self.sheet.name}, {error}") from None
        try:
            found = super().plan(workload, exhaustive=exhaustive)
        except (NoSchedule, InvalidRequest) as error:
            needed = self._size()
            advice = (
                f"This traffic needs {needed} x {self.sheet.name}" if needed else "More such devices would not help"
            )
            raise type(error)(f"{error}. {advice}") from None
        self.needed = self._size(found.best.schedule.workers if self.longest >= self.memory.spec.context else None)
        return found
