"""Implements `xgpt.start`, which runs a server in a child process for as long as its client lives."""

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
from xgpt.files.vllm_settings import translated
from xgpt.transport.endpoints import parse_endpoint
from xgpt.transport.sockets import private_folder

_STOP_TIMEOUT_S = 10  # how long the server has to exit before it is killed


def _stop(process: subprocess.Popen[bytes], folder: Path, owner_pid: int) -> None:
    """Stops the server and removes its socket folder. Does nothing in a forked copy of the process that started it."""
    if os.getpid() != owner_pid:
        return
    process.send_signal(signal.SIGINT)  # SIGTERM would wait for the open requests
    try:
        process.wait(_STOP_TIMEOUT_S)
    except subprocess.TimeoutExpired:
        process.kill()
    with process:  # leaving the block closes the pipes and reaps the process
        shutil.rmtree(folder, ignore_errors=True)


def _merge_with_config(keywords: dict[str, Any]) -> Settings:
    """Returns the validated settings. A keyword that is not None overrides the file that `config` names."""
    overrides = translated({name: value for name, value in keywords.items() if value is not None})
    config = overrides.pop("config", None)
    from_file = read_config(Path(config)) if config else {}
    return Settings.parse(from_file | overrides)


def _wait_until_ready(process: subprocess.Popen[bytes], settings: Settings, folder: Path) -> str:
    """Sends the server its settings, and returns its address once it is ready. Raises the error if it fails."""
    assert process.stdin and process.stdout
    startup = {"settings": settings.model_dump(exclude_unset=True) | {"api_key": settings.api_key}, "folder": folder}
    with suppress(BrokenPipeError):  # an early exit is reported below
        process.stdin.write(json.dumps(startup, default=str).encode() + b"\n")
    line = process.stdout.readline()
    if not line:
        raise Unavailable(f"the server exited with status {process.wait()} while starting")
    answer: dict[str, str] = json.loads(line)
    if "error" in answer:
        raise error_named(answer["error"], answer["message"])
    return answer["address"]


def start(model: str | os.PathLike[str] | None = None, *, endpoint: str | None = None, **settings: Any) -> Client:
    """Starts a server for `model`, and returns its client once it is ready. Closing the client stops it.

    `settings` are the flags of `xgpt serve`, as in `latency=10, workload="T", kv_memory="2GiB"`.
    The server has a socket of its own, unless `endpoint` names one. With `config=`, the file may name the model.
    """
    checked = _merge_with_config(settings | {"model": model, "endpoint": endpoint or None})
    if checked.endpoint:
        parse_endpoint(checked.endpoint, checked.key)  # rejects a bad endpoint before a process is started
    folder = private_folder()
    checked = checked.model_copy(update={"endpoint": checked.endpoint or f"ipc://{folder}/server"})
    # The server gets a new interpreter, because multiprocessing would import the caller's script again.
    # It also gets its own session, so that interrupting a notebook's cell leaves it running.
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "xgpt.serving.daemons.child"],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    )
    try:
        address = _wait_until_ready(process, checked, folder)
        client = Client(address, key=checked.key)
    except BaseException:
        _stop(process, folder, os.getpid())
        raise
    client._cleanup.callback(_stop, process, folder, os.getpid())  # noqa: SLF001  (users of a client must not see this)
    return client
