"""Creates ZeroMQ sockets with safe settings, and private folders for their socket files."""

import os
import stat
import tempfile
from pathlib import Path
from typing import Any, TypeVar

import zmq

from xgpt.core.errors import InvalidRequest
from xgpt.files.stored import file_errors

Socket = TypeVar("Socket", bound=zmq.Socket[Any])  # a blocking socket or an asyncio one, depending on the context


def open_socket(context: "zmq.Context[Socket]", kind: int, *, bounded: bool = False) -> Socket:
    """Returns a new socket that discards unsent messages when it is closed.

    Its queues are unlimited unless `bounded` is set: messages in flight are limited elsewhere, and a full queue would
    block the sender.
    """
    socket = context.socket(kind)
    socket.linger = 0
    if not bounded:
        socket.sndhwm = 0
        socket.rcvhwm = 0
    return socket


def _runtime_folder() -> Path:
    """Returns the first standard folder that is writable, and short enough to leave room in a socket's path."""
    for folder in (os.environ.get("XDG_RUNTIME_DIR"), tempfile.gettempdir()):
        if folder and len(os.fsencode(folder)) < 64 and os.access(folder, os.W_OK):
            return Path(folder)
    return Path("/tmp")


def private_folder() -> Path:
    """Creates a new folder for sockets, which only this user can enter."""
    return Path(tempfile.mkdtemp(prefix="xgpt-", dir=_runtime_folder()))


def user_folder() -> Path:
    """Returns the folder of this user's default socket, creating it if needed. Raises unless it is private."""
    folder = _runtime_folder() / f"xgpt-user-{os.getuid()}"
    with file_errors("create", folder):
        folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077 or not stat.S_ISDIR(status.st_mode):
        raise InvalidRequest(f"{folder} is not a private folder of yours; remove it, or give --endpoint")
    return folder
