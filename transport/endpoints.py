"""Parses a server's endpoint, which is a Unix socket or a TCP port with a key file."""

import os
import re
import socket
from dataclasses import dataclass
from pathlib import Path

from xgpt.core.errors import InvalidRequest
from xgpt.transport.sockets import user_folder

MAX_PATH_BYTES = 107  # the maximum length of a Unix socket's path

Name = str | os.PathLike[str]  # an endpoint or a key file, as a user gives it


@dataclass(frozen=True)
class Local:
    """Names a Unix socket on this machine."""

    path: Path

    def __str__(self) -> str:
        return f"ipc://{self.path}"

    def is_served(self) -> bool:
        """Returns whether a process is listening on the socket."""
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            try:
                probe.connect(os.fspath(self.path))
            except (FileNotFoundError, ConnectionRefusedError, NotADirectoryError):
                return False
            except BlockingIOError:  # a process is listening, but its backlog is full
                pass
        return True


@dataclass(frozen=True)
class Remote:
    """Names a TCP port, and the key file to use for it."""

    host: str  # an IPv6 address keeps its brackets
    port: int
    key: Path

    def __str__(self) -> str:
        return f"tcp://{self.host}:{self.port}"

    @property
    def target(self) -> str:
        """Returns the address to connect to. A server that listens on every interface is reached on loopback."""
        host = {"0.0.0.0": "127.0.0.1", "[::]": "[::1]"}.get(self.host, self.host)
        return f"tcp://{host}:{self.port}"


Endpoint = Local | Remote


def _parse_tcp(name: str, key: Name | None) -> Remote:
    """Parses tcp://HOST:PORT. A host of * means every interface, and a port of * means any free port."""
    match = re.fullmatch(r"tcp://(\*|[a-z0-9][\w.-]*|\[[0-9a-f:.]+\]):(\*|\d{1,5})/?", name, re.IGNORECASE | re.ASCII)
    if not match or (port := int(match[2].replace("*", "0"))) > 65535:
        raise InvalidRequest(f"the endpoint {name!r} is not supported; give tcp://HOST:PORT")
    host = match[1].replace("*", "0.0.0.0")
    key = key or os.environ.get("XGPT_KEY")
    if not key:
        raise InvalidRequest(f"{name} needs a key: `xgpt keys FOLDER` makes them, and --key or XGPT_KEY names one")
    return Remote(host, port, Path(os.path.expanduser(key)).absolute())


def parse_endpoint(endpoint: Name | None, key: Name | None = None) -> Endpoint:
    """Parses `tcp://HOST:PORT`, `ipc://PATH` or a bare path. None gives this user's default socket."""
    if endpoint is None:
        return Local(user_folder() / "xgpt.sock")
    name = os.fspath(endpoint).removeprefix("ipc://")
    if name.startswith("tcp://"):
        return _parse_tcp(name, key)
    looks_like_host_and_port = ":" in name and "/" not in name
    if not name or "://" in name or "\0" in name or looks_like_host_and_port:
        raise InvalidRequest(f"the endpoint {endpoint!r} is not supported; give ipc:///path or tcp://HOST:PORT")
    path = Path(os.path.expanduser(name)).absolute()
    if len(os.fsencode(path)) > MAX_PATH_BYTES:
        raise InvalidRequest(f"the socket path {path} is longer than the system's {MAX_PATH_BYTES} bytes")
    return Local(path)
