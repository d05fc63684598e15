"""Public GPU timings, each beside what a device sheet predicts for it. docs/clusters.md names their sources."""

import csv
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from xgpt.batching.load import StepLoad
from xgpt.checkpoints.families import family_of
from xgpt.core.bounds import Bounds
from xgpt.core.layout import Layout, Stage, even_shares
from xgpt.core.memory import ClusterMemory
from xgpt.core.model import ModelSpec
from xgpt.core.settings import Pins
from xgpt.planning.costs.model import Placement
from xgpt.planning.costs.roofline import SheetCosts
from xgpt.planning.costs.sheet import Sheet
from xgpt.planning.costs.timing import Timing
from xgpt.planning.search.planner import plan
from xgpt.planning.search.problem import Problem
from xgpt.planning.simulation.closed_form import SteadyState
from xgpt.planning.workloads.moments import Traffic
from xgpt.planning.workloads.reading import named_workload

Row = dict[str, str]


class Series(NamedTuple):
    kind: str
    model: str | None  # None if it belongs to no model that could be left out
    measured_s: Sequence[float]
    predict: Callable[[Sheet], Sequence[float]]


def _rows(path: Path) -> list[Row]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def _median_s(row: Row, operation: str) -> float:
    return float(row[f"time_stats.{operation}.median"]) / 1e3


def _llama(hidden: str, heads: str, kv_heads: str, inner: str = "1024") -> ModelSpec:
    names = ("hidden_size", "num_attention_heads", "num_key_value_heads", "intermediate_size")
    sizes = dict(zip(names, map(int, (hidden, heads, kv_heads, inner)), strict=True))
    return family_of("llama").spec(sizes | {"num_hidden_layers": 1, "vocab_size": 32000})


def _thinned(points: Sequence[tuple[int, float]]) -> list[tuple[float, float]]:
    """The files crowd their large sizes. Here each half octave counts once, by its medians."""
    bands: dict[int, list[tuple[int, float]]] = defaultdict(list)
    for size, seconds in points:
        bands[(size * size).bit_length()].append((size, seconds))
    return [(median(size for size, _ in band), median(seconds for _, seconds in band)) for band in bands.values()]


def dense(folder: Path, gpu: str) -> Iterator[Series]:
    for path in sorted(folder.glob(f"{gpu}_dense_*.csv")):
        rows = _rows(path)
        spec = _llama(*(rows[0][name] for name in ("n_embd", "n_head", "n_kv_head", "n_expanded_embd")))
        operations = [name.split(".")[1] for name in rows[0] if name.endswith(".median") and ".emb." not in name]
        times: dict[int, list[tuple[int, float]]] = defaultdict(list)
        for row in rows:
            seconds = sum(_median_s(row, operation) for operation in [*operations, "add"])  # a layer has two adds
            times[int(row["num_tensor_parallel_workers"])].append((int(row["num_tokens"]), seconds))
        points = {degree: _thinned(own) for degree, own in times.items()}

        def predict(sheet: Sheet, spec: ModelSpec, points: dict[int, list[tuple[float, float]]]) -> list[float]:
            costs = {degree: SheetCosts(sheet, spec, degree) for degree in points}
            return [costs[degree].dense_s(tokens) for degree, own in points.items() for tokens, _ in own]

        measured_s = [seconds for own in points.values() for _, seconds in own]
        yield Series(
            "dense layers", path.stem.split("_dense_")[1], measured_s, partial(predict, spec=spec, points=points)
        )


def attention(path: Path, phase: str) -> Series:
    """Whole prompts for the phase `prefill`, and rows for `decode`."""
    rows = [row for row in _rows(path) if (row["is_prefill"] == "True") == (phase == "prefill")]
    spec, points = _llama(rows[0]["n_embd"], rows[0]["n_q_head"], rows[0]["n_kv_head"]), []
    for row in rows:
        batch, tokens, context = (int(row[name]) for name in ("batch_size", "prefill_chunk_size", "kv_cache_size"))
        if phase == "decode" or context in (0, tokens):
            points.append((tokens or batch * context, _median_s(row, f"attn_{phase}")))
    sizes, measured_s = zip(*_thinned(points), strict=True)
    loads = [StepLoad(1, 0, 1, n) if phase == "decode" else StepLoad(1, 0, 0, 0, n, n * (n + 1) / 2) for n in sizes]
    degree = int(rows[0]["num_tensor_parallel_workers"])
    return Series(
        "attention", None, measured_s, lambda sheet: [*map(SheetCosts(sheet, spec, degree).attention_s, loads)]
    )


def links(folder: Path, machine: str) -> Iterator[Series]:
    """Between machines, these reach the rate of a single adapter however many devices take part."""
    spec = _llama("1024", "16", "16")
    for operation in ("all_reduce", "send_recv"):
        times: dict[tuple[int, int], list[tuple[int, float]]] = defaultdict(list)
        for row in _rows(folder / f"{machine}_{operation}.csv"):
            workers = int(row["num_workers"])
            times[workers, workers // int(row["devices_per_node"])].append(
                (int(row["size"]), _median_s(row, operation))
            )

        def predict(sheet: Sheet, sums: bool, workers: int, machines: int, sizes: Sequence[float]) -> list[float]:
            one = sheet.model_copy(update={"between": sheet.between.model_copy(update={"adapters": 1})})
            costs = SheetCosts(one, spec, workers, Placement(machines, machines > 1))
            return [*map(costs.sum_s if sums else costs.send_s, sizes)]

        for (workers, machines), own in times.items():
            # Single timings scatter severalfold. Half octaves show the latency best, and runs of neighbours the rate.
            runs = [tuple(np.median(run, axis=0).tolist()) for run in np.array_split(sorted(own), 25)]
            sizes, measured_s = zip(*_thinned(own), *runs, strict=True)
            own_s = partial(predict, sums=operation == "all_reduce", workers=workers, machines=machines, sizes=sizes)
            yield Series("links" if machines == 1 else "network", None, measured_s, own_s)


class PublishedBatch:
    """A row of FasterTransformer's table. It splits a batch only past 1,024 prompt tokens; the search decides how."""

    def __init__(self, row: Row) -> None:
        heads, size, layers, vocabulary, self._degree, stages, self._batch = (
            int(row[name])
            for name in ("head_num", "size_per_head", "num_layers", "vocab_size", "tp", "pp", "batch_size")
        )
        config = {"n_layer": layers, "n_embd": heads * size, "n_head": heads, "vocab_size": vocabulary}
        self.model, self.measured_s = row["model"], float(row["latency_ms"]) / 1e3
        self._spec = family_of("gpt2").spec(config | {"n_positions": 2048})
        self._layout = Layout(stages=tuple(Stage(layers=own, tp=self._degree) for own in even_shares(layers, stages)))
        self._workload = named_workload(f"fixed:{row['input_len']},{row['output_len']}")
        self._traffic = Traffic(self._workload)
        self._micro_batches = 1 if stages == 1 or self._batch * int(row["input_len"]) <= 1024 else None

    def _parts(self, sheet: Sheet) -> tuple[ClusterMemory, dict[int, SheetCosts]]:
        memory = ClusterMemory(self._spec, "float16", sheet.page_tokens, sheet.memory, None, sheet.machine_devices)
        return memory, {self._degree: SheetCosts(sheet, self._spec, self._degree)}

    def estimate_s(self, sheet: Sheet) -> float:
        """In closed form, which is quick enough for fitting."""
        memory, costs = self._parts(sheet)
        timing, stages = Timing(memory, self._layout, costs), len(self._layout.stages)
        steady = (SteadyState(self._traffic, timing, 1 + extra) for extra in range(self._micro_batches or stages + 1))
        return min(one.static(self._batch, None).latency_s for one in steady)

    def planned_s(self, sheet: Sheet) -> float:
        """What `xgpt plan --policy static --workload fixed:IN,OUT` prints, with the row's layout and batch pinned."""
        (memory, costs), stages = self._parts(sheet), len(self._layout.stages)
        pins = Pins(
            policy="static",
            stages=stages,
            tp=str(self._degree),
            decode_batch=self._batch,
            micro_batches=self._micro_batches,
        )
        return plan(
            Problem(memory, {self._layout.workers: costs}, self._workload, pins, Bounds())
        ).best.predicted.latency_s


def batches(folder: Path) -> dict[str, list[PublishedBatch]]:
    found: dict[str, list[PublishedBatch]] = defaultdict(list)
    for row in _rows(folder / "fastertransformer_a100.csv"):
        if row["latency_ms"] != "OOM":
            found[row["model"]].append(PublishedBatch(row))
    return found


def whole_batches(model: str, own: list[PublishedBatch]) -> Series:
    return Series(
        "whole batches", model, [one.measured_s for one in own], lambda sheet: [one.estimate_s(sheet) for one in own]
    )


def paper_stages(spec: ModelSpec) -> Series:
    """ExeGPT's RRA stage times for OPT 13B on four A40s and task S.

    Of its two RRA schedules, this is the one whose decode step comes near the time given; the other takes 70% more.
    """
    traffic, requests, iterations = Traffic(named_workload("S")), 52, 13
    rows = requests * traffic.decodes / iterations

    def predict(sheet: Sheet) -> list[float]:
        memory = ClusterMemory(spec, "float16", sheet.page_tokens, sheet.memory, None, sheet.machine_devices)
        timing = Timing(memory, Layout(stages=(Stage(layers=spec.layers, tp=4),)), {4: SheetCosts(sheet, spec, 4)})
        [decode_s] = timing.step(StepLoad(rows, rows, rows, rows * traffic.context))
        return [SteadyState(traffic, timing, 1).encode_phase_s(requests), decode_s]

    return Series("the paper's stages", None, [1.68, 0.038], predict)
