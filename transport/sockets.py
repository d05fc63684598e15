"""ZeroMQ sockets with safe settings, and the addresses that they may use."""

import os
import socket
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import zmq
import zmq.asyncio

from xgpt.core.errors import InvalidRequest
from xgpt.core.files import file_errors
from xgpt.transport.client_messages import MAX_MESSAGE_BYTES

MAX_PATH_BYTES = 107  # of a Unix socket


def open_socket(context: zmq.asyncio.Context, kind: int, *, bounded: bool = False) -> zmq.asyncio.Socket:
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


def endpoint_path(endpoint: str | os.PathLike[str] | None) -> Path:
    """The socket file of an `ipc://` address or a bare path. None is the user's default."""
    if endpoint is None:
        folder = _runtime_folder() / f"xgpt-user-{os.getuid()}"
        with file_errors("create", folder):
            folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if found.st_uid != os.getuid() or found.st_mode & 0o077 or not stat.S_ISDIR(found.st_mode):
            raise InvalidRequest(f"{folder} is not a private folder of yours; remove it, or give --endpoint")
        return folder / "xgpt.sock"
    name = os.fspath(endpoint).removeprefix("ipc://")
    if "://" in name or not name or "\0" in name or (":" in name and "/" not in name):
        raise InvalidRequest(f"the endpoint {endpoint!r} is not supported; give ipc:///path/to/socket")
    path = Path(os.path.expanduser(name)).absolute()
    if len(os.fsencode(path)) > MAX_PATH_BYTES:
        raise InvalidRequest(f"the socket path {path} is longer than the system's {MAX_PATH_BYTES} bytes")
    return path


def is_served(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(os.fspath(path))
        except (FileNotFoundError, ConnectionRefusedError, NotADirectoryError):
            return False
        except BlockingIOError:  # its backlog is full
            pass
    return True


@contextmanager
def listen(path: Path) -> Iterator[zmq.asyncio.Socket]:
    """A ROUTER socket on `path`. ZeroMQ alone would replace whatever lies there, even a running server."""
    with file_errors("listen on", path):
        if path.exists() and not path.is_socket():
            raise InvalidRequest(f"{path} exists and is not a socket")
        if is_served(path):
            raise InvalidRequest(f"another server is already listening on ipc://{path}")
    with zmq.asyncio.Context() as context, open_socket(context, zmq.ROUTER, bounded=True) as router:
        router.router_mandatory = True  # a full or absent peer is an error, not a silent drop
        router.maxmsgsize = MAX_MESSAGE_BYTES
        mask = os.umask(0o177)
        try:
            router.bind(f"ipc://{path}")
        except zmq.ZMQError as error:
            raise InvalidRequest(f"cannot listen on {path}: {os.strerror(error.errno or 0)}") from None
        finally:
            os.umask(mask)
        try:
            yield router
        finally:
            path.unlink(missing_ok=True)
