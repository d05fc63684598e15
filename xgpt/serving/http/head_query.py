"""Rate-limits the API server's queries to the head for its status and metrics."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any

from xgpt.core.errors import Error, Unavailable
from xgpt.transport.client_messages import ToServer
from xgpt.transport.connection import Connector

_TIMEOUT_S = 5  # a head that takes longer to answer counts as unresponsive
_MIN_INTERVAL_S = 0.1  # the minimum time between two queries of one type


class ThrottledQuery:
    """Sends one type of query to the head at most ten times a second, however many callers there are.

    Callers share the next query that has not been sent yet, so none gets an answer that is older than its call.
    """

    def __init__(self, connector: Connector, message_type: Callable[..., ToServer]) -> None:
        self._connector = connector
        self._message_type = message_type
        self._last_sent_s = -math.inf
        self._next_query: asyncio.Task[dict[str, Any] | Error] | None = None

    async def fetch(self) -> dict[str, Any]:
        """Returns the fields of the head's answer. Raises `Unavailable` if the head is unresponsive or gone."""
        if self._next_query is None:
            self._next_query = asyncio.create_task(self._send_when_allowed())
        answer = await asyncio.shield(self._next_query)  # a cancelled caller must not cancel the others' query
        if isinstance(answer, Error):
            raise Unavailable(str(answer))
        return answer

    async def _send_when_allowed(self) -> dict[str, Any] | Error:
        """Returns the answer or the error. The error is not raised, because no caller may be left to retrieve it."""
        await asyncio.sleep(max(0, self._last_sent_s + _MIN_INTERVAL_S - time.monotonic()))
        self._last_sent_s = time.monotonic()
        self._next_query = None
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                connection = await self._connector.connect()
                return await connection.ask(self._message_type)
        except TimeoutError:
            return Unavailable(f"the server has not answered in {_TIMEOUT_S} s")
        except Error:
            return Unavailable("the server has shut down")
