"""From settings to a plan: finds the model, sizes up the machine, profiles it and searches."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import cached_property

import uvloop

from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.locate import locate
from xgpt.checkpoints.tokenizer import read_tokenizer
from xgpt.core.cache import cache_path, recall, remember
from xgpt.core.device import PAGE_TOKENS
from xgpt.core.errors import InvalidRequest
from xgpt.core.files import read_stored
from xgpt.core.layout import Layout, Stage
from xgpt.core.memory import Memory
from xgpt.core.schedule import MAX_STEP_TOKENS, Schedule
from xgpt.core.settings import Settings
from xgpt.planning.costs import ProfiledCosts
from xgpt.planning.planner import Candidate, Plan, plan
from xgpt.planning.problem import Problem
from xgpt.planning.profile import Profile
from xgpt.planning.simulator import simulate
from xgpt.planning.timing import Timing
from xgpt.planning.workload import Workload, named_workload
from xgpt.serving import machine, profiling
from xgpt.serving.choices import choices_for, choices_of
from xgpt.serving.head import Head
from xgpt.serving.kernels import choose_kernels
from xgpt.serving.terminal import progress_bar
from xgpt.serving.text import Vocabulary
from xgpt.serving.workers import Runtime, start_workers

log = logging.getLogger(__name__)

DEFAULT_WORKLOAD = "C1"
HEADROOM = 1.1  # a real machine's speed wanders, so a plan must hold the bound when it is this much slower


class Deployment:
    """Making one checks all that can be checked quickly, so that a mistake shows before any slow work."""

    def __init__(self, settings: Settings, *, weights: bool) -> None:
        self.settings = settings
        self.workload = named_workload(settings.workload or DEFAULT_WORKLOAD)
        self.checkpoint = checkpoint = open_checkpoint(locate(settings.model, weights=weights))
        kernels = choose_kernels()
        dtype = checkpoint.dtype if settings.dtype == "auto" else settings.dtype
        self.memory = Memory(checkpoint.spec, dtype, PAGE_TOKENS, machine.available_memory(), settings.kv_memory)
        if settings.dtype == "auto" and kernels.library is None:
            wide = replace(self.memory, dtype="float32")  # torch's 16-bit products are slow on most CPUs
            if 2 * wide.fixed_bytes(Layout(stages=(Stage(layers=checkpoint.spec.layers),))) < wide.available_bytes:
                self.memory = wide
        self.runtime = Runtime(checkpoint.spec, checkpoint.path, self.memory.dtype, machine.usable_device(), kernels)
        self.schedule = self._read_schedule()
        self._stored_profile = self._read_profile()
        if self.schedule:
            self.choices = choices_of(self.memory, [self.schedule.layout])
        else:
            profiled = sorted(self._stored_profile.splits) if self._stored_profile else None
            self.choices = choices_for(self.memory, settings, self.runtime.device.threads, profiled)
        if weights:
            checkpoint.sources()

    def _read_schedule(self) -> Schedule | None:
        if not self.settings.schedule:
            return None
        schedule = read_stored(Schedule, self.settings.schedule)
        schedule.check_model(self.checkpoint.spec)
        if self.settings.workers not in (None, schedule.workers):
            raise InvalidRequest(f"the schedule needs cpu:{schedule.workers}, not {self.settings.devices}")
        return schedule

    def _read_profile(self) -> Profile | None:
        if not (path := self.settings.profile):
            return None
        profile, own = read_stored(Profile, path), self._identity()
        for field in ("model", "dtype"):
            if (stored := getattr(profile, field)) != own[field]:
                raise InvalidRequest(f"{path} is a profile for the {field} {stored}, not {own[field]}")
        if (profile.device, profile.kernels) != (own["device"], own["kernels"]):
            log.warning("%s was measured on %s with kernels %s, not these", path, profile.device, profile.kernels)
        return profile

    def _identity(self) -> dict[str, str]:
        runtime = self.runtime
        return {
            "model": runtime.spec.shape,
            "dtype": runtime.dtype,
            "device": machine.describe(runtime.device),
            "kernels": f"{runtime.kernels.name} {runtime.kernels.version}",
        }

    @cached_property
    def vocabulary(self) -> Vocabulary | None:
        files = read_tokenizer(self.checkpoint)
        return Vocabulary(files) if files else None

    def profile(self, *, fresh: bool = False) -> Profile:
        """The stored profile, or the cached one. What the cache lacks is measured and added to it."""
        if stored := self._stored_profile:
            if lack := self.choices.lack(stored.splits, every=False):
                raise InvalidRequest(f"{self.settings.profile} has no times for {lack}")
            return stored
        identity, degrees = self._identity(), self.choices.degrees
        path = cache_path("profile", identity, profiling.METHOD)
        cached = recall(Profile, path)
        splits = dict(cached.splits) if cached else {}
        if fresh or self.choices.lack(splits, every=True):
            log.info("profiling %s with the %s kernels", identity["device"], self.runtime.kernels.name)
            with progress_bar("profiling") as progress:
                measured = uvloop.run(profiling.measure_splits(self.runtime, self.memory, degrees, progress))
            splits |= {workers: splits.get(workers, {}) | split for workers, split in measured.items()}
            remember(Profile.parse(identity | {"splits": splits}), path)
        return Profile.parse(identity | {"splits": {workers: splits[workers] for workers in degrees}})

    def _fit(self, workload: Workload) -> Workload:
        context, has_encoder = self.checkpoint.spec.context, self.checkpoint.spec.encoder_layers > 0
        limit = min(context, self.choices.longest)
        if workload is self.workload and not self.settings.workload:
            log.info("planning for the workload %s; --workload describes your own", workload.name)
        elif workload.longest > limit:
            where = "model's context" if limit == context else "KV pool"
            log.warning("requests of workload %s are cut to the %s, %d tokens", workload.name, where, limit)
        # After an encoder, the decoder's start token takes a place too.
        return workload.clipped(limit - 1, MAX_STEP_TOKENS) if has_encoder else workload.clipped(limit)

    def plan(self, workload: Workload | None = None, *, exhaustive: bool = False) -> Plan:
        """The best schedule for the settings' workload or this one. A stored schedule is only simulated."""
        workload = self._fit(workload or self.workload)
        splits = self.profile().splits
        costs = {
            workers: {degree: ProfiledCosts(times) for degree, times in splits[workers].items()}
            for workers in self.choices.degrees
            if workers in splits
        }
        bound_s = self.settings.latency
        if not self.schedule:
            problem = Problem(self.memory, costs, workload, self.settings.pins, bound_s, HEADROOM)
            return plan(problem, exhaustive=exhaustive)
        pool, timing = self.memory.pool(self.schedule), Timing(self.memory, self.schedule, costs[self.schedule.workers])
        predicted = simulate(self.schedule, pool, timing, workload)
        if predicted.latency_s > bound_s:
            log.warning("the schedule's predicted latency, %.3g s, is over the bound", predicted.latency_s)
        return Plan(Candidate(self.schedule, pool, predicted), workload)

    @asynccontextmanager
    async def start(self, schedule: Schedule) -> AsyncIterator[Head]:
        """Starts the workers. The caller runs the head."""
        pool, vocabulary, runtime = self.memory.pool(schedule), self.vocabulary, self.runtime
        log.info("starting %s; %s kernels, %s", schedule, runtime.kernels.name, runtime.dtype)
        async with start_workers(runtime, schedule.layout, pool) as workers:
            yield Head(workers, schedule, pool, vocabulary, self.checkpoint.end_tokens)
