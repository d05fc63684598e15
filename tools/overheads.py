"""Measures xgpt's overheads outside its kernels, and the accuracy lost in float16. Run it on an idle machine."""

import argparse
import asyncio
import math
import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from pydoc_data.topics import topics
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import openai
import psutil
import torch
from measurement.commands import loadgen_json
from measurement.probes import head_pid, read_metric, resident_bytes
from measurement.small_model import save_small_model
from measurement.summaries import median_and_range

import xgpt
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.locate import locate
from xgpt.core.device import PAGE_TOKENS
from xgpt.core.memory import Memory, Pool
from xgpt.core.tensors import whole
from xgpt.serving.hardware.kernels import choose_kernels
from xgpt.serving.host.machine import usable_device
from xgpt.stages.backends.cpu.operations import NativeLinear
from xgpt.stages.backends.interface import ModelSizes
from xgpt.stages.backends.selection import open_device
from xgpt.stages.model.runner import StageRunner
from xgpt.stages.model.weights import checkpoint_weights
from xgpt.transport.collectives import Group
from xgpt.transport.stage_messages import Forward

_HTTP_ADDRESS = "127.0.0.1:0"  # any free port
_SETTLE_S = 1.5  # the time for which a full batch runs before the measurement begins
_WINDOW_S = 5  # the length of a measurement under steady load


def measure_accuracy(model: Path) -> None:
    """Compares the perplexity in float32 and float16, on 16 passages of Python's own documentation."""
    passages = [text[:1500] for text in topics.values() if len(text) > 1500][:16]
    perplexity = {}
    for dtype in ("float32", "float16"):
        with xgpt.start(
            model, dtype=dtype, devices="cpu:1", draft_tokens=0, http=_HTTP_ADDRESS, served_model_name="m"
        ) as client:
            api = openai.OpenAI(base_url=client.status()["http"] + "/v1", api_key="none")
            answer: Any = api.completions.create(model="m", prompt=passages, max_tokens=0, echo=True, logprobs=0)
        # A passage's first token has no log probability.
        logprobs = [logprob for choice in answer.choices for logprob in choice.logprobs.token_logprobs[1:]]
        perplexity[dtype] = math.exp(-fmean(logprobs))
    print(
        f"Perplexity over {len(logprobs)} tokens: "
        f"{perplexity['float32']:.4f} in float32, {perplexity['float16']:.4f} in float16"
    )


def _startup_times_s(model: Path) -> list[float]:
    """Returns how long three starts take, after a first start that fills the caches."""
    times_s = []
    for _ in range(4):
        started_at_s = time.monotonic()
        with xgpt.start(model, workload="T", latency=15):
            times_s.append(time.monotonic() - started_at_s)
    return times_s[1:]


def _peak_overhead_bytes(model: Path) -> int:
    """Returns a worker's peak memory beyond its weights and KV, during a burst of requests of task T."""
    checkpoint = open_checkpoint(model)
    memory = Memory(checkpoint.spec, checkpoint.dtype, PAGE_TOKENS, 0)
    part = whole(checkpoint.spec)
    peak_bytes = 0
    with xgpt.start(model, workload="T", devices="cpu:1", draft_tokens=0) as client, ThreadPoolExecutor() as threads:
        load = threads.submit(loadgen_json, "--endpoint", client.endpoint, "--workload", "T", "--requests", 32)
        while not load.done():
            status = client.status()
            model_bytes = memory.weight_bytes(part) + status["kv_pages_resident"] * memory.page_bytes(part)
            peak_bytes = max(peak_bytes, resident_bytes(status["workers"][0]["pid"]) - model_bytes)
            time.sleep(0.2)
    return peak_bytes


def measure_start(model: Path) -> None:
    """Measures the time until a server is ready, and a worker's memory overhead."""
    times_s = _startup_times_s(model)
    overhead_mb = _peak_overhead_bytes(model) / 1e6
    print(
        f"Ready in {median_and_range(times_s)} s. A worker held at most {overhead_mb:.0f} MB beside its weights and KV"
    )


class CounterGrowth(NamedTuple):
    """Holds how fast a counter grew under steady load."""

    per_second: float
    per_token: float  # per generated token


async def _wait_for_steady_load(client: xgpt.AsyncClient, running: int, calls: list[asyncio.Task[Any]]) -> None:
    """Waits until nearly `running` requests run, and nearly all calls have reached the server."""
    while True:
        status = await client.status()
        arrived = status["running"] + status["waiting"] + sum(call.done() for call in calls)
        if status["running"] >= 0.95 * running and arrived >= 0.99 * len(calls):
            return
        await asyncio.sleep(0.2)


async def _growth_under_load(
    client: xgpt.Client, read_counter: Callable[[], float], *, running: int, prompt_tokens: int, outputs: list[int]
) -> CounterGrowth:
    """Sends one request for each length in `outputs`, and watches a counter while `running` of them run at once."""
    url = client.status()["http"]

    def take_reading() -> tuple[float, float, float]:
        return read_counter(), time.monotonic(), read_metric(url, "generation_tokens_total")

    async with xgpt.AsyncClient(client.endpoint) as sender:
        calls = [
            asyncio.create_task(
                sender.generate([5] * prompt_tokens, cache_salt=str(index), max_tokens=output_tokens, ignore_eos=True)
            )
            for index, output_tokens in enumerate(outputs)
        ]
        await _wait_for_steady_load(sender, running, calls)
        await asyncio.sleep(_SETTLE_S)
        before = take_reading()
        await asyncio.sleep(_WINDOW_S)
        after = take_reading()
        assert not all(call.done() for call in calls), "the load was too short"
        for call in calls:
            call.cancel()
        await asyncio.gather(*calls, return_exceptions=True)
    growth, elapsed_s, tokens = (last - first for first, last in zip(before, after, strict=True))
    return CounterGrowth(growth / elapsed_s, growth / tokens)


def _cpu_time_s(process: psutil.Process) -> float:
    times = process.cpu_times()
    return float(times.user + times.system)


def measure_head(model: Path) -> None:
    """Measures the head's processor time per token, on a small random model instead of `model`.

    The server has a latency bound, so that admission does all its work.
    """
    settings = {"devices": "cpu:1", "policy": "prefill-first", "latency": "10min", "workload": "fixed:16,200"}
    with TemporaryDirectory() as folder:
        for running, waiting in ((100, 1000), (1000, 1000), (1000, 10000)):
            with xgpt.start(
                save_small_model(folder), http=_HTTP_ADDRESS, decode_batch=running, draft_tokens=0, **settings
            ) as client:
                read_cpu_time_s = partial(_cpu_time_s, psutil.Process(head_pid(client.status())))
                outputs = random.Random(0).choices(range(100, 300), k=running + waiting + 1000)
                cpu_time_s = asyncio.run(
                    _growth_under_load(client, read_cpu_time_s, running=running, prompt_tokens=16, outputs=outputs)
                )
            token_us = 1e6 * cpu_time_s.per_token
            print(f"The head's processor time with {running} running and {waiting} waiting: {token_us:.1f} µs a token")


def _multi_step_decode() -> Forward:
    """Returns 128 decode steps for 8 requests, each of which starts with 128 tokens of context and has 8 pages."""
    return Forward.parse(
        {
            "step": 0,
            "phase": "decode",
            "starts": [128] * 8,
            "counts": [1] * 8,
            "tokens": [5] * 8,
            "outputs": range(8),
            "repeats": [[]] * 127,
            "tables": torch.arange(64).view(8, 8).tolist(),
        }
    )


def _python_share(model: Path) -> float:
    """Returns the share of a worker's decode step that is spent in Python. The stage runs in this process.

    That share is what remains after the fused layers' kernels and the output head's kernel.
    """
    checkpoint = open_checkpoint(model)
    spec = checkpoint.spec
    make_backend = open_device(usable_device(), choose_kernels())
    backend, _ = make_backend("float16", ModelSizes(spec.hidden, spec.head_size, False))
    stage = StageRunner(spec, backend, checkpoint_weights(checkpoint), whole(spec), Pool(64, PAGE_TOKENS), Group())
    output_head_s = 0.0
    untimed_arg_max = NativeLinear.arg_max

    def timed_arg_max(self: NativeLinear, x: torch.Tensor) -> torch.Tensor:
        nonlocal output_head_s
        started_at_s = time.monotonic()
        tokens = untimed_arg_max(self, x)
        output_head_s += time.monotonic() - started_at_s
        return tokens

    NativeLinear.arg_max = timed_arg_max  # type: ignore[method-assign]
    stage.pool.pages.fill_(0.01)
    [(started_at_s, ended_at_s)] = stage.decode_multi_step(_multi_step_decode()).spans
    fused_layers = stage.model.decoder.fused
    assert fused_layers
    layers_s, _ = fused_layers.read()
    return 1 - (layers_s + output_head_s) / (ended_at_s - started_at_s)


def measure_step(model: Path) -> None:
    """Measures the share of a decode step that is spent outside the kernels."""
    with xgpt.start(model, devices="cpu:1", workload="T", draft_tokens=0, http=_HTTP_ADDRESS) as client:
        read_busy_s = partial(read_metric, client.status()["http"], "stage_busy_seconds_total")
        busy_s = asyncio.run(_growth_under_load(client, read_busy_s, running=8, prompt_tokens=64, outputs=[2000] * 8))
    busy_share = busy_s.per_second
    with torch.inference_mode():
        python_share = busy_share * _python_share(model)
    print(
        f"Of a decode step at 8 requests: {1 - busy_share:.1%} between worker and head, "
        f"{python_share:.1%} in the worker's Python"
    )


def main() -> None:
    # `step` must come last, because it pins this process to its cores.
    parts = {"accuracy": measure_accuracy, "start": measure_start, "head": measure_head, "step": measure_step}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="as for xgpt serve")
    parser.add_argument("--only", choices=parts, help="run only this part")
    flags = parser.parse_args()
    for name in [flags.only] if flags.only else parts:
        parts[name](locate(flags.model, weights=True))


if __name__ == "__main__":
    main()
