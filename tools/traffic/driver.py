"""One load on one target: when each request is sent, and what came of it."""

import asyncio
import math
import time
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from traffic.targets import LoadTarget, RequestFailed
from xgpt.core.bounds import Bounds
from xgpt.core.stats import percentile, summarize
from xgpt.planning.workloads.workload import Workload

_PERCENTILES = ("_p50_s", "_p90_s", "_p99_s")  # they come last, in order


@dataclass(frozen=True)
class Pace:
    """Either a closed loop, or arrivals that wait for no answer."""

    concurrency: int | None = None
    rate_rps: float | None = None

    def __str__(self) -> str:
        return f"{self.rate_rps:.3g} a second" if self.rate_rps else f"{self.concurrency} at once"


class TimedRequest(NamedTuple):
    latency_s: float
    ttft_s: float  # 0 if unknown, as is the next
    tpot_s: float
    queue_s: float | None
    tokens: int


def sized(workload: Workload, count: int) -> Workload:
    """Its first requests. A short trace starts again, one mean gap after its end."""
    inputs, outputs = (np.resize(lengths, count) for lengths in (workload.inputs, workload.outputs))
    times_s = workload.arrivals_s
    if times_s is not None and workload.rate_rps:
        times_s = np.resize(times_s, count) + np.arange(count) // len(times_s) * len(times_s) / workload.rate_rps
    return replace(workload, inputs=inputs, outputs=outputs, arrivals_s=times_s)


def arrivals_s(workload: Workload, count: int, rate_rps: float, seed: int) -> list[float]:
    """A trace's own times, at this mean rate over the whole trace; or else those of a Poisson process."""
    if (times_s := sized(workload, count).arrivals_s) is not None and workload.rate_rps:
        return list((times_s * workload.rate_rps / rate_rps).tolist())
    return [0.0, *np.random.default_rng(seed).exponential(1 / rate_rps, count - 1).cumsum().tolist()]


class LoadRun:
    """Its figures can be read at any time."""

    def __init__(self, target: LoadTarget, workload: Workload, count: int, pace: Pace, bounds: Bounds) -> None:
        self.count, self.pace, self.open = count, pace, 0
        self.trips: list[TimedRequest] = []
        self.errors = Counter[str]()
        self._target, self._workload, self._bounds = target, workload, bounds
        self._began_s = self._latest_s = time.monotonic()
        self._unforced, self._lag_s = 0, 0.0

    async def run(self, seed: int = 0, turn: int = 0, timeout_s: float = math.inf) -> None:
        """Each `turn` has other tokens, so that no server can answer from a cache."""
        rate_rps, requests = self.pace.rate_rps, sized(self._workload, self.count)
        times_s = arrivals_s(self._workload, self.count, rate_rps, seed) if rate_rps else None
        generator, room = np.random.default_rng([seed, turn]), asyncio.Semaphore(self.pace.concurrency or self.count)
        self._began_s = time.monotonic()
        async with asyncio.TaskGroup() as group:
            for place, (size, output) in enumerate(zip(requests.inputs, requests.outputs.tolist(), strict=True)):
                prompt = generator.integers(self._target.vocabulary, size=size).tolist()
                await room.acquire()
                due_s = self._began_s + times_s[place] if times_s else None
                await asyncio.sleep(max(0, due_s - time.monotonic()) if due_s else 0)
                group.create_task(self._send(prompt, output, due_s, timeout_s)).add_done_callback(
                    lambda _: room.release()
                )

    async def _send(self, prompt: list[int], output: int, due_s: float | None, timeout_s: float) -> None:
        sent_s, self.open = time.monotonic(), self.open + 1
        self._lag_s = max(self._lag_s, sent_s - (due_s or sent_s))
        try:
            async with asyncio.timeout(timeout_s if math.isfinite(timeout_s) else None):
                reply = await self._target.send(prompt, output)
        except (RequestFailed, TimeoutError) as error:
            self.errors[str(error).partition("; try again")[0] or f"no answer within {timeout_s:g} s"] += 1
        else:
            # In a closed loop the queue is of the load's own making, so it is left out where the server tells it.
            now_s, since_s = time.monotonic(), min(due_s, sent_s) if due_s else sent_s + (reply.queue_s or 0)
            ttft_s = reply.first_s - since_s if reply.first_s else 0
            tpot_s = (now_s - reply.first_s) / (reply.tokens - 1) if reply.first_s and reply.tokens > 1 else 0
            self.trips.append(TimedRequest(now_s - since_s, ttft_s, tpot_s, reply.queue_s, reply.tokens))
            self._unforced += reply.tokens != output
        self.open, self._latest_s = self.open - 1, time.monotonic()

    def stats(self) -> dict[str, Any]:
        trips, elapsed_s = self.trips, self._latest_s - self._began_s
        tokens, latencies_s = sum(trip.tokens for trip in trips), [trip.latency_s for trip in trips]
        stats: dict[str, Any] = summarize(latencies_s, tokens, self.errors.total(), elapsed_s, self._bounds.latency_s)
        good = sum(self._bounds.strain(trip) <= 1 for trip in trips)
        stats["goodput_rps"] = good / elapsed_s if good else 0.0
        for name in ("latency", "ttft", "tpot"):
            known = [value for trip in trips if (value := getattr(trip, f"{name}_s"))]
            stats |= {f"{name}_p{share}_s": percentile(known, share) if known else None for share in (50, 90, 99)}
        queues_s = [trip.queue_s for trip in trips if trip.queue_s is not None]
        return {name: stats[name] for name in sorted(stats, key=lambda name: name * name.endswith(_PERCENTILES))} | {
            "queue_p99_s": percentile(queues_s, 99) if queues_s else None,
            "wrong_length": self._unforced,
            "send_lag_s": self._lag_s if self.pace.rate_rps else None,
            "concurrency": self.pace.concurrency,
            "rate_rps": self.pace.rate_rps,
        }
