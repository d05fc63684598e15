"""Runs OpenVINO GenAI as a peer."""

from itertools import count
from typing import Any

import numpy as np
import openvino
import openvino_genai as genai
from driver import Finished, PeerEngine, serve


def _pipeline_inputs(prompt: list[int], output_tokens: int) -> tuple[Any, Any]:
    """Returns a request's prompt tensor and generation config."""
    config = genai.GenerationConfig(max_new_tokens=output_tokens, ignore_eos=True)
    return openvino.Tensor(np.array([prompt], np.int64)), config


class ContinuousBatchingEngine:
    """Uses OpenVINO's continuous batching, with at most `step_tokens` tokens in a step. `cache` is for prefixes."""

    def __init__(self, model: str, properties: dict[str, Any], step_tokens: int, cache: bool) -> None:
        self._model = model
        self._properties = properties
        scheduler = genai.SchedulerConfig()
        scheduler.cache_size = 2  # in GB
        scheduler.max_num_batched_tokens = step_tokens
        scheduler.enable_prefix_caching = cache
        self._pipeline = genai.ContinuousBatchingPipeline(model, scheduler, "CPU", properties)
        self._handles: dict[int, Any] = {}  # for the open requests, by request id
        self._pipeline_ids = count()  # unlike request ids, these do not repeat from job to job

    def add(self, request_id: int, prompt: list[int], output_tokens: int) -> None:
        inputs = _pipeline_inputs(prompt, output_tokens)
        self._handles[request_id] = self._pipeline.add_request(next(self._pipeline_ids), *inputs)

    def step(self) -> Finished:
        self._pipeline.step()
        finished = []
        for request_id, handle in list(self._handles.items()):
            if handle.get_status() != genai.GenerationStatus.RUNNING:
                del self._handles[request_id]
                finished.append((request_id, handle.read_all()[0].generated_ids))
        return finished

    def clear(self) -> None:
        while self._handles:
            self._handles.popitem()[1].cancel()
        while self._pipeline.has_non_finished_requests():
            self._pipeline.step()

    def logits(self, text: list[int]) -> Any:
        """Runs the model itself, since the pipeline gives out no logits."""
        compiled = openvino.Core().compile_model(f"{self._model}/openvino_model.xml", "CPU", self._properties)
        tokens = np.array([text], np.int64)
        inputs = {
            "input_ids": tokens,
            "attention_mask": np.ones_like(tokens),
            "position_ids": np.arange(len(text))[None],
        }
        return compiled(inputs | {"beam_idx": np.zeros(1, np.int32)})["logits"][0]


class StatefulEngine:
    """Uses OpenVINO's stateful pipeline, which runs one request at a time."""

    def __init__(self, model: str, properties: dict[str, Any]) -> None:
        self._pipeline = genai.LLMPipeline(model, "CPU", ATTENTION_BACKEND="SDPA", **properties)
        self._waiting: dict[int, tuple[Any, Any]] = {}

    def add(self, request_id: int, prompt: list[int], output_tokens: int) -> None:
        self._waiting[request_id] = _pipeline_inputs(prompt, output_tokens)

    def step(self) -> Finished:
        request_id = min(self._waiting)
        result = self._pipeline.generate(*self._waiting.pop(request_id))
        return [(request_id, result.tokens[0])]

    def clear(self) -> None:
        self._waiting.clear()


def make_engine(model: str, threads: int, precision: str, step_tokens: int = 0, cache: bool = False) -> PeerEngine:
    """Returns the batching engine, or the stateful one if `step_tokens` is 0. The precision "default" sets no type."""
    properties: dict[str, Any] = {"INFERENCE_NUM_THREADS": threads}
    if precision != "default":
        properties["INFERENCE_PRECISION_HINT"] = precision
        properties["KV_CACHE_PRECISION"] = "bf16" if precision == "bf16" else "f16"  # the default has only 8 bits
    if step_tokens:
        return ContinuousBatchingEngine(model, properties, step_tokens, cache)
    return StatefulEngine(model, properties)


if __name__ == "__main__":
    serve(make_engine)
