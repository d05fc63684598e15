"""Starts workers by forking a process that has already imported torch, which saves each of them seconds."""

import asyncio
import atexit
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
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
_ANSWER_S = 10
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
        self._is_ready = False
        atexit.register(self.close)

    async def ready(self) -> None:
        """Returns once the fork server has finished its imports."""
        while not self._is_ready:
            try:
                self._is_ready = bool(self._socket.recv(64, socket.MSG_DONTWAIT))
            except BlockingIOError:
                await asyncio.sleep(0.01)
            else:
                if not self._is_ready:
                    raise Unavailable(f"no worker can start: Python exited with status {self.process.wait()}")
        self._socket.settimeout(_ANSWER_S)

    def fork(self, stdin: int, stdout: int, stderr: int) -> int | None:
        """Forks a worker with these descriptors, and returns its pid. Returns None if the fork server is gone."""
        return self._request(_FORK, stdin, stdout, stderr)

    def reap(self, pid: int) -> int | None:
        """Waits for a worker to end, and returns its exit status. Returns None if the fork server is gone."""
        return self._request(pid)

    def _request(self, order: int, *streams: int) -> int | None:
        try:
            socket.send_fds(self._socket, [b"%d" % order], streams)
            return int(self._socket.recv(64))
        except (OSError, ValueError):
            self.close()
            return None

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        self._socket.close()
        atexit.unregister(self.close)


_shared = cache(ForkServer)


def fork_server() -> ForkServer:
    """Returns the one fork server of this process, and starts a new one if it has died."""
    if _shared().process.poll() is not None:
        _shared().close()
        _shared.cache_clear()
    return _shared()


class Process:
    """A worker's process. The fork server reaps it only when asked to, so until then its pid cannot be reused."""

    def __init__(self, parent: ForkServer) -> None:
        self.is_reaped = False
        self._parent = parent
        self._status: int | None = None
        worker_stdin, input_end = os.pipe()
        self.output, worker_stdout = os.pipe()
        self.input = open(input_end, "wb", buffering=0)  # noqa: SIM115  (it stays open until `close`)
        pid = parent.fork(worker_stdin, worker_stdout, 2)
        os.close(worker_stdin)
        os.close(worker_stdout)
        if pid is None:
            self.input.close()
            os.close(self.output)
            raise Unavailable("no worker can start: the process that forks them has ended")
        self.pid = pid

    def kill(self) -> None:
        if not self.is_reaped:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)

    def wait(self) -> int | None:
        """Waits for the end, and returns the exit status. That is None if the fork server died first."""
        if not self.is_reaped:
            self._status = self._parent.reap(self.pid)
            self.is_reaped = True
        return self._status

    def close(self) -> None:
        self.kill()
        self.wait()
        self.input.close()
        os.close(self.output)
