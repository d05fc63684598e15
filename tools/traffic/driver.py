"""Sends a workload to one target at a given pace, and records each request's timing."""

import asyncio
import math
import time
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from traffic.prompts import random_prompts
from traffic.targets import History, LoadTarget, Reply, RequestFailed, RequestRejected
from xgpt.core.bounds import Bounds
from xgpt.core.stats import percentile, summarize
from xgpt.planning.workloads.workload import Workload


@dataclass(frozen=True)
class Pace:
    """Says when requests are sent. One of the two fields is set."""

    concurrency: int | None = None  # a closed loop, which keeps this number of requests open
    rate_rps: float | None = None  # an open loop, whose arrivals do not wait for answers

    def __str__(self) -> str:
        return f"{self.rate_rps:.3g} a second" if self.rate_rps else f"{self.concurrency} at once"


class TimedRequest(NamedTuple):
    """Holds the measurements of one completed request."""

    latency_s: float
    ttft_s: float  # the time to the first token; 0 if unknown
    tpot_s: float  # the mean time per output token after the first; 0 if unknown
    queue_s: float | None  # the time in the server's waiting queue, if the server reports it
    tokens: int
    prompt_tokens: int | None
    cached_tokens: int | None
    is_later_turn: bool


def first_requests(workload: Workload, count: int) -> Workload:
    """Returns the workload's first `count` requests. A trace that is too short repeats, one mean gap after its end."""
    times_s = workload.arrivals_s
    if times_s is not None and workload.rate_rps:
        repetitions = np.arange(count) // len(times_s)
        times_s = np.resize(times_s, count) + repetitions * len(times_s) / workload.rate_rps
    inputs = np.resize(workload.inputs, count)
    outputs = np.resize(workload.outputs, count)
    return replace(workload, inputs=inputs, outputs=outputs, arrivals_s=times_s, prefixes=None)


def arrivals_s(workload: Workload, count: int, rate_rps: float, seed: int) -> list[float]:
    """Returns the arrival times of `count` requests.

    A trace's own times are scaled so that the whole trace has the mean rate `rate_rps`. A workload without times gets
    those of a Poisson process.
    """
    times_s = first_requests(workload, count).arrivals_s
    if times_s is not None and workload.rate_rps:
        return list((times_s * workload.rate_rps / rate_rps).tolist())
    gaps_s = np.random.default_rng(seed).exponential(1 / rate_rps, count - 1)
    return [0.0, *gaps_s.cumsum().tolist()]


def _time_request(reply: Reply, sent_at_s: float, scheduled_at_s: float | None, is_later_turn: bool) -> TimedRequest:
    """Returns the timing of a request whose last token has just arrived.

    In an open loop, times count from the scheduled arrival, even if the request was sent late. In a closed loop the
    load generator itself causes the queue, so the time in the queue is left out if the server reports it.
    """
    now_s = time.monotonic()
    start_s = min(scheduled_at_s, sent_at_s) if scheduled_at_s else sent_at_s + (reply.queue_s or 0)
    ttft_s = tpot_s = 0.0
    if reply.first_token_at_s:
        ttft_s = reply.first_token_at_s - start_s
        if reply.tokens > 1:
            tpot_s = (now_s - reply.first_token_at_s) / (reply.tokens - 1)
    return TimedRequest(
        now_s - start_s,
        ttft_s,
        tpot_s,
        reply.queue_s,
        reply.tokens,
        reply.prompt_tokens,
        reply.cached_tokens,
        is_later_turn,
    )


def _percentile_fields(name: str, times_s: list[float]) -> dict[str, float | None]:
    """Returns fields such as `ttft_p50_s`. Times of 0 are unknown, and are left out."""
    known_s = [time_s for time_s in times_s if time_s]
    return {f"{name}_p{percent}_s": percentile(known_s, percent) if known_s else None for percent in (50, 90, 99)}


def _hit_rate(requests: list[TimedRequest]) -> float | None:
    """Returns the share of the prompts' tokens that the server had cached, or None if it does not tell."""
    known = [request for request in requests if request.prompt_tokens and request.cached_tokens is not None]
    prompt_tokens = sum(request.prompt_tokens or 0 for request in known)
    return sum(request.cached_tokens or 0 for request in known) / prompt_tokens if known else None


class LoadRun:
    """Sends `count` requests at one pace. The statistics can be read at any time, also during the run.

    Each `turns` consecutive requests are a conversation. Conversations begin at the pace's rate divided by `turns`, and
    a later turn is sent as soon as the one before it has its answer.
    """

    def __init__(
        self, target: LoadTarget, workload: Workload, count: int, pace: Pace, bounds: Bounds, turns: int = 1
    ) -> None:
        self.count = count
        self.pace = pace
        self.open_requests = 0
        self.completed: list[TimedRequest] = []
        self.errors = Counter[str]()  # the number of failed requests, by message
        self._target = target
        self._workload = workload
        self._bounds = bounds
        self._turns = turns
        self._started_at_s = self._last_ended_at_s = time.monotonic()
        self._wrong_length = 0  # the number of answers that did not have their forced length
        self._max_send_lag_s = 0.0
        self._first_rejection: str | None = None

    async def run(self, seed: int = 0, sweep_index: int = 0, timeout_s: float = math.inf) -> None:
        """Sends all requests and waits until each has ended. A request fails after `timeout_s`.

        Each `sweep_index` gives different prompts, so that no server can answer a sweep's later runs from a cache.
        """
        outputs = first_requests(self._workload, self.count).outputs.tolist()
        rate_rps = self.pace.rate_rps
        offsets_s = arrivals_s(self._workload, self.count, rate_rps / self._turns, seed) if rate_rps else None
        prompts = random_prompts(self._workload, self._target.vocabulary, [seed, sweep_index], self._turns)
        slots = asyncio.Semaphore(self.pace.concurrency or self.count)
        self._started_at_s = time.monotonic()
        async with asyncio.TaskGroup() as group:
            for index in range(0, self.count, self._turns):
                turns = [(next(prompts), output_tokens) for output_tokens in outputs[index : index + self._turns]]
                await slots.acquire()
                scheduled_at_s = self._started_at_s + offsets_s[index // self._turns] if offsets_s else None
                await asyncio.sleep(max(0, scheduled_at_s - time.monotonic()) if scheduled_at_s else 0)
                task = group.create_task(self._converse(turns, scheduled_at_s, timeout_s))
                task.add_done_callback(lambda _: slots.release())

    async def _converse(
        self, turns: list[tuple[list[int], int]], scheduled_at_s: float | None, timeout_s: float
    ) -> None:
        """Sends each turn's prompt, and asks for its number of output tokens."""
        history: list[tuple[list[int], Reply]] = []
        for prompt, output_tokens in turns:
            reply = await self._send(prompt, output_tokens, history, scheduled_at_s, timeout_s)
            if not reply:
                break
            history.append((prompt, reply))
            scheduled_at_s = scheduled_at_s and time.monotonic()
        if (unsent := len(turns) - len(history) - 1) > 0:
            self.errors["an earlier turn of the conversation has failed"] += unsent

    async def _send(
        self, prompt: list[int], output_tokens: int, history: History, scheduled_at_s: float | None, timeout_s: float
    ) -> Reply | None:
        """Sends one request, and records its timing or its failure."""
        reply = None
        sent_at_s = time.monotonic()
        self.open_requests += 1
        if scheduled_at_s:
            self._max_send_lag_s = max(self._max_send_lag_s, sent_at_s - scheduled_at_s)
        try:
            async with asyncio.timeout(timeout_s if math.isfinite(timeout_s) else None):
                reply = await self._target.send(prompt, output_tokens, history)
        except RequestRejected as error:
            # Each rejection suggests its own retry delay, so all are counted under the first one's message.
            self._first_rejection = self._first_rejection or str(error)
            self.errors[self._first_rejection] += 1
        except RequestFailed as error:
            self.errors[str(error)] += 1
        except TimeoutError:
            self.errors[f"no answer within {timeout_s:g} s"] += 1
        else:
            self.completed.append(_time_request(reply, sent_at_s, scheduled_at_s, is_later_turn=bool(history)))
            if reply.tokens != output_tokens:
                self._wrong_length += 1
        self.open_requests -= 1
        self._last_ended_at_s = time.monotonic()
        return reply

    def stats(self) -> dict[str, Any]:
        """Returns the fields that docs/loadgen.md describes, in the order in which they are printed."""
        completed = self.completed
        elapsed_s = self._last_ended_at_s - self._started_at_s
        tokens = sum(request.tokens for request in completed)
        latencies_s = [request.latency_s for request in completed]
        queue_times_s = [request.queue_s for request in completed if request.queue_s is not None]
        later_ttfts_s = [request.ttft_s for request in completed if request.is_later_turn and request.ttft_s]
        within_all_bounds = sum(self._bounds.strain(request) <= 1 for request in completed)
        summary = summarize(latencies_s, tokens, self.errors.total(), elapsed_s, self._bounds.latency_s)
        percentiles = {
            **_percentile_fields("latency", latencies_s),
            **_percentile_fields("tpot", [request.tpot_s for request in completed]),
            **_percentile_fields("ttft", [request.ttft_s for request in completed]),
        }
        return {
            **{name: value for name, value in summary.items() if name not in percentiles},
            "goodput_rps": within_all_bounds / elapsed_s if within_all_bounds else 0.0,
            **percentiles,
            "queue_p99_s": percentile(queue_times_s, 99) if queue_times_s else None,
            "later_turns_ttft_p50_s": percentile(later_ttfts_s, 50) if later_ttfts_s else None,
            "cache_hit_rate": _hit_rate(completed),
            "wrong_length": self._wrong_length,
            "send_lag_s": self._max_send_lag_s if self.pace.rate_rps else None,
            "concurrency": self.pace.concurrency,
            "rate_rps": self.pace.rate_rps,
        }
