"""Measures the figures of docs/performance.md. Run it on an idle machine.

A machine's speed drifts, so the two sides of a ratio alternate within one run.
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import torch
from measuring import json_of, lowest_bound_s, run_job

import xgpt
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.cli.tables import figure, print_table
from xgpt.core.errors import NoSchedule
from xgpt.core.schedule import CONTROLS, Schedule
from xgpt.core.tensors import layer_pieces, whole
from xgpt.planning.workload import named_workload
from xgpt.serving.kernels import choose_kernels
from xgpt.serving.machine import describe, usable_device
from xgpt.stages.cpu import binding
from xgpt.stages.cpu.native import NativeBackend
from xgpt.stages.weights import checkpoint_weights

LOADGEN = Path(__file__).with_name("loadgen.py")


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _spread(values: Sequence[float]) -> str:
    return f"{figure(median(values))} ({figure(min(values))} to {figure(max(values))})"


def _load(client: xgpt.Client, task: str, requests: int, seed: int) -> Any:
    flags = ["--endpoint", client.endpoint, "--workload", task, "--requests", requests, "--seed", seed]
    return json_of(LOADGEN, *flags)


def linear(model: Path) -> None:
    """Every layer matrix once, against F.linear in each of its three types."""
    checkpoint, kernels, device = open_checkpoint(model), choose_kernels(), usable_device()
    if kernels.library is None:
        sys.exit("the native kernels are not built")
    read, layers = checkpoint_weights(checkpoint), range(checkpoint.spec.layers)
    pieces = layer_pieces(checkpoint.spec, whole(checkpoint.spec).shard)
    roles = [role for role, piece in pieces.items() if len(piece.shape) == 2]
    matrices = [read(role, layer).clone() for layer in layers for role in roles]
    sides: dict[str, tuple[torch.dtype, list[Any]]] = {
        f"F.linear, {name}": (dtype, [partial(torch.nn.functional.linear, weight=m.to(dtype)) for m in matrices])
        for name, dtype in (("float32", torch.float32), ("float16", torch.float16), ("bfloat16", torch.bfloat16))
    }  # Making these has started torch's threads, which therefore do not inherit the pinning below.
    library = binding.load(kernels.library)
    binding.start_threads(library, device)
    backend = NativeBackend(library, checkpoint.dtype)
    sides[f"xgpt, {checkpoint.dtype}"] = torch.float32, [backend.linear(matrix) for matrix in matrices]

    def once(dtype: torch.dtype, products: list[Any], rows: int) -> float:
        inputs = {width: torch.randn(rows, width, dtype=dtype) for width in {m.shape[1] for m in matrices}}
        time.sleep(0.05)  # the other side's threads stop spinning
        return _seconds(lambda: [product(inputs[m.shape[1]]) for product, m in zip(products, matrices, strict=True)])

    table = []
    for rows, rounds in ((1, 15), (8, 15), (32, 9), (512, 3)):
        times = [[once(*side, rows) for side in sides.values()] for _ in range(rounds)]
        columns = list(zip(*times, strict=True))
        ratios = [_spread([a / b for a, b in zip(column, columns[-1], strict=True)]) for column in columns[:-1]]
        medians = [figure(1e3 * median(column)) for column in columns]
        table.append([rows, *(f"{ms}: {ratio}" for ms, ratio in zip(medians, ratios, strict=False)), medians[-1]])
    print("Measured ms for all layer matrices, and how many times as fast xgpt is: median (least to most)")
    print_table(table, ["rows", *sides])


def _transformers_rps(model: Any, requests: int, seed: int, batch: int) -> float:
    """Left-padded batches, each of which runs until its longest output ends."""
    workload, elapsed_s = named_workload("S", requests, seed), 0.0
    for first in range(0, requests, batch):
        inputs = torch.from_numpy(workload.inputs[first : first + batch])
        longest, output = int(inputs.max()), int(workload.outputs[first : first + batch].max())
        mask = torch.arange(longest) >= longest - inputs[:, None]
        tokens = torch.randint(model.config.vocab_size, mask.shape)
        lengths = {"min_new_tokens": output, "max_new_tokens": output}
        elapsed_s += _seconds(partial(model.generate, tokens, attention_mask=mask.long(), do_sample=False, **lengths))
    return requests / elapsed_s


def generate(model: Path, requests: int = 32, rounds: int = 3) -> None:
    """Task S through client, head and workers, against transformers on the same lengths."""
    from transformers import AutoModelForCausalLM

    peers = {name: AutoModelForCausalLM.from_pretrained(model, dtype=name) for name in ("float32", "bfloat16")}
    sides: dict[str, Callable[[int], float]] = {
        f"transformers, {name}, batches of {batch}": partial(_transformers_rps, peer, requests, batch=batch)
        for name, peer in peers.items()
        for batch in (4, 16)
    }
    with xgpt.start(model, workload="S") as client:
        sides["xgpt"] = lambda seed: _load(client, "S", requests, seed)["throughput_rps"]
        measured = [{name: side(seed) for name, side in sides.items()} for seed in range(rounds)]
    print(f"Measured on task S, {requests} requests, {rounds} rounds: median (least to most)")
    print_table(
        [
            (name, _spread([one[name] for one in measured]), _spread([one["xgpt"] / one[name] for one in measured]))
            for name in sides
        ],
        ("engine", "requests/s", "xgpt's ratio"),
    )


def _bounds(model: Path, task: str) -> list[str]:
    """A tight bound, a middle one and none. They follow the machine's speed, so that they bind on any."""
    lowest_s = lowest_bound_s(model, task)
    return [f"{1.5 * lowest_s:.2g}", f"{2.5 * lowest_s:.2g}", "inf"]


def bounds(model: Path, requests: int = 100) -> None:
    """A server that is planned for task T, from a fresh profile."""
    json_of("-m", "xgpt", "profile", model)
    table = []
    for bound in _bounds(model, "T"):
        plan = json_of("-m", "xgpt", "plan", model, "--workload", "T", "--latency", bound)
        with xgpt.start(model, workload="T", latency=bound) as client:
            stats = _load(client, "T", requests, seed=1)
        pairs = (("throughput_rps", "throughput_rps"), ("latency_s", "latency_p99_s"))
        figures = [f"{figure(plan['predicted'][ours])} / {figure(stats[theirs])}" for ours, theirs in pairs]
        table.append((bound, Schedule.parse(plan["schedule"]), *figures, f"{stats['within_bound']:.0%}"))
    print(f"Task T, {requests} requests a row: simulated (endless traffic) / measured")
    print_table(table, ("bound, s", "schedule", "requests/s", "p99, s", "within the bound"))


def policies(model: Path, requests: int = 48) -> None:
    """One job under every policy at its best, under tensor parallelism, and as the planner sees fit."""
    json_of("-m", "xgpt", "profile", model)
    rows: dict[str, list[str]] = {policy: ["--policy", policy] for policy in CONTROLS}
    rows |= {"any, with --tp 2": ["--tp", "2"], "the planner's choice": []}
    columns = [(task, bound) for task in ("S", "T") for bound in _bounds(model, task)]
    cells: dict[str, list[str]] = {name: [] for name in rows}
    for turn, (task, bound) in enumerate(columns):
        for name in list(rows)[:: (-1) ** turn]:  # so that a drift does not always favour the same rows
            try:
                stats = run_job(model, task, requests, "--latency", bound, *rows[name])
            except NoSchedule:
                cells[name].append("none")
                continue
            print(json.dumps({"task": task, "bound": bound, "row": name} | stats), file=sys.stderr, flush=True)
            late = f" ({stats['within_bound']:.0%})" * (stats["within_bound"] < 1)
            chosen = f" {stats['schedule']['policy']}" * (not rows[name])
            cells[name].append(f"{stats['throughput_rps']:.2f}{late}{chosen}")
    print(f"Measured requests/s, {requests} requests a cell; in brackets the share within the bound, if not all")
    print_table([(name, *row) for name, row in cells.items()], ("", *(", ".join(column) for column in columns)))


if __name__ == "__main__":
    parts: dict[str, Callable[[Path], None]] = {part.__name__: part for part in (linear, generate, bounds, policies)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a Hugging Face folder")
    parser.add_argument("--only", choices=parts)
    flags = parser.parse_args()
    if flags.only:
        with torch.inference_mode():
            parts[flags.only](flags.model)
    else:
        print(f"{describe(usable_device())}; {choose_kernels().name} kernels; torch {torch.__version__}", flush=True)
        for part in parts:  # each in a process of its own, since one of them pins its threads
            subprocess.run([sys.executable, __file__, flags.model, "--only", part], check=True)
