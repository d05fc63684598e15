"""Opens the HTTP port and reads the API keys that protect it."""

import ipaddress
import os
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from xgpt.core.errors import InvalidRequest
from xgpt.core.settings import Settings
from xgpt.files.stored import file_errors
from xgpt.files.text import open_text

BACKLOG = 4096  # the maximum number of connections that wait to be accepted
MAX_KEY_FILE_CHARACTERS = 2**16

# [http://][HOST:]PORT[/], where HOST is *, a name, an IPv4 address or an IPv6 address in brackets.
_ADDRESS = re.compile(
    r"(?:http://)?(?:(?P<host>\*|[\w.-]*|\[[0-9a-f:.]+\]):)?(?P<port>\d{1,5})/?", re.IGNORECASE | re.ASCII
)
_HOST_ALIASES = {"*": "0.0.0.0", "localhost": "127.0.0.1"}


@dataclass(frozen=True)
class HttpListener:
    """Holds the listening socket and the API keys. Without keys, requests need no authentication."""

    socket: socket.socket
    keys: list[str]

    @property
    def url(self) -> str:
        host, port = self.socket.getsockname()[:2]
        is_ipv6 = ":" in host
        return f"http://[{host}]:{port}" if is_ipv6 else f"http://{host}:{port}"


def api_keys(file: Path | None) -> list[str]:
    """Returns the API keys in `file`, or without a file those in $XGPT_API_KEY, or else an empty list."""
    if file:
        with open_text(file) as key_file:
            text = key_file.start(MAX_KEY_FILE_CHARACTERS + 1)
        return _parse_keys(text, source=str(file))
    if "XGPT_API_KEY" in os.environ:
        return _parse_keys(os.environ["XGPT_API_KEY"], source="XGPT_API_KEY")
    return []


def _parse_keys(text: str, source: str) -> list[str]:
    """Returns one key for each line that is neither blank nor a comment. No error message quotes a key."""
    if len(text) > MAX_KEY_FILE_CHARACTERS:
        raise InvalidRequest(f"{source} has more than {MAX_KEY_FILE_CHARACTERS} characters, the limit for API keys")
    lines = [line.strip() for line in text.splitlines()]
    keys = [line for line in lines if line and not line.startswith("#")]
    if not keys:
        raise InvalidRequest(f"{source} holds no API key")
    if not all(re.fullmatch("[!-~]+", key) for key in keys):
        raise InvalidRequest(f"{source}: an API key is one word of ASCII characters, on a line of its own")
    return keys


def _host_and_port(address: str) -> tuple[str, int]:
    """Parses the value of --http. A port without a host means loopback."""
    match = _ADDRESS.fullmatch(address)
    if not match or int(match["port"]) > 65535:
        raise InvalidRequest(f"--http {address!r} is not HOST:PORT, as in 127.0.0.1:8000")
    host = (match["host"] or "localhost").strip("[]")
    return _HOST_ALIASES.get(host, host), int(match["port"])


@contextmanager
def open_http_listener(settings: Settings) -> Iterator[HttpListener | None]:
    """Listens on the address of --http, or yields None without that flag.

    Connections wait in the socket's backlog until an API server accepts them. Any address but loopback needs API keys
    or --allow-unauthenticated.
    """
    if settings.http is None:
        yield None
        return
    host, port = _host_and_port(settings.http)
    keys = api_keys(settings.api_key_file)
    with file_errors("listen on", settings.http):
        try:
            family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        except UnicodeError:
            raise InvalidRequest(f"--http: {host!r} is not the name of a host") from None
        if not (keys or settings.allow_unauthenticated or ipaddress.ip_address(address[0]).is_loopback):
            raise InvalidRequest(
                f"--http {settings.http} is open to other machines: "
                "give --api-key-file or XGPT_API_KEY, or else --allow-unauthenticated"
            )
        server_socket = socket.create_server(address, family=family, backlog=BACKLOG)
    with server_socket:
        yield HttpListener(server_socket, keys)
