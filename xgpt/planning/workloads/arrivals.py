"""Generates request arrivals for the simulator: a full queue, a Poisson process, a trace, or its busiest stretch."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, count, cycle, repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xgpt.planning.workloads.prefixes import TEXT_BLOCK_TOKENS, Prefix
from xgpt.planning.workloads.workload import SAMPLE_SIZE, Workload

MIN_ARRIVALS = 2 * SAMPLE_SIZE  # the minimum number of arrivals on which a schedule is verified
_MAX_STRETCH = 6000  # the maximum number of a trace's arrivals that are simulated
# Tokens are only a rough measure of work, so a period counts as busy if it would be on a server this much slower.
_SAFETY_SLOWDOWN = 1.25
# With this seed, the order of the gaps causes the same queueing as an endless random stream, at loads of 30% to 90%.
_TYPICAL_SEED = 369
_NOTHING_SHARED = Prefix((), TEXT_BLOCK_TOKENS, 0)


class Arrival(NamedTuple):
    """Holds one request for the simulator."""

    input_tokens: int
    output_tokens: int
    time_s: float
    prefix: Prefix | None = None
    salt: int = 0  # requests with different salts share nothing


def waiting(workload: Workload) -> Iterator[Arrival]:
    """Yields the workload's sample, all at time 0. Endless traffic repeats it, and no pass finds another's prefixes."""
    prefixes = workload.prefixes and workload.prefixes[workload.consecutive_rows]
    for repetition in count() if workload.endless else [0]:
        for index, lengths in enumerate(workload.sample):
            prefix = prefixes[index] if prefixes else None
            salt = repetition
            if prefix and workload.cold_every:
                salt = hash((repetition, index // workload.cold_every, prefix.group))
            yield Arrival(*lengths, 0.0, prefix, salt)


def poisson(workload: Workload, rate_rps: float) -> Iterator[Arrival]:
    """Returns endless Poisson arrivals of the workload's sample.

    The gaps between arrivals are evenly spaced quantiles of the exponential distribution, shuffled. They have the
    right mean, which a random draw of this size would not have.
    """
    unit_gaps = -np.log((np.arange(MIN_ARRIVALS) + 0.5) / MIN_ARRIVALS)
    gaps_s = np.random.default_rng(_TYPICAL_SEED).permutation(unit_gaps) / rate_rps
    times_s = accumulate(cycle(gaps_s.tolist()), initial=0.0)
    requests = waiting(workload if workload.endless else replace(workload, endless=True))
    return (request._replace(time_s=time_s) for request, time_s in zip(requests, times_s, strict=False))


def whole_trace(workload: Workload, rate_rps: float, *, caches_prefixes: bool) -> Iterator[Arrival]:
    """Returns every request of a trace, at its own time after rescaling to the mean rate `rate_rps`.

    With a prefix cache, even a request that shares nothing may find its own pages again after a preemption.
    """
    assert workload.arrivals_s is not None and workload.rate_rps
    times_s = workload.arrivals_s * (workload.rate_rps / rate_rps)
    prefixes = workload.prefixes or repeat(_NOTHING_SHARED if caches_prefixes else None)
    return map(Arrival, workload.inputs.tolist(), workload.outputs.tolist(), times_s.tolist(), prefixes)


def traced(workload: Workload, rate_rps: float, capacity_rps: float, share: float = 1) -> Iterator[Arrival]:
    """Returns the stretch of a trace in which a server of `capacity_rps` falls furthest behind.

    The trace is rescaled to the mean rate `rate_rps`. With a `share` below 1, only that fraction of the requests is
    returned, evenly spaced. If the stretch begins while the server is busy, the backlog is kept: the first requests
    then arrive before time 0.
    """
    assert workload.arrivals_s is not None and workload.rate_rps
    inputs = workload.inputs
    outputs = workload.outputs
    times_s = workload.arrivals_s * workload.rate_rps / rate_rps
    # Half of the mean request's work is attributed to its input, and half to its output.
    work_s = (inputs / inputs.mean() + outputs / outputs.mean()) / (2 * capacity_rps)

    start, stop = _busiest_stretch(work_s, times_s, share)
    taken = np.arange(start, stop - 0.5, 1 / share).astype(int)
    origin_s = times_s[start] + _backlog_s(work_s, times_s)[start]
    prefixes = [workload.prefixes[row] if workload.prefixes else None for row in taken.tolist()]
    return map(Arrival, inputs[taken].tolist(), outputs[taken].tolist(), (times_s[taken] - origin_s).tolist(), prefixes)


def _busiest_stretch(work_s: NDArray[np.float64], times_s: NDArray[np.float64], share: float) -> tuple[int, int]:
    """Returns the start and stop index of the whole busy periods around the requests with the longest delays.

    If those periods hold too many requests, only their worst part is returned.
    """
    backlog_s = _backlog_s(work_s * _SAFETY_SLOWDOWN, times_s)
    delays_s = backlog_s + work_s
    worst_start, worst_stop = _worst_window(delays_s, round(MIN_ARRIVALS / share))

    # These requests find the server idle. The end of the trace counts as idle too.
    idle = np.flatnonzero(np.append(backlog_s, 0) == 0)
    busy_start = idle[idle <= worst_start][-1]
    busy_stop = idle[idle >= worst_stop][0]

    start, stop = _worst_window(delays_s[busy_start:busy_stop], round(_MAX_STRETCH / share))
    return busy_start + start, busy_start + stop


def _backlog_s(work_s: NDArray[np.float64], times_s: NDArray[np.float64]) -> NDArray[np.float64]:
    """Returns how long each request would wait at a single first-come, first-served server."""
    excess_work_s = np.cumsum(work_s) - work_s - times_s
    return excess_work_s - np.minimum.accumulate(excess_work_s)


def _worst_window(delays_s: NDArray[np.float64], size: int) -> tuple[int, int]:
    """Returns the start and stop index of the `size` consecutive delays with the largest sum, or of all if fewer."""
    size = min(size, len(delays_s))
    sums_s = np.concatenate([[0], np.cumsum(delays_s)])
    start = int(np.argmax(sums_s[size:] - sums_s[:-size]))
    return start, start + size
