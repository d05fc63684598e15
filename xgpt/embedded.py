"""`xgpt.start`: a server that lives as long as its client."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from xgpt.client import Client
from xgpt.core.errors import Unavailable, error_named
from xgpt.core.settings import Settings
from xgpt.transport.sockets import endpoint_path, private_folder

_STOP_S = 10


def _stop(process: subprocess.Popen[bytes], folder: Path, owner: int) -> None:
    if os.getpid() != owner:  # a forked copy is ending, not the owner
        return
    process.terminate()
    try:
        process.wait(_STOP_S)
    except subprocess.TimeoutExpired:
        process.kill()
    with process:
        shutil.rmtree(folder, ignore_errors=True)


def start(model: str | os.PathLike[str], *, endpoint: str | None = None, **settings: Any) -> Client:
    """Starts a server for `model`, and returns its client once it is ready. Closing the client stops it.

    `settings` are the flags of `xgpt serve`, as in `latency=10, workload="T", kv_memory="2GiB"`.
    The server has a socket of its own, unless `endpoint` names one.
    """
    checked = Settings.parse({"model": model} | {key: value for key, value in settings.items() if value is not None})
    endpoint = endpoint and str(endpoint_path(endpoint))
    folder = private_folder()
    endpoint = endpoint or f"ipc://{folder}/server"
    # A new interpreter, not multiprocessing, which would import the caller's script again.
    # In a session of its own, so that interrupting a notebook's cell leaves it running.
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "xgpt.serving.child"],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    )
    assert process.stdin and process.stdout
    try:
        order = {"settings": checked.model_dump(exclude_unset=True), "endpoint": endpoint, "folder": folder}
        with suppress(BrokenPipeError):
            process.stdin.write(json.dumps(order, default=str).encode() + b"\n")
        if not (line := process.stdout.readline()):
            raise Unavailable(f"the server exited with status {process.wait()} while starting")
        if failure := json.loads(line):
            raise error_named(failure["error"], failure["message"])
        client = Client(endpoint)
    except BaseException:
        _stop(process, folder, os.getpid())
        raise
    client._cleanup.callback(_stop, process, folder, os.getpid())
    return client
