"""Plans again whenever a machine is lost or comes, and moves the serving to the new layout."""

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

_LOOK_S = 0.1
_RECRUIT_S = 1.0


class Regrouping:
    def __init__(self, deployment: RayDeployment, supervisor: Supervisor, swaps: Swaps, workload: Workload) -> None:
        self._deployment, self._supervisor, self._swaps, self._workload = deployment, supervisor, swaps, workload
        supervisor.before_restart = self._regroup

    async def run(self) -> None:
        """Until cancelled. Raises `Unavailable` if the machines that are left cannot serve."""
        await first_of(self._follow(), self._recruit())

    async def _recruit(self) -> None:
        while True:
            await asyncio.sleep(_RECRUIT_S)
            await in_daemon_thread(self._deployment.roster.recruit)

    async def _follow(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_S)
            if self._deployment.roster.live() != self._deployment.members:
                async with self._supervisor.changing:
                    await self._regroup()

    async def _regroup(self) -> None:
        """If a move fails, newcomers are sent away, and it is tried again."""
        deployment, waits_s = self._deployment, iter(RETRIES_S)
        while (members := deployment.roster.live()) != (before := deployment.members):
            lost, new = (
                [one.node for one in before if one.node.lost],
                [one.node for one in members if one not in before],
            )
            news = [f"the machine {node.host} is lost ({node.lost})" for node in lost]
            log.warning("%s; planning again", ", ".join(news + [f"the machine {node.host} has joined" for node in new]))
            try:
                await self._move(members)
            except Error as error:
                is_passing = isinstance(error, Unavailable)
                if (wait_s := next(waits_s, None)) is None or not (new or is_passing):
                    raise Unavailable(f"{', '.join(news)}, and the rest cannot go on: {error}") from None
                log.warning("%s", error)
                for node in new:
                    await in_daemon_thread(partial(node.lose, "it could not be used"))
                await asyncio.sleep(wait_s)

    async def _move(self, members: list[Member]) -> None:
        deployment, seen = self._deployment, recent_traffic([course.seen for course in self._supervisor.head.history])
        workload = seen.workload if seen and seen.requests >= TRUSTED else self._workload
        (trial := copy(deployment)).use_machines(members)
        schedule, before = await in_daemon_thread(partial(trial.schedule_for, workload)), deployment.members
        deployment.use_machines(members)
        try:
            await self._swaps.regroup(schedule, is_forced=any(member.node.lost for member in before))
        except Error:
            deployment.use_machines(before)
            raise
