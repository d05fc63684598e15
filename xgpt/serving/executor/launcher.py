"""The interface for starting a worker group's processes, and its implementation for this machine."""

import asyncio
import logging
import os
import shutil
import signal
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import NamedTuple, Protocol

import zmq.asyncio

from xgpt.serving.executor.fork_server import ForkServer, Process, fork_server
from xgpt.transport.sockets import private_folder
from xgpt.transport.stage_messages import Setup
from xgpt.transport.wires import WorkerKeys, bound

log = logging.getLogger(__name__)

# Called when a worker ends, with its number, a phrase that says how, and whether it was killed from outside.
OnEnd = Callable[[int, str, bool], object]


class Handle(Protocol):
    """A worker's process, on this machine or another."""

    pid: int

    @property
    def is_reaped(self) -> bool: ...

    def kill(self) -> None: ...


class Launch(NamedTuple):
    """A group whose processes have started."""

    setup: Setup  # of any one worker; it has the addresses of all
    keys: WorkerKeys | None  # the head's keys, where connections are encrypted
    results: zmq.asyncio.Socket
    processes: Sequence[Handle]


class Launcher(Protocol):
    async def launch(
        self, setups: Sequence[Setup], context: zmq.asyncio.Context, on_end: OnEnd, cleanup: ExitStack
    ) -> Launch:
        """Fills in the setups' addresses and starts the workers. Closing `cleanup` leaves no process and no file."""


def ending(pid: int, status: int | None) -> tuple[str, bool]:
    """Returns a phrase that says how a worker ended, and whether it was killed from outside."""
    if status is None:
        return f"(pid {pid}) has ended", True
    how = f"exited with status {status}" if status >= 0 else f"died of a signal ({signal.strsignal(-status)})"
    return f"(pid {pid}) {how}", -status in (signal.SIGKILL, signal.SIGTERM)


async def start_worker(setup: Setup, parent: ForkServer, on_end: OnEnd, cleanup: ExitStack) -> Process:
    """Forks a worker, sends it its setup, and calls `on_end` when it ends."""
    process = await Process.fork(parent)
    loop = asyncio.get_running_loop()
    cleanup.callback(process.close)
    has_ended = asyncio.Event()

    def read_output() -> None:
        """Passes on what the worker prints. The end of its output means that it has ended."""
        if text := os.read(process.output, 2**16):
            log.info("%s", text.decode(errors="replace").rstrip())
        else:
            loop.remove_reader(process.output)
            has_ended.set()

    async def report_end() -> None:
        await has_ended.wait()
        on_end(setup.worker, *ending(process.pid, await process.reap()))

    loop.add_reader(process.output, read_output)
    cleanup.callback(loop.remove_reader, process.output)
    cleanup.callback(asyncio.create_task(report_end()).cancel)
    with suppress(BrokenPipeError):  # `report_end` reports it
        os.write(process.input, setup.model_dump_json().encode() + b"\n")
    return process


def group_folder(cleanup: ExitStack) -> str:
    """Makes a private folder for a group's sockets."""
    folder = private_folder()
    cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
    return str(folder)


class LocalLauncher:
    """Starts workers on this machine, joined by Unix sockets."""

    async def launch(
        self, setups: Sequence[Setup], context: zmq.asyncio.Context, on_end: OnEnd, cleanup: ExitStack
    ) -> Launch:
        parent = fork_server()
        await parent.ready()
        folder = group_folder(cleanup)
        setups = [setup.model_copy(update={"folder": folder}) for setup in setups]
        results, _ = cleanup.enter_context(bound(context, setups[0].address("head"), None))
        processes = [await start_worker(setup, parent, on_end, cleanup) for setup in setups]
        return Launch(setups[0], None, results, processes)
