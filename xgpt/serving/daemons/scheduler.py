"""The scheduler daemon: watches one server, plans again when its traffic or speed drifts, and sends it schedules."""

import asyncio
import logging
import time
from functools import partial

from xgpt.core.errors import Error, Overloaded, Unavailable
from xgpt.planning.costs.speed import prices
from xgpt.planning.online.advisor import Advice, Advisor
from xgpt.planning.online.server_stats import PlannerConfig, ServerStats
from xgpt.planning.search.problem import Problem
from xgpt.planning.workloads.reading import named_workload
from xgpt.serving.host.systemd import Notifier
from xgpt.serving.host.tasks import first_of, in_daemon_thread
from xgpt.transport.client_messages import Apply, Forecast, Observe
from xgpt.transport.connection import Connection, Connector
from xgpt.transport.endpoints import Endpoint

log = logging.getLogger(__name__)

POLL_S = 1.0


def _problem(brief: PlannerConfig, news: ServerStats) -> Problem:
    costs, pins = brief.costs(news.schedule.workers), brief.settings.pins
    return Problem(brief.memory, costs, named_workload("fixed:1,1"), pins, brief.bounds, brief.headroom)


class Scheduler:
    """It keeps nothing that matters: the server holds the schedule, its number and the history."""

    def __init__(self, endpoint: Endpoint, notifier: Notifier) -> None:
        self._link, self._notifier = Connector(endpoint, 0), notifier
        self._last: tuple[PlannerConfig, ServerStats] | None = None
        self._turns = self._fed_turns = 0

    async def run(self) -> None:
        """Until cancelled. Raises `InvalidRequest` if the server does not accept it as an operator."""
        self._notifier.ready()
        try:
            await first_of(self._keep_following(), self._notifier.feed_watchdog(self._has_advanced))
        finally:
            self._link.close()

    def _has_advanced(self) -> bool:
        before, self._fed_turns = self._fed_turns, self._turns
        return before != self._turns

    async def _rest(self) -> None:
        self._turns += 1
        await asyncio.sleep(POLL_S)

    def _say(self, text: str) -> None:
        log.info("%s", text)
        self._notifier.status(text)

    async def _keep_following(self) -> None:
        said = None
        while True:
            try:
                connection = await self._link.connect()
                news = await self._news(connection)  # first, so that a regrouping after the brief shows
                brief = PlannerConfig.parse(await connection.ask(Observe, topic="brief"), "the server's brief")
                said = None
                await self._follow(connection, brief, news)
            except (Unavailable, Overloaded) as error:
                if not said:
                    self._say(said := f"{error}; waiting for it")
                await self._rest()

    async def _news(self, connection: Connection) -> ServerStats:
        return ServerStats.parse(await connection.ask(Observe, topic="news"), "the server's news")

    async def _follow(self, connection: Connection, brief: PlannerConfig, news: ServerStats) -> None:
        """Returns when it needs a new brief."""
        advisor, regroupings = Advisor(_problem(brief, news)), news.regroupings
        self._say(f"following {self._link.endpoint}, on schedule {news.version}: {news.schedule}")
        if self._last and self._last[0].settings == brief.settings and news.version == 1 < self._last[1].version:
            last = self._last[1]
            await self._publish(connection, Advice(last.schedule, "the server has restarted"), last.version)
        while prices(advisor.problem.costs, (news := await self._news(connection)).schedule):
            if news.regroupings != regroupings:
                return
            self._last = brief, news
            if not (advice := await in_daemon_thread(partial(advisor.consider, news, time.monotonic()))):
                await self._rest()
            elif not advice.schedule:
                self._say(f"keeping schedule {news.version}; {advice.reason}")
            elif not await self._publish(connection, advice, news.version + 1):
                advisor.refused(news.schedule, time.monotonic())

    async def _publish(self, connection: Connection, advice: Advice, version: int) -> bool:
        schedule, found = advice.schedule, advice.predicted
        assert schedule
        forecast = found and Forecast(capacity_rps=found.capacity_rps, latency_s=found.latency_s)
        try:
            await connection.ask(Apply, schedule=schedule.model_dump(mode="json"), version=version, forecast=forecast)
        except Error as error:
            log.warning("schedule %d was not taken: %s", version, error)
            return False
        self._say(f"schedule {version} acknowledged: {schedule}; {advice.reason}")
        return True
