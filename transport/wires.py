"""The sockets between a head and its workers: ipc on one machine, and TCP with CURVE between machines.

Each process receives on one bound socket, its inbox. A TCP address ends in "#" and the inbox's public key. Every inbox
has a new key, so a message meant for an earlier inbox on the same port cannot reach it.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

import zmq
import zmq.asyncio
from pydantic import Field
from zmq.auth.thread import ThreadAuthenticator

from xgpt.core.record import Record
from xgpt.transport.keys import new_pair
from xgpt.transport.sockets import Socket, open_socket


class WorkerKeys(Record):
    """Holds the CURVE keys of one process, a worker or the head. The secret keys never leave its machine."""

    own: str = Field(repr=False)  # the secret key with which the process connects to other inboxes
    inbox: str = Field(repr=False)  # the secret key of its own inbox
    allowed: list[str]  # the public keys that may connect to its inbox


class _AllowedKeys(NamedTuple):
    """Answers pyzmq's authenticator, which calls `callback` for each new connection."""

    public_keys: list[str]

    def callback(self, domain: str, key: bytes) -> bool:
        return key.decode() in self.public_keys


def new_inbox(host: str, port: int | str = "*") -> tuple[str, str]:
    """Returns the address and the secret key for a new TCP inbox. The default port is any free one."""
    public, secret = new_pair()
    if ":" in host:  # IPv6
        host = f"[{host}]"
    return f"tcp://{host}:{port}#{public}", secret


@contextmanager
def bound(
    context: "zmq.Context[Socket]", address: str, keys: WorkerKeys | None, kind: int = zmq.PULL
) -> Iterator[tuple[Socket, str]]:
    """Binds an inbox, and yields the socket and its address with the actual port.

    A context can have only one authenticator, and so only one inbox with keys.
    """
    if not keys:
        with open_socket(context, kind) as socket:
            socket.bind(address)
            yield socket, address
        return
    url, public = address.split("#", 1)
    with ExitStack() as cleanup:
        authenticator = ThreadAuthenticator(zmq.Context.shadow(context.underlying))
        authenticator.configure_curve_callback("*", _AllowedKeys(keys.allowed))
        authenticator.start()
        cleanup.callback(authenticator.stop)
        socket = open_socket(context, kind)
        cleanup.callback(socket.close)
        socket.curve_server = True
        socket.curve_secretkey = keys.inbox.encode()
        socket.zap_domain = b"*"
        socket.ipv6 = "[" in url
        socket.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)  # without an authenticator, every connection is refused
        socket.bind(url)
        yield socket, f"{socket.getsockopt_string(zmq.LAST_ENDPOINT)}#{public}"


def connected(context: "zmq.Context[Socket]", address: str, keys: WorkerKeys | None, kind: int = zmq.PUSH) -> Socket:
    """Returns a socket that is connected to an inbox.

    A TCP socket never reconnects, because continuing after a lost step would give wrong tokens. Its inbox must
    therefore be bound already.
    """
    socket = open_socket(context, kind)
    if keys:
        address, inbox_public = address.split("#", 1)
        socket.curve_secretkey = keys.own.encode()
        socket.curve_publickey = zmq.curve_public(keys.own.encode())
        socket.curve_serverkey = inbox_public.encode()
        socket.ipv6 = "[" in address
        socket.reconnect_ivl = -1
    socket.connect(address)
    return socket


async def receive(socket: zmq.asyncio.Socket) -> list[zmq.Frame]:
    """Returns the frames of the next message.

    Receiving is retried, because a new CURVE connection makes a PULL socket readable before there is a message.
    """
    while True:
        with suppress(zmq.Again):
            return await socket.recv_multipart(copy=False)
