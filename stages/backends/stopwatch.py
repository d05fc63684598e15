"""Sums the time that a device spends in `with` blocks."""

import time
from typing import Protocol


class Stopwatch(Protocol):
    burst: int  # how many calls to time between two readings

    def __enter__(self) -> None: ...

    def __exit__(self, *_: object) -> None: ...

    def read(self) -> float:
        """Seconds, since the last reading. It waits for the device."""


class HostStopwatch:
    burst = 1

    def __init__(self) -> None:
        self._spent_s = 0.0

    def __enter__(self) -> None:
        self._began_s = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self._spent_s += time.perf_counter() - self._began_s

    def read(self) -> float:
        spent_s, self._spent_s = self._spent_s, 0.0
        return spent_s
