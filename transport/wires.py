"""The connections between a head and its workers: ipc on one machine, and TCP with CURVE between several.

A TCP address ends in "#" and the public key of its inbox. Every inbox has a new one, so nothing that was meant for an
earlier inbox on the same port can reach it.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple, TypeVar

import zmq
import zmq.asyncio
from pydantic import Field
from zmq.auth.thread import ThreadAuthenticator

from xgpt.core.record import Record
from xgpt.transport.keys import new_pair
from xgpt.transport.sockets import open_socket

Socket = TypeVar("Socket", bound=zmq.Socket[Any])


class WorkerKeys(Record):
    """Of one process. The secrets never leave its machine."""

    own: str = Field(repr=False)  # with which it connects
    inbox: str = Field(repr=False)
    allowed: list[str]  # the public keys that may connect to it


class _Guest(NamedTuple):
    allowed: list[str]

    def callback(self, domain: str, key: bytes) -> bool:
        return key.decode() in self.allowed


def new_inbox(host: str, port: int | str = "*") -> tuple[str, str]:
    """Its address, and its secret."""
    public, secret = new_pair()
    return f"tcp://{f'[{host}]' if ':' in host else host}:{port}#{public}", secret


@contextmanager
def bound(
    context: "zmq.Context[Socket]", address: str, keys: WorkerKeys | None, kind: int = zmq.PULL
) -> Iterator[tuple[Socket, str]]:
    """The socket, and its address with the port that it got. A context can have only one with keys."""
    with ExitStack() as cleanup:
        url, public = address.split("#", 1) if keys else (address, "")
        if keys:
            guard = ThreadAuthenticator(zmq.Context.shadow(context.underlying))
            guard.configure_curve_callback("*", _Guest(keys.allowed))
            guard.start()
            cleanup.callback(guard.stop)
        cleanup.callback((socket := open_socket(context, kind)).close)
        if keys:
            socket.curve_server, socket.curve_secretkey = True, keys.inbox.encode()
            socket.zap_domain, socket.ipv6 = b"*", "[" in url
            socket.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)
        socket.bind(url)
        yield socket, f"{socket.getsockopt_string(zmq.LAST_ENDPOINT)}#{public}" if keys else address


def connected(context: "zmq.Context[Socket]", address: str, keys: WorkerKeys | None, kind: int = zmq.PUSH) -> Socket:
    """The inbox must be there. A broken connection stays broken: going on after a lost step would give wrong tokens."""
    socket = open_socket(context, kind)
    if keys:
        address, public = address.split("#", 1)
        socket.curve_secretkey, socket.curve_publickey = keys.own.encode(), zmq.curve_public(keys.own.encode())
        socket.curve_serverkey, socket.ipv6, socket.reconnect_ivl = public.encode(), "[" in address, -1
    socket.connect(address)
    return socket


async def receive(socket: zmq.asyncio.Socket) -> list[zmq.Frame]:
    """A new CURVE connection makes a PULL socket readable before it has a message."""
    while True:
        with suppress(zmq.Again):
            return await socket.recv_multipart(copy=False)
