"""Starts workers by forking a process that has already imported torch, which saves each of them seconds.

The head never blocks on that process, which may be stopped or stuck. Each answer comes through a pipe of its own, and
is awaited for a limited time.
"""

import asyncio
import atexit
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import cache

from xgpt.core.errors import Unavailable

WORKER_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    # Activations are freed and allocated again in every layer. glibc would hand their memory back
    # to the system each time, and fault it in again.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**26),
    # This keeps torch from handing products on a GPU to Triton, which needs a compiler and a home folder at run time.
    "TORCH_DISABLE_NATIVE_JIT": "1",
}
FORK_S = 10  # a fork server that takes longer to fork is replaced
_REAP_S = 2  # how long to wait for the exit status of a worker that has ended
_EXIT_S = 3  # how long the fork server gets to see its workers out when this process exits
_FORK = 0  # the order to fork a worker; any other order is the pid of a worker to reap


class ForkServer:
    """The head's handle on the process that forks workers.

    If that process dies, running workers go on, and the next worker to start gets a new fork server.
    """

    def __init__(self) -> None:
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:  # In a session of its own, so that Ctrl-C reaches the head alone.
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "xgpt.stages.worker"],
                stdin=theirs.fileno(),
                stdout=2,
                env=WORKER_ENVIRONMENT | dict(os.environ),
                start_new_session=True,
            )
        self.is_closed = False
        self._is_ready = False
        self._socket.setblocking(False)
        atexit.register(self._close_at_exit)

    async def ready(self) -> None:
        """Waits for the fork server's imports. Cancelling the wait closes it, so that a retry starts a new one."""
        try:
            await self._wait_for_imports()
        except asyncio.CancelledError:
            self.close()
            raise

    async def _wait_for_imports(self) -> None:
        while not self._is_ready:
            try:
                self._is_ready = bool(self._socket.recv(64))
            except BlockingIOError:
                await asyncio.sleep(0.01)
            else:
                if not self._is_ready:
                    raise Unavailable(f"no worker can start: Python exited with status {self.process.wait()}")

    def send(self, order: int, *descriptors: int) -> None:
        """Sends an order. A fork server that has ended, or has let its queue fill up, is closed."""
        try:
            socket.send_fds(self._socket, [b"%d" % order], descriptors)
        except OSError:
            self.close()

    async def ask(self, order: int, streams: Sequence[int], limit_s: float) -> int | None:
        """Sends an order and returns the answer, or None if the fork server is gone or does not answer in time."""
        loop = asyncio.get_running_loop()
        is_readable = asyncio.Event()
        answers, their_end = os.pipe()
        try:
            self.send(order, their_end, *streams)
            os.close(their_end)
            loop.add_reader(answers, is_readable.set)
            async with asyncio.timeout(limit_s):
                await is_readable.wait()
            return int(answer) if (answer := os.read(answers, 64)) else None
        except TimeoutError:
            return None
        finally:
            loop.remove_reader(answers)
            os.close(answers)

    def close(self) -> None:
        """Kills the fork server. Its workers go on."""
        self.is_closed = True
        self.process.kill()
        self._socket.close()
        atexit.unregister(self._close_at_exit)
        threading.Thread(target=self.process.wait, daemon=True).start()

    def _close_at_exit(self) -> None:
        """Lets the fork server reap its workers first, so that none outlives this process."""
        self._socket.close()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(_EXIT_S if self._is_ready else 0)
        self.process.kill()
        self.process.wait()


_shared = cache(ForkServer)


def fork_server() -> ForkServer:
    """Returns the one fork server of this process, and starts a new one if it has ended."""
    if _shared().is_closed or _shared().process.poll() is not None:
        _shared().close()
        _shared.cache_clear()
    return _shared()


class Process:
    """A worker's process. The fork server reaps it only when asked to, so while that lives, its pid is not reused."""

    def __init__(self, parent: ForkServer, pid: int, input_end: int, output: int) -> None:
        self.pid = pid
        self.input = input_end  # the write end of its standard input
        self.output = output  # the read end of its standard output
        self.is_reaped = False
        self._parent = parent
        self._is_released = False  # the order to reap it has been sent

    @classmethod
    async def fork(cls, parent: ForkServer) -> "Process":
        """Starts a worker, which then waits for its setup. Raises `Unavailable` if the fork server fails."""
        with ExitStack() as theirs, ExitStack() as ours:
            worker_stdin, input_end = os.pipe()
            theirs.callback(os.close, worker_stdin)
            ours.callback(os.close, input_end)
            output, worker_stdout = os.pipe()
            theirs.callback(os.close, worker_stdout)
            ours.callback(os.close, output)
            pid = await parent.ask(_FORK, [worker_stdin, worker_stdout, 2], FORK_S)
            if pid is None:
                parent.close()
                raise Unavailable("no worker can start: the process that forks them has ended or does not answer")
            ours.pop_all()
        return cls(parent, pid, input_end, output)

    def kill(self) -> None:
        if not self._is_released:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)

    async def reap(self) -> int | None:
        """Returns the exit status of a worker that has ended, or None if the fork server cannot tell it."""
        self._is_released = True
        status = await self._parent.ask(self.pid, [], _REAP_S)
        self.is_reaped = True
        return status

    def close(self) -> None:
        """Kills the worker without waiting. The fork server waits for its end before it forks another."""
        self.kill()
        if not self._is_released:
            self._is_released = True
            self._parent.send(self.pid)
        self.is_reaped = True
        os.close(self.input)
        os.close(self.output)
