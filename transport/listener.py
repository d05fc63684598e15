"""The server's one socket, and who may do what through it."""

import grp
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import zmq
import zmq.asyncio
from zmq.auth.thread import ThreadAuthenticator

from xgpt.core.errors import InvalidRequest
from xgpt.files.stored import file_errors
from xgpt.transport.client_messages import MAX_MESSAGE_BYTES
from xgpt.transport.endpoints import Endpoint, Local, Remote
from xgpt.transport.keys import AllowList, KeyRole
from xgpt.transport.sockets import open_socket

_SILENT_MS = 60_000  # after which a TCP client that takes nothing counts as gone


@dataclass(frozen=True)
class Listener:
    router: zmq.asyncio.Socket
    address: str
    role: Callable[[zmq.Frame], KeyRole | None]  # of a frame's sender; None once its key is off the list


def _bind(router: zmq.asyncio.Socket, address: str, endpoint: Endpoint) -> None:
    try:
        router.bind(address)
    except zmq.ZMQError as error:
        raise InvalidRequest(f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}") from None


def _peer_user(frame: zmq.Frame) -> str:
    """The kernel vouches for the peer's address, which ends in :uid:gid:pid."""
    return str(frame.get("Peer-Address")).split(":")[-3:][0]


def _local_role(frame: zmq.Frame) -> KeyRole:
    return "operator" if _peer_user(frame) in ("0", str(os.geteuid())) else "client"


def _listen_locally(router: zmq.asyncio.Socket, endpoint: Local, group: str | None, cleanup: ExitStack) -> Listener:
    """ZeroMQ alone would replace whatever lies at the path, even a running server."""
    path = endpoint.path
    with file_errors("listen on", path):
        if path.exists() and not path.is_socket():
            raise InvalidRequest(f"{path} exists and is not a socket")
        if endpoint.is_served():
            raise InvalidRequest(f"another server is already listening on {endpoint}")
    mask = os.umask(0o177)
    try:
        _bind(router, str(endpoint), endpoint)
    finally:
        os.umask(mask)
    cleanup.callback(path.unlink, missing_ok=True)
    if group is None:
        return Listener(router, str(endpoint), lambda frame: "operator")
    with file_errors(f"give the group {group}", path):
        try:
            os.chown(path, -1, grp.getgrnam(group).gr_gid)
        except (KeyError, ValueError):
            raise InvalidRequest(f"there is no group {group!r}") from None
        path.chmod(0o660)
    return Listener(router, str(endpoint), _local_role)


def _listen_with_keys(router: zmq.asyncio.Socket, endpoint: Remote, cleanup: ExitStack) -> Listener:
    """CURVE alone would let any key in. The authenticator has a thread, so it answers during start-up too."""
    allowed, guard = AllowList(endpoint.key), ThreadAuthenticator(router.context)
    guard.configure_curve_callback("*", allowed)
    guard.start()
    cleanup.callback(guard.stop)
    cleanup.callback(router.close)  # first, so that it is never open without its guard
    router.curve_server, router.curve_secretkey = True, allowed.keys.secret.encode()
    router.zap_domain = b"*"
    router.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)  # no handler then means no entry
    # ZeroMQ's heartbeats abort a process whose receiving queue is full, so the kernel finds lost peers.
    router.tcp_maxrt = _SILENT_MS
    host = endpoint.host
    router.ipv6 = host.startswith("[")
    if not router.ipv6:
        with file_errors("listen on", endpoint):
            host = socket.gethostbyname(host)
    _bind(router, f"tcp://{host}:{endpoint.port}", endpoint)
    address = router.getsockopt_string(zmq.LAST_ENDPOINT)
    return Listener(router, address, lambda frame: allowed.role(str(frame.get("User-Id"))))


@contextmanager
def listen(endpoint: Endpoint, group: str | None = None) -> Iterator[Listener]:
    """Members of `group` may use a local socket too, as clients."""
    with ExitStack() as cleanup:
        context = cleanup.enter_context(zmq.asyncio.Context())
        router = cleanup.enter_context(open_socket(context, zmq.ROUTER, bounded=True))
        router.router_mandatory = True  # a full or absent peer is an error, not a silent drop
        router.maxmsgsize = MAX_MESSAGE_BYTES
        if isinstance(endpoint, Local):
            yield _listen_locally(router, endpoint, group, cleanup)
        else:
            yield _listen_with_keys(router, endpoint, cleanup)
