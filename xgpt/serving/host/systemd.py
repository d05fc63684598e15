"""Reports a service's state to systemd through its notify protocol (sd_notify)."""

import asyncio
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

MAX_START_S = 3600.0  # for how long the start-up timeout keeps being extended; a longer TimeoutStartSec still applies
_EXTENSION_S = 30  # the extra time that one message asks for
_EXTENSION_INTERVAL_S = _EXTENSION_S / 6  # the time between two such messages during start-up
_MAX_STOP_S = 1e9  # replaces an infinite drain time, since the message needs an integer


class Notifier:
    """Sends notifications to systemd. Without an address it sends nothing, and a failure to send is ignored."""

    def __init__(self, address: str = "", watchdog_s: float = 0.0) -> None:
        """`watchdog_s` is the timeout of systemd's watchdog, or 0 if there is none."""
        is_abstract_socket = address.startswith("@")
        self._address = "\0" + address[1:] if is_abstract_socket else address
        self._watchdog_s = watchdog_s
        self._start_up_ended = threading.Event()

    @classmethod
    def inherit(cls) -> "Notifier":
        """Returns the notifier that systemd's environment variables describe.

        The variables are removed from the environment, so that no child process can report for the service.
        """
        address = os.environ.pop("NOTIFY_SOCKET", "")
        watchdog_us = os.environ.pop("WATCHDOG_USEC", "")
        watchdog_pid = os.environ.pop("WATCHDOG_PID", "")
        is_watched = watchdog_us.isdecimal() and watchdog_pid in ("", str(os.getpid()))
        return cls(address, int(watchdog_us) / 1e6 if is_watched else 0.0)

    def _send(self, *lines: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.sendto("\n".join(lines).encode(errors="replace"), socket.MSG_DONTWAIT, self._address)

    def status(self, text: str) -> None:
        """Sets the line that `systemctl status` shows."""
        self._send("STATUS=" + " ".join(text.split()))

    def ready(self) -> None:
        """Reports that start-up has finished."""
        self._start_up_ended.set()
        self._send("READY=1")

    def stopping(self, within_s: float) -> None:
        """Reports that the service is shutting down, and asks for `within_s` plus a margin to do so."""
        timeout_s = min(within_s + _EXTENSION_S, _MAX_STOP_S)
        self._send("STOPPING=1", f"EXTEND_TIMEOUT_USEC={int(1e6 * timeout_s)}")

    @contextmanager
    def starting(self) -> Iterator[None]:
        """Keeps extending systemd's start-up timeout until `ready` is called or the context is left.

        Downloading, profiling and loading a model can each take longer than the default timeout.
        """
        threading.Thread(target=self._extend_start_up, daemon=True).start()
        try:
            yield
        finally:
            self._start_up_ended.set()

    def _extend_start_up(self) -> None:
        deadline_s = time.monotonic() + MAX_START_S
        while not self._start_up_ended.is_set() and time.monotonic() < deadline_s:
            self._send(f"EXTEND_TIMEOUT_USEC={_EXTENSION_S * 10**6}")
            self._start_up_ended.wait(_EXTENSION_INTERVAL_S)

    async def feed_watchdog(self, has_advanced: Callable[[], bool]) -> None:
        """Pings the watchdog four times in each timeout, but only when `has_advanced` reports progress.

        This never returns, even if there is no watchdog, so a caller can always pass it to `first_of`.
        """
        while self._watchdog_s:
            if has_advanced():
                self._send("WATCHDOG=1")
            await asyncio.sleep(self._watchdog_s / 4)
        await asyncio.Event().wait()
