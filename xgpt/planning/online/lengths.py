"""What today's traffic is like, from the requests that a server has lately started.

Short requests finish first, so those that have ended are too short a sample. Here every started request counts, and
one that still runs stands for an answer of at least its present length.
"""

import math
from bisect import bisect_right, insort
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xgpt.batching.steps import SequenceState
from xgpt.core.stats import percentile
from xgpt.planning.workloads.workload import SAMPLE, Lengths, Workload

HISTORY = 2000  # the latest requests that are kept
LEAST_ENDED = 12  # for any estimate
TRUSTED = 32  # requests; fewer are a reason for caution, but not for daring more
CHANGE_SCORE = 4.3  # standard deviations by which the latest ranks must stand out; chance does so about once in 1,000
_FEW = 300  # requests, below which the longest one says too little about the 99th percentile


class RequestStats(NamedTuple):
    prompt: int
    output: int  # so far
    limit: int
    ended: bool


@dataclass(slots=True)
class Course:
    """A request's lengths, without its tokens."""

    sequence: SequenceState
    prompt: int
    limit: int
    arrived_s: float
    ended: bool = False

    @property
    def output(self) -> int:
        return self.sequence.known - self.prompt

    @property
    def seen(self) -> RequestStats:
        return RequestStats(self.prompt - bool(self.sequence.source), self.output, self.limit, self.ended)


class RecentTraffic(NamedTuple):
    workload: Workload
    requests: int  # that it rests on

    @property
    def moments(self) -> tuple[float, float, float]:
        """The mean prompt, the mean output and the 99th-percentile output."""
        inputs, outputs = self.workload.inputs, self.workload.outputs
        return float(inputs.mean()), float(outputs.mean()), percentile(outputs.tolist(), 99)


def completed(seen: Sequence[RequestStats]) -> Lengths:
    """Each running request takes the length of one that got further, as in the Kaplan-Meier estimate.

    The longest are filled in first. Past the longest ended answer, requests end at the last rate that was seen, and at
    twice their present length at the latest.
    """
    outputs = np.array([one.output for one in seen])
    known = sorted(one.output for one in seen if one.ended)
    start, longest = known[-LEAST_ENDED], known[-1]
    more = np.maximum(outputs - start, 0).sum() / max(1, len(known) - bisect_right(known, start))
    running = sorted((place for place, one in enumerate(seen) if not one.ended), key=lambda place: -seen[place].output)
    for place in running:
        one, share = seen[place], place * (5**0.5 - 1) / 2 % 1
        if one.output < longest:
            length = known[-1 - int(share * (len(known) - bisect_right(known, one.output)))]
        else:
            length = min(one.limit, 2 * one.output, one.output + 1 + int(-more * math.log1p(-share)))
        outputs[place] = length
        insort(known, length)
    return outputs


def _change(values: Lengths) -> tuple[float, int]:
    """The place at which the ranks before and after differ most, after the score of that difference."""
    ordered, count = np.sort(values), len(values)
    ranks = (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / (2 * count) - 0.5
    before = np.arange(1, count)
    scores = np.abs(ranks.cumsum()[:-1]) / np.sqrt(before * (count - before) / count / 12)
    return float(scores.max()), int(scores.argmax()) + 1


def _with_tail(outputs: Lengths, seen: Sequence[RequestStats]) -> Lengths:
    """Past the 80th percentile, lengths are taken to thin out exponentially, unless they pile up at a limit."""
    longest = int(outputs.max())
    if sum(one.output == one.limit == longest for one in seen) > 1:
        return outputs
    top = np.argsort(outputs, kind="stable")[-len(outputs) // 5 :]
    start, extended = outputs[top[0]], outputs.copy()
    last = top[-len(outputs) // 50 :]
    extended[last] = np.maximum(outputs[last], round(start + (outputs[top].mean() - start) * math.log(20)))
    return extended


def recent_traffic(seen: Sequence[RequestStats]) -> RecentTraffic | None:
    """From requests in the order of their start, those since the traffic last changed. None if too few have ended."""
    while sum(one.ended for one in seen) >= LEAST_ENDED:
        prompts, outputs = np.array([one.prompt for one in seen]), completed(seen)
        score, place = max(_change(prompts), _change(outputs))
        if score > CHANGE_SCORE:
            seen = seen[place:]
            continue
        if len(seen) < _FEW:
            picks = np.random.default_rng(0).permutation(SAMPLE) % len(seen)
            prompts, outputs = prompts[picks], _with_tail(outputs[picks], seen)
        return RecentTraffic(Workload("recent traffic", prompts, outputs), len(seen))
    return None
