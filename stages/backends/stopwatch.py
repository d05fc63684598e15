"""Measures the time that a device spends in `with` blocks."""

import time
from typing import Protocol


class Stopwatch(Protocol):
    """Adds up the device time of the work that is launched inside its `with` blocks."""

    calls_per_reading: int  # how many calls the profiler should time between two readings

    def __enter__(self) -> None: ...

    def __exit__(self, *_: object) -> None: ...

    def read(self) -> float:
        """Waits for the device, and returns the seconds measured since the last reading."""


class HostStopwatch:
    """Implements `Stopwatch` with the host's clock, for a device whose calls return when their work is done."""

    calls_per_reading = 1

    def __init__(self) -> None:
        self._spent_s = 0.0

    def __enter__(self) -> None:
        self._began_s = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self._spent_s += time.perf_counter() - self._began_s

    def read(self) -> float:
        spent_s = self._spent_s
        self._spent_s = 0.0
        return spent_s
