"""A worker group whose workers are processes, reached through ZeroMQ."""

import asyncio
from contextlib import ExitStack
from typing import Any

import zmq.asyncio

from xgpt.core.errors import InvalidRequest, Unavailable
from xgpt.serving.executor.launcher import Launcher
from xgpt.serving.executor.worker_group import WorkerGroup
from xgpt.transport.codec import Decoder
from xgpt.transport.stage_messages import FromWorker
from xgpt.transport.wires import connected, receive


class ProcessGroup(WorkerGroup):
    """Every group has sockets of its own, so nothing that an earlier group sent can reach it."""

    async def launch(self, launcher: Launcher) -> None:
        self._inboxes: dict[int, zmq.asyncio.Socket] = {}
        with ExitStack() as cleanup:
            self._context = cleanup.enter_context(zmq.asyncio.Context())
            setups = list(self._setups.values())
            self._launch = await launcher.launch(setups, self._context, self._on_worker_end, cleanup)
            cleanup.callback(asyncio.create_task(self._read_results()).cancel)
            self._cleanup = cleanup.pop_all()

    def send(self, worker: int, frames: list[Any]) -> None:
        if worker not in self._inboxes:
            inbox = connected(self._context, self.address(worker), self._launch.keys)
            self._inboxes[worker] = self._cleanup.enter_context(inbox)
        self._inboxes[worker].send_multipart(frames)  # the socket's queue has no limit

    def address(self, worker: int) -> str:
        return self._launch.setup.address(worker)

    @property
    def pids(self) -> list[int]:
        return [process.pid for process in self._launch.processes]

    @property
    def is_gone(self) -> bool:
        return all(process.is_reaped for process in self._launch.processes)

    def kill(self) -> None:
        self.stopped = True
        for process in self._launch.processes:
            process.kill()

    def stop(self) -> None:
        self.kill()
        self._cleanup.close()

    async def _read_results(self) -> None:
        decode = Decoder[FromWorker](FromWorker)
        try:
            while True:
                self._on_message(decode(await receive(self._launch.results)))
        except InvalidRequest as error:
            self._fail(Unavailable(f"a worker sent a {error}"))
