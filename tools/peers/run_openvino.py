"""OpenVINO GenAI: continuous batching, or its stateful pipeline for one request at a time."""

from itertools import count
from typing import Any

import numpy as np
import openvino
import openvino_genai as genai
from driver import Finished, PeerEngine, serve


def _request(prompt: list[int], output: int) -> tuple[Any, Any]:
    config = genai.GenerationConfig(max_new_tokens=output, ignore_eos=True)
    return openvino.Tensor(np.array([prompt], np.int64)), config


class Batching:
    def __init__(self, model: str, properties: dict[str, Any], step_tokens: int) -> None:
        scheduler = genai.SchedulerConfig()
        scheduler.cache_size, scheduler.max_num_batched_tokens, scheduler.enable_prefix_caching = 2, step_tokens, False
        self._pipeline = genai.ContinuousBatchingPipeline(model, scheduler, "CPU", properties)
        self._open, self._ids = dict[int, Any](), count()

    def add(self, number: int, prompt: list[int], output: int) -> None:
        self._open[number] = self._pipeline.add_request(next(self._ids), *_request(prompt, output))

    def step(self) -> Finished:
        self._pipeline.step()
        ended = [number for number, one in self._open.items() if one.get_status() != genai.GenerationStatus.RUNNING]
        return [(number, self._open.pop(number).read_all()[0].generated_ids) for number in ended]

    def clear(self) -> None:
        while self._open:
            self._open.popitem()[1].cancel()
        while self._pipeline.has_non_finished_requests():
            self._pipeline.step()


class Stateful:
    def __init__(self, model: str, properties: dict[str, Any]) -> None:
        self._pipeline = genai.LLMPipeline(model, "CPU", ATTENTION_BACKEND="SDPA", **properties)
        self._open = dict[int, tuple[Any, Any]]()

    def add(self, number: int, prompt: list[int], output: int) -> None:
        self._open[number] = _request(prompt, output)

    def step(self) -> Finished:
        return [(number := min(self._open), self._pipeline.generate(*self._open.pop(number)).tokens[0])]

    def clear(self) -> None:
        self._open.clear()


def make(model: str, threads: int, precision: str, step_tokens: int = 0) -> PeerEngine:
    """By default it would keep KV in 8 bits."""
    kv = "bf16" if precision == "bf16" else "f16"
    properties = {"INFERENCE_PRECISION_HINT": precision, "KV_CACHE_PRECISION": kv, "INFERENCE_NUM_THREADS": threads}
    return Batching(model, properties, step_tokens) if step_tokens else Stateful(model, properties)


if __name__ == "__main__":
    serve(make)
