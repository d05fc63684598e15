"""A running server in the terms of Prometheus. Where vLLM has a name for a figure, it is that name."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.metrics import disable_created_metrics
from prometheus_client.registry import Collector

from xgpt.core.bounds import Bounds
from xgpt.core.errors import Overloaded
from xgpt.core.stats import percentile
from xgpt.serving.engine.engine import Engine
from xgpt.serving.head.generation import Generation

RECENT_S = 60.0
RECENT_REQUESTS = 1000

_SECONDS = [round(step * 10.0**power, 4) for power in range(-3, 3) for step in (1, 1.5, 2, 3, 5, 7.5)] + [1e3, 3e3]
_TOKENS = [step * 10**power for power in range(6) for step in (1, 2, 5)]
_HISTOGRAMS = {
    "time_to_first_token_seconds": "From a request's arrival to its first token",
    "inter_token_latency_seconds": "Between two tokens of a request",
    "request_time_per_output_token_seconds": "A request's mean time between tokens",
    "e2e_request_latency_seconds": "From a request's arrival to its last token",
    "request_queue_time_seconds": "From a request's arrival to the start of its encoding",
    "request_inference_time_seconds": "From the start of a request's encoding to its last token",
    "request_prefill_time_seconds": "From the start of a request's encoding to its first token",
    "request_decode_time_seconds": "From a request's first token to its last",
    "request_prompt_tokens": "A request's prompt",
    "request_generation_tokens": "A request's output",
}

Samples = dict[tuple[str, ...], float]


class Metrics(Collector):
    """Times are the head's own: they leave out the way to and from a client."""

    def __init__(self, engine: Engine, bounds: Bounds, model: str) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._engine, self._bounds, self._model, self._registry = engine, bounds, model, CollectorRegistry()
        self._histograms = {
            name: Histogram(
                f"xgpt:{name}",
                meaning,
                ["model_name"],
                registry=self._registry,
                buckets=_TOKENS if name.endswith("tokens") else sorted({*_SECONDS, bounds.latency_s}),
            ).labels(model)
            for name, meaning in _HISTOGRAMS.items()
        }
        self._ends: Samples = {(reason,): 0 for reason in ("stop", "length", "abort", "error")}
        self._prompt_tokens = self._output_tokens = self._within = 0
        self._latencies_s = deque[float](maxlen=RECENT_REQUESTS)
        self._past = deque([self._moment()])
        self._registry.register(self)
        engine.head.on_tokens, engine.head.on_end = self._count_tokens, self._count_end

    def text(self) -> str:
        return generate_latest(self._registry).decode()

    def _moment(self) -> tuple[float, float, dict[tuple[int, int], float]]:
        return time.monotonic(), self._ends["stop",] + self._ends["length",], dict(self._engine.head.clock.busy_s)

    async def run(self) -> None:
        """Keeps the moments that recent rates count from."""
        while True:
            await asyncio.sleep(1)
            self._past.append(now := self._moment())
            while self._past[0][0] < now[0] - RECENT_S:
                self._past.popleft()

    def _count_tokens(self, advanced: list[Generation]) -> None:
        gap, first = self._histograms["inter_token_latency_seconds"], self._histograms["time_to_first_token_seconds"]
        self._output_tokens += len(advanced)
        for one in advanced:
            if one.course.output > 1:
                gap.observe(one.latest_s - one.previous_s)
            else:
                first.observe(one.first_s - one.course.arrived_s)
                self._prompt_tokens += one.course.seen.prompt

    def _count_end(self, one: Generation) -> None:
        if isinstance(one.error, Overloaded):  # it counts as a rejection
            return
        self._ends["error" if one.error else one.finish_reason or "abort",] += 1
        if one.error or not one.finish_reason:
            return
        arrived_s, seen = one.course.arrived_s, one.course.seen
        started_s = one.sequence.started_s or arrived_s
        values = {
            "e2e_request_latency_seconds": one.latest_s - arrived_s,
            "request_queue_time_seconds": started_s - arrived_s,
            "request_inference_time_seconds": one.latest_s - started_s,
            "request_prefill_time_seconds": one.first_s - started_s,
            "request_decode_time_seconds": one.latest_s - one.first_s,
            "request_prompt_tokens": seen.prompt,
            "request_generation_tokens": seen.output,
        }
        if seen.output > 1:
            values["request_time_per_output_token_seconds"] = (one.latest_s - one.first_s) / (seen.output - 1)
        for name, value in values.items():
            self._histograms[name].observe(value)
        self._latencies_s.append(one.latest_s - (arrived_s if self._bounds.rate_rps else started_s))
        self._within += self._latencies_s[-1] <= self._bounds.latency_s

    def _family(self, name: str, meaning: str, value: float | Samples | None, *labels: str) -> Metric:
        """A counter if its name says so. None leaves it without a sample."""
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"xgpt:{name}", meaning, labels=["model_name", *labels])
        for own, sample in (value if isinstance(value, dict) else {} if value is None else {(): value}).items():
            family.add_metric([self._model, *own], sample)
        return family

    def collect(self) -> Iterator[Metric]:
        yield from self._traffic()
        yield from self._schedule()

    def _traffic(self) -> Iterator[Metric]:
        status, family = self._engine.status(), self._family
        yield family("num_requests_running", "Requests that hold KV pages", status["running"])
        yield family("num_requests_waiting", "Requests in the queue", status["waiting"])
        yield family(
            "kv_cache_usage_perc", "KV pages in use, 0 to 1", status["kv_pages_used"] / status["kv_pages_total"]
        )
        yield family("prompt_tokens_total", "Prompt tokens encoded", self._prompt_tokens)
        yield family("generation_tokens_total", "Tokens generated", self._output_tokens)
        yield family("request_success_total", "Requests that have ended", self._ends, "finished_reason")
        yield family("num_preemptions_total", "Requests paused for want of KV pages", status["pauses"])
        yield family("admission_rejections_total", "Requests refused as overload", self._engine.admission.refusals)
        yield family("requests_held_back_total", "Requests that waited for the bound's sake", status["held_back"])
        yield family("schedule_version", "The running schedule's number", status["schedule_version"])
        yield family("restarts_total", "Replacements of a replica's workers", status["restarts"])

    def _schedule(self) -> Iterator[Metric]:
        head, forecast, family = self._engine.head, self._engine.swaps.forecast, self._family
        bound_s, recent_s, totals = self._bounds.latency_s, list(self._latencies_s), head.clock.speed.totals
        (then_s, done_then, busy_then), (now_s, done, busy) = self._past[0], self._moment()
        within = sum(latency_s <= bound_s for latency_s in recent_s) / len(recent_s) if recent_s else None
        yield family("latency_bound_seconds", "The bound", bound_s if math.isfinite(bound_s) else None)
        yield family("requests_within_bound_total", "Completed requests that met the bound", self._within)
        yield family("within_bound_ratio", f"Their share of the last {RECENT_REQUESTS}", within)
        rates: Samples = {("measured",): (done - done_then) / (now_s - then_s)}
        tails: Samples = {("measured",): percentile(recent_s, 99)} if recent_s else {}
        if forecast:
            rates["predicted",], tails["predicted",] = forecast.capacity_rps, forecast.latency_s
        yield family("throughput_rps", "Of the last minute, and as simulated for a full queue", rates, "source")
        yield family("latency_p99_seconds", f"Of the last {RECENT_REQUESTS} requests, and simulated", tails, "source")
        steps: Samples = {
            ("encode", "measured"): totals.encode_s,
            ("encode", "predicted"): totals.encode_due_s,
            ("decode", "measured"): totals.decode_s,
            ("decode", "predicted"): totals.decode_due_s,
        }
        yield family("step_seconds_total", "The time of steps, and their price", steps, "phase", "source")
        stages = {(str(part.replica), str(part.stage)): (part.replica, part.stage) for part in head.workers.parts}
        seconds: Samples = {labels: busy.get(key, 0) for labels, key in stages.items()}
        shares: Samples = {
            labels: min(1, (seconds[labels] - busy_then.get(key, 0)) / (now_s - then_s))
            for labels, key in stages.items()
        }
        yield family("stage_busy_seconds_total", "The time in which a stage computed", seconds, "replica", "stage")
        yield family("stage_busy_ratio", "Its share of the last minute", shares, "replica", "stage")
