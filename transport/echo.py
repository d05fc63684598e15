"""Measures a network link's latency and bandwidth, with the sockets and the encryption that workers use."""

import threading
import time
from contextlib import ExitStack, suppress
from statistics import median

import zmq

from xgpt.core.device import MeasuredLink
from xgpt.core.errors import Unavailable
from xgpt.transport.wires import WorkerKeys, bound, connected, new_inbox

_TIMEOUT_MS = 20_000  # for each send and receive
_LONG_TRIP_S = 0.1  # a round trip that takes longer than this is long enough to measure bandwidth
_PAYLOAD_BYTES = [2**power for power in range(15, 25)]  # the message sizes to try, from 32 KiB to 16 MiB


def open_echo(host: str, caller: str) -> str:
    """Opens a socket that serves one `time_link` call in a background thread, and returns its address.

    Only the holder of the public key `caller` may connect. An empty message or a timeout closes the socket.
    """
    address, secret = new_inbox(host)
    keys = WorkerKeys(own="", inbox=secret, allowed=[caller])
    with ExitStack() as stack:
        context = stack.enter_context(zmq.Context())
        socket, address = stack.enter_context(bound(context, address, keys, zmq.REP))
        socket.rcvtimeo = _TIMEOUT_MS
        cleanup = stack.pop_all()  # the thread closes the socket and the context

    def answer() -> None:
        with cleanup, suppress(zmq.Again):
            while len(socket.recv(copy=False)):
                socket.send(b"")

    threading.Thread(target=answer, daemon=True).start()
    return address


def time_link(address: str, secret: str) -> MeasuredLink:
    """Measures the link to a socket that `open_echo` opened. `secret` is the caller's secret key."""
    keys = WorkerKeys(own=secret, inbox="", allowed=[])
    with zmq.Context() as context, connected(context, address, keys, zmq.REQ) as socket:
        socket.rcvtimeo = _TIMEOUT_MS
        socket.sndtimeo = _TIMEOUT_MS

        def round_trip_s(size_bytes: int) -> float:
            payload = b"x" * size_bytes
            began_s = time.perf_counter()
            try:
                socket.send(payload, copy=False)
                socket.recv()
            except zmq.Again:
                raise Unavailable(f"{address.partition('#')[0]} does not answer; is a firewall in the way?") from None
            return time.perf_counter() - began_s

        small_trip_s = median(round_trip_s(1) for _ in range(15))
        large_bytes = next((size for size in _PAYLOAD_BYTES if round_trip_s(size) > _LONG_TRIP_S), _PAYLOAD_BYTES[-1])
        large_trip_s = median(round_trip_s(large_bytes) for _ in range(3))
        socket.send(b"")  # ends the other side
        socket.linger = 1000  # milliseconds for that message to leave
    # The lower bound keeps the difference of two noisy times from coming close to zero.
    transfer_s = max(large_trip_s - small_trip_s, large_trip_s / 2)
    return MeasuredLink(latency_s=small_trip_s / 2, bytes_per_s=large_bytes / transfer_s)
