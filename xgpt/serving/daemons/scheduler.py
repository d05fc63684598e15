"""The scheduler daemon, which watches one server and sends it a new schedule when its traffic or speed drifts.

Unlike vLLM's scheduler, this does not form batches; the batcher does. The `Advisor` makes the decisions, and this
module does the I/O around it.
"""

import asyncio
import logging
import time
from functools import partial

from xgpt.core.errors import Error, Overloaded, Unavailable
from xgpt.planning.costs.speed import has_costs_for
from xgpt.planning.online.advisor import Advice, Advisor
from xgpt.planning.online.server_stats import PlannerConfig, ServerStats
from xgpt.planning.search.problem import Problem
from xgpt.planning.workloads.acceptance import Acceptance, unmeasured_draft_rate
from xgpt.planning.workloads.reading import named_workload
from xgpt.serving.host.systemd import Notifier
from xgpt.serving.host.tasks import first_of, in_daemon_thread
from xgpt.transport.client_messages import PLANNER_CONFIG, SERVER_STATS, Apply, AskStatus, Forecast, Observe
from xgpt.transport.connection import Connection, Connector
from xgpt.transport.endpoints import Endpoint

log = logging.getLogger(__name__)

POLL_S = 1.0  # the time between two polls of the server's stats, and between two attempts to connect
_HEAD_START_S = 3 * POLL_S


async def _fetch_stats(connection: Connection) -> ServerStats:
    fields = await connection.ask(Observe, topic=SERVER_STATS)
    return ServerStats.parse(fields, "the server's stats")


async def _fetch_config(connection: Connection) -> PlannerConfig:
    fields = await connection.ask(Observe, topic=PLANNER_CONFIG)
    return PlannerConfig.parse(fields, "the server's planner config")


def _planning_problem(config: PlannerConfig, stats: ServerStats) -> Problem:
    costs = config.costs(stats.schedule.workers)
    placeholder_workload = named_workload("fixed:1,1")  # the advisor replaces it with the observed traffic
    settings = config.settings
    acceptance = Acceptance(draft=unmeasured_draft_rate(settings.draft_acceptance) if config.memory.draft else None)
    return Problem(
        config.memory, costs, placeholder_workload, settings.pins, config.bounds, config.headroom, acceptance=acceptance
    )


class Scheduler:
    """Follows one server as an operator client, and reconnects whenever the server goes away.

    The daemon can be restarted at any time, because the server holds the schedule, its version and the traffic history.
    """

    def __init__(self, endpoint: Endpoint, notifier: Notifier) -> None:
        self._connector = Connector(endpoint, 0)
        self._notifier = notifier
        self._last_seen: tuple[PlannerConfig, ServerStats] | None = None  # for restoring a schedule after a restart
        self._polls = 0
        self._polls_at_watchdog_check = 0

    async def run(self) -> None:
        """Runs until cancelled. Raises `InvalidRequest` if the server does not accept the daemon as an operator."""
        self._notifier.ready()
        try:
            await first_of(self._connect_and_follow(), self._notifier.feed_watchdog(self._has_advanced))
        finally:
            self._connector.close()

    def _has_advanced(self) -> bool:
        """Returns whether the daemon has completed a poll since the previous call."""
        has_advanced = self._polls != self._polls_at_watchdog_check
        self._polls_at_watchdog_check = self._polls
        return has_advanced

    async def _wait_for_next_poll(self) -> None:
        self._polls += 1
        await asyncio.sleep(POLL_S)

    def _report(self, text: str) -> None:
        """Logs `text` and makes it the service's status in systemd."""
        log.info("%s", text)
        self._notifier.status(text)

    async def _connect_and_follow(self) -> None:
        reported: type[Error] | None = None  # the kind of obstacle that the log already names
        is_standing_by = False
        while True:
            try:
                connection = await self._connector.connect()
                if is_standing_by:
                    await self._stand_by(connection)
                # The stats come first, so that any regrouping after the config was fetched shows as a changed count.
                stats = await _fetch_stats(connection)
                config = await _fetch_config(connection)
                reported = None
                is_standing_by = False
                await self._follow(connection, config, stats)
            except (Unavailable, Overloaded) as error:
                is_standing_by |= isinstance(error, Overloaded)
                if type(error) is not reported:
                    self._report(f"{error}; {'standing by' if isinstance(error, Overloaded) else 'waiting for it'}")
                    reported = type(error)
            await self._wait_for_next_poll()

    async def _stand_by(self, connection: Connection) -> None:
        """Waits until the server is ready, and then a little longer, so that the active daemon can claim it first.

        After a restart of the server, only that daemon knows the last schedule and can restore it.
        """
        self._last_seen = None
        await connection.ask(AskStatus)
        await asyncio.sleep(_HEAD_START_S)

    async def _follow(self, connection: Connection, config: PlannerConfig, first_stats: ServerStats) -> None:
        """Polls the server and acts on the advisor's advice. Returns when `config` is out of date.

        That is the case when the server has regrouped its machines, or runs a layout for which `config` has no costs.
        """
        advisor = Advisor(_planning_problem(config, first_stats))
        self._report(f"following {self._connector.endpoint}, on schedule {first_stats.version}: {first_stats.schedule}")
        await self._restore_after_restart(connection, config, first_stats)
        while True:
            stats = await _fetch_stats(connection)
            has_costs = has_costs_for(advisor.problem.costs, stats.schedule)
            if not has_costs or stats.regroupings != first_stats.regroupings:
                return
            self._last_seen = config, stats
            advice = await in_daemon_thread(partial(advisor.consider, stats, time.monotonic()))
            if not advice:
                await self._wait_for_next_poll()
            elif not advice.schedule:
                self._report(f"keeping schedule {stats.version}; {advice.reason}")
            else:
                accepted = await self._apply(connection, advice, stats.version + 1)
                if not accepted:
                    advisor.refused(stats.schedule, time.monotonic())

    async def _restore_after_restart(self, connection: Connection, config: PlannerConfig, stats: ServerStats) -> None:
        """Gives a server that has restarted with the same settings the schedule that it ran before."""
        if not self._last_seen:
            return
        last_config, last_stats = self._last_seen
        self._last_seen = None  # one try is enough
        has_restarted = stats.version == 1 and last_stats.version > 1
        if has_restarted and last_config.settings == config.settings:
            await self._apply(connection, Advice(last_stats.schedule, "the server has restarted"), last_stats.version)

    async def _apply(self, connection: Connection, advice: Advice, version: int) -> bool:
        """Asks the server to swap to the advised schedule, and returns whether the server acknowledged the swap."""
        schedule = advice.schedule
        assert schedule
        forecast = None
        if advice.predicted:
            forecast = Forecast(capacity_rps=advice.predicted.capacity_rps, latency_s=advice.predicted.latency_s)
        try:
            await connection.ask(Apply, schedule=schedule.model_dump(mode="json"), version=version, forecast=forecast)
        except Error as error:
            log.warning("schedule %d was not taken: %s", version, error)
            return False
        self._report(f"schedule {version} acknowledged: {schedule}; {advice.reason}")
        return True
