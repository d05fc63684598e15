"""Times the layers, the output head and the hand-over of a live stage."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import numpy as np
import torch
from torch import Tensor

from xgpt.stages.backends.interface import Attend, AttentionSite, Fused
from xgpt.stages.model.runner import StageRunner
from xgpt.transport.stage_messages import EncoderOutput, Forward, Measure, Measured

_ENOUGH_S = 0.04
_ENOUGH_CALLS = 48
_WARMING_S = 0.005


class Profiler:
    """Takes the stage's layers in turn, so that each comes from memory as in a real step, not from cache."""

    def __init__(self, stage: StageRunner) -> None:
        self._stage = stage
        self._next_layer = 0
        self._whole, self._attention, self._sums = (stage.backend.stopwatch() for _ in range(3))
        stage.pool.pages.fill_(0.01)  # untouched pages are all one page of zeros, which is always in cache

    def _timed(self, attend: Attend) -> Attend:
        def timed(site: AttentionSite, qkv: Tensor) -> Tensor:
            with self._attention:
                return attend(site, qkv)

        return timed

    def _step(self, order: Measure) -> Forward:
        """A running batch's pages are scattered. After an encoder, half of a context is the prompt."""
        stage, rows = self._stage, order.rows
        size = -(-order.context // stage.backend.page_tokens)
        return Forward(
            step=0,
            phase="encode" if order.part == "encode" else "decode",
            starts=[order.context - order.count] * rows,
            counts=[order.count] * rows,
            tables=torch.randperm(len(stage.pool.pages))[: rows * size].view(rows, size).tolist(),
            tokens=[],
            outputs=[],
            sources=[order.context // 2] * rows if stage.spec.encoder_layers and order.part == "decode" else [],
        )

    def _hand_over(self, step: Forward) -> Callable[[], object]:
        stage, pool = self._stage, self._stage.pool
        if stage.spec.encoder_layers:
            hidden = torch.randn(sum(step.counts), stage.spec.hidden).numpy()
            return partial(
                stage.store, EncoderOutput(handover=0, counts=step.counts, tables=step.tables, hidden=hidden)
            )
        [pages], [tokens], size = step.tables, step.counts, stage.backend.page_tokens
        places = pool.places(pages, [min(size, tokens - first) for first in range(0, tokens, size)])
        return lambda: pool.unpack(places[::-1], 0, 0, pool.pack(places, 0, 0, *pool.pages.shape[1:3]))

    def _all_want_more(self, wanted: bool) -> bool:
        """The workers of a stage must make the same number of calls."""
        group, upload = self._stage.group, self._stage.backend.staging.upload
        return wanted if group.size == 1 else int(group.sum(upload(np.array([wanted], np.float32)))) == group.size

    def measure(self, order: Measure) -> Measured:
        """The first calls after a pause wake threads and refill caches, as a serving worker never has to."""
        x = self._stage.backend.staging.upload(torch.randn(order.rows * order.count, self._stage.spec.hidden).numpy())
        warming = self._time(order, step := self._step(order), x, _WARMING_S)
        is_short = self._all_want_more(warming.dense_s + warming.attention_s < _ENOUGH_S)
        return self._time(order, step, x, _ENOUGH_S) if is_short else warming

    def _time_fused(self, fused: Fused, layers: int, x: Tensor, attends: list[Attend], enough_s: float) -> Measured:
        """Ever more layers a call, as in a step, where the threads never wait for Python."""
        fused.read()
        spent_s, attention_s, calls = 0.0, 0.0, 0
        while spent_s < enough_s and calls < 4 * _ENOUGH_CALLS:
            first = self._next_layer % layers
            own = range(first, min(layers, first + 1 + calls // 2))
            fused(own, x, attends)
            whole_s, part_s = fused.read()
            spent_s, attention_s = spent_s + whole_s, attention_s + part_s
            calls, self._next_layer = calls + len(own), own.stop
        return Measured(dense_s=(spent_s - attention_s) / calls, attention_s=attention_s / calls, sync_s=0)

    def _time(self, order: Measure, step: Forward, x: Tensor, enough_s: float) -> Measured:
        stage = self._stage
        stack, _, attends = stage.prepare(step)
        if stack.fused and order.part in ("encode", "decode"):
            return self._time_fused(stack.fused, len(stack.layers), x, attends, enough_s)
        width, hand_over = stack.heads.queries * stack.heads.size, order.part == "handover" and self._hand_over(step)
        spent_s, calls = 0.0, 0
        while self._all_want_more(spent_s < enough_s and calls < _ENOUGH_CALLS):
            for _ in range(self._whole.burst):
                for layer in stack.layers * (order.part == "output"):
                    layer(x[:1], [lambda site, qkv: qkv[:, :width]] * 2)  # evicts
                stage.group.stopwatch = self._sums
                with self._whole:
                    if order.part == "output":
                        stage.choose(x, [])
                    elif hand_over:
                        hand_over()
                    else:
                        stack.layers[self._next_layer % len(stack.layers)](x, [*map(self._timed, attends)])
                        self._next_layer += 1
                stage.group.stopwatch = nullcontext()
            spent_s, calls = spent_s + self._whole.read(), calls + self._whole.burst
        calls *= len(stack.layers) if hand_over else 1
        attention_s, sync_s = self._attention.read(), self._sums.read()
        dense_s = spent_s - attention_s - sync_s
        return Measured(dense_s=dense_s / calls, attention_s=attention_s / calls, sync_s=sync_s / calls)
