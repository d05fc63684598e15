"""Pretend CUDA streams and events. A queued copy runs as late as it may: only once something waits for it."""

import threading
import time
from collections import deque

LOCK = threading.RLock()


class Stream:
    def __init__(self, device, on_wait=None):
        self.device, self.on_wait = device, on_wait
        self.issued, self.reached_s = 0, 0.0
        self.seen = {}  # for each other stream, how many of its jobs precede any job that is issued here from now on
        self._queue = deque()

    def enqueue(self, job):
        with LOCK:
            self.issued += 1
            self._queue.append((self.issued, job))

    def run_until(self, issued=float("inf")):
        with LOCK:
            while self._queue and self._queue[0][0] <= issued:
                self._queue.popleft()[1]()

    def record_event(self):
        (event := Event()).record(self)
        return event

    def wait_event(self, event):
        stream, seen = event.stream, event.seen
        self.enqueue(lambda: stream.run_until(seen[stream]))
        self.seen = self.seen | {other: max(count, self.seen.get(other, 0)) for other, count in seen.items()}

    def wait_stream(self, stream):
        self.wait_event(stream.record_event())


class Event:
    current_stream = None

    def __init__(self, enable_timing=False, blocking=False):
        self._is_timed = enable_timing

    def record(self, stream=None):
        self.stream = stream = stream or Event.current_stream()
        self.seen, self._at_s = stream.seen | {stream: stream.issued}, time.perf_counter()

    def synchronize(self):
        if self.stream.on_wait:
            self.stream.on_wait()
        self.stream.run_until(self.seen[self.stream])
        self.stream.reached_s = max(self._at_s, self.stream.reached_s)

    def elapsed_time(self, end):
        assert self._is_timed and end._is_timed, "both events must be made with enable_timing"
        assert end._at_s <= end.stream.reached_s, "both events must be complete"
        return 1e3 * (end._at_s - self._at_s)
