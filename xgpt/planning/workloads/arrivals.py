"""When requests arrive: at random, or as in the worst stretch of a trace."""

from collections.abc import Iterator
from itertools import accumulate, cycle

import numpy as np
from numpy.typing import NDArray

from xgpt.planning.workloads.workload import SAMPLE, Workload

Arrival = tuple[int, int, float]  # input and output tokens, and when

STRETCH = 2 * SAMPLE  # the fewest arrivals by which a schedule is judged
LONGEST_STRETCH = 6000
_WARY = 1.25  # tokens are a rough measure of work, so a spell counts as busy if it would be on a slower server
_TYPICAL = 369  # a seed whose order of gaps queues as an endless random stream does, at loads from 30% to 90%


def poisson(workload: Workload, rate_rps: float) -> Iterator[Arrival]:
    """Its gaps are evenly spaced quantiles. They have the right mean, which a random draw of this size has not."""
    gaps_s = np.random.default_rng(_TYPICAL).permutation(-np.log((np.arange(STRETCH) + 0.5) / STRETCH)) / rate_rps
    requests = zip(cycle(workload.sample), accumulate(cycle(gaps_s.tolist()), initial=0.0))
    return ((*lengths, at_s) for lengths, at_s in requests)


def traced(workload: Workload, rate_rps: float, capacity_rps: float, share: float = 1) -> Iterator[Arrival]:
    """A trace at this mean rate, or an even share of it: the busy spell in which work of this capacity lags most.

    If that is too long, its worst part. The backlog from before is then kept, as arrivals before time 0.
    """
    assert workload.arrivals_s is not None and workload.rate_rps
    inputs, outputs, times_s = workload.inputs, workload.outputs, workload.arrivals_s * workload.rate_rps / rate_rps
    work_s = (inputs / inputs.mean() + outputs / outputs.mean()) / (2 * capacity_rps)
    backlog_s, wary_s = (_backlog_s(work_s * slowness, times_s) for slowness in (1, _WARY))
    lags_s, idle = wary_s + work_s, np.flatnonzero(np.append(wary_s, 0) == 0)
    first, stop = _worst(lags_s, round(STRETCH / share))
    first, stop = idle[idle <= first][-1], idle[idle >= stop][0]
    start, stop = (first + end for end in _worst(lags_s[first:stop], round(LONGEST_STRETCH / share)))
    taken, origin_s = np.arange(start, stop - 0.5, 1 / share).astype(int), times_s[start] + backlog_s[start]
    return zip(inputs[taken].tolist(), outputs[taken].tolist(), (times_s[taken] - origin_s).tolist(), strict=True)


def _backlog_s(work_s: NDArray[np.float64], times_s: NDArray[np.float64]) -> NDArray[np.float64]:
    """What each request would find before it at a single server."""
    ahead_s = np.cumsum(work_s) - work_s - times_s
    return ahead_s - np.minimum.accumulate(ahead_s)


def _worst(lags_s: NDArray[np.float64], count: int) -> tuple[int, int]:
    """The start and stop of the run of so many with the largest sum."""
    count, sums = min(count, len(lags_s)), np.concatenate([[0], np.cumsum(lags_s)])
    first = int(np.argmax(sums[count:] - sums[:-count]))
    return first, first + count
