"""Deploys a model on this machine: finds the layouts that it may have, and provides its profile."""

import logging
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

from xgpt.checkpoints.checkpoint import open_checkpoint, watch_checkpoints
from xgpt.checkpoints.locate import locate
from xgpt.checkpoints.presets import open_preset
from xgpt.checkpoints.sampling import read_sampling_defaults
from xgpt.core.errors import InvalidRequest
from xgpt.core.memory import Memory
from xgpt.core.schedule import Schedule
from xgpt.core.settings import Settings
from xgpt.core.tensors import describe_draft, describe_weights
from xgpt.files.stored import read_stored
from xgpt.planning.costs.model import Costs, profiled_costs
from xgpt.planning.costs.profile import Profile
from xgpt.planning.online.server_stats import PlannerConfig
from xgpt.planning.workloads.acceptance import AcceptanceRate
from xgpt.serving.deployment.choices import choices_for, choices_of
from xgpt.serving.deployment.target import Target, open_model
from xgpt.serving.hardware.detection import describe, detect_hardware
from xgpt.serving.hardware.draft_rate import measure_draft_rate
from xgpt.serving.hardware.profiles import ProfileCache, Splits, merge_splits
from xgpt.serving.head.preparation import RequestPreparer

log = logging.getLogger(__name__)


def check_profile(profile: Profile, path: Path | None, memory: Memory) -> None:
    """Raises `InvalidRequest` if the profile read from `path` is for another model shape or other types."""
    for field, expected in (("model", memory.spec.shape), ("dtype", memory.dtype)):
        stored = getattr(profile, field)
        if stored != expected:
            raise InvalidRequest(f"{path} is a profile for the {field} {stored}, not {expected}")
    if profile.quantization != describe_weights(memory.spec):
        stored_type = profile.quantization or profile.dtype
        raise InvalidRequest(f"{path} is a profile for weights in {stored_type}, not in {memory.weight_type}")
    has_draft_times = all(times.draft for split in profile.splits.values() for times in split.values())
    if memory.draft and not (has_draft_times and profile.draft == describe_draft(memory.draft)):
        raise InvalidRequest(f"{path} has no times for this draft model; make a profile with the same --draft")


class Deployment(Target):
    """Represents a model on this machine's devices, whose costs come from a measured profile."""

    headroom = 1.1  # a real machine's speed varies, so a plan must meet the bounds even when it is 10% slower

    def __init__(self, settings: Settings, *, weights: bool) -> None:
        """Opens the model and detects the hardware. Without `weights`, the model can only be planned for."""
        if settings.cluster is not None:
            raise InvalidRequest("a cluster can only be planned for and simulated")
        if settings.replay and weights:
            raise InvalidRequest("--replay is for plan and simulate; tools/loadgen.py sends a trace to a server")
        if open_preset(settings.model):
            raise InvalidRequest(f"{settings.model} is a preset without weights, for plan and simulate with --cluster")
        checkpoint = open_model(settings, weights=weights)
        super().__init__(settings, checkpoint, weights=weights)
        self.request_defaults = read_sampling_defaults(checkpoint) if settings.generation_config else {}
        if settings.separate_reasoning:
            self.request_defaults["separate_reasoning"] = True
        self.noisy_splits = Splits()  # times that were measured while serving, and are too noisy for the cache
        self._expand_for_float_profile()
        self._set_up_devices(weights=weights)
        self.check_files = watch_checkpoints([checkpoint, self.draft], weights=weights)

    @cached_property
    def preparer(self) -> RequestPreparer:
        return RequestPreparer(self.checkpoint.spec, self.vocabulary, self.checkpoint.end_tokens, self.request_defaults)

    def _profiles_in(self, path: Path) -> list[Profile]:
        return [read_stored(Profile, path)]

    def _expand_for_float_profile(self) -> None:
        """Expands a quantized checkpoint if --profile was measured on floats, since only then do its times hold."""
        settings = self.settings
        if not (settings.profile and self.checkpoint.spec.quantization and settings.dtype == "auto"):
            return
        profiles = self._profiles_in(settings.profile)
        if profiles and not profiles[0].quantization and profiles[0].model == self.checkpoint.spec.shape:
            dtype = profiles[0].dtype
            log.warning(
                "%s is for %s weights, so the model is expanded; a new profile runs it at its own size",
                settings.profile,
                dtype,
            )
            self.settings = settings.model_copy(update={"dtype": dtype})

    def _set_up_devices(self, *, weights: bool) -> None:
        """Sets `runtime`, `memory`, `max_workers` and `choices`. A deployment on Ray overrides this."""
        settings = self.settings
        self.runtime, self.memory = detect_hardware(settings, self.checkpoint, self.draft, to_run=weights)
        self._profile_cache = ProfileCache(self.runtime, self.memory)
        self.max_workers = settings.workers or len(self.runtime.gpus) or None  # None means no limit
        self._stored_profile = self._read_stored_profile()
        if self.schedule:
            self._check_workers(self.schedule)
            self.choices = choices_of(self.memory, [self.schedule.layout])
        else:
            profiled = sorted(self._stored_profile.splits) if self._stored_profile else None
            self.choices = choices_for(self.memory, settings, self.runtime.device.threads, profiled)

    def _check_workers(self, schedule: Schedule) -> None:
        """Raises `InvalidRequest` if the schedule contradicts --devices, or needs more GPUs than there are."""
        settings = self.settings
        needed = schedule.workers
        exceeds_limit = self.max_workers is not None and needed > self.max_workers
        if settings.workers not in (None, needed) or exceeds_limit:
            given = settings.devices if settings.workers else self.runtime.name(len(self.runtime.gpus))
            raise InvalidRequest(f"the schedule needs {self.runtime.name(needed)}, not {given}")

    def _read_stored_profile(self) -> Profile | None:
        """Returns the profile that --profile names, if any. One from other hardware is accepted with a warning."""
        path = self.settings.profile
        if not path:
            return None
        profile = read_stored(Profile, path)
        check_profile(profile, path, self.memory)
        identity = self._profile_cache.identity
        if (profile.device, profile.kernels) != (identity["device"], identity["kernels"]):
            log.warning("%s was measured on %s with kernels %s, not these", path, profile.device, profile.kernels)
        return profile

    def _measured_draft_rate(self) -> AcceptanceRate | None:
        assert self.settings.draft
        try:
            draft = open_checkpoint(locate(self.settings.draft, weights=True))
            return measure_draft_rate(draft, self.workload.texts)
        except InvalidRequest as error:
            log.warning("the draft's acceptance rate is assumed, since it cannot be measured: %s", error)
            return None

    def _known_splits(self, running: int) -> Splits:
        profiled = self._stored_profile.splits if self._stored_profile else self._profile_cache.known()
        splits = merge_splits(self.noisy_splits, profiled)
        allowed = self.settings.workers
        return {workers: split for workers, split in splits.items() if not allowed or workers in (allowed, running)}

    def known_costs(self, running: int) -> Mapping[int, Mapping[int, Costs]]:
        """Returns the costs that are already measured, for the `running` workers and any that --devices allows."""
        return profiled_costs(self._known_splits(running))

    def planner_config(self, running: int) -> PlannerConfig:
        """Returns what the scheduler daemon needs to plan while this number of workers is running."""
        splits = self._known_splits(running)
        return PlannerConfig(
            settings=self.settings, memory=self.memory, bounds=self.bounds, headroom=self.headroom, splits=splits
        )

    def profile(self, *, fresh: bool = False) -> Profile:
        """Returns the profile from --profile, or else the cached one, which is measured if incomplete or `fresh`."""
        if stored := self._stored_profile:
            if missing := self.choices.missing_times(stored.splits, self.runtime.name):
                raise InvalidRequest(f"{self.settings.profile} has no times for {missing}")
            return stored
        return self._profile_cache.load_or_measure(self.choices.degrees, fresh=fresh)

    @property
    def max_request_tokens(self) -> int:
        return self.choices.max_request_tokens

    def basis(self, workers: int) -> str:
        return f"{describe(self.runtime)}, from a measured profile"

    def costs(self) -> Mapping[int, Mapping[int, Costs]]:
        splits = self.profile().splits
        return profiled_costs({workers: splits[workers] for workers in splits if workers in self.choices.degrees})

    def device_names(self, workers: int) -> list[str]:
        return [device.name for device in self.runtime.devices(workers)]
