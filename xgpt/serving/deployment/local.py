"""A model on this machine: the layouts that it may have, and its profile."""

import logging
from collections.abc import Mapping
from pathlib import Path

from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.locate import locate
from xgpt.checkpoints.presets import open_preset
from xgpt.core.errors import InvalidRequest
from xgpt.core.memory import Memory
from xgpt.core.settings import Settings
from xgpt.files.stored import read_stored
from xgpt.planning.costs.model import Costs, profiled_costs
from xgpt.planning.costs.profile import Profile
from xgpt.planning.online.server_stats import PlannerConfig
from xgpt.planning.workloads.reading import workload_file
from xgpt.serving.deployment.choices import choices_for, choices_of
from xgpt.serving.deployment.target import Target
from xgpt.serving.hardware.detection import describe, size_up
from xgpt.serving.hardware.profiles import Profiles, Splits, merged

log = logging.getLogger(__name__)


def check_profile(profile: Profile, path: Path | None, memory: Memory) -> None:
    for field, own in (("model", memory.spec.shape), ("dtype", memory.dtype)):
        if (stored := getattr(profile, field)) != own:
            raise InvalidRequest(f"{path} is a profile for the {field} {stored}, not {own}")


class Deployment(Target):
    headroom = 1.1  # a real machine's speed wanders, so a plan must hold the bounds when it is this much slower

    def __init__(self, settings: Settings, *, weights: bool) -> None:
        if settings.cluster is not None:
            raise InvalidRequest("a cluster can only be planned for and simulated")
        if open_preset(settings.model):
            raise InvalidRequest(f"{settings.model} is a preset without weights, for plan and simulate with --cluster")
        has_file = bool(settings.workload and workload_file(settings.workload))
        checkpoint = open_checkpoint(locate(settings.model, weights=weights, tokenizer=has_file))
        super().__init__(settings, checkpoint)
        self.rough = Splits()  # measured beside the traffic, and so not for the cache
        self._size_up(weights=weights)
        self.check_files = checkpoint.watch_files(weights=weights)

    def _size_up(self, *, weights: bool) -> None:
        settings = self.settings
        self.runtime, self.memory = size_up(settings, self.checkpoint, to_run=weights)
        self._profiles = Profiles(self.runtime, self.memory)
        self.most_workers = settings.workers or len(self.runtime.gpus) or None
        self._stored_profile = self._read_profile()
        if self.schedule:
            needed = self.schedule.workers
            if settings.workers not in (None, needed) or needed > (self.most_workers or needed):
                given = settings.devices if settings.workers else self.runtime.name(len(self.runtime.gpus))
                raise InvalidRequest(f"the schedule needs {self.runtime.name(needed)}, not {given}")
            self.choices = choices_of(self.memory, [self.schedule.layout])
        else:
            profiled = sorted(self._stored_profile.splits) if self._stored_profile else None
            self.choices = choices_for(self.memory, settings, self.runtime.device.threads, profiled)

    def _read_profile(self) -> Profile | None:
        if not (path := self.settings.profile):
            return None
        profile, own = read_stored(Profile, path), self._profiles.identity
        check_profile(profile, path, self.memory)
        if (profile.device, profile.kernels) != (own["device"], own["kernels"]):
            log.warning("%s was measured on %s with kernels %s, not these", path, profile.device, profile.kernels)
        return profile

    def _known_splits(self) -> Splits:
        splits = merged(self.rough, self._stored_profile.splits if self._stored_profile else self._profiles.known())
        return {workers: split for workers, split in splits.items() if self.settings.workers in (None, workers)}

    def known_costs(self) -> Mapping[int, Mapping[int, Costs]]:
        """All that --devices allows and that needs no measuring."""
        return profiled_costs(self._known_splits())

    def planner_config(self) -> PlannerConfig:
        splits = self._known_splits()
        return PlannerConfig(
            settings=self.settings, memory=self.memory, bounds=self.bounds, headroom=self.headroom, splits=splits
        )

    def profile(self, *, fresh: bool = False) -> Profile:
        """The stored profile, or the cached one. What the cache lacks is measured and added to it."""
        if stored := self._stored_profile:
            if lack := self.choices.lack(stored.splits, self.runtime.name):
                raise InvalidRequest(f"{self.settings.profile} has no times for {lack}")
            return stored
        return self._profiles.of(self.choices.degrees, fresh=fresh)

    @property
    def longest(self) -> int:
        return self.choices.longest

    def basis(self, workers: int) -> str:
        return f"{describe(self.runtime)}, from a measured profile"

    def costs(self) -> Mapping[int, Mapping[int, Costs]]:
        splits = self.profile().splits
        return profiled_costs({workers: splits[workers] for workers in splits if workers in self.choices.degrees})

    def device_names(self, workers: int) -> list[str]:
        return [device.name for device in self.runtime.devices(workers)]
