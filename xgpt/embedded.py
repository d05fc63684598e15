"""`xgpt.start`: a server that lives as long as its client."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from xgpt.client import Client
from xgpt.core.errors import Unavailable, error_named
from xgpt.core.settings import Settings
from xgpt.files.config import read_config
from xgpt.transport.endpoints import parse_endpoint
from xgpt.transport.sockets import private_folder

_STOP_S = 10


def _stop(process: subprocess.Popen[bytes], folder: Path, owner: int) -> None:
    if os.getpid() != owner:  # a forked copy is ending, not the owner
        return
    process.send_signal(signal.SIGINT)  # SIGTERM would wait for the open requests
    try:
        process.wait(_STOP_S)
    except subprocess.TimeoutExpired:
        process.kill()
    with process:
        shutil.rmtree(folder, ignore_errors=True)


def start(model: str | os.PathLike[str] | None = None, *, endpoint: str | None = None, **settings: Any) -> Client:
    """Starts a server for `model`, and returns its client once it is ready. Closing the client stops it.

    `settings` are the flags of `xgpt serve`, as in `latency=10, workload="T", kv_memory="2GiB"`.
    The server has a socket of its own, unless `endpoint` names one. With `config=`, the file may name the model.
    """
    asked = settings | {"model": model, "endpoint": endpoint or None}
    stored = read_config(Path(config)) if (config := asked.pop("config", None)) else {}
    checked = Settings.parse(stored | {name: value for name, value in asked.items() if value is not None})
    if checked.endpoint:
        parse_endpoint(checked.endpoint, checked.key)
    folder = private_folder()
    checked = checked.model_copy(update={"endpoint": checked.endpoint or f"ipc://{folder}/server"})
    # A new interpreter, not multiprocessing, which would import the caller's script again.
    # In a session of its own, so that interrupting a notebook's cell leaves it running.
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "xgpt.serving.daemons.child"],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    )
    assert process.stdin and process.stdout
    try:
        order = {"settings": checked.model_dump(exclude_unset=True), "folder": folder}
        with suppress(BrokenPipeError):
            process.stdin.write(json.dumps(order, default=str).encode() + b"\n")
        if not (line := process.stdout.readline()):
            raise Unavailable(f"the server exited with status {process.wait()} while starting")
        if "error" in (answer := json.loads(line)):
            raise error_named(answer["error"], answer["message"])
        client = Client(answer["address"], key=checked.key)
    except BaseException:
        _stop(process, folder, os.getpid())
        raise
    client._cleanup.callback(_stop, process, folder, os.getpid())
    return client
