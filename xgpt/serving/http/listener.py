"""Opens the HTTP port and checks the API keys and the certificate that protect it."""

import ipaddress
import os
import re
import socket
import ssl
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

# [http[s]://][HOST:]PORT[/], where HOST is *, a name, an IPv4 address or an IPv6 address in brackets.
_ADDRESS = re.compile(
    r"(?:https?://)?(?:(?P<host>\*|[\w.-]*|\[[0-9a-f:.]+\]):)?(?P<port>\d{1,5})/?", re.IGNORECASE | re.ASCII
)
_PROTECTION = "give --api-key, --api-key-file or XGPT_API_KEY, or else --allow-unauthenticated"
_HOST_ALIASES = {"*": "0.0.0.0", "localhost": "127.0.0.1"}


@dataclass(frozen=True)
class HttpListener:
    """Holds the listening socket and the API keys. Without keys, requests need no authentication."""

    socket: socket.socket
    keys: list[str]
    has_tls: bool = False

    @property
    def url(self) -> str:
        host, port = self.socket.getsockname()[:2]
        is_ipv6 = ":" in host
        scheme = "https" if self.has_tls else "http"
        return f"{scheme}://[{host}]:{port}" if is_ipv6 else f"{scheme}://{host}:{port}"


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


def _check_certificate(certificate: Path, key: Path | None) -> None:
    """Loads the files as the API server will, so that a mistake shows at once."""

    def refuse_password() -> str:
        raise InvalidRequest(f"{key or certificate} is encrypted; store the key without a passphrase")

    for path in filter(None, (certificate, key)):
        with file_errors("read", path):
            path.open("rb").close()
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, refuse_password)
    except ssl.SSLError as error:
        if error.reason == "KEY_VALUES_MISMATCH":
            raise InvalidRequest(f"{key or certificate} is not the key of the certificate {certificate}") from None
        key_part = f"{key} its private key" if key else "its private key, unless --ssl-keyfile names that"
        raise InvalidRequest(f"{certificate} should hold a certificate and {key_part}, in PEM format") from None


@contextmanager
def open_http_listener(settings: Settings) -> Iterator[HttpListener | None]:
    """Listens on the settings' HTTP address, or yields None if they have none.

    Connections wait in the socket's backlog until an API server accepts them. Any address but loopback needs API keys
    or --allow-unauthenticated.
    """
    given = settings.http_address
    if given is None:
        yield None
        return
    host, port = _host_and_port(given)
    keys = (
        _parse_keys("\n".join(settings.api_key), "--api-key") if settings.api_key else api_keys(settings.api_key_file)
    )
    is_unprotected = not (keys or settings.allow_unauthenticated)
    if is_unprotected and "*" in settings.allowed_origins:
        raise InvalidRequest(f"--allowed-origins * lets every web page use this server: {_PROTECTION}")
    if settings.ssl_certfile:
        _check_certificate(settings.ssl_certfile, settings.ssl_keyfile)
    elif given.lower().startswith("https"):
        raise InvalidRequest(f"--http {given} needs --ssl-certfile")
    with file_errors("listen on", given):
        try:
            family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        except UnicodeError:
            raise InvalidRequest(f"--http: {host!r} is not the name of a host") from None
        if is_unprotected and not ipaddress.ip_address(address[0]).is_loopback:
            raise InvalidRequest(f"the address {given} is open to other machines: {_PROTECTION}")
        server_socket = socket.create_server(address, family=family, backlog=BACKLOG)
    with server_socket:
        yield HttpListener(server_socket, keys, has_tls=settings.ssl_certfile is not None)
