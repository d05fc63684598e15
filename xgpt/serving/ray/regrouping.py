"""Plans again whenever a machine is lost or joins, and moves the server to the new layout."""

import asyncio
import logging
from copy import copy
from functools import partial

from xgpt.core.errors import Error, Unavailable
from xgpt.planning.online.lengths import TRUSTED, recent_traffic
from xgpt.planning.workloads.workload import Workload
from xgpt.serving.control.swaps import Swaps
from xgpt.serving.head.supervisor import RETRIES_S, Supervisor
from xgpt.serving.host.tasks import first_of, in_daemon_thread
from xgpt.serving.ray.deployment import RayDeployment
from xgpt.serving.ray.roster import Member

log = logging.getLogger(__name__)

_WATCH_S = 0.1
_RECRUIT_S = 1.0


class Regrouping:
    """Follows the machines of a Ray cluster. A worker's restart waits for it, as the worker's machine may be gone."""

    def __init__(self, deployment: RayDeployment, supervisor: Supervisor, swaps: Swaps, workload: Workload) -> None:
        self._deployment = deployment
        self._supervisor = supervisor
        self._swaps = swaps
        self._workload = workload
        supervisor.before_restart(self._regroup)

    async def run(self) -> None:
        """Runs until cancelled. Raises `Unavailable` if the machines that are left cannot serve."""
        await first_of(self._watch_members(), self._recruit())

    async def _recruit(self) -> None:
        while True:
            await asyncio.sleep(_RECRUIT_S)
            await in_daemon_thread(self._deployment.roster.recruit)

    async def _watch_members(self) -> None:
        while True:
            await asyncio.sleep(_WATCH_S)
            if self._deployment.roster.live() != self._deployment.members:
                async with self._supervisor.changing:
                    await self._regroup()

    async def _regroup(self) -> None:
        """Moves to the live machines. If that fails, machines that have just joined are dropped, and it tries again."""
        deployment = self._deployment
        waits_s = iter(RETRIES_S)
        while (members := deployment.roster.live()) != deployment.members:
            lost = [member.node for member in deployment.members if member.node.lost]
            joined = [member.node for member in members if member not in deployment.members]
            losses = [f"the machine {node.host} is lost ({node.lost})" for node in lost]
            arrivals = [f"the machine {node.host} has joined" for node in joined]
            log.warning("%s; planning again", ", ".join(losses + arrivals))
            try:
                await self._move(members)
            except Error as error:
                wait_s = next(waits_s, None)
                may_pass = joined or isinstance(error, Unavailable)
                if wait_s is None or not may_pass:
                    raise Unavailable(f"{', '.join(losses)}, and the rest cannot go on: {error}") from None
                log.warning("%s", error)
                for node in joined:
                    await in_daemon_thread(partial(node.lose, "it could not be used"))
                await asyncio.sleep(wait_s)

    async def _move(self, members: list[Member]) -> None:
        """Plans for these machines and the recent traffic, and swaps the result in."""
        deployment = self._deployment
        traffic = recent_traffic(self._supervisor.head.recent_requests())
        workload = traffic.workload if traffic and traffic.requests >= TRUSTED else self._workload
        trial = copy(deployment)  # the server goes on using the deployment while the plan is made
        trial.use_machines(members)
        schedule = await in_daemon_thread(partial(trial.schedule_for, workload))
        before = deployment.members
        deployment.use_machines(members)
        try:
            await self._swaps.regroup(schedule, is_forced=any(member.node.lost for member in before))
        except Error:
            deployment.use_machines(before)
            raise
