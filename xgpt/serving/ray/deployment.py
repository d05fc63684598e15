"""Deploys a model on the machines of a Ray cluster."""

import logging
from collections.abc import Mapping, Sequence
from itertools import accumulate
from pathlib import Path

from xgpt.core.device import Kernels
from xgpt.core.errors import InvalidRequest
from xgpt.core.model import ModelSpec
from xgpt.core.schedule import Schedule
from xgpt.core.settings import Pins
from xgpt.files.stored import read_stored
from xgpt.planning.costs.model import Costs
from xgpt.planning.costs.network import NetworkProfile, network_costs
from xgpt.planning.costs.profile import Profile
from xgpt.planning.costs.topology import SpreadMemory
from xgpt.planning.online.advisor import nearest_plan
from xgpt.planning.online.server_stats import PlannerConfig
from xgpt.planning.search.shapes import shapes
from xgpt.planning.workloads.workload import Workload
from xgpt.serving.deployment.choices import Choices, choices_of, no_layout_error
from xgpt.serving.deployment.local import Deployment, check_profile
from xgpt.serving.ray.agent import Findings
from xgpt.serving.ray.launcher import RayLauncher, RayRuntime
from xgpt.serving.ray.roster import Member, Roster
from xgpt.transport.stage_messages import DraftModel

log = logging.getLogger(__name__)


class RayDeployment(Deployment):
    """Represents a deployment on several machines, the set of which may change while it serves."""

    memory: SpreadMemory

    def _profiles_in(self, path: Path) -> list[Profile]:
        return [machine.profile for machine in read_stored(NetworkProfile, path).machines]

    def _set_up_devices(self, *, weights: bool) -> None:
        # `use_machines` may drop the pinned values and the stored schedule, and later restore them from here.
        self._original_settings = self.settings
        self._original_schedule = self.schedule
        path = self.settings.profile
        stored_profile = read_stored(NetworkProfile, path) if path else None
        if self.schedule:
            min_workers = self.schedule.workers
            degrees = {stage.tp for stage in self.schedule.all_stages}
        else:
            min_workers = self.settings.pins.min_workers
            degrees = {self.settings.pins.degree or 1}
        workers = self.settings.workers or min_workers
        self.roster = Roster(self.settings, self.checkpoint, self.draft, workers, degrees, weights=weights)
        self.use_machines(self.roster.live(), strict=True)
        if stored_profile:
            self._apply_stored_profile(stored_profile)

    def _apply_stored_profile(self, stored: NetworkProfile) -> None:
        """Gives each member its measurements from --profile, or raises `InvalidRequest` if any are missing."""
        path = self.settings.profile
        machines = {machine.host: machine for machine in stored.machines}
        hosts = {member.node.host for member in self.members}
        for member in self.members:
            machine = machines.get(member.node.host)
            if not machine or not hosts.issubset(machine.links):
                raise InvalidRequest(f"{path} lacks the machine {member.node.host}, or some of its links")
            check_profile(machine.profile, path, self.memory)
            workers = len(member.devices)
            profiled_degrees = machine.profile.splits.get(workers, {})
            if 1 not in profiled_degrees:
                raise InvalidRequest(f"{path} has no times for {workers} workers on {machine.host}")
            member.profile = machine.profile
            member.head_s = machine.head_s
            member.links = dict(machine.links)

    def use_machines(self, members: Sequence[Member], *, strict: bool = False) -> None:
        """Makes these members the deployment's machines. No worker is started or stopped.

        If they cannot follow the stored schedule or the pinned values, both are dropped. With `strict`, that raises
        `InvalidRequest` instead.
        """
        if not members:
            raise InvalidRequest("no machine is left")
        self.members = list(members)
        self.memory = self._memory_of(members)
        self.runtime = self._runtime_of(members)
        self.max_workers = sum(len(member.devices) for member in members)
        self.settings = self._original_settings
        self.schedule = self._original_schedule
        try:
            self.choices = self._find_choices()
        except InvalidRequest:
            if strict:
                raise
            self.settings = self._original_settings.model_copy(update=Pins().model_dump(exclude={"draft_tokens"}))
            self.schedule = None
            self.choices = self._find_choices()

    def _spec_on(self, findings: Findings) -> ModelSpec:
        """Returns the model in the formats in which a machine holds it."""
        return self.checkpoint.spec.model_copy(update={"quantization": findings.quantization})

    def _memory_of(self, members: Sequence[Member]) -> SpreadMemory:
        first = members[0].findings
        worker_machines = []
        worker_bytes = []
        for index, member in enumerate(members):
            # Each GPU has its own memory, whereas CPU workers share that of their machine.
            sharing_workers = 1 if first.gpus else len(member.devices)
            for _ in member.devices:
                worker_machines.append(index)
                worker_bytes.append(member.findings.available_bytes // sharing_workers)
        return SpreadMemory(
            self._spec_on(first),
            first.dtype,
            first.page_tokens,
            available_bytes=sum(worker_bytes),
            kv_limit_bytes=self._original_settings.kv_memory,
            has_prefix_cache=not self._original_settings.no_prefix_cache,
            draft=first.draft,
            homes=tuple(worker_machines),
            rooms=tuple(worker_bytes),
            on_gpus=bool(first.gpus),
        )

    def _runtime_of(self, members: Sequence[Member]) -> RayRuntime:
        first = members[0].findings
        return RayRuntime(
            spec=self._spec_on(first),
            checkpoint=self.checkpoint.path,
            dtype=first.dtype,
            device=first.device,
            kernels=Kernels(name="each machine's own", version=""),
            gpus=tuple(gpu for member in members for gpu in member.findings.gpus),
            draft=DraftModel(spec=first.draft, checkpoint=None) if first.draft else None,
            launcher=RayLauncher(self.roster, members),
            worker_devices=tuple(device for member in members for device in member.devices),
        )

    def _worker_counts(self) -> list[int]:
        """Returns the numbers of workers that a plan may use.

        Unless --devices gives a number, a plan uses whole machines and may leave the last ones idle.
        """
        if self.settings.workers:
            return [min(self.settings.workers, len(self.memory.homes))]
        return list(accumulate(len(member.devices) for member in self.members))

    def _find_choices(self) -> Choices:
        if self.schedule:
            return choices_of(self.memory, [self.schedule.layout])
        # If the usual counts have no layout with the pinned values, every other count is tried.
        all_counts = range(len(self.memory.homes), 0, -1)
        for counts in (self._worker_counts(), all_counts):
            candidates = [shape for count in counts for shape in shapes(self.memory, count, self.settings.pins)]
            if candidates:
                # If none fits, the first one's error is raised, so the one with the largest replicas goes first.
                candidates.sort(key=lambda shape: -sum(shape.encoder + shape.decoder))
                return choices_of(self.memory, [shape.layout_by_memory(self.memory) for shape in candidates])
        raise no_layout_error(self.memory.spec, self.settings.pins, f" on {self._machine_count_text()}")

    def _machine_count_text(self) -> str:
        return "1 machine" if len(self.members) == 1 else f"{len(self.members)} machines"

    def network(self, *, fresh: bool = False) -> NetworkProfile:
        """Returns the profiles and links of all members. It measures those that have none, or all if `fresh`."""
        to_measure = [member for member in self.members if fresh or not member.profile]
        if to_measure:
            self.roster.measure(to_measure, fresh=fresh)
        return NetworkProfile(machines=[member.machine for member in self.members])

    def known_costs(self, running: int = 0) -> Mapping[int, Mapping[int, Costs]]:
        """Returns the costs for every number of workers, after measuring any member that has no profile yet."""
        return network_costs(self.network().machines, self.memory)

    def costs(self) -> Mapping[int, Mapping[int, Costs]]:
        return {workers: costs for workers, costs in self.known_costs().items() if workers in self.choices.degrees}

    def planner_config(self, running: int) -> PlannerConfig:
        return PlannerConfig(
            settings=self.settings,
            memory=self.memory,
            bounds=self.bounds,
            headroom=self.headroom,
            machines=self.network().machines,
            counts=self._worker_counts(),
        )

    def basis(self, workers: int) -> str:
        machines = "; ".join(f"{member.node.host}, {member.findings.description}" for member in self.members)
        return f"{self._machine_count_text()} with measured profiles and links: {machines}"

    def schedule_for(self, workload: Workload) -> Schedule:
        """Returns the stored schedule if it is in force, and otherwise plans one for the present machines.

        Serving must continue, so if no schedule meets the bounds, the one that comes nearest is returned.
        """
        if self.schedule:
            return self.schedule
        problem = self.problem(workload)
        plan = nearest_plan(problem)
        if plan.problem is not problem:
            log.warning("on %s, no schedule meets the bounds with headroom", self._machine_count_text())
        return plan.best.schedule
