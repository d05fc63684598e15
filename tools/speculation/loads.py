"""Measures that speculation costs nothing under load, and what it gains at each latency bound."""

import math
import secrets
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from tempfile import NamedTemporaryFile
from typing import Any

from matplotlib.figure import Figure

import xgpt
from speculation.pair import MAX_TOKENS, MODES, ModelPair, Text, plan_job
from xgpt.cli.tables import print_table
from xgpt.core.errors import BoundTooTight
from xgpt.core.units import figure

_CONCURRENCIES = (2, 4, 8, 16, 32)
_LOAD_ROUNDS = 6
_LOAD_TOKENS = 40
_SHORT_PROMPT = 100  # tokens; longer ones would hide the decoding behind their encoding
_BOUND_FACTORS = (1.05, 1.5, 2.2, 3.3)  # times the lowest bound that can be met
_LABELS = {"off": "without speculation", "draft": "with the draft"}


def _job_s(client: xgpt.Client, prompts: Sequence[list[int]], max_tokens: int) -> float:
    began_s = time.monotonic()
    client.generate_many(prompts, max_tokens=max_tokens, cache_salt=secrets.token_hex(8))
    return time.monotonic() - began_s


def measure_loads(pair: ModelPair, all_prompts: Sequence[list[int]]) -> None:
    """Sends the same short jobs to three servers in turn. Nothing is pinned, except that one has speculation off."""
    prompts = [prompt for prompt in all_prompts if len(prompt) <= _SHORT_PROMPT]
    rows = []
    with ExitStack() as cleanup:
        clients = {mode: cleanup.enter_context(xgpt.start(**pair.settings(mode), kv_memory="2GB")) for mode in MODES}
        for client in clients.values():  # memory is slow when it is first touched
            _job_s(client, prompts[: max(_CONCURRENCIES)], _LOAD_TOKENS)
        for concurrency in _CONCURRENCIES:
            rounds = []
            for index in range(_LOAD_ROUNDS):
                job = [prompts[(index * concurrency + offset) % len(prompts)] for offset in range(concurrency)]
                order = MODES[index % 3 :] + MODES[: index % 3]
                rounds.append({mode: _job_s(clients[mode], job, _LOAD_TOKENS) for mode in order})
            ratios = [[job_s["off"] / job_s[mode] for job_s in rounds] for mode in MODES[1:]]
            rows.append((concurrency, *(f"{median(own):.2f} ({min(own):.2f} to {max(own):.2f})" for own in ratios)))
    print(f"Short jobs, {pair.weights}, measured. Speeds are multiples of that without speculation: median (range).")
    print_table(rows, ("requests at once", *MODES[1:]))


def _lowest_bound_s(pair: ModelPair, trace: Path) -> float:
    try:
        plan_job(trace, **pair.settings("draft"), latency=1e-6)
    except BoundTooTight as error:
        return error.lowest_s
    raise SystemExit("the planner named no lowest bound")


def measure_bounds(pair: ModelPair, trace: Path, texts: Sequence[Text], plot: Path | None) -> None:
    """Plans the trace's job for each bound, with and without speculation, and runs it."""
    lowest_s = _lowest_bound_s(pair, trace)
    bounds_s = [math.ceil(factor * lowest_s) for factor in _BOUND_FACTORS]
    rows = []
    curves: dict[str, list[tuple[float, float]]] = {mode: [] for mode in _LABELS}
    for bound_s in bounds_s:
        for mode, curve in curves.items():
            best = plan_job(trace, **pair.settings(mode), latency=bound_s).best
            with NamedTemporaryFile("w") as schedule:
                schedule.write(best.schedule.model_dump_json())
                schedule.flush()
                settings: dict[str, Any] = pair.settings(mode) | {
                    "schedule": schedule.name,
                    "latency": bound_s,
                    "workload": trace,
                }
                with xgpt.start(**settings, no_prefix_cache=True) as client:
                    began_s = time.monotonic()
                    results = client.generate_many([text.prompt for text in texts], max_tokens=MAX_TOKENS)
                    tokens_per_s = sum(len(result.token_ids) for result in results) / (time.monotonic() - began_s)
            curve.append((best.predicted.output_tokens_per_s, tokens_per_s))
            slowest_s = max(result.latency_s for result in results)
            controls = f"{best.schedule.policy}, {best.schedule.decode_batch}, {best.schedule.draft_tokens}"
            rows.append((bound_s, mode, controls, *map(figure, (*curve[-1], slowest_s))))
    header = (
        "bound, s",
        "speculation",
        "policy, decode batch, draft tokens",
        "tokens/s: simulated",
        "measured",
        "slowest request, s",
    )
    print_table(rows, header)
    if plot:
        _draw(bounds_s, curves, f"SmolLM2-1.7B, {pair.weights}, {len(texts)} of Spec-Bench's prompts").savefig(
            plot, dpi=110
        )


def _draw(bounds_s: Sequence[int], curves: dict[str, list[tuple[float, float]]], title: str) -> Figure:
    drawing = Figure((7.5, 4.2), layout="constrained")
    axes = drawing.subplots()
    for mode, curve in curves.items():
        predicted, measured = zip(*curve, strict=True)
        [line] = axes.plot(bounds_s, measured, "o-", label=f"{_LABELS[mode]}, measured")
        axes.plot(bounds_s, predicted, ":", color=line.get_color(), label=f"{_LABELS[mode]}, simulated")
    axes.set(xlabel="latency bound, s", ylabel="output tokens/s", ylim=(0, None), xticks=bounds_s, title=title)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    return drawing
