"""The worker processes of one replica. They start together and end together."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import zmq
import zmq.asyncio

from xgpt.core.errors import Error, InvalidRequest, Unavailable
from xgpt.core.layout import Part
from xgpt.serving.executor.launcher import Launcher
from xgpt.transport.codec import Decoder
from xgpt.transport.stage_messages import Done, Failed, FromWorker, Measured, Ready, Setup
from xgpt.transport.wires import connected, receive

log = logging.getLogger(__name__)


class WorkerLost(Unavailable):
    """A group can no longer work. `killed` means that a signal from outside ended a worker."""

    def __init__(self, group: "WorkerGroup", message: str, *, killed: bool = False) -> None:
        super().__init__(message)
        self.group, self.killed = group, killed


Report = Done | Measured | WorkerLost


class WorkerGroup:
    """Its sockets are its own, so nothing that an earlier group sent can reach it."""

    def __init__(self, parts: Sequence[Part], setups: Sequence[Setup], report: Callable[[Report], object]) -> None:
        self.replica, self.stopped = parts[0].replica, False
        self.fallbacks: dict[int, list[str]] = {}  # by worker, the kernels that the reference stands in for
        self._parts, self._setups = {part.worker: part for part in parts}, {setup.worker: setup for setup in setups}
        self._loading, self._settled, self._failure = len(parts), asyncio.Event(), list[Error]()
        self._report, self._inboxes = report, dict[int, zmq.asyncio.Socket]()

    async def launch(self, launcher: Launcher) -> None:
        with ExitStack() as cleanup:
            self._context = cleanup.enter_context(zmq.asyncio.Context())
            launch = await launcher.launch(list(self._setups.values()), self._context, self._on_end, cleanup)
            self.address, self._keys, self._processes = launch.setup.address, launch.keys, launch.processes
            cleanup.callback(asyncio.create_task(self._read(launch.results)).cancel)
            self._cleanup = cleanup.pop_all()

    def send(self, worker: int, frames: list[Any]) -> None:
        """It never waits: the queue has no limit."""
        if worker not in self._inboxes:
            inbox = connected(self._context, self.address(worker), self._keys)
            self._inboxes[worker] = self._cleanup.enter_context(inbox)
        self._inboxes[worker].send_multipart(frames)

    @property
    def pids(self) -> list[int]:
        return [process.pid for process in self._processes]

    @property
    def is_ready(self) -> bool:
        return not (self._loading or self._failure or self.stopped)

    @property
    def is_gone(self) -> bool:
        return all(process.is_reaped for process in self._processes)

    async def loaded(self) -> None:
        await self._settled.wait()
        if self._failure:
            raise self._failure[0]

    def kill(self) -> None:
        """A worker holds nothing that needs saving."""
        self.stopped = True
        for process in self._processes:
            process.kill()

    def stop(self) -> None:
        """Leaves no process and no file behind."""
        self.kill()
        self._cleanup.close()

    def _name(self, worker: int) -> str:
        part, setup = self._parts[worker], self._setups[worker]
        where = f" of replica {part.replica}" * (setup.layout.replicas > 1)
        where += f" on {setup.device.host}" * bool(setup.device.host)
        return f"{f'worker {part.rank}' if part.degree > 1 else 'the worker'} of stage {part.stage}{where}"

    def _fail(self, error: Error) -> None:
        if self.is_ready:
            self._report(error if isinstance(error, WorkerLost) else WorkerLost(self, str(error)))
        self._failure.append(error)
        self._settled.set()

    def _on_end(self, worker: int, how: str, killed: bool) -> None:
        self._fail(WorkerLost(self, f"{self._name(worker)} {how}", killed=killed))

    async def _read(self, results: zmq.asyncio.Socket) -> None:
        decode = Decoder[FromWorker](FromWorker)
        try:
            while True:
                self._take(decode(await receive(results)))
        except InvalidRequest as error:
            self._fail(Unavailable(f"a worker sent a {error}"))

    def _take(self, message: FromWorker) -> None:
        match message:
            case Ready():
                self.fallbacks[message.worker] = [finding.kernel for finding in message.failed]
                for finding in message.failed:
                    name = self._name(message.worker)
                    log.warning("%s uses the slower reference in place of %s: %s", name, finding.kernel, finding.detail)
                self._loading -= 1
                if not self._loading:
                    self._settled.set()
            case Failed(error=Unavailable.__name__):
                pass  # it has lost a worker of its group, whose own end tells the cause
            case Failed(error=InvalidRequest.__name__):
                self._fail(InvalidRequest(message.message))
            case Failed(error=Error.__name__):
                self._fail(Unavailable(f"{self._name(message.worker)} failed: {message.message}"))
            case Failed():
                self._fail(Unavailable(f"{self._name(message.worker)} failed: {message.error}: {message.message}"))
            case _:
                self._report(message)
