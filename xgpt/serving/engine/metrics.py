"""A running server's metrics for Prometheus. A figure that vLLM also reports has vLLM's name."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Iterator
from statistics import fmean
from typing import NamedTuple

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

Samples = dict[tuple[str, ...], float]  # values by their labels


class _Snapshot(NamedTuple):
    """The counters at one moment. A recent rate is the difference between two of these."""

    time_s: float
    completed: float
    busy_s: dict[tuple[int, int], float]  # by replica and stage


class Metrics(Collector):
    """Listens to the head, and collects the metrics. Times are the head's own, without the way to and from a client."""

    def __init__(self, engine: Engine, bounds: Bounds, model: str) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._engine = engine
        self._bounds = bounds
        self._model = model
        self._registry = CollectorRegistry()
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
        self._output_tokens = 0
        self._within_bound = 0
        self._latencies_s = deque[float](maxlen=RECENT_REQUESTS)
        self._snapshots = deque([self._snapshot()])
        self._registry.register(self)
        engine.head.tokens_added.subscribe(self._count_tokens)
        engine.head.request_ended.subscribe(self._count_end)

    def text(self) -> str:
        """Returns all metrics in Prometheus's text format."""
        return generate_latest(self._registry).decode()

    def _snapshot(self) -> _Snapshot:
        completed = self._ends["stop",] + self._ends["length",]
        return _Snapshot(time.monotonic(), completed, dict(self._engine.head.clock.busy_s))

    async def run(self) -> None:
        """Keeps a snapshot for each second of the last minute, until cancelled."""
        while True:
            await asyncio.sleep(1)
            latest = self._snapshot()
            self._snapshots.append(latest)
            while self._snapshots[0].time_s < latest.time_s - RECENT_S:
                self._snapshots.popleft()

    def _count_tokens(self, generations: list[Generation]) -> None:
        self._output_tokens += len(generations)
        for generation in generations:
            if generation.new_tokens > 1:
                gap_s = generation.latest_token_s - generation.previous_token_s
                self._histograms["inter_token_latency_seconds"].observe(gap_s)
            else:
                self._histograms["time_to_first_token_seconds"].observe(generation.first_token_s - generation.arrived_s)

    def _count_end(self, generation: Generation) -> None:
        if isinstance(generation.error, Overloaded):  # it counts as a rejection
            return
        reason = "error" if generation.error else generation.finish_reason or "abort"
        self._ends["stop" if reason == "tool_calls" else reason,] += 1  # as vLLM counts them
        if reason in ("error", "abort"):
            return
        stats = generation.stats
        arrived_s = generation.arrived_s
        started_s = generation.started_s or arrived_s
        ended_s = generation.latest_token_s
        decode_s = ended_s - generation.first_token_s
        values = {
            "e2e_request_latency_seconds": ended_s - arrived_s,
            "request_queue_time_seconds": started_s - arrived_s,
            "request_inference_time_seconds": ended_s - started_s,
            "request_prefill_time_seconds": generation.first_token_s - started_s,
            "request_decode_time_seconds": decode_s,
            "request_prompt_tokens": stats.prompt,
            "request_generation_tokens": stats.output,
        }
        if generation.new_tokens > 1:
            values["request_time_per_output_token_seconds"] = decode_s / (generation.new_tokens - 1)
        for name, value in values.items():
            self._histograms[name].observe(value)
        latency_s = ended_s - (arrived_s if self._bounds.rate_rps else started_s)
        self._latencies_s.append(latency_s)
        if latency_s <= self._bounds.latency_s:
            self._within_bound += 1

    def _family(self, name: str, meaning: str, value: float | Samples | None, *labels: str) -> Metric:
        """Returns a counter if the name ends in `_total`, and else a gauge. A value of None gives it no sample."""
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"xgpt:{name}", meaning, labels=["model_name", *labels])
        if isinstance(value, dict):
            for label_values, sample in value.items():
                family.add_metric([self._model, *label_values], sample)
        elif value is not None:
            family.add_metric([self._model], value)
        return family

    def collect(self) -> Iterator[Metric]:
        oldest = self._snapshots[0]
        latest = self._snapshot()
        yield from self._traffic()
        yield from self._speculation()
        yield from self._bound()
        yield from self._predictions(oldest, latest)
        yield from self._stages(oldest, latest)

    def _traffic(self) -> Iterator[Metric]:
        status = self._engine.status()
        stats = self._engine.head.stats()
        family = self._family
        yield family("num_requests_running", "Requests that hold KV pages", status["running"])
        yield family("num_requests_waiting", "Requests in the queue", status["waiting"])
        yield family(
            "kv_cache_usage_perc", "KV pages in use, 0 to 1", status["kv_pages_used"] / status["kv_pages_total"]
        )
        yield family("prompt_tokens_total", "Prompt tokens, encoded or cached", stats.prompt_tokens)
        queries = stats.prompt_tokens if self._engine.head.has_prefix_cache else 0
        yield family("prefix_cache_queries_total", "Prompt tokens looked up in the prefix cache", queries)
        yield family("prefix_cache_hits_total", "Prompt tokens found in the prefix cache", stats.cached_tokens)
        yield family("generation_tokens_total", "Tokens generated", self._output_tokens)
        yield family("request_success_total", "Requests that have ended", self._ends, "finished_reason")
        yield family("num_preemptions_total", "Requests preempted for lack of KV pages", status["pauses"])
        yield family("admission_rejections_total", "Requests refused as overload", self._engine.admission.refusals)
        yield family("requests_held_back_total", "Requests that back-off kept waiting", status["held_back"])
        yield family("schedule_version", "The running schedule's number", status["schedule_version"])
        yield family("restarts_total", "Replacements of a replica's workers", status["restarts"])

    def _speculation(self) -> Iterator[Metric]:
        counts = self._engine.head.speculation
        family = self._family
        yield family("spec_decode_num_drafts_total", "Steps of a request that had proposals", counts.drafts)
        yield family(
            "spec_decode_num_draft_tokens_total", "Tokens proposed, by lookup or by the draft", counts.proposed
        )
        yield family("spec_decode_num_accepted_tokens_total", "Proposed tokens that were accepted", counts.accepted)
        by_position: Samples = {
            (str(position),): accepted
            for position, accepted in enumerate(counts.accepted_by_position)
            if accepted or position < self._engine.head.schedule.draft_tokens
        }
        meaning = "Accepted tokens, by their place among a step's proposals"
        yield family("spec_decode_num_accepted_tokens_per_pos_total", meaning, by_position, "position")

    def _bound(self) -> Iterator[Metric]:
        family = self._family
        bound_s = self._bounds.latency_s
        recent_share = None
        if self._latencies_s:
            recent_share = fmean(latency_s <= bound_s for latency_s in self._latencies_s)
        yield family("latency_bound_seconds", "The latency bound", bound_s if math.isfinite(bound_s) else None)
        yield family("requests_within_bound_total", "Completed requests that met the bound", self._within_bound)
        yield family(
            "within_bound_ratio", f"Share of the last {RECENT_REQUESTS} requests within the bound", recent_share
        )

    def _predictions(self, oldest: _Snapshot, latest: _Snapshot) -> Iterator[Metric]:
        """Yields what was measured beside what the planner and the cost model predicted."""
        family = self._family
        rates: Samples = {("measured",): (latest.completed - oldest.completed) / (latest.time_s - oldest.time_s)}
        tails: Samples = {}
        if self._latencies_s:
            tails["measured",] = percentile(list(self._latencies_s), 99)
        if forecast := self._engine.swaps.forecast:
            rates["predicted",] = forecast.capacity_rps
            tails["predicted",] = forecast.latency_s
        totals = self._engine.head.clock.speed.totals
        steps: Samples = {
            ("encode", "measured"): totals.encode_s,
            ("encode", "predicted"): totals.encode_predicted_s,
            ("decode", "measured"): totals.decode_s,
            ("decode", "predicted"): totals.decode_predicted_s,
        }
        yield family("throughput_rps", "Requests a second in the last minute, and at a full queue", rates, "source")
        yield family("latency_p99_seconds", f"Latency of the last {RECENT_REQUESTS} requests", tails, "source")
        yield family("step_seconds_total", "Time spent in steps", steps, "phase", "source")

    def _stages(self, oldest: _Snapshot, latest: _Snapshot) -> Iterator[Metric]:
        family = self._family
        seconds: Samples = {}
        shares: Samples = {}
        for part in self._engine.head.workers.parts:
            key = (part.replica, part.stage)
            labels = (str(part.replica), str(part.stage))
            seconds[labels] = latest.busy_s.get(key, 0)
            shares[labels] = min(1, (seconds[labels] - oldest.busy_s.get(key, 0)) / (latest.time_s - oldest.time_s))
        yield family("stage_busy_seconds_total", "Time in which a stage computed", seconds, "replica", "stage")
        yield family(
            "stage_busy_ratio", "Share of the last minute in which a stage computed", shares, "replica", "stage"
        )
