"""The server's side of the front: starts it, replaces it, and ends it."""

import asyncio
import logging
import math
import subprocess
import sys
import time
from contextlib import suppress

from xgpt.core.errors import Unavailable
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.host.tasks import in_daemon_thread
from xgpt.serving.http.config import ApiServerConfig
from xgpt.serving.http.listener import HttpListener

log = logging.getLogger(__name__)

_TRIES = 5  # in a row, of fronts that do not last
_SETTLED_S = 10
_STOP_S = 8


class ApiServer:
    """The port stays open here, so that a front's death turns no new connection away."""

    def __init__(self, door: HttpListener, deployment: Deployment, head: str) -> None:
        settings, vocabulary = deployment.settings, deployment.vocabulary
        given = settings.served_model_name
        names = [given] if given else [settings.model, settings.model.rstrip("/"), deployment.checkpoint.path.name]
        self.config = ApiServerConfig(
            descriptor=door.socket.fileno(),
            head=head,
            names=[name.encode(errors="replace").decode() for name in names],
            spec=deployment.checkpoint.spec,
            tokenizer=vocabulary.files if vocabulary else None,
            keys=door.keys,
            admits_pages=bool(door.keys) or settings.allow_unauthenticated,
            max_waiting=settings.max_waiting,
            bound_s=settings.latency if math.isfinite(settings.latency) else None,
        )
        self.ready = asyncio.Event()
        self._line = self.config.model_dump_json().encode() + b"\n"
        self._process = self._launch()

    def _launch(self) -> subprocess.Popen[bytes]:
        """In a session of its own, so that Ctrl-C reaches the head alone."""
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "xgpt.serving.http"],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=[self.config.descriptor],
            start_new_session=True,
        )

    def _instruct(self) -> bool:
        assert self._process.stdin and self._process.stdout
        with suppress(BrokenPipeError):
            left = memoryview(self._line)
            while left:
                left = left[self._process.stdin.write(left) :]
        return bool(self._process.stdout.readline())

    async def run(self) -> None:
        """Until cancelled. Raises `Unavailable` if no front stays up."""
        brief = 0
        while True:
            began = time.monotonic()
            if await in_daemon_thread(self._instruct):
                self.ready.set()
            assert self._process.stdout
            await in_daemon_thread(self._process.stdout.read)  # it ends when the process does
            status = self.stop()
            brief = brief + 1 if time.monotonic() < began + _SETTLED_S else 0
            if brief == _TRIES:
                raise Unavailable(f"the HTTP process keeps ending, the last time with status {status}")
            log.warning("the HTTP process has ended with status %d; replacing it", status)
            self._process = self._launch()

    def stop(self) -> int:
        """It first sends the answers that it has."""
        process = self._process
        assert process.stdin
        process.stdin.close()
        try:
            with suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_S if self.ready.is_set() else 0)
        finally:
            process.kill()
        with process:
            return process.wait()
