"""Reads the timings of Vidur, FasterTransformer and ExeGPT, and pairs each with a device sheet's prediction."""

import csv
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import median

import numpy as np

from xgpt.batching.load import StepLoad
from xgpt.checkpoints.families import family_of
from xgpt.core.bounds import Bounds
from xgpt.core.layout import Layout, Stage, even_shares
from xgpt.core.model import ModelSpec
from xgpt.core.settings import Pins
from xgpt.planning.costs.fitting import TimingSeries
from xgpt.planning.costs.model import Placement
from xgpt.planning.costs.roofline import SheetCosts
from xgpt.planning.costs.sheet import Sheet
from xgpt.planning.costs.timing import Timing
from xgpt.planning.search.planner import plan
from xgpt.planning.search.problem import Problem
from xgpt.planning.simulation.closed_form import SteadyState
from xgpt.planning.workloads.moments import WorkloadMoments
from xgpt.planning.workloads.reading import named_workload

CsvRow = dict[str, str]
SizedTiming = tuple[int, float]  # an operation's size in tokens or bytes, and its time in seconds

_SMALL_SUM_BYTES = 300_000


def read_rows(path: Path) -> list[CsvRow]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def _median_s(row: CsvRow, operation: str) -> float:
    return float(row[f"time_stats.{operation}.median"]) / 1e3


def _llama_layer(hidden: str, heads: str, kv_heads: str, intermediate: str = "1024") -> ModelSpec:
    """Returns a one-layer Llama, given its sizes as they appear in a CSV file."""
    config = {
        "hidden_size": int(hidden),
        "num_attention_heads": int(heads),
        "num_key_value_heads": int(kv_heads),
        "intermediate_size": int(intermediate),
        "num_hidden_layers": 1,
        "vocab_size": 32000,
    }
    return family_of("llama").spec(config)


def half_octave_medians(timings: Sequence[SizedTiming]) -> list[tuple[float, float]]:
    """Returns the median size and the median time in each band of sizes that spans a factor of √2.

    The files have far more large sizes than small ones, which would otherwise dominate the fit.
    """
    bands: dict[int, list[SizedTiming]] = defaultdict(list)
    for size, seconds in timings:
        bands[(size * size).bit_length()].append((size, seconds))
    return [(median(size for size, _ in band), median(seconds for _, seconds in band)) for band in bands.values()]


def _dense_series(path: Path) -> TimingSeries:
    rows = read_rows(path)
    first = rows[0]
    spec = _llama_layer(first["n_embd"], first["n_head"], first["n_kv_head"], first["n_expanded_embd"])
    operations = [column.split(".")[1] for column in first if column.endswith(".median") and ".emb." not in column]
    operations.append("add")  # a layer has two residual adds, and the file times one
    timings_by_degree: dict[int, list[SizedTiming]] = defaultdict(list)
    for row in rows:
        layer_s = sum(_median_s(row, operation) for operation in operations)
        timings_by_degree[int(row["num_tensor_parallel_workers"])].append((int(row["num_tokens"]), layer_s))
    points_by_degree = {degree: half_octave_medians(timings) for degree, timings in timings_by_degree.items()}

    def predict(sheet: Sheet) -> list[float]:
        predicted_s = []
        for degree, points in points_by_degree.items():
            costs = SheetCosts(sheet, spec, degree)
            predicted_s += [costs.dense_s(tokens) for tokens, _ in points]
        return predicted_s

    model = path.stem.split("_dense_")[1]
    measured_s = [seconds for points in points_by_degree.values() for _, seconds in points]
    return TimingSeries("dense layers", model, measured_s, predict)


def read_dense(folder: Path, gpu: str) -> list[TimingSeries]:
    """Returns, for each model, one layer's times without attention, over token counts and tensor-parallel degrees."""
    return [_dense_series(path) for path in sorted(folder.glob(f"{gpu}_dense_*.csv"))]


def read_attention(path: Path, phase: str) -> TimingSeries:
    """Returns attention times: of whole prompts if `phase` is "prefill", and of decode steps if it is "decode"."""
    is_prefill = phase == "prefill"
    rows = [row for row in read_rows(path) if (row["is_prefill"] == "True") == is_prefill]
    first = rows[0]
    spec = _llama_layer(first["n_embd"], first["n_q_head"], first["n_kv_head"])
    degree = int(first["num_tensor_parallel_workers"])
    timings = []
    for row in rows:
        prompt_tokens = int(row["prefill_chunk_size"])
        context_tokens = int(row["kv_cache_size"])
        if is_prefill and context_tokens not in (0, prompt_tokens):
            continue  # the row times a chunk of a longer prompt
        # A decode step has no prompt tokens. Its size is the context of all its requests together.
        size = prompt_tokens or int(row["batch_size"]) * context_tokens
        timings.append((size, _median_s(row, f"attn_{phase}")))
    sizes, measured_s = zip(*half_octave_medians(timings), strict=True)
    if is_prefill:
        loads = [
            StepLoad(requests=1, outputs=0, prompt_tokens=size, prompt_pairs=size * (size + 1) / 2) for size in sizes
        ]
    else:
        loads = [StepLoad(requests=1, outputs=0, rows=1, row_pairs=size) for size in sizes]

    def predict(sheet: Sheet) -> list[float]:
        costs = SheetCosts(sheet, spec, degree)
        return [costs.attention_s(load) for load in loads]

    return TimingSeries("attention", None, measured_s, predict)


def _link_series(operation: str, workers: int, machines: int, timings: list[SizedTiming]) -> TimingSeries:
    spec = _llama_layer("1024", "16", "16")  # any model will do, since the sizes are in bytes
    spans_machines = machines > 1
    # Single timings scatter severalfold. Half octaves show a link's latency best, and equal groups its rate.
    equal_groups = np.array_split(sorted(timings), 25)
    group_medians = [tuple(np.median(group, axis=0).tolist()) for group in equal_groups]
    sizes_bytes, measured_s = zip(*half_octave_medians(timings), *group_medians, strict=True)

    def predict(sheet: Sheet) -> list[float]:
        # Between machines, these timings reach the rate of a single adapter however many devices take part.
        one_adapter = sheet.model_copy(update={"between": sheet.between.model_copy(update={"adapters": 1})})
        costs = SheetCosts(one_adapter, spec, workers, Placement(machines, spans_machines))
        time_s = costs.sum_s if operation == "all_reduce" else costs.send_s
        return [time_s(size_bytes) for size_bytes in sizes_bytes]

    return TimingSeries("links" if machines == 1 else "network", None, measured_s, predict)


def read_links(folder: Path, machine: str, kind: str) -> list[TimingSeries]:
    """Returns the times of all-reduces and sends, with a series for each operation and arrangement of the workers.

    `kind` is "links" for the times inside one machine, and "network" for those between machines.
    """
    all_series = []
    for operation in ("all_reduce", "send_recv"):
        timings_by_arrangement: dict[tuple[int, int], list[SizedTiming]] = defaultdict(list)
        for row in read_rows(folder / f"{machine}_{operation}.csv"):
            workers = int(row["num_workers"])
            machines = workers // int(row["devices_per_node"])
            timings_by_arrangement[workers, machines].append((int(row["size"]), _median_s(row, operation)))
        for (workers, machines), timings in timings_by_arrangement.items():
            all_series.append(_link_series(operation, workers, machines, timings))
    return [series for series in all_series if series.kind == kind]


def read_sum_latencies(folder: Path, machine: str) -> TimingSeries:
    """Returns the time of a small all-reduce inside a machine, for each number of workers.

    Most timings include a wait for the slowest worker's launch, which an engine that queues its kernels does not have.
    So this takes the lower quartile of the fastest calls.
    """
    spec = _llama_layer("1024", "16", "16")
    fastest_by_workers: dict[int, list[float]] = defaultdict(list)
    for row in read_rows(folder / f"{machine}_all_reduce.csv"):
        if row["num_workers"] == row["devices_per_node"] and int(row["size"]) < _SMALL_SUM_BYTES:
            fastest_by_workers[int(row["num_workers"])].append(float(row["time_stats.all_reduce.min"]) / 1e3)

    def predict(sheet: Sheet) -> list[float]:
        return [SheetCosts(sheet, spec, workers).sum_s(_SMALL_SUM_BYTES / 4) for workers in fastest_by_workers]

    measured_s = [float(np.percentile(times_s, 25)) for times_s in fastest_by_workers.values()]
    return TimingSeries("latencies", None, measured_s, predict)


class PublishedBatch:
    """One row of FasterTransformer's benchmark table: the latency of a static batch on A100s."""

    def __init__(self, row: CsvRow) -> None:
        self.model = row["model"]
        self.measured_s = float(row["latency_ms"]) / 1e3
        self._degree = int(row["tp"])
        self._stage_count = int(row["pp"])
        self._batch_size = int(row["batch_size"])
        layers = int(row["num_layers"])
        heads = int(row["head_num"])
        config = {
            "n_layer": layers,
            "n_embd": heads * int(row["size_per_head"]),
            "n_head": heads,
            "vocab_size": int(row["vocab_size"]),
            "n_positions": 2048,
        }
        self._spec = family_of("gpt2").spec(config)
        stages = tuple(Stage(layers=share, tp=self._degree) for share in even_shares(layers, self._stage_count))
        self._layout = Layout(stages=stages)
        self._workload = named_workload(f"fixed:{row['input_len']},{row['output_len']}")
        self._traffic = WorkloadMoments(self._workload)
        # FasterTransformer splits a batch only above 1,024 prompt tokens. None leaves the split to the search.
        is_split = self._stage_count > 1 and self._batch_size * int(row["input_len"]) > 1024
        self._micro_batches = None if is_split else 1

    def _costs_by_degree(self, sheet: Sheet) -> dict[int, SheetCosts]:
        return {self._degree: SheetCosts(sheet, self._spec, self._degree)}

    def estimate_s(self, sheet: Sheet) -> float:
        """Returns the batch's latency in closed form, which is quick enough for fitting."""
        timing = Timing(sheet.memory_for(self._spec), self._layout, self._costs_by_degree(sheet))
        max_micro_batches = self._micro_batches or self._stage_count + 1
        return min(
            SteadyState(self._traffic, timing, micro_batches).static(self._batch_size, None).latency_s
            for micro_batches in range(1, max_micro_batches + 1)
        )

    def planned_s(self, sheet: Sheet) -> float:
        """Returns the latency of `xgpt plan --policy static --workload fixed:IN,OUT`, with layout and batch pinned."""
        pins = Pins(
            policy="static",
            stages=self._stage_count,
            tp=str(self._degree),
            decode_batch=self._batch_size,
            micro_batches=self._micro_batches,
        )
        costs = {self._layout.workers: self._costs_by_degree(sheet)}
        problem = Problem(sheet.memory_for(self._spec), costs, self._workload, pins, Bounds())
        return plan(problem).best.predicted.latency_s


def read_batches(path: Path) -> dict[str, list[PublishedBatch]]:
    """Returns FasterTransformer's rows by model, without those that ran out of memory."""
    batches_by_model: dict[str, list[PublishedBatch]] = defaultdict(list)
    for row in read_rows(path):
        if row["latency_ms"] != "OOM":
            batches_by_model[row["model"]].append(PublishedBatch(row))
    return batches_by_model


def batch_series(model: str, batches: list[PublishedBatch]) -> TimingSeries:
    """Returns the latencies of one model's published batches, to be predicted in closed form."""

    def predict(sheet: Sheet) -> list[float]:
        return [batch.estimate_s(sheet) for batch in batches]

    return TimingSeries("whole batches", model, [batch.measured_s for batch in batches], predict)


def paper_stage_series(spec: ModelSpec) -> TimingSeries:
    """Returns the times of an RRA encode phase and decode step that ExeGPT gives for OPT 13B on four A40s and task S.

    The paper has two RRA schedules for this case. The one used here has a decode step near the published time; the
    other's takes 70% longer.
    """
    traffic = WorkloadMoments(named_workload("S"))
    encode_batch = 52
    decode_iterations = 13
    rows = encode_batch * traffic.decodes / decode_iterations
    decode_load = StepLoad(requests=rows, outputs=rows, rows=rows, row_pairs=rows * traffic.context)
    layout = Layout(stages=(Stage(layers=spec.layers, tp=4),))

    def predict(sheet: Sheet) -> list[float]:
        timing = Timing(sheet.memory_for(spec), layout, {4: SheetCosts(sheet, spec, 4)})
        [decode_s] = timing.step(decode_load)
        return [SteadyState(traffic, timing, 1).encode_phase_s(encode_batch), decode_s]

    return TimingSeries("the paper's stages", None, [1.68, 0.038], predict)
