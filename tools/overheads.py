"""Measures what xgpt costs beside its kernels, and what 16 bits cost in accuracy. Run it on an idle machine."""

import argparse
import asyncio
import math
import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from pydoc_data.topics import topics
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Any

import openai
import psutil
import torch
from measurement.commands import json_of, metric, resident_bytes, server_pid, small_model, spread

import xgpt
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.locate import locate
from xgpt.core.device import PAGE_TOKENS
from xgpt.core.memory import Memory, Pool
from xgpt.core.tensors import whole
from xgpt.serving.hardware.kernels import choose_kernels
from xgpt.serving.host.machine import usable_device
from xgpt.stages.backends.cpu.operations import NativeLinear
from xgpt.stages.backends.interface import Sizes
from xgpt.stages.backends.selection import open_device
from xgpt.stages.model.runner import StageRunner
from xgpt.stages.model.weights import checkpoint_weights
from xgpt.transport.collectives import Group
from xgpt.transport.stage_messages import Forward

_HTTP = "127.0.0.1:0"


def accuracy(model: Path) -> None:
    """On 16 passages of Python's own documentation."""
    passages, found = [text[:1500] for text in topics.values() if len(text) > 1500][:16], []
    for dtype in ("float32", "float16"):
        with xgpt.start(model, dtype=dtype, devices="cpu:1", http=_HTTP, served_model_name="m") as client:
            api = openai.OpenAI(base_url=client.status()["http"] + "/v1", api_key="none")
            choices: Any = api.completions.create(
                model="m", prompt=passages, max_tokens=0, echo=True, logprobs=0
            ).choices
        scores = [score for choice in choices for score in choice.logprobs.token_logprobs[1:]]
        found.append(math.exp(-fmean(scores)))
    print(f"Perplexity over {len(scores)} tokens: {found[0]:.4f} in float32, {found[1]:.4f} in float16")


def start(model: Path) -> None:
    """The time to be ready, and a worker's memory under a burst of task T."""
    checkpoint, times_s, most = open_checkpoint(model), [], 0
    memory, part = Memory(checkpoint.spec, checkpoint.dtype, PAGE_TOKENS, 0), whole(checkpoint.spec)
    for _ in range(4):  # the first fills the caches
        began_s = time.monotonic()
        with xgpt.start(model, workload="T", latency=15):
            times_s.append(time.monotonic() - began_s)
    with xgpt.start(model, workload="T", devices="cpu:1") as client, ThreadPoolExecutor() as threads:
        flags = ["--endpoint", client.endpoint, "--workload", "T", "--requests", 32]
        load = threads.submit(json_of, Path(__file__).with_name("loadgen.py"), *flags)
        while not load.done():
            status = client.status()
            held = memory.weight_bytes(part) + status["kv_pages_resident"] * memory.page_bytes(part)
            most = max(most, resident_bytes(status["workers"][0]["pid"]) - held)
            time.sleep(0.2)
    print(f"Ready in {spread(times_s[1:])} s. A worker held at most {most / 1e6:.0f} MB beside its weights and KV")


async def _window(client: xgpt.Client, running: int, outputs: list[int], prompt: int, read: Callable[[], float]) -> Any:
    """Once so many run: by how much `read` grows in five seconds, for each second and for each token."""
    url = client.status()["http"]
    async with xgpt.AsyncClient(client.endpoint) as sender:
        calls = [asyncio.create_task(sender.generate([5] * prompt, max_tokens=n, ignore_eos=True)) for n in outputs]
        while (status := await sender.status())["running"] < 0.95 * running or (
            status["running"] + status["waiting"] + sum(call.done() for call in calls) < 0.99 * len(calls)
        ):
            await asyncio.sleep(0.2)
        marks = []
        for wait_s in (1.5, 5):
            await asyncio.sleep(wait_s)
            marks.append((read(), time.monotonic(), metric(url, "generation_tokens_total")))
        assert not all(call.done() for call in calls), "the load was too short"
        for call in calls:
            call.cancel()
        await asyncio.gather(*calls, return_exceptions=True)
    grown, seconds, tokens = (after - before for before, after in zip(*marks, strict=True))
    return grown / seconds, grown / tokens


def head(model: Path) -> None:
    """On a small random model, with a bound, so that admission does all its work."""
    with TemporaryDirectory() as folder:
        flags = {"devices": "cpu:1", "policy": "prefill-first", "latency": "10min", "workload": "fixed:16,200"}
        for running, waiting in ((100, 1000), (1000, 1000), (1000, 10000)):
            with xgpt.start(small_model(folder), http=_HTTP, decode_batch=running, **flags) as client:
                server = psutil.Process(server_pid(client.status()))
                outputs = random.Random(0).choices(range(100, 300), k=running + waiting + 1000)
                _, each_s = asyncio.run(_window(client, running, outputs, 16, lambda: sum(server.cpu_times()[:2])))  # noqa: B023
            print(
                f"The head's processor time with {running} running and {waiting} waiting: {1e6 * each_s:.1f} µs a token"
            )


def _python_share(model: Path) -> float:
    """Of a worker's own time for a decode step, in this process."""
    checkpoint, head_s, plain = open_checkpoint(model), [0.0], NativeLinear.arg_max
    spec = checkpoint.spec
    backend, _ = open_device(usable_device(), choose_kernels())("float16", Sizes(spec.hidden, spec.head_size, False))
    stage = StageRunner(spec, backend, checkpoint_weights(checkpoint), whole(spec), Pool(64, PAGE_TOKENS), Group())

    def timed(self: NativeLinear, x: torch.Tensor) -> torch.Tensor:
        head_s[0] -= time.monotonic()
        places = plain(self, x)
        head_s[0] += time.monotonic()
        return places

    NativeLinear.arg_max = timed  # type: ignore[method-assign]
    stage.pool.pages.fill_(0.01)
    rows = {"starts": [128] * 8, "counts": [1] * 8, "tokens": [5] * 8, "outputs": range(8), "repeats": [[]] * 127}
    step = Forward.parse(rows | {"step": 0, "phase": "decode", "tables": torch.arange(64).view(8, 8).tolist()})
    [(began_s, ended_s)], fused = stage.decode_multi_step(step).spans, stage.model.decoder.fused
    assert fused
    return 1 - (fused.read()[0] + head_s[0]) / (ended_s - began_s)


def step(model: Path) -> None:
    """It pins this process, so it comes last."""
    with xgpt.start(model, devices="cpu:1", workload="T", http=_HTTP) as client:
        url = client.status()["http"]
        busy, _ = asyncio.run(_window(client, 8, [2000] * 8, 64, lambda: metric(url, "stage_busy_seconds_total")))
    with torch.inference_mode():
        inside = busy * _python_share(model)
    print(
        f"Of a decode step at 8 requests: {1 - busy:.1%} between worker and head, {inside:.1%} in the worker's Python"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, start, head, step)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="as for xgpt serve")
    parser.add_argument("--only", choices=parts)
    given = parser.parse_args()
    for name in [given.only] if given.only else parts:
        parts[name](locate(given.model, weights=True))
