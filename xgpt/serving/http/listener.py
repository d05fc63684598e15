"""The HTTP port, and the keys that guard it."""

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

BACKLOG = 4096
MAX_KEY_FILE_CHARACTERS = 2**16


@dataclass(frozen=True)
class HttpListener:
    socket: socket.socket
    keys: list[str]

    @property
    def url(self) -> str:
        host, port = self.socket.getsockname()[:2]
        return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def api_keys(file: Path | None) -> list[str]:
    """From the file, or else from the environment. No error repeats a key."""
    if file:
        with open_text(file) as opened:
            source, text = str(file), opened.start(MAX_KEY_FILE_CHARACTERS + 1)
    elif "XGPT_API_KEY" in os.environ:
        source, text = "XGPT_API_KEY", os.environ["XGPT_API_KEY"]
    else:
        return []
    if len(text) > MAX_KEY_FILE_CHARACTERS:
        raise InvalidRequest(f"{source} has more than {MAX_KEY_FILE_CHARACTERS} characters, the limit for API keys")
    keys = [key for line in text.splitlines() if (key := line.strip()) and not key.startswith("#")]
    if not keys:
        raise InvalidRequest(f"{source} holds no API key")
    if not all(re.fullmatch("[!-~]+", key) for key in keys):
        raise InvalidRequest(f"{source}: an API key is one word of ASCII characters, on a line of its own")
    return keys


def _host_and_port(address: str) -> tuple[str, int]:
    found = re.fullmatch(r"(?:http://)?(?:(\*|[\w.-]*|\[[0-9a-f:.]+\]):)?(\d{1,5})/?", address, re.I | re.ASCII)
    if not found or int(found[2]) > 65535:
        raise InvalidRequest(f"--http {address!r} is not HOST:PORT, as in 127.0.0.1:8000")
    host = (found[1] or "localhost").strip("[]")
    return {"*": "0.0.0.0", "localhost": "127.0.0.1"}.get(host, host), int(found[2])


@contextmanager
def open_http_listener(settings: Settings) -> Iterator[HttpListener | None]:
    """Connections wait in the port's backlog until a front takes them."""
    if settings.http is None:
        yield None
        return
    (host, port), keys = _host_and_port(settings.http), api_keys(settings.api_key_file)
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
        listening = socket.create_server(address, family=family, backlog=BACKLOG)
    with listening:
        yield HttpListener(listening, keys)
