"""Caches the profile of one model on this machine, and measures it when the cache lacks a part."""

import logging
from collections.abc import Collection, Mapping

import uvloop

from xgpt.core.memory import Memory
from xgpt.core.tensors import describe_draft, describe_weights
from xgpt.files.cache import cache_path, read_cached, write_cached
from xgpt.planning.costs.profile import Profile, Times
from xgpt.serving.executor.workers import Runtime
from xgpt.serving.hardware import profiling
from xgpt.serving.hardware.detection import describe
from xgpt.serving.host.terminal import progress_bar

log = logging.getLogger(__name__)

Splits = dict[int, dict[int, Times]]  # measured times, by number of workers and then by tensor-parallel degree


def merge_splits(old: Splits, new: Splits) -> Splits:
    """Returns the times of both. Where both have the same workers and degree, `new` wins."""
    return old | {workers: old.get(workers, {}) | split for workers, split in new.items()}


class ProfileCache:
    """Holds the measured times for one combination of model shape, types, hardware and kernels."""

    def __init__(self, runtime: Runtime, memory: Memory) -> None:
        self._runtime = runtime
        self._memory = memory
        # These fields of a `Profile` say what it was measured for.
        self.identity = {
            "model": runtime.spec.shape,
            "dtype": runtime.dtype,
            "quantization": describe_weights(runtime.spec),
            "draft": describe_draft(memory.draft),
            "device": describe(runtime),
            "kernels": f"{runtime.kernels.name} {runtime.kernels.version}",
        }
        self._path = cache_path("profile", self.identity, profiling.METHOD)
        self._known = Splits()  # also kept in memory, because the cache file may not be writable

    def known(self) -> Splits:
        """Returns all times measured so far, including those that other processes have added to the cache."""
        if cached := read_cached(Profile, self._path):
            self._known = merge_splits(cached.splits, self._known)
        return self._known

    def load_or_measure(self, degrees: Mapping[int, Collection[int]], *, fresh: bool = False) -> Profile:
        """Returns a profile that covers these tensor-parallel degrees for each number of workers.

        If the cache lacks any of them, or with `fresh`, all of them are measured and added to the cache.
        """
        known = self.known()
        is_incomplete = any(set(needed) - known.get(workers, {}).keys() for workers, needed in degrees.items())
        if fresh or is_incomplete:
            log.info("profiling %s with the %s kernels", self.identity["device"], self._runtime.kernels.name)
            with progress_bar("profiling", logged=True) as progress:
                measured = uvloop.run(profiling.measure_splits(self._runtime, self._memory, degrees, progress))
            known = merge_splits(known, measured)
            self._known = known
            write_cached(Profile.parse(self.identity | {"splits": known}), self._path)
        return Profile.parse(self.identity | {"splits": {workers: known[workers] for workers in degrees}})
