"""Times a link with the sockets and the encryption that workers use."""

import threading
import time
from contextlib import ExitStack, suppress
from statistics import median

import zmq

from xgpt.core.errors import Unavailable
from xgpt.core.topology import MeasuredLink
from xgpt.transport.wires import WorkerKeys, bound, connected, new_inbox

_PATIENCE_MS = 20_000
_ENOUGH_S = 0.1
_SIZES = [2**power for power in range(15, 25)]


def open_echo(host: str, caller: str) -> str:
    """The address of a socket that answers one `time_link`, by the holder of this public key."""
    address, secret = new_inbox(host)
    with ExitStack() as stack:
        keys = WorkerKeys(own="", inbox=secret, allowed=[caller])
        socket, address = stack.enter_context(bound(stack.enter_context(zmq.Context()), address, keys, zmq.REP))
        socket.rcvtimeo, cleanup = _PATIENCE_MS, stack.pop_all()

    def answer() -> None:
        with cleanup, suppress(zmq.Again):
            while len(socket.recv(copy=False)):
                socket.send(b"")

    threading.Thread(target=answer, daemon=True).start()
    return address


def time_link(address: str, secret: str) -> MeasuredLink:
    keys = WorkerKeys(own=secret, inbox="", allowed=[])
    with zmq.Context() as context, connected(context, address, keys, zmq.REQ) as socket:
        socket.rcvtimeo = socket.sndtimeo = _PATIENCE_MS

        def trip_s(size: int) -> float:
            payload, began_s = b"x" * size, time.perf_counter()
            try:
                socket.send(payload, copy=False)
                socket.recv()
            except zmq.Again:
                raise Unavailable(f"{address.partition('#')[0]} does not answer; is a firewall in the way?") from None
            return time.perf_counter() - began_s

        small_s = median(trip_s(1) for _ in range(15))
        size = next((size for size in _SIZES if trip_s(size) > _ENOUGH_S), _SIZES[-1])
        large_s = median(trip_s(size) for _ in range(3))
        socket.send(b"")
        socket.linger = 1000
    return MeasuredLink(latency_s=small_s / 2, bytes_per_s=size / max(large_s - small_s, large_s / 2))
