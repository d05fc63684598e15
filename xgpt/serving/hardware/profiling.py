"""Profiles this machine (ExeGPT, section 3), with real workers on random weights of the model's shape."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Collection, Coroutine, Mapping, Sequence
from contextlib import AsyncExitStack
from functools import partial
from itertools import pairwise
from statistics import fmean, geometric_mean, median
from typing import Any, Literal, TypeVar

from xgpt.batching.load import attention_pairs
from xgpt.core.layout import stage_workers
from xgpt.core.memory import Memory
from xgpt.core.request import Request
from xgpt.core.schedule import Schedule
from xgpt.planning.costs.model import all_reduces_per_layer
from xgpt.planning.costs.profile import DraftTimes, Times
from xgpt.serving.executor.workers import Runtime, Workers, start_workers
from xgpt.serving.hardware.stand_in import StandIn, is_heavy_model, stand_in
from xgpt.serving.head.head import Head
from xgpt.serving.host.tasks import first_of
from xgpt.transport.stage_messages import Done, Measure, Measured

METHOD = 9  # part of the cache key: raise it when a change in Python code changes the times

ROUNDS = 3  # every point is measured this often
_LOADING_SHARE = 0.25  # of the progress bar
_DECODE_POINTS = [  # requests, context
    *[(1, 64), (2, 512), (3, 128), (4, 256), (6, 1024), (8, 128), (12, 512)],
    *[(16, 256), (24, 64), (32, 256), (48, 128), (64, 64)],
]
_ENCODE_POINTS = [(1, 96), (2, 64), (1, 256), (1, 512), (4, 256)]  # requests, prompt length
_CHUNK_POINTS = [(64, 1024), (64, 2048)]  # tokens, context; short prompts alone would overrate attention to a long one
_VERIFY_POINTS = [(3, 256), (5, 1024), (9, 512), (12, 256)]  # one request's token with its proposals, context
# The draft model's passes, as rows, tokens a row, and context. Two points are repeated with a long context.
_DRAFT_POINTS = [(1, 1, 32), (2, 1, 32), (4, 1, 32), (8, 1, 32), (16, 1, 32), (1, 128, 128)]
_LONG_DRAFT_POINTS = {(4, 1, 32): (4, 1, 768), (1, 128, 128): (1, 128, 1536)}
_OUTPUT_ROWS = [1, 4, 8, 16, 48, 96]
_HANDOVER_TOKENS = [32, 256]
_TURN_POINTS = [(1, 1, 10), (8, 1, 6), (32, 1, 4), (1, 128, 1)]  # requests, prompt length, output length
# A heavy model's arithmetic grows in step with the tokens long before the largest points, and dwarfs the gaps between
# steps. So those points are spared.
_HEAVY_DENSE_TOKENS = (*range(1, 33), 128)  # at other points, only the attention is timed
_HEAVY_DECODE_POINTS = [(1, 64), (2, 512), (4, 256), (6, 1024), (8, 128), (16, 256), (32, 256), (64, 64)]
_HEAVY_ENCODE_POINTS = [(1, 24), (2, 64), (1, 256), (1, 512)]
_HEAVY_OUTPUT_ROWS = [1, 4, 8, 16]
_HEAVY_TURN_POINTS = [(1, 1, 6), (4, 1, 3), (1, 24, 1)]  # these and the hand-over are measured only once
# A mixture's time bends until each expert has many tokens, so it gets these encode points up to so many for each.
_EXPERT_ENCODE_POINTS = [(1, 64), (1, 256), (1, 512), (2, 512), (4, 512)]
_EXPERT_TOKENS = 128
# A GPU's times are flat up to far larger steps, so the slope beyond must be measured too.
_GPU_DECODE_POINTS = [(16, 2048), (64, 1024), (128, 512), (256, 256)]
_GPU_ENCODE_POINTS = [(1, 2048)]
_GPU_OUTPUT_ROWS = [192]
_GPU_HANDOVER_TOKENS = [2048]
_GPU_TURN_POINTS = [(128, 1, 3), (1, 1024, 1)]

PointKey = TypeVar("PointKey")
Sample = Callable[[], Coroutine[Any, Any, None]]


def without_drift(samples: Mapping[PointKey, Sequence[float]]) -> dict[PointKey, float]:
    """Returns each point's shortest time, with all scaled by one factor to the level of their medians.

    If the machine's speed changes part-way, plain medians are slow for some sizes and fast for others, and the search
    takes that for a reason to prefer the latter.
    """
    level = geometric_mean(median(times) / min(times) for times in samples.values())
    return {key: level * min(times) for key, times in samples.items()}


def _without_slow_end(times: dict[int, float]) -> dict[int, float]:
    """Returns the times by tokens, in which the largest step costs no more for each token than a smaller one does.

    A heavy model's larger steps are all priced from that one, and a long measurement is the likeliest to be disturbed.
    """
    if not times:
        return times
    largest = max(times)
    return times | {largest: largest * min(seconds / tokens for tokens, seconds in times.items())}


def _draft_times(times_s: Mapping[tuple[int, int, int], float]) -> DraftTimes:
    """Takes the attention's share of the draft model's passes from the points that differ only in their context."""

    def pairs(rows: int, tokens: int, context: int) -> float:
        return rows * attention_pairs(context - tokens, context)

    row_pair_s, prompt_pair_s = (
        max(0.0, times_s[long] - times_s[short]) / (pairs(*long) - pairs(*short))
        for short, long in _LONG_DRAFT_POINTS.items()
    )
    pass_s = {rows * tokens: times_s[rows, tokens, context] for rows, tokens, context in _DRAFT_POINTS}
    return DraftTimes(pass_s=pass_s, row_pair_s=row_pair_s, prompt_pair_s=prompt_pair_s)


class _Measurements:
    """Collects the times of one split of the cores, at one tensor-parallel degree."""

    def __init__(self, workers: Workers, is_heavy: bool) -> None:
        self._workers = workers
        self._layout = workers.layout
        self._pool = workers.pool
        self._stages = range(len(self._layout.stages))
        self._times: dict[str, dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
        self._launches_s: list[float] = []
        self._is_heavy = is_heavy
        experts = workers.spec.experts
        max_tokens = _EXPERT_TOKENS * experts.count / experts.chosen if experts else 0
        self._expert_points = [(rows, length) for rows, length in _EXPERT_ENCODE_POINTS if rows * length <= max_tokens]
        self._heavy_dense_tokens = {*_HEAVY_DENSE_TOKENS, *(rows * length for rows, length in self._expert_points)}

    def _with_expert_points(self, encode_points: list[tuple[int, int]]) -> list[tuple[int, int]]:
        return list(dict.fromkeys(encode_points + self._expert_points))

    def _computations(
        self, decode_points: list[tuple[int, int]], encode_points: list[tuple[int, int]], output_rows: list[int]
    ) -> list[Sample]:
        return [
            *(partial(self._layer, "decode", rows, 1, context) for rows, context in decode_points),
            *(partial(self._layer, "encode", rows, length, length) for rows, length in encode_points),
            *(partial(self._output, rows) for rows in output_rows),
        ]

    def samples(self) -> list[Sample]:
        """Returns the calls that measure all points in all rounds."""
        handovers = [partial(self._handover, tokens) for tokens in _HANDOVER_TOKENS]
        # An encoder sees each prompt whole.
        chunks = [partial(self._chunk, *point) for point in _CHUNK_POINTS if not self._workers.spec.encoder_layers]
        speculation: list[Sample] = [partial(self._verification, *point) for point in _VERIFY_POINTS]
        if self._workers.runtime.draft:
            speculation += [partial(self._draft, *point) for point in [*_DRAFT_POINTS, *_LONG_DRAFT_POINTS.values()]]
        if self._is_heavy:
            repeated = self._computations(
                _HEAVY_DECODE_POINTS, self._with_expert_points(_HEAVY_ENCODE_POINTS), _HEAVY_OUTPUT_ROWS
            )
            repeated += [*chunks[-1:], *speculation]
            return [*repeated * ROUNDS, *handovers, *(partial(self._overheads, *point) for point in _HEAVY_TURN_POINTS)]
        one_round = self._computations(_DECODE_POINTS, self._with_expert_points(_ENCODE_POINTS), _OUTPUT_ROWS)
        one_round += [*chunks, *speculation, *handovers, *(partial(self._overheads, *point) for point in _TURN_POINTS)]
        if self._workers.runtime.gpus:
            pages = self._pool.pages
            one_round += [
                *self._computations(
                    [(rows, context) for rows, context in _GPU_DECODE_POINTS if rows <= pages],
                    _GPU_ENCODE_POINTS,
                    [rows for rows in _GPU_OUTPUT_ROWS if rows <= pages],
                ),
                *(partial(self._handover, tokens) for tokens in _GPU_HANDOVER_TOKENS),
                *(partial(self._overheads, *point) for point in _GPU_TURN_POINTS if 2 * point[0] <= pages),
            ]
        return one_round * ROUNDS

    async def _measure(self, order: Measure, stages: range) -> list[Measured]:
        for stage in stages:
            self._workers.send(order, stage_workers(self._workers.parts, 0, stage))
        replies = [await self._workers.receive() for _ in stages]
        return [reply for reply in replies if isinstance(reply, Measured)]

    async def _layer(self, phase: Literal["encode", "decode"], rows: int, tokens: int, context: int) -> None:
        """Times one layer on all workers at once, since in service they share the memory's bandwidth too."""
        context = min(context, self._pool.pages // rows * self._pool.page_tokens)
        only_attention = self._is_heavy and rows * tokens not in self._heavy_dense_tokens
        order = Measure(part=phase, rows=rows, count=tokens, context=context, only_attention=only_attention)
        replies = await self._measure(order, self._stages)
        typical = self._typical_s
        has_encoder = self._workers.spec.encoder_layers > 0
        encoding = phase == "encode"
        dense = "encoder_dense" if has_encoder and encoding else "dense"
        self._times[phase][rows, context].append(typical([reply.attention_s for reply in replies]))
        if not only_attention:
            self._times[dense][rows * tokens].append(typical([reply.dense_s for reply in replies]))
        if encoding and (launch_s := typical([reply.launch_s for reply in replies])):
            self._launches_s.append(launch_s)
        if sync_s := typical([reply.sync_s for reply in replies]):
            self._times["sum"][rows * tokens].append(sync_s / all_reduces_per_layer(has_encoder, encoding))

    async def _chunk(self, tokens: int, context: int) -> None:
        context = min(context, self._pool.tokens)
        order = Measure(part="encode", rows=1, count=min(tokens, context), context=context, only_attention=True)
        replies = await self._measure(order, self._stages)
        self._times["chunk"][order.count, context].append(self._typical_s([reply.attention_s for reply in replies]))

    async def _verification(self, tokens: int, context: int) -> None:
        context = min(context, self._pool.tokens)
        replies = await self._measure(Measure(part="decode", rows=1, count=tokens, context=context), self._stages)
        self._times["verify"][tokens, context].append(self._typical_s([reply.attention_s for reply in replies]))
        self._times["dense"][tokens].append(self._typical_s([reply.dense_s for reply in replies]))

    async def _draft(self, rows: int, tokens: int, context: int) -> None:
        [reply] = await self._measure(Measure(part="draft", rows=rows, count=tokens, context=context), self._stages[:1])
        self._times["draft"][rows, tokens, context].append(reply.dense_s)

    def _typical_s(self, times_s: list[float]) -> float:
        """Combines the stages' times. Where the workers differ, the pipeline runs at the pace of the slowest."""
        gpu_names = {gpu.name for gpu in self._workers.runtime.gpus}
        kinds = len(gpu_names) or len({device.threads for device in self._workers.devices})
        return fmean(times_s) if kinds == 1 else max(times_s)

    async def _output(self, rows: int) -> None:
        [reply] = await self._measure(Measure(part="output", rows=rows), self._stages[-1:])
        self._times["output"][rows].append(reply.dense_s + reply.sync_s)

    async def _handover(self, tokens: int) -> None:
        replies = await self._measure(Measure(part="handover", rows=1, count=tokens, context=tokens), self._stages)
        self._times["handover"][tokens].append(fmean(reply.dense_s for reply in replies))

    async def _overheads(self, rows: int, prompt: int, output: int) -> None:
        """Runs real steps through a real head, one at a time, and times the gaps between the computations."""
        schedule = Schedule(stages=self._layout.stages, encode_batch=rows, decode_batch=rows, decode_iterations=output)
        head = Head(self._workers, schedule, self._pool)
        steps: list[Done] = []
        head.step_landed.subscribe(steps.append)

        async def generate() -> None:
            await asyncio.gather(*(head.generate(Request(prompt=[0] * prompt, max_tokens=output)) for _ in range(rows)))

        await first_of(generate(), head.run())
        # The steps that hold all requests: the decode steps, or else the encode step.
        full = steps[1 - output :] if output > 1 else [next(step for step in steps if step.spans)]
        self._times["turn"][rows] += [after.spans[0][0] - before.spans[-1][1] for before, after in pairwise(full)]
        hops = [after[0] - before[1] for step in full for before, after in pairwise(step.spans)]
        self._times["transfer"][rows * prompt] += hops

    def result(self) -> Times:
        # Waits for another process scatter by nature, so they keep their medians.
        computing = ("dense", "encoder_dense", "encode", "chunk", "decode", "verify", "output", "draft")
        steady = without_drift({(name, key): times for name in computing for key, times in self._times[name].items()})

        def table(name: str) -> dict[Any, float]:
            points = sorted(self._times[name].items())
            return {key: steady.get((name, key), median(times)) for key, times in points if times}

        def dense_table(name: str) -> dict[int, float]:
            return _without_slow_end(table(name)) if self._is_heavy else table(name)

        return Times(
            dense_s=dense_table("dense"),
            encoder_dense_s=dense_table("encoder_dense") or None,
            sum_s=table("sum") or None,
            encode_attention_s=[(*key, seconds) for key, seconds in table("encode").items()],
            chunk_attention_s=[(*key, seconds) for key, seconds in table("chunk").items()] or None,
            decode_attention_s=[(*key, seconds) for key, seconds in table("decode").items()],
            verify_attention_s=[(*key, seconds) for key, seconds in table("verify").items()],
            output_s=table("output"),
            handover_s=table("handover"),
            turn_s=table("turn"),
            transfer_s=table("transfer") or None,
            draft=_draft_times(table("draft")) if self._workers.runtime.draft else None,
            launch_s=median(self._launches_s) if self._launches_s else None,
        )


async def _measure_in_turns(
    models: Sequence[StandIn], is_heavy: bool, advance: Callable[[float], object]
) -> list[Times]:
    """Starts workers for all the models, and measures each point on one model after the other."""
    async with AsyncExitStack() as stack:
        measurements = []
        for model in models:
            workers = await stack.enter_async_context(
                start_workers(model.runtime, model.layout, model.pool, model.split)
            )
            measurements.append(_Measurements(workers, is_heavy))
            advance(_LOADING_SHARE)
        points = list(zip(*(measurement.samples() for measurement in measurements), strict=True))
        for point in points:
            for sample in point:
                await sample()
                advance((1 - _LOADING_SHARE) / len(points))
        return [measurement.result() for measurement in measurements]


async def measure_splits(
    runtime: Runtime, memory: Memory, degrees: Mapping[int, Collection[int]], progress: Callable[[float], object]
) -> dict[int, dict[int, Times]]:
    """Measures the times for each number of workers in `degrees`, at each of its tensor-parallel degrees.

    On CPUs, if memory allows, all take turns point by point, so that a drift in speed favours none.
    """
    models = [stand_in(runtime, memory, split, degree) for split in degrees for degree in sorted(degrees[split])]
    together = not runtime.gpus and sum(model.needed_bytes for model in models) < 0.8 * memory.available_bytes
    splits = defaultdict[int, dict[int, Times]](dict)
    done = 0.0

    def advance(share: float) -> None:
        nonlocal done
        done += share / len(models)
        progress(done)

    for group in [models] if together else [[model] for model in models]:
        for model, times in zip(
            group, await _measure_in_turns(group, is_heavy_model(runtime, memory), advance), strict=True
        ):
            splits[model.split][model.layout.stages[0].tp] = times
    return dict(splits)
