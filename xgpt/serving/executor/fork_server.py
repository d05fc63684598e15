"""The head's side of the process that forks workers, so that none has to import torch."""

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
    # Or torch would hand some products on a GPU to Triton, which needs a compiler and a home folder at run time.
    "TORCH_DISABLE_NATIVE_JIT": "1",
}
_ANSWER_S = 10


class ForkServer:
    """Its death harms no worker; the next one to start gets a new nursery."""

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
        while not self._is_ready:
            try:
                self._is_ready = bool(self._socket.recv(64, socket.MSG_DONTWAIT))
            except BlockingIOError:
                await asyncio.sleep(0.01)
            else:
                if not self._is_ready:
                    raise Unavailable(f"no worker can start: Python exited with status {self.process.wait()}")
        self._socket.settimeout(_ANSWER_S)

    def ask(self, order: int, *streams: int) -> int | None:
        """None if it is gone."""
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
    """One serves the whole process."""
    if _shared().process.poll() is not None:
        _shared().close()
        _shared.cache_clear()
    return _shared()


class Process:
    """A worker. The nursery reaps it only when asked, so until then its pid stays its own."""

    def __init__(self, parent: ForkServer) -> None:
        self._parent, self._status = parent, list[int | None]()
        (reading, writing), (self.output, printing) = os.pipe(), os.pipe()
        self.input = open(writing, "wb", buffering=0)  # noqa: SIM115  (until `close`)
        pid = parent.ask(0, reading, printing, 2)
        os.close(reading)
        os.close(printing)
        if pid is None:
            self.input.close()
            os.close(self.output)
            raise Unavailable("no worker can start: the process that forks them has ended")
        self.pid = pid

    @property
    def is_reaped(self) -> bool:
        return bool(self._status)

    def kill(self) -> None:
        if not self.is_reaped:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)

    def wait(self) -> int | None:
        """Its exit status, if that can still be learned."""
        self._status = self._status or [self._parent.ask(self.pid)]
        return self._status[0]

    def close(self) -> None:
        self.kill()
        self.wait()
        self.input.close()
        os.close(self.output)
