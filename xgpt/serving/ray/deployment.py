"""A model on the machines of a Ray cluster."""

import logging
from collections.abc import Mapping, Sequence
from itertools import accumulate

from xgpt.core.device import Kernels
from xgpt.core.errors import InvalidRequest
from xgpt.core.schedule import Schedule
from xgpt.core.settings import Pins
from xgpt.core.topology import SpreadMemory
from xgpt.files.stored import read_stored
from xgpt.planning.costs.model import Costs
from xgpt.planning.costs.network import NetworkProfile, network_costs
from xgpt.planning.online.advisor import nearest_plan
from xgpt.planning.online.server_stats import PlannerConfig
from xgpt.planning.search.shapes import shapes
from xgpt.planning.workloads.workload import Workload
from xgpt.serving.deployment.choices import Choices, choices_of, no_layout
from xgpt.serving.deployment.local import Deployment, check_profile
from xgpt.serving.ray.launcher import RayLauncher, RayRuntime
from xgpt.serving.ray.roster import Member, Roster

log = logging.getLogger(__name__)


class RayDeployment(Deployment):
    memory: SpreadMemory

    def _size_up(self, *, weights: bool) -> None:
        self._asked, self._stored = self.settings, self.schedule
        path = self.settings.profile
        stored = read_stored(NetworkProfile, path) if path else None
        pins = self.settings.pins
        workers = self.settings.workers or (self.schedule.workers if self.schedule else pins.least_workers)
        degrees = {stage.tp for stage in self.schedule.all_stages} if self.schedule else {pins.degree or 1}
        self.roster = Roster(self.settings, self.checkpoint, workers, degrees, weights=weights)
        self.use_machines(self.roster.live(), strict=True)
        if stored:
            self._adopt(stored)

    def _adopt(self, stored: NetworkProfile) -> None:
        machines, path = {machine.host: machine for machine in stored.machines}, self.settings.profile
        hosts = {member.node.host for member in self.members}
        for member in self.members:
            if not (machine := machines.get(member.node.host)) or hosts - machine.links.keys():
                raise InvalidRequest(f"{path} lacks the machine {member.node.host}, or some of its links")
            check_profile(machine.profile, path, self.memory)
            if 1 not in machine.profile.splits.get(len(member.devices), ()):
                raise InvalidRequest(f"{path} has no times for {len(member.devices)} workers on {machine.host}")
            member.profile, member.head_s, member.links = machine.profile, machine.head_s, dict(machine.links)

    def use_machines(self, members: Sequence[Member], *, strict: bool = False) -> None:
        """Unless `strict`, it gives up a stored schedule and pins that these machines cannot follow."""
        if not members:
            raise InvalidRequest("no machine is left")
        first, spec, self.members = members[0].found, self.checkpoint.spec, list(members)
        seats = [(home, member, device) for home, member in enumerate(members) for device in member.devices]
        rooms = tuple(one.found.available_bytes // (1 if first.gpus else len(one.devices)) for _, one, _ in seats)
        given = spec, first.dtype, first.page_tokens, sum(rooms), self._asked.kv_memory
        homes = tuple(home for home, _, _ in seats)
        self.memory = SpreadMemory(*given, homes=homes, rooms=rooms, on_gpus=bool(first.gpus))
        kernels, gpus = Kernels(name="each machine's own", version=""), tuple(g for m in members for g in m.found.gpus)
        self.runtime = RayRuntime(
            *(spec, self.checkpoint.path, first.dtype, first.device, kernels, gpus),
            launcher=RayLauncher(self.roster, members),
            seats=tuple(device for _, _, device in seats),
        )
        self.settings, self.schedule, self.most_workers = self._asked, self._stored, len(seats)
        try:
            self.choices = self._choices()
        except InvalidRequest:
            if strict:
                raise
            self.settings, self.schedule = self._asked.model_copy(update=Pins().model_dump()), None
            self.choices = self._choices()

    def _counts(self) -> list[int]:
        """A plan uses whole machines, and may leave the last ones idle."""
        if self.settings.workers:
            return [min(self.settings.workers, len(self.memory.homes))]
        return list(accumulate(len(member.devices) for member in self.members))

    def _choices(self) -> Choices:
        if self.schedule:
            return choices_of(self.memory, [self.schedule.layout])
        for counts in (self._counts(), range(len(self.memory.homes), 0, -1)):  # or else as many as the pins allow
            found = [shape for count in counts for shape in shapes(self.memory, count, self.settings.pins)]
            if found:  # The error is that of the first, so the roomiest comes first.
                found.sort(key=lambda shape: -sum(shape.encoder + shape.decoder))
                return choices_of(self.memory, [shape.roomy_layout(self.memory) for shape in found])
        raise no_layout(self.memory.spec, self.settings.pins, f" on {self._machines()}")

    def _machines(self) -> str:
        return f"{len(self.members)} machine{'s' * (len(self.members) > 1)}"

    def network(self, *, fresh: bool = False) -> NetworkProfile:
        if new := [member for member in self.members if fresh or not member.profile]:
            self.roster.measure(new, fresh=fresh)
        return NetworkProfile(machines=[member.machine for member in self.members])

    def known_costs(self) -> Mapping[int, Mapping[int, Costs]]:
        return network_costs(self.network().machines, self.memory)

    def costs(self) -> Mapping[int, Mapping[int, Costs]]:
        return {workers: costs for workers, costs in self.known_costs().items() if workers in self.choices.degrees}

    def planner_config(self) -> PlannerConfig:
        given = {"settings": self.settings, "memory": self.memory, "bounds": self.bounds, "headroom": self.headroom}
        return PlannerConfig.model_validate(given | {"machines": self.network().machines, "counts": self._counts()})

    def basis(self, workers: int) -> str:
        machines = "; ".join(f"{member.node.host}, {member.found.description}" for member in self.members)
        return f"{self._machines()} with measured profiles and links: {machines}"

    def schedule_for(self, workload: Workload) -> Schedule:
        """Serving must go on, so it comes as near to the bounds as it can."""
        if self.schedule:
            return self.schedule
        problem = self.problem(workload)
        found = nearest_plan(problem)
        if found.problem is not problem:
            log.warning("on %s, no schedule meets the bounds with headroom", self._machines())
        return found.best.schedule
