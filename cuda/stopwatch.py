"""Times work on a GPU with CUDA events, which do not make the host wait."""

import torch


class EventStopwatch:
    """Adds up the GPU time of the `with` blocks that it is used in."""

    # How many calls to time between two readings, so that the host launches ahead of the device, as in a real step.
    calls_per_reading = 8

    def __init__(self) -> None:
        self._events: list[torch.cuda.Event] = []  # a start and an end for each block

    def _record(self) -> None:
        event = torch.cuda.Event(enable_timing=True)  # type: ignore[no-untyped-call]
        self._events.append(event)
        event.record()

    def __enter__(self) -> None:
        self._record()

    def __exit__(self, *_: object) -> None:
        self._record()

    def read(self) -> float:
        """Waits for the timed work, and returns its total time in seconds since the last reading."""
        events = self._events
        self._events = []
        if events:
            events[-1].synchronize()
        total_ms = sum(start.elapsed_time(end) for start, end in zip(events[::2], events[1::2], strict=True))
        return float(total_ms) / 1e3
