"""The workers of one replica, as the head sees them. They start together and end together."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from xgpt.core.errors import Error, InvalidRequest, Unavailable, error_named
from xgpt.core.layout import Part
from xgpt.serving.executor.launcher import Launcher
from xgpt.transport.stage_messages import Done, Failed, FromWorker, Measured, Ready, Setup

log = logging.getLogger(__name__)


class WorkerLost(Unavailable):
    """A worker group can no longer work. `killed` means that a signal from outside ended one of its workers."""

    def __init__(self, group: "WorkerGroup", message: str, *, killed: bool = False) -> None:
        super().__init__(message)
        self.group = group
        self.killed = killed


Report = Done | Measured | WorkerLost


class WorkerGroup(ABC):
    """Follows a replica's workers from loading to their end, and passes their results to `report`.

    A subclass runs the workers and carries the messages: `ProcessGroup` with processes, the tests in memory.
    """

    def __init__(self, parts: Sequence[Part], setups: Sequence[Setup], report: Callable[[Report], object]) -> None:
        self.replica = parts[0].replica
        self.stopped = False
        self.has_worked = False  # whether it has ever sent a result
        self.fallbacks: dict[int, list[str]] = {}  # for each worker, the kernels that the reference replaces
        self._parts = {part.worker: part for part in parts}
        self._setups = {setup.worker: setup for setup in setups}
        self._report = report
        self._loading = len(parts)  # workers that are not ready yet
        self._failure: Error | None = None  # the first
        self._ready_or_failed = asyncio.Event()

    @abstractmethod
    async def launch(self, launcher: Launcher) -> None:
        """Starts the workers, and returns while they load."""

    @abstractmethod
    def send(self, worker: int, frames: list[Any]) -> None:
        """Queues an encoded message for a worker. It never waits."""

    @abstractmethod
    def address(self, worker: int) -> str:
        """Returns where other workers can send to this one."""

    @property
    @abstractmethod
    def pids(self) -> list[int]: ...

    @property
    @abstractmethod
    def is_gone(self) -> bool:
        """Whether every worker has ended, and so freed its memory."""

    @abstractmethod
    def kill(self) -> None:
        """Sets `stopped`, and ends the workers without waiting. They hold nothing that needs saving."""

    @abstractmethod
    def stop(self) -> None:
        """Kills the workers, and removes their files. It never waits; the next workers start once these are gone."""

    @property
    def is_ready(self) -> bool:
        return not (self._loading or self._failure or self.stopped)

    async def loaded(self) -> None:
        """Returns once every worker has loaded its weights, or raises the first failure."""
        await self._ready_or_failed.wait()
        if self._failure:
            raise self._failure

    def _describe(self, worker: int) -> str:
        """Returns a worker's name for messages, such as "worker 1 of stage 0 of replica 2"."""
        part = self._parts[worker]
        setup = self._setups[worker]
        name = f"worker {part.rank}" if part.degree > 1 else "the worker"
        name += f" of stage {part.stage}"
        if setup.layout.replicas > 1:
            name += f" of replica {part.replica}"
        if setup.device.host:
            name += f" on {setup.device.host}"
        return name

    def _fail(self, error: Error) -> None:
        """Records a failure. A group that was serving reports it once; one that was loading raises it in `loaded`."""
        if self.is_ready:
            self._report(error if isinstance(error, WorkerLost) else WorkerLost(self, str(error)))
        self._failure = self._failure or error
        self._ready_or_failed.set()

    def _on_worker_end(self, worker: int, how: str, killed: bool) -> None:
        self._fail(WorkerLost(self, f"{self._describe(worker)} {how}", killed=killed))

    def _on_message(self, message: FromWorker) -> None:
        match message:
            case Ready():
                self._on_ready(message)
            case Failed():
                self._on_failed(message)
            case _:
                self.has_worked = True
                self._report(message)

    def _on_ready(self, message: Ready) -> None:
        self.fallbacks[message.worker] = [finding.kernel for finding in message.failed]
        for finding in message.failed:
            name = self._describe(message.worker)
            log.warning("%s uses the slower reference in place of %s: %s", name, finding.kernel, finding.detail)
        self._loading -= 1
        if not self._loading:
            self._ready_or_failed.set()

    def _on_failed(self, message: Failed) -> None:
        match error_named(message.error, message.message):
            case Unavailable():
                pass  # the worker has lost a peer, whose own end tells the cause
            case InvalidRequest() as error:
                self._fail(error)
            case error:
                self._fail(Unavailable(f"{self._describe(message.worker)} failed: {error}"))
