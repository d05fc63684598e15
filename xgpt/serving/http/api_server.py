"""Starts, restarts and stops the API server's process. This module runs in the head's process."""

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
from xgpt.serving.http.config import ApiServerConfig, ServedModel
from xgpt.serving.http.listener import HttpListener

log = logging.getLogger(__name__)

_EARLY_EXIT_S = 60  # a process that exits sooner than this counts as a failed start
_MAX_EARLY_EXITS = 5  # the number of consecutive failed starts at which the server gives up
_STOP_TIMEOUT_S = 8  # how long a process gets to exit by itself before it is killed


def served_model(deployment: Deployment) -> ServedModel:
    settings = deployment.settings
    if settings.served_model_name:
        names = [settings.served_model_name]
    else:
        names = [settings.model, settings.model.rstrip("/"), deployment.checkpoint.path.name]
    return ServedModel(
        names=[name.encode(errors="replace").decode() for name in names],  # a path need not be valid Unicode
        spec=deployment.checkpoint.spec,
        request_defaults=deployment.request_defaults,
        max_waiting=settings.max_waiting,
    )


def _make_config(listener: HttpListener, deployment: Deployment, head_endpoint: str) -> ApiServerConfig:
    settings = deployment.settings
    vocabulary = deployment.vocabulary
    return ApiServerConfig(
        **dict(served_model(deployment)),
        listener_fd=listener.socket.fileno(),
        head_endpoint=head_endpoint,
        tokenizer=vocabulary.files if vocabulary else None,
        api_keys=listener.keys,
        allows_browser_requests=bool(listener.keys) or settings.allow_unauthenticated,
        allowed_origins=settings.allowed_origins,
        ssl_certfile=settings.ssl_certfile,
        ssl_keyfile=settings.ssl_keyfile,
        latency_bound_s=settings.latency if math.isfinite(settings.latency) else None,
    )


class ApiServer:
    """Supervises the API server's process, which it launches at once.

    The listening socket stays open in the head's process. While a dead API server is being replaced, new connections
    therefore wait and are not refused.
    """

    def __init__(self, listener: HttpListener, deployment: Deployment, head_endpoint: str) -> None:
        self.config = _make_config(listener, deployment, head_endpoint)
        self.ready = asyncio.Event()  # set once a process has reported ready, and never cleared
        self._config_line = self.config.model_dump_json().encode() + b"\n"
        self._process = self._launch()

    def _launch(self) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "xgpt.serving.http"],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=[self.config.listener_fd],
            start_new_session=True,  # so that Ctrl-C reaches only the head
        )

    def _handshake(self) -> bool:
        """Sends the config and blocks until the process reports ready. Returns False if the process exits first."""
        assert self._process.stdin and self._process.stdout
        with suppress(BrokenPipeError):
            unsent = memoryview(self._config_line)
            while unsent:
                sent_bytes = self._process.stdin.write(unsent)
                unsent = unsent[sent_bytes:]
        return bool(self._process.stdout.readline())

    async def run(self) -> None:
        """Restarts the process whenever it exits, until cancelled. Raises `Unavailable` if it keeps exiting early."""
        early_exits = 0
        while True:
            started_s = time.monotonic()
            if await in_daemon_thread(self._handshake):
                self.ready.set()
            assert self._process.stdout
            await in_daemon_thread(self._process.stdout.read)  # returns when the process exits
            status = await in_daemon_thread(self.stop)
            exited_early = time.monotonic() < started_s + _EARLY_EXIT_S
            early_exits = early_exits + 1 if exited_early else 0
            if early_exits == _MAX_EARLY_EXITS:
                raise Unavailable(f"the HTTP process keeps ending, the last time with status {status}")
            log.warning("the HTTP process has ended with status %d; replacing it", status)
            self._process = self._launch()

    def stop(self) -> int:
        """Stops the process and returns its exit status. The process first gets time to send the responses it has."""
        process = self._process
        assert process.stdin
        process.stdin.close()  # this asks the process to exit
        try:
            with suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_TIMEOUT_S if self.ready.is_set() else 0)
        finally:
            process.kill()
        with process:
            return process.wait()
