"""Times the layers and the output head of a live stage."""

import time
from itertools import cycle

import torch
from torch import Tensor

from xgpt.stages.stage import Stage
from xgpt.transport.stage_messages import Measure, Measured

_ENOUGH_S = 0.04
_ENOUGH_CALLS = 32


class Profiler:
    """Takes the stage's layers in turn, so that each comes from memory as in a real step, not from cache."""

    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._layers = cycle(stage.model.layers)
        self._attention_s = 0.0
        stage.pool.pages.fill_(0.01)  # untouched pages are all one page of zeros, which is always in cache

    def measure(self, order: Measure) -> Measured:
        stage = self._stage
        x = torch.randn(order.rows * order.count, stage.spec.hidden)
        size = -(-order.context // stage.backend.page_tokens)
        # A running batch's pages are scattered.
        tables = torch.randperm(len(stage.pool.pages))[: order.rows * size].view(order.rows, size).tolist()
        attend = stage.attention([order.context - order.count] * order.rows, [order.count] * order.rows, tables)

        def timed_attend(slot: int, qkv: Tensor) -> Tensor:
            before = time.perf_counter()
            output = attend(slot, qkv)
            self._attention_s += time.perf_counter() - before
            return output

        self._attention_s, spent_s, calls = 0.0, 0.0, 0
        while spent_s < _ENOUGH_S and calls < _ENOUGH_CALLS:
            if order.part == "output":
                stage.model(x[:1], lambda slot, qkv: qkv[:, : stage.spec.heads * stage.spec.head_size])  # evicts
            began = time.perf_counter()
            if order.part == "output":
                stage.choose(x, [])
            else:
                next(self._layers)(x, timed_attend)
            spent_s += time.perf_counter() - began
            calls += 1
        return Measured(dense_s=(spent_s - self._attention_s) / calls, attention_s=self._attention_s / calls)
