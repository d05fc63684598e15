"""systemd's notify protocol. Without $NOTIFY_SOCKET, all of it does nothing."""

import asyncio
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

MOST_START_S = 3600.0  # for how long start-up is extended; a longer TimeoutStartSec still holds
_EXTEND_S = 30


class Notifier:
    def __init__(self, address: str = "", watchdog_s: float = 0.0) -> None:
        self._address, self._watchdog_s = "\0" + address[1:] if address.startswith("@") else address, watchdog_s
        self._ready = threading.Event()

    @classmethod
    def inherit(cls) -> "Notifier":
        """Takes the variables out of the environment, since no child may speak for the service."""
        address, micros, pid = (os.environ.pop(name, "") for name in ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"))
        return cls(address, int(micros) / 1e6 if micros.isdecimal() and pid in ("", str(os.getpid())) else 0.0)

    def _send(self, *lines: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.sendto("\n".join(lines).encode(errors="replace"), socket.MSG_DONTWAIT, self._address)

    def status(self, text: str) -> None:
        self._send("STATUS=" + " ".join(text.split()))

    def ready(self) -> None:
        self._ready.set()
        self._send("READY=1")

    def stopping(self, within_s: float) -> None:
        self._send("STOPPING=1", f"EXTEND_TIMEOUT_USEC={int(1e6 * min(within_s + _EXTEND_S, 1e9))}")

    @contextmanager
    def starting(self) -> Iterator[None]:
        """Asks for more time until `ready`. Downloading, profiling and loading can each outlast the default."""

        def extend() -> None:
            deadline = time.monotonic() + MOST_START_S
            while not self._ready.is_set() and time.monotonic() < deadline:
                self._send(f"EXTEND_TIMEOUT_USEC={_EXTEND_S * 10**6}")
                self._ready.wait(_EXTEND_S / 6)

        threading.Thread(target=extend, daemon=True).start()
        try:
            yield
        finally:
            self._ready.set()

    async def feed_watchdog(self, has_advanced: Callable[[], bool]) -> None:
        """Never returns."""
        while self._watchdog_s:
            if has_advanced():
                self._send("WATCHDOG=1")
            await asyncio.sleep(self._watchdog_s / 4)
        await asyncio.Event().wait()
