"""ZeroMQ sockets with safe settings, and private folders for them."""

import os
import stat
import tempfile
from pathlib import Path
from typing import Any, TypeVar

import zmq

from xgpt.core.errors import InvalidRequest
from xgpt.files.stored import file_errors

Socket = TypeVar("Socket", bound=zmq.Socket[Any])


def open_socket(context: "zmq.Context[Socket]", kind: int, *, bounded: bool = False) -> Socket:
    """Queues are endless unless `bounded`: what is in flight is limited elsewhere, and a limit would block."""
    opened = context.socket(kind)
    opened.linger = 0
    if not bounded:
        opened.sndhwm = opened.rcvhwm = 0
    return opened


def _runtime_folder() -> Path:
    """The first usual place that leaves room for a socket's name."""
    places = (os.environ.get("XDG_RUNTIME_DIR"), tempfile.gettempdir())
    usable = (Path(place) for place in places if place and len(os.fsencode(place)) < 64)
    return next((place for place in usable if os.access(place, os.W_OK)), Path("/tmp"))


def private_folder() -> Path:
    """A new folder for sockets, which only this user can enter."""
    return Path(tempfile.mkdtemp(prefix="xgpt-", dir=_runtime_folder()))


def user_folder() -> Path:
    """Where this user's default socket lies."""
    folder = _runtime_folder() / f"xgpt-user-{os.getuid()}"
    with file_errors("create", folder):
        folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if found.st_uid != os.getuid() or found.st_mode & 0o077 or not stat.S_ISDIR(found.st_mode):
        raise InvalidRequest(f"{folder} is not a private folder of yours; remove it, or give --endpoint")
    return folder
