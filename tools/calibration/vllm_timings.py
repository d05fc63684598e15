"""Reads LLMServingSim's timings of vLLM's kernels and of whole runs, and pairs each with a sheet's prediction."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calibration.gpu_timings import half_octave_medians, read_rows
from xgpt.batching.load import StepLoad, attention_pairs
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.core.model import ModelSpec
from xgpt.core.schedule import Schedule
from xgpt.core.stats import percentile
from xgpt.planning.costs.fitting import TimingSeries
from xgpt.planning.costs.roofline import ROUTING_KERNELS, SheetCosts
from xgpt.planning.costs.sheet import Sheet
from xgpt.planning.costs.timing import Timing
from xgpt.planning.simulation.simulator import replay_of_trace
from xgpt.planning.workloads.workload import Workload

_RequestTimes = NDArray[np.float64]  # a row for each request: its arrival, its first token and its last

LLAMA = "Llama-3.1-8B"
QWEN = "Qwen3-30B-A3B"
_PRODUCT_KERNELS = ["qkv_proj", "o_proj", "gate_up_proj", "down_proj"]
_ELEMENTWISE_KERNELS = ["layernorm", "rotary_emb", "layernorm", "act_fn"]
_MAX_CONTEXT = 4096  # of a timing of attention that is fitted to
# Beyond so many tokens of KV in a step with prompts, the heads that share KV no longer find it in the card's cache.
# That is not modelled.
_MAX_MIXED_KV_TOKENS = 200_000


def read_spec(data: Path, model: str) -> ModelSpec:
    return open_checkpoint(data / "model-configs" / model).spec


def _summed_times(path: Path, size_column: str, kernels: list[str]) -> tuple[list[float], list[float]]:
    """Returns sizes, and for each the time of these kernels together."""
    seconds_by_size = defaultdict[int, float](float)
    for row in read_rows(path):
        seconds_by_size[int(row[size_column])] += kernels.count(row["layer"]) * float(row["time_us"]) / 1e6
    points = half_octave_medians(list(seconds_by_size.items()))
    return [size for size, _ in points], [seconds for _, seconds in points]


def read_dense(data: Path, gpu: str) -> TimingSeries:
    """Returns one layer's times without attention, by tokens."""
    spec = read_spec(data, LLAMA)
    kernels = _PRODUCT_KERNELS + _ELEMENTWISE_KERNELS
    sizes, measured_s = _summed_times(data / "gpu" / f"{gpu}_dense_{LLAMA}.csv", "tokens", kernels)

    def predict(sheet: Sheet) -> list[float]:
        return list(map(SheetCosts(sheet, spec, 1).dense_s, sizes))

    return TimingSeries("dense layers", LLAMA, measured_s, predict)


def read_elementwise(data: Path, gpu: str) -> TimingSeries:
    """Returns the times of a layer's two norms, its RoPE and its activation function, by tokens.

    Middling sizes are left out: their values stay in the card's cache, which a sheet does not model.
    """
    spec = read_spec(data, LLAMA)
    points = zip(*_summed_times(data / "gpu" / f"{gpu}_dense_{LLAMA}.csv", "tokens", _ELEMENTWISE_KERNELS), strict=True)
    sizes, measured_s = zip(*((size, seconds) for size, seconds in points if not 4 < size < 1024), strict=True)

    def predict(sheet: Sheet) -> list[float]:
        costs = SheetCosts(sheet, spec, 1)
        return [costs.elementwise_s(tokens) + len(_ELEMENTWISE_KERNELS) * sheet.compute.kernel_s for tokens in sizes]

    return TimingSeries("elementwise kernels", LLAMA, measured_s, predict)


def read_output(data: Path, gpu: str) -> TimingSeries:
    """Returns the times of the output head with the sampler, by rows."""
    spec = read_spec(data, LLAMA)
    path = data / "gpu" / f"{gpu}_per_sequence_{LLAMA}.csv"
    sizes, measured_s = _summed_times(path, "sequences", ["lm_head", "sampler"])

    def predict(sheet: Sheet) -> list[float]:
        return list(map(SheetCosts(sheet, spec, 1).output_s, sizes))

    return TimingSeries("output head", LLAMA, measured_s, predict)


def read_attention(data: Path, gpu: str) -> list[TimingSeries]:
    """Returns the times of attention in steps that decode, that encode, and that do both.

    Steps with fewer than 256 prompt tokens or 16 rows are left out. They cannot fill the card, and take so little time
    that they hardly count in a layer.
    """
    spec = read_spec(data, LLAMA)
    by_kind = defaultdict[str, list[tuple[StepLoad, float]]](list)
    for row in read_rows(data / "gpu" / f"{gpu}_attention_{LLAMA}.csv"):
        chunk, before, rows, context = (
            int(row[key]) for key in ("prefill_chunk", "kv_prefill", "n_decode", "kv_decode")
        )
        is_too_large = max(before, context) > _MAX_CONTEXT or (chunk and rows * context > _MAX_MIXED_KV_TOKENS)
        if is_too_large or 0 < chunk < 256 or 0 < rows < 16:
            continue
        load = StepLoad(1, 0, rows, rows * context, chunk, attention_pairs(before, before + chunk))
        kind = "mixed attention" if chunk and rows else "prompt attention" if chunk else "decode attention"
        by_kind[kind].append((load, float(row["time_us"]) / 1e6))

    def series(kind: str) -> TimingSeries:
        loads, measured_s = zip(*by_kind[kind], strict=True)
        return TimingSeries(
            kind, LLAMA, measured_s, lambda sheet: list(map(SheetCosts(sheet, spec, 1).attention_s, loads))
        )

    return [series(kind) for kind in sorted(by_kind)]


def read_experts(data: Path, gpu: str) -> TimingSeries:
    """Returns the times of one layer's experts, by tokens and by the experts that they touch."""
    spec = read_spec(data, QWEN)
    rows = read_rows(data / "gpu" / f"{gpu}_moe_{QWEN}.csv")
    steps = [(int(row["tokens"]), int(row["activated_experts"])) for row in rows]

    def predict(sheet: Sheet) -> list[float]:
        costs = SheetCosts(sheet, spec, 1)
        return [
            costs.experts_s(tokens, touched) + ROUTING_KERNELS * sheet.compute.kernel_s for tokens, touched in steps
        ]

    return TimingSeries("experts", QWEN, [float(row["time_us"]) / 1e6 for row in rows], predict)


class RunFigures(NamedTuple):
    """Summarizes a run, measured or simulated."""

    throughput_rps: float
    latency_p50_s: float
    latency_p99_s: float
    ttft_mean_s: float
    ttft_p50_s: float
    ttft_p99_s: float

    @classmethod
    def of(cls, request_times_s: _RequestTimes) -> "RunFigures":
        times_s = request_times_s.tolist()
        latencies_s = [last_s - arrived_s for arrived_s, _, last_s in times_s]
        ttfts_s = [first_s - arrived_s for arrived_s, first_s, _ in times_s]
        return cls(
            len(times_s) / max(last_s for _, _, last_s in times_s),
            percentile(latencies_s, 50),
            percentile(latencies_s, 99),
            float(np.mean(ttfts_s)),
            percentile(ttfts_s, 50),
            percentile(ttfts_s, 99),
        )


class MeasuredRun:
    """One run of vLLM on the RTX PRO 6000, with at most 128 requests and 2,048 tokens in a replica's step."""

    def __init__(self, data: Path, model: str, replicas: int) -> None:
        """Replicas share their experts."""
        self.model = model
        self._spec = read_spec(data, model)
        rows = read_rows(data / "vllm-runs" / f"rtxpro6000_{model}.csv")
        columns = {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}
        inputs, outputs = (columns[name].astype(np.int64) for name in ("input_tokens", "output_tokens"))
        self._workload = Workload(model, inputs, outputs, arrivals_s=columns["arrived_at"], replayed=True)
        self._measured_s = np.array([columns[name] for name in ("arrived_at", "first_token_at", "last_token_at")]).T
        limits = {"policy": "chunked", "decode_batch": 128, "step_tokens": 2048}
        self._schedule = Schedule.parse(limits | {"stages": [{"layers": self._spec.layers}], "replicas": replicas})

    def _simulated_s(self, sheet: Sheet) -> _RequestTimes:
        """Returns the times that `xgpt simulate --replay` predicts."""
        schedule = self._schedule
        memory = replace(sheet.memory_for(self._spec), sharing_replicas=schedule.replicas)
        timing = Timing(memory, schedule, {1: SheetCosts(sheet, self._spec, 1, expert_replicas=schedule.replicas)})
        replay = replay_of_trace(schedule, memory.pool(schedule), timing, self._workload, self._workload.rate_rps or 0)
        requests = sorted(replay, key=lambda request: request.index)
        return np.array([(request.arrived_s, request.first_token_s, request.ended_s) for request in requests])

    def simulated(self, sheet: Sheet) -> RunFigures:
        return RunFigures.of(self._simulated_s(sheet))

    def errors(self, sheet: Sheet) -> RunFigures:
        """Returns the relative error of each figure."""
        pairs = zip(self.simulated(sheet), RunFigures.of(self._measured_s), strict=True)
        return RunFigures(*(simulated / measured - 1 for simulated, measured in pairs))

    def series(self) -> TimingSeries:
        """Returns the latency of each request."""

        def latencies_s(times_s: _RequestTimes) -> list[float]:
            return [last_s - arrived_s for arrived_s, _, last_s in times_s.tolist()]

        measured_s = latencies_s(self._measured_s)
        return TimingSeries("whole runs", self.model, measured_s, lambda sheet: latencies_s(self._simulated_s(sheet)))
