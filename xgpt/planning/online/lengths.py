"""Estimates the lengths and the hit rate of today's traffic from the requests that a server has lately started.

Short requests finish first, so those that have ended are too short a sample. Here every started request counts, and
one that still runs, or was cancelled, stands for an answer of at least its present length.
"""

import math
from bisect import bisect_right, insort
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xgpt.batching.backoff import Backoff
from xgpt.batching.steps import SequenceState
from xgpt.core.stats import percentile
from xgpt.planning.workloads.prefixes import Prefix
from xgpt.planning.workloads.workload import SAMPLE_SIZE, Lengths, Workload

HISTORY = 2000  # how many of the latest requests a server keeps
MIN_ENDED = 12  # no estimate is made from fewer ended requests
TRUSTED = 32  # an estimate from fewer requests may make the back-off more cautious, but is no ground for a plan
CHANGE_SCORE = 4.3  # standard deviations by which the latest ranks must stand out; chance does so about once in 1,000
_CHANGE_DOUBT = 6.0  # a change may lie wherever the squared scores are this near to their peak
_FEW = 300  # among fewer requests, the longest says too little about the 99th percentile


class RequestStats(NamedTuple):
    """A request's lengths in tokens, without its text."""

    prompt: int
    output: int  # so far
    limit: int
    ended: bool  # by itself; a cancelled request never does
    cached: int = 0  # the prompt's tokens that came from the prefix cache
    prefix: int = 0  # an opaque id of the cached prefix, which is equal for requests that hit the same tokens
    lookup_rate: float | None = None  # for some ended requests, the share of the answer that lookup could predict
    draft_tried: int = 0  # the draft model's proposals that followed only accepted ones
    draft_accepted: int = 0


def request_stats(sequence: SequenceState) -> RequestStats:
    prompt = sequence.encoder_tokens or sequence.prompt_tokens  # the decoder's start token does not count
    ended = sequence.ended and not sequence.cut_short
    return RequestStats(
        prompt,
        sequence.output_tokens,
        int(sequence.max_output_tokens),
        ended,
        sequence.cached_tokens,
        hash(sequence.cached_key),
        sequence.lookup_rate,
        sequence.draft_tried,
        sequence.draft_accepted,
    )


class LengthSummary(NamedTuple):
    mean_prompt: float
    mean_output: float
    tail_output: float  # the 99th percentile


def length_summary(workload: Workload) -> LengthSummary:
    outputs = workload.outputs
    return LengthSummary(float(workload.inputs.mean()), float(outputs.mean()), percentile(outputs.tolist(), 99))


class RecentTraffic(NamedTuple):
    workload: Workload
    requests: int  # how many the estimate rests on
    hit_rate: float = 0.0  # the share of their prompts' tokens that came from the prefix cache

    @property
    def moments(self) -> LengthSummary:
        return length_summary(self.workload)


def completed(requests: Sequence[RequestStats]) -> Lengths:
    """Returns a final output length for each request, with a guess for those that still run.

    As in the Kaplan-Meier estimate, a running request takes the length of one that got further. The longest are filled
    in first. Past the longest ended answer, requests end at the last rate that was seen, and at twice their present
    length at the latest.
    """
    outputs = np.array([request.output for request in requests])
    final = sorted(request.output for request in requests if request.ended)
    tail_start = final[-MIN_ENDED]
    longest_ended = final[-1]
    ended_in_tail = len(final) - bisect_right(final, tail_start)
    tokens_per_end = np.maximum(outputs - tail_start, 0).sum() / max(1, ended_in_tail)
    running = [index for index, request in enumerate(requests) if not request.ended]
    for index in sorted(running, key=lambda index: -requests[index].output):
        request = requests[index]
        quantile = index * (5**0.5 - 1) / 2 % 1  # multiples of the golden ratio spread more evenly than random draws
        if request.output < longest_ended:
            got_further = len(final) - bisect_right(final, request.output)
            length = final[-1 - int(quantile * got_further)]
        else:
            tokens_left = 1 + int(-tokens_per_end * math.log1p(-quantile))
            length = min(request.limit, 2 * request.output, request.output + tokens_left)
        outputs[index] = length
        insort(final, length)
    return outputs


def _change_scores(values: Lengths) -> NDArray[np.float64]:
    """Returns by how many standard deviations the ranks before and after differ, for a cut after each value."""
    ordered = np.sort(values)
    count = len(values)
    ranks = (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / (2 * count) - 0.5
    before = np.arange(1, count)
    return np.asarray(np.abs(ranks.cumsum()[:-1]) / np.sqrt(before * (count - before) / count / 12))


def _change_point(series: list[Lengths]) -> int:
    """Returns the index of the first request after an abrupt change in any of the series, or 0 if there is none.

    Of the likely places it takes the last, since one long answer of the old traffic would pass for the new one's tail.
    """
    scores = np.array([_change_scores(values) for values in series])
    if scores.max() <= CHANGE_SCORE:
        return 0
    evidence = (scores**2).sum(axis=0)
    return int(np.flatnonzero(evidence >= evidence.max() - _CHANGE_DOUBT)[-1]) + 1


def _with_tail(outputs: Lengths, requests: Sequence[RequestStats]) -> Lengths:
    """Lengthens the longest 2% of a small sample to the 99th percentile of an exponential tail.

    The tail is fitted to the longest fifth. Outputs that pile up at their limit have no tail, and stay as they are.
    """
    longest = int(outputs.max())
    if sum(request.output == request.limit == longest for request in requests) > 1:
        return outputs
    top_fifth = np.argsort(outputs, kind="stable")[-len(outputs) // 5 :]
    tail_start = outputs[top_fifth[0]]
    tail_output = round(tail_start + (outputs[top_fifth].mean() - tail_start) * math.log(20))
    longest_few = top_fifth[-len(outputs) // 50 :]
    extended = outputs.copy()
    extended[longest_few] = np.maximum(outputs[longest_few], tail_output)
    return extended


def recent_traffic(requests: Sequence[RequestStats]) -> RecentTraffic | None:
    """Returns the workload since the traffic last changed, or None if too few of its requests have ended.

    `requests` are in the order in which they started.
    """
    while sum(request.ended for request in requests) >= MIN_ENDED:
        prompts = np.array([request.prompt for request in requests])
        outputs = completed(requests)
        cached = np.array([request.cached for request in requests])
        if index := _change_point([prompts, outputs, prompts - cached] if cached.any() else [prompts, outputs]):
            requests = requests[index:]
            continue
        hit_rate = float(cached.sum() / prompts.sum())
        prefixes = [Prefix.of_hit(request.cached, request.prefix) for request in requests] if hit_rate else None
        if len(requests) < _FEW:
            picks = np.random.default_rng(0).permutation(SAMPLE_SIZE) % len(requests)
            prompts = prompts[picks]
            outputs = _with_tail(outputs[picks], requests)
            prefixes = prefixes and [prefixes[index] for index in picks]
        return RecentTraffic(Workload("recent traffic", prompts, outputs, prefixes=prefixes), len(requests), hit_rate)
    return None


def learn_lengths(backoff: Backoff, requests: Sequence[RequestStats]) -> None:
    """Tells the back-off what answers to expect. A small sample may raise the expected tail, but not lower it."""
    traffic = recent_traffic(requests)
    if not traffic:
        return
    lengths = traffic.moments
    backoff.mean_output = lengths.mean_output
    if traffic.requests >= TRUSTED:
        backoff.tail_output = lengths.tail_output
    else:
        backoff.tail_output = max(lengths.tail_output, backoff.tail_output)
