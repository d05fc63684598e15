"""This machine's profiles of one model, and their cache."""

import logging
from collections.abc import Collection, Mapping

import uvloop

from xgpt.core.memory import Memory
from xgpt.files.cache import cache_path, recall, remember
from xgpt.planning.costs.profile import Profile, Times
from xgpt.serving.executor.workers import Runtime
from xgpt.serving.hardware import profiling
from xgpt.serving.hardware.detection import describe
from xgpt.serving.host.terminal import progress_bar

log = logging.getLogger(__name__)

Splits = dict[int, dict[int, Times]]  # by the number of workers, and by degree


def merged(old: Splits, new: Splits) -> Splits:
    return old | {workers: old.get(workers, {}) | split for workers, split in new.items()}


class Profiles:
    def __init__(self, runtime: Runtime, memory: Memory) -> None:
        self._runtime, self._memory = runtime, memory
        self.identity = {
            "model": runtime.spec.shape,
            "dtype": runtime.dtype,
            "device": describe(runtime),
            "kernels": f"{runtime.kernels.name} {runtime.kernels.version}",
        }
        self._path = cache_path("profile", self.identity, profiling.METHOD)
        self._known = Splits()  # kept, since the cache may not be writable

    def known(self) -> Splits:
        if cached := recall(Profile, self._path):
            self._known = merged(cached.splits, self._known)
        return self._known

    def of(self, degrees: Mapping[int, Collection[int]], *, fresh: bool = False) -> Profile:
        """If the cache lacks any, all are measured and added to it."""
        known = self.known()
        if fresh or any(set(own) - known.get(workers, {}).keys() for workers, own in degrees.items()):
            log.info("profiling %s with the %s kernels", self.identity["device"], self._runtime.kernels.name)
            with progress_bar("profiling") as progress:
                measured = uvloop.run(profiling.measure_splits(self._runtime, self._memory, degrees, progress))
            self._known = known = merged(known, measured)
            remember(Profile.parse(self.identity | {"splits": known}), self._path)
        return Profile.parse(self.identity | {"splits": {workers: known[workers] for workers in degrees}})
