"""Plans for hardware that is described only by a device sheet. This needs no weights and starts no workers."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from xgpt.checkpoints.holding import held_spec
from xgpt.checkpoints.presets import open_preset
from xgpt.core.errors import InvalidRequest, NoSchedule, reworded
from xgpt.core.layout import MAX_WORKERS
from xgpt.core.settings import Settings
from xgpt.core.tensors import whole
from xgpt.core.units import format_bytes
from xgpt.planning.costs.engines import under_vllm
from xgpt.planning.costs.model import Costs
from xgpt.planning.costs.roofline import SheetCosts
from xgpt.planning.costs.sheet import Sheet, read_cluster
from xgpt.planning.search.limits import VLLM_LIMITS
from xgpt.planning.search.planner import Plan, plan
from xgpt.planning.search.problem import Problem
from xgpt.planning.search.shapes import MAX_TP_DEGREE, Shape, shapes
from xgpt.planning.search.sizing import Size, devices_needed
from xgpt.planning.workloads.acceptance import Acceptance
from xgpt.planning.workloads.workload import Workload
from xgpt.serving.deployment.choices import no_layout_error
from xgpt.serving.deployment.target import Target, open_model, with_max_length
from xgpt.serving.deployment.vllm import pinned_for_vllm


class Cluster(Target):
    """Represents the target of --cluster: a number of identical devices, whose costs are estimated from their sheet."""

    headroom = 1.0  # a dedicated device keeps its speed

    def __init__(self, settings: Settings, sheet: Sheet | None = None) -> None:
        """A `sheet` takes the place of the one that the settings name."""
        if not isinstance(settings.cluster, str):
            raise InvalidRequest("only plan compares several clusters; give one --cluster")
        sheet = sheet or read_cluster(settings.cluster)
        if settings.dtype == "float32":
            raise InvalidRequest("a device sheet describes 16-bit arithmetic; give --dtype float16 or bfloat16")
        preset = open_preset(settings.model)
        checkpoint = with_max_length(preset, settings.max_model_len) if preset else open_model(settings, weights=False)
        self._given_settings = settings
        if settings.emit:
            settings = pinned_for_vllm(settings, checkpoint.spec)
            sheet = under_vllm(sheet)
            self.limits = VLLM_LIMITS
        if settings.enable_expert_parallel and not settings.schedule:
            settings = settings.model_copy(update={"stages": settings.stages or 1})
        self.sheet = sheet
        super().__init__(settings, checkpoint)

        dtype = checkpoint.dtype if settings.dtype == "auto" else settings.dtype
        self.memory = replace(
            sheet.memory_for(held_spec(checkpoint.spec, settings), "float16" if dtype == "float32" else dtype),
            kv_limit_bytes=settings.kv_memory,
            has_prefix_cache=not settings.no_prefix_cache,
            draft=self.draft.spec if self.draft else None,
            has_fp8_kv=settings.kv_cache_dtype == "fp8",
            sharing_replicas=self._sharing_replicas(),
        )
        if self.schedule and (sheet.devices or MAX_WORKERS) < self.schedule.workers:
            raise InvalidRequest(f"the schedule needs {self.schedule.workers} devices, not {sheet.devices}")
        # If this is 0, `plan` sets it to the number of devices that the rate needs.
        self.devices = sheet.devices or (self.schedule.workers if self.schedule else 0)
        if not (self.devices or self.bounds.rate_rps):
            raise InvalidRequest(
                f"say how many devices, as in --cluster {settings.cluster}:4, or give a --rate to size for"
            )
        if not (self.devices or self._can_size):
            raise InvalidRequest(
                f"any number of devices gets through a trace; give a count, as in --cluster {settings.cluster}:4, "
                "or a bound to size for"
            )

    def _sharing_replicas(self) -> int:
        """Returns how many replicas divide the experts among them, after checking --enable-expert-parallel."""
        settings = self.settings
        if not settings.enable_expert_parallel:
            return 1
        if not self.checkpoint.spec.experts:
            raise InvalidRequest(f"--enable-expert-parallel is for a mixture of experts, and {settings.model} is none")
        schedule = self.schedule
        replicas = schedule.replicas if schedule else settings.replicas
        if not replicas:
            raise InvalidRequest("--enable-expert-parallel needs the number of --replicas that divide the experts")
        stages = len(schedule.all_stages) if schedule else settings.stages
        if stages != 1 or ((schedule or settings).micro_batches or 1) > 1:
            raise InvalidRequest("replicas that divide the experts step together, with one stage and one micro-batch")
        return replicas

    @property
    def _can_size(self) -> bool:
        """Whether there is anything that too few devices would fail at."""
        return bool(self.bounds.given if self.settings.replay else self.bounds.rate_rps)

    def without_limits(self) -> "Cluster":
        """Returns the same devices with the same kernels and host, but with every schedule that xgpt has."""
        settings = self._given_settings.model_copy(update={"emit": None, "enable_expert_parallel": False})
        return Cluster(settings, self.sheet.model_copy(update={"devices": self.devices}))

    def basis(self, workers: int) -> str:
        idle = f"; {self.devices - workers} of them idle" if workers < self.devices else ""
        return f"{self.devices} x {self.sheet.name}, from {self.sheet.provenance}{idle}"

    def device_names(self, workers: int) -> list[str]:
        per_machine = self.sheet.machine_devices
        if workers <= per_machine:
            return [f"cuda:{worker}" for worker in range(workers)]
        return [f"machine {worker // per_machine}, cuda:{worker % per_machine}" for worker in range(workers)]

    @cached_property
    def max_request_tokens(self) -> int:
        return self.memory.pool(self.schedule).max_request_tokens if self.schedule else self._longest_on(self.devices)

    def _shapes_on(self, devices: int) -> Iterator[Shape]:
        memory = self.memory
        return (
            shape for shape in shapes(memory, devices, self.settings.pins) if self.limits.allows(shape, memory.spec)
        )

    def _longest_on(self, devices: int) -> int:
        """Returns the maximum number of tokens in a request, over all layouts on this many devices.

        As soon as one layout holds the workload's longest request, it stops and returns the model's context.
        """
        memory = self.memory
        spec = memory.spec
        pins = self.settings.pins
        candidates = [shape for count in self._costs_on(devices) for shape in self._shapes_on(count)]
        if not candidates:
            raise no_layout_error(spec, pins, f" on {devices} devices")

        weight_bytes = memory.weight_bytes(whole(spec))
        needed_tokens = min(self.workload.max_request_tokens + 1, spec.context)
        longest = 0
        for shape in candidates:
            if weight_bytes * shape.replicas < devices * memory.available_bytes:
                with suppress(InvalidRequest):  # the layout does not fit
                    longest = max(longest, memory.pool(shape.layout_by_memory(memory)).max_request_tokens)
            if longest >= needed_tokens:
                return spec.context
        if not longest:
            pinned = " with the pinned values" if pins.model_dump(exclude_none=True) else ""
            raise InvalidRequest(
                f"the model is too large: its weights take {format_bytes(weight_bytes)}, which leaves no room for KV "
                f"on {devices} x {self.sheet.name} of {format_bytes(self.sheet.memory)}{pinned}"
            )
        return longest

    @cached_property
    def _costs_by_degree(self) -> dict[int, Costs]:
        """Returns the costs of the usual tensor-parallel degrees, the pinned one, and those of a stored schedule."""
        memory = self.memory
        spec = memory.spec
        degrees = {*range(1, min(MAX_TP_DEGREE, spec.max_degree) + 1), self.settings.degree or 1}
        stages = self.schedule.all_stages if self.schedule else ()
        schedule_degrees = {stage.tp for stage in stages}
        return {
            degree: SheetCosts(
                self.sheet,
                spec,
                degree,
                draft=memory.draft,
                kv_value_bytes=memory.kv_value_bytes,
                expert_replicas=memory.expert_replicas,
            )
            for degree in degrees | schedule_degrees
        }

    def costs(self) -> Mapping[int, Mapping[int, Costs]]:
        return {self.schedule.workers: self._costs_by_degree} if self.schedule else self._costs_on(self.devices)

    def _costs_on(self, devices: int) -> dict[int, dict[int, Costs]]:
        """Returns the costs for all devices, and for their number rounded down to pairs, fours and whole machines.

        Leftover devices prevent equal groups, so a plan may leave them idle.
        """
        counts = (devices - devices % group_size for group_size in (1, 2, 4, self.sheet.machine_devices))
        return {count: self._costs_by_degree for count in counts if count}

    @cached_property
    def _min_devices(self) -> int:
        """Returns the smallest number of devices that has a layout with the pinned values."""
        pins = self.settings.pins
        for count in range(1, MAX_WORKERS + 1):
            if next(self._shapes_on(count), None):
                return count
        raise no_layout_error(self.memory.spec, pins, "")

    def _devices_needed(self, known_sufficient: int | None = None) -> Size | None:
        """Returns the fewest devices found to meet the rate and the bounds, or None if no number does."""
        workload = self.fitted(self.workload, self.memory.spec.context)

        # The bounds must hold without speculation, so it saves no device. Only a pinned one could cost some.
        acceptance = self.acceptance if self.settings.draft_tokens else Acceptance()

        def problem_on(devices: int) -> Problem:
            return self._problem_with(self._costs_on(devices), workload, acceptance)

        return devices_needed(problem_on, self._min_devices, known_sufficient)

    def plan(self, workload: Workload | None = None, *, exhaustive: bool = False) -> Plan:
        """Returns the best plan. Given a rate and no stored schedule, it also finds the devices that are `needed`."""
        if self.schedule or not self._can_size:
            return super().plan(workload, exhaustive=exhaustive)
        if self.devices:
            return self._plan_then_size(workload, exhaustive=exhaustive)
        return self._size_then_plan(workload, exhaustive=exhaustive)

    def plan_as_given(self, *, exhaustive: bool = False) -> Plan:
        """Returns the best plan, and sizes the cluster only if it has no count."""
        return super().plan(exhaustive=exhaustive) if self.devices else self.plan(exhaustive=exhaustive)

    def _size_then_plan(self, workload: Workload | None, *, exhaustive: bool) -> Plan:
        size = self._devices_needed()
        self.needed = size.devices if size else None
        # If no number is enough, planning for the largest cluster gives an error that says why.
        self.devices = self.needed or self._min_devices * (MAX_WORKERS // self._min_devices)
        try:
            return plan(self.problem(workload), exhaustive=exhaustive, known=size.point if size else None)
        except NoSchedule as error:
            raise reworded(error, f"on {self.devices} x {self.sheet.name}, {error}") from None

    def _plan_then_size(self, workload: Workload | None, *, exhaustive: bool) -> Plan:
        try:
            found = super().plan(workload, exhaustive=exhaustive)
        except (NoSchedule, InvalidRequest) as error:
            size = self._devices_needed()
            advice = (
                f"This traffic needs {size.devices} x {self.sheet.name}" if size else "More such devices would not help"
            )
            raise type(error)(f"{error}. {advice}") from None
        # The plan shows that its workers are sufficient, unless requests were cut to fit its KV pool.
        holds_all_requests = self.max_request_tokens >= self.memory.spec.context
        size = self._devices_needed(found.best.schedule.workers if holds_all_requests else None)
        self.needed = size.devices if size else None
        return found
