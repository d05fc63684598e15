"""Opens the socket on which the server listens for clients, and determines each client's role."""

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

_DEAD_PEER_MS = 60_000  # a TCP client that accepts no data for this long counts as gone


@dataclass(frozen=True)
class Listener:
    """Holds the server's bound socket, and the function that authorizes its messages."""

    router: zmq.asyncio.Socket
    address: str  # the bound address, with the actual port if the endpoint asked for any free one
    role: Callable[[zmq.Frame], KeyRole | None]  # the role of a frame's sender; None once its key is revoked


def _bind(router: zmq.asyncio.Socket, address: str, endpoint: Endpoint) -> None:
    try:
        router.bind(address)
    except zmq.ZMQError as error:
        raise InvalidRequest(f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}") from None


def _peer_user(frame: zmq.Frame) -> str:
    """Returns the sender's user id. The kernel supplies the peer's address, which ends in :uid:gid:pid."""
    return str(frame.get("Peer-Address")).split(":")[-3:][0]


def _local_role(frame: zmq.Frame) -> KeyRole:
    """Returns "operator" for root and for the server's own user, and "client" for everyone else."""
    return "operator" if _peer_user(frame) in ("0", str(os.geteuid())) else "client"


def _listen_locally(router: zmq.asyncio.Socket, endpoint: Local, group: str | None, cleanup: ExitStack) -> Listener:
    """Binds a Unix socket that only this user, and the members of `group`, can open."""
    path = endpoint.path
    # ZeroMQ would replace whatever is at the path, even the socket of a running server.
    with file_errors("listen on", path):
        if path.exists() and not path.is_socket():
            raise InvalidRequest(f"{path} exists and is not a socket")
        if endpoint.is_served():
            raise InvalidRequest(f"another server is already listening on {endpoint}")
    old_umask = os.umask(0o177)
    try:
        _bind(router, str(endpoint), endpoint)
    finally:
        os.umask(old_umask)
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
    """Binds an encrypted TCP socket that admits only the keys on the allow-list.

    CURVE alone would admit any key, so an authenticator checks them. The authenticator has its own thread, and
    therefore also answers while the server is starting.
    """
    allowed = AllowList(endpoint.key)
    authenticator = ThreadAuthenticator(router.context)
    authenticator.configure_curve_callback("*", allowed)
    authenticator.start()
    cleanup.callback(authenticator.stop)
    cleanup.callback(router.close)  # runs first, so that the socket is never open without its authenticator
    router.curve_server = True
    router.curve_secretkey = allowed.keys.secret.encode()
    router.zap_domain = b"*"
    router.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)  # without an authenticator, every connection is refused
    # ZeroMQ's heartbeats abort a process whose receiving queue is full, so TCP detects lost peers instead.
    router.tcp_maxrt = _DEAD_PEER_MS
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
    """Listens on `endpoint` until the block ends. Members of `group` may also use a local socket, as clients."""
    with ExitStack() as cleanup:
        context = cleanup.enter_context(zmq.asyncio.Context())
        router = cleanup.enter_context(open_socket(context, zmq.ROUTER, bounded=True))
        router.router_mandatory = True  # a full or absent peer is an error, not a silent drop
        router.maxmsgsize = MAX_MESSAGE_BYTES
        if isinstance(endpoint, Local):
            yield _listen_locally(router, endpoint, group, cleanup)
        else:
            yield _listen_with_keys(router, endpoint, cleanup)
