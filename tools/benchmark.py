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

import xgpt
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.cli.tables import figure, print_table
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


def _json_of(*arguments: object) -> Any:
    command = [sys.executable, *map(str, arguments), "--json"]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def _load(client: xgpt.Client, task: str, requests: int, seed: int) -> Any:
    flags = ["--endpoint", client.endpoint, "--workload", task, "--requests", requests, "--seed", seed]
    return _json_of(LOADGEN, *flags)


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


def bounds(model: Path, requests: int = 100, rounds: int = 2) -> None:
    """Task T under three bounds and none, from a fresh profile."""
    _json_of("-m", "xgpt", "profile", model)
    table = []
    for seed in range(rounds):
        for bound in ("7", "12", "25", "inf"):
            plan = _json_of("-m", "xgpt", "plan", model, "--workload", "T", "--latency", bound)
            with xgpt.start(model, workload="T", latency=bound) as client:
                stats = _load(client, "T", requests, seed)
            schedule, predicted = plan["schedule"], plan["predicted"]
            pairs = (("throughput_rps", "throughput_rps"), ("latency_s", "latency_p99_s"))
            figures = [f"{figure(predicted[ours])} / {figure(stats[theirs])}" for ours, theirs in pairs]
            shape = (len(schedule["stages"]), schedule["decode_batch"], schedule["decode_iterations"])
            table.append((bound, *shape, *figures, f"{stats['within_bound']:.0%}"))
    print(f"Task T, {requests} requests a row: simulated (endless traffic) / measured")
    header = ("bound, s", "stages", "decode batch", "iterations", "requests/s", "p99, s", "within the bound")
    print_table(sorted(table, key=lambda row: float(row[0])), header)


if __name__ == "__main__":
    parts: dict[str, Callable[[Path], None]] = {"linear": linear, "generate": generate, "bounds": bounds}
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
