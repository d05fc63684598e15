"""Profiles this machine (ExeGPT, section 3), with real workers on random weights of the model's shape."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, pairwise
from statistics import fmean, median
from typing import Any

from xgpt.core.memory import Memory, Pool
from xgpt.core.request import Request
from xgpt.core.schedule import Schedule, Stage
from xgpt.planning.profile import Split
from xgpt.serving.head import Head
from xgpt.serving.pipeline import Pipeline, Runtime, start_pipeline
from xgpt.serving.tasks import first_of
from xgpt.transport.stage_messages import Done, Measure, Measured

METHOD = 1  # part of the cache key: raise it when a change in Python code changes the times

_ROUNDS = 3  # each point's median is kept
_WEIGHT_BYTES = 2**29  # enough layers to overflow any cache, as the whole model does
_POOL_BYTES = 2**28
_DECODE_POINTS = [  # requests, context
    *[(1, 64), (2, 512), (3, 128), (4, 256), (6, 1024), (8, 128), (12, 512)],
    *[(16, 256), (24, 64), (32, 256), (48, 128), (64, 64)],
]
_ENCODE_POINTS = [(1, 96), (2, 64), (1, 256), (1, 512), (4, 256)]  # requests, prompt length
_OUTPUT_ROWS = [1, 4, 8, 16, 48, 96]
_TURN_POINTS = [(1, 1, 10), (8, 1, 6), (32, 1, 4), (1, 128, 1)]  # requests, prompt length, output length

Sample = Callable[[], Coroutine[Any, Any, None]]


class _Bench:
    """Collects the times of one split of the cores."""

    def __init__(self, pipeline: Pipeline, pool: Pool) -> None:
        self._pipeline, self._pool = pipeline, pool
        self._workers = len(pipeline.setups)
        self._times: dict[str, dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
        self.samples: list[Sample] = [
            *(partial(self._layer, "decode", rows, 1, context) for rows, context in _DECODE_POINTS),
            *(partial(self._layer, "encode", rows, length, length) for rows, length in _ENCODE_POINTS),
            *(partial(self._output, rows) for rows in _OUTPUT_ROWS),
            *(partial(self._overheads, *point) for point in _TURN_POINTS),
        ]

    async def _measure(self, order: Measure, stages: range) -> list[Measured]:
        for stage in stages:
            self._pipeline.send(order, stage)
        replies = [await self._pipeline.receive() for _ in stages]
        return [reply for reply in replies if isinstance(reply, Measured)]

    async def _layer(self, phase: str, rows: int, tokens: int, context: int) -> None:
        """On all workers at once, since they share the memory's bandwidth."""
        context = min(context, self._pool.pages // rows * self._pool.page_tokens)
        order = Measure(part="layer", rows=rows, count=tokens, context=context)
        replies = await self._measure(order, range(self._workers))
        # Where the cores do not divide evenly, the pipeline runs at the pace of the poorer workers.
        even = len({setup.device.threads for setup in self._pipeline.setups}) == 1
        typical: Callable[[list[float]], float] = fmean if even else max
        self._times["dense"][rows * tokens].append(typical([reply.dense_s for reply in replies]))
        self._times[phase][rows, context].append(typical([reply.attention_s for reply in replies]))

    async def _output(self, rows: int) -> None:
        [reply] = await self._measure(Measure(part="output", rows=rows), range(self._workers)[-1:])
        self._times["output"][rows].append(reply.dense_s)

    async def _overheads(self, rows: int, prompt: int, output: int) -> None:
        """Real steps through a real head, one at a time. What lies between the computations is overhead."""
        stages = tuple(Stage(layers=setup.end_layer - setup.first_layer) for setup in self._pipeline.setups)
        schedule = Schedule(stages=stages, encode_batch=rows, decode_batch=rows, decode_iterations=output)
        head = Head(self._pipeline, schedule, self._pool)
        steps: list[Done] = []
        head.on_done = steps.append

        async def generate() -> None:
            await asyncio.gather(*(head.generate(Request(prompt=[0] * prompt, max_tokens=output)) for _ in range(rows)))

        await first_of(generate(), head.run())
        whole = steps[-max(1, output - 1) :]  # the steps that held all requests
        self._times["turn"][rows] += [after.spans[0][0] - before.spans[-1][1] for before, after in pairwise(whole)]
        hops = [after[0] - before[1] for step in whole for before, after in pairwise(step.spans)]
        self._times["transfer"][rows * prompt] += hops

    def result(self) -> Split:
        def table(name: str) -> dict[Any, float]:
            return {key: median(times) for key, times in sorted(self._times[name].items()) if times}

        return Split(
            dense_s=table("dense"),
            encode_attention_s=[(*key, seconds) for key, seconds in table("encode").items()],
            decode_attention_s=[(*key, seconds) for key, seconds in table("decode").items()],
            output_s=table("output"),
            turn_s=table("turn"),
            transfer_s=table("transfer") or None,
        )


@dataclass(frozen=True)
class _Rig:
    """A model with only as many layers as it takes to overflow the cache, on one split of the cores."""

    runtime: Runtime
    layer_counts: list[int]
    pool: Pool
    needed_bytes: int


def _rig(runtime: Runtime, memory: Memory, workers: int) -> _Rig:
    each = max(1, min(runtime.spec.layers, math.ceil(_WEIGHT_BYTES / memory.layer_bytes)) // workers)
    spec = runtime.spec.model_copy(update={"layers": each * workers, "context": 2**20})
    fixed_bytes = replace(memory, spec=spec).fixed_bytes([each] * workers)
    page_bytes = memory.page_bytes(spec.layers)
    pool_bytes = min(_POOL_BYTES, (memory.available_bytes - fixed_bytes) // 2)
    pool = Pool(min(512, max(64, pool_bytes // page_bytes)), memory.page_tokens, page_bytes)
    needed_bytes = fixed_bytes + pool.pages * page_bytes
    return _Rig(replace(runtime, spec=spec, checkpoint=None), [each] * workers, pool, needed_bytes)


async def _measure_in_turns(rigs: Sequence[_Rig], advance: Callable[[], object]) -> list[Split]:
    async with AsyncExitStack() as stack:
        benches = []
        for rig in rigs:
            pipeline = await stack.enter_async_context(start_pipeline(rig.runtime, rig.layer_counts, rig.pool.pages))
            benches.append(_Bench(pipeline, rig.pool))
        for point in list(zip(*(bench.samples for bench in benches), strict=True)) * _ROUNDS:
            for sample in point:
                await sample()
                advance()
        return [bench.result() for bench in benches]


async def measure_splits(
    runtime: Runtime, memory: Memory, splits: Sequence[int], progress: Callable[[float], object]
) -> dict[int, Split]:
    """Memory allowing, the splits take turns point by point, so that a drift in speed favours none."""
    rigs = [_rig(runtime, memory, workers) for workers in splits]
    together = sum(rig.needed_bytes for rig in rigs) < 0.8 * memory.available_bytes
    points = len(_DECODE_POINTS) + len(_ENCODE_POINTS) + len(_OUTPUT_ROWS) + len(_TURN_POINTS)
    done, results = count(1), []
    for group in [rigs] if together else [[rig] for rig in rigs]:
        results += await _measure_in_turns(group, lambda: progress(next(done) / (points * _ROUNDS * len(rigs))))
    return dict(zip(splits, results, strict=True))
