"""Times a loaded stage's layers, output head, hand-over and draft model, for the planner's cost model."""

import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import torch
from torch import Tensor

from xgpt.cuda.graphs import GraphPool
from xgpt.stages.backends.interface import Attend, AttentionSite, FusedLayers
from xgpt.stages.model.drafter import Drafter
from xgpt.stages.model.layer import sum_dtype
from xgpt.stages.model.runner import StageRunner
from xgpt.stages.model.transformer import Stack
from xgpt.transport.stage_messages import EncoderOutput, Forward, Measure, Measured

_WARM_UP_S = 0.005  # how long calls are repeated before a measurement
_LONG_CALL_S = 0.01  # a call that takes this long needs no warm-up
_MEASURE_S = 0.025  # a measurement ends after this much time, or at one of the two limits below
_MAX_CALLS = 48
_DRAFT_PASSES = 4
_MIN_DENSE_SHARE = 0.02  # a difference between noisy times must not come out as less
_MAX_FUSED_LAYERS = 4 * _MAX_CALLS


class Profiler:
    """Answers the head's `Measure` requests.

    It cycles through the stage's layers, so that their weights come from memory as in a real step, and not from cache.
    """

    def __init__(self, runner: StageRunner, drafter: Drafter | None = None) -> None:
        self._runner = runner
        self._drafter = drafter
        self._next_layer = 0
        self._total_watch = runner.backend.stopwatch()
        self._attention_watch = runner.backend.stopwatch()
        self._sync_watch = runner.backend.stopwatch()  # times the sums of tensor parallelism
        # The system maps all untouched memory to one page of zeros, which would always be in cache.
        runner.pool.pages.fill_(0.01)
        if drafter:
            drafter.runner.pool.pages.fill_(0.01)

    def measure(self, order: Measure) -> Measured:
        """Returns the mean time of one layer, of the output head, or of one layer's share of a hand-over.

        The first calls after idling wake threads and refill caches, which a serving worker never has to do. So they
        are discarded, unless one call alone takes so long that this does not show.
        """
        if order.part == "draft":
            return self._time_draft(order)
        x = self._random_rows(order.rows * order.count)
        step = self._make_step(order)
        warm_up = self._time(order, step, x, _WARM_UP_S)
        if self._runner.all_workers_agree(warm_up.dense_s + warm_up.attention_s < _LONG_CALL_S):
            return self._time(order, step, x, _MEASURE_S)
        return warm_up

    def _random_rows(self, rows: int) -> Tensor:
        return self._runner.backend.staging.upload(torch.randn(rows, self._runner.spec.hidden).numpy())

    def _reroute(self, x: Tensor) -> None:
        """Gives a mixture new inputs. The same ones would choose the same experts, which would stay in cache."""
        if self._runner.spec.experts:
            x.copy_(self._random_rows(len(x)))

    def _time_draft(self, order: Measure) -> Measured:
        """Returns the mean time of a whole pass of the draft model. A worker that does not hold it returns 0.

        As in service, a few passes follow each other, after other work has displaced its weights from the cache.
        """
        if not self._drafter:
            return Measured(dense_s=0)
        step = self._make_step(order)
        chunks = [[0] * order.count] * order.rows
        began_s = time.monotonic()
        passes = 0
        while not passes or (passes < _DRAFT_PASSES and time.monotonic() < began_s + _MEASURE_S):
            self._drafter.next_tokens(step.starts, chunks, step.tables)  # it waits for the device
            passes += 1
        return Measured(dense_s=(time.monotonic() - began_s) / passes)

    def _make_step(self, order: Measure) -> Forward:
        """Returns a step of the requested shape, with its pages scattered like those of a running batch."""
        runner = self._runner
        rows = order.rows
        pages_per_row = math.ceil(order.context / runner.backend.page_tokens)
        pages = torch.randperm(len(runner.pool.pages))[: rows * pages_per_row]
        prompt_lengths = []
        if runner.spec.encoder_layers and order.part == "decode":
            prompt_lengths = [order.context // 2] * rows  # half of each context counts as the encoder's prompt
        return Forward(
            step=0,
            phase="encode" if order.part == "encode" else "decode",
            starts=[order.context - order.count] * rows,
            counts=[order.count] * rows,
            tables=pages.view(rows, pages_per_row).tolist(),
            tokens=[],
            outputs=[],
            sources=prompt_lengths,
        )

    def _time(self, order: Measure, step: Forward, x: Tensor, duration_s: float) -> Measured:
        stack, _, attends = self._runner.prepare(step)
        if order.part == "output":
            sample = partial(self._runner.sample, x, [])
            return self._time_calls(sample, duration_s, before_call=partial(_evict_caches, stack, x))
        if order.part == "handover":
            return self._time_calls(self._make_handover(step), duration_s, layers_per_call=len(stack.layers))
        if self._runner.graphs:
            return self._time_graphs(order, stack, x, attends, duration_s)
        timed_attends: list[Attend] = [partial(self._timed_attend, attend) for attend in attends]
        if order.only_attention:
            return self._time_calls(self._make_attention(stack, x, timed_attends), duration_s)
        if stack.fused:
            return self._time_fused(stack.fused, len(stack.layers), x, attends, duration_s)
        run_layer = partial(self._run_next_layer, stack, x, timed_attends)
        return self._time_calls(run_layer, duration_s, before_call=partial(self._reroute, x))

    def _time_graphs(
        self, order: Measure, stack: Stack, x: Tensor, attends: list[Attend], duration_s: float
    ) -> Measured:
        """Returns the GPU's own times for a layer, and the time in which the host launches one without a graph.

        A graph cannot be timed from within, so the attention and the sums each get a graph of their own.
        """
        runner = self._runner
        layers = len(stack.layers)

        def layer_s(work: Callable[[], object], calls: int) -> float:
            def repeated() -> None:
                for _ in range(calls):
                    work()

            repeated()
            return self._time_calls(GraphPool().capture(repeated), duration_s, layers_per_call=layers).dense_s

        attention_s = layer_s(self._make_attention(stack, x, attends), layers)
        if order.only_attention:
            return Measured(dense_s=0, attention_s=attention_s)
        sync_s = 0.0
        if runner.group.size > 1:
            zeros = torch.zeros_like(x, dtype=getattr(torch, sum_dtype(runner.spec, runner.backend)))
            sync_s = layer_s(partial(runner.group.sum, zeros), layers * len(stack.layers[0].blocks))
        total_s = layer_s(partial(stack, x, attends), 1)
        stack(x, attends)  # a capture has emptied the allocator's cache, which a serving worker never does
        runner.backend.staging.mark()()
        began_s = time.monotonic()
        stack(x, attends)
        launch_s = (time.monotonic() - began_s) / layers
        dense_s = max(total_s - attention_s - sync_s, _MIN_DENSE_SHARE * total_s)
        return Measured(dense_s=dense_s, attention_s=attention_s, sync_s=sync_s, launch_s=launch_s)

    def _timed_attend(self, attend: Attend, site: AttentionSite, qkv: Tensor) -> Tensor:
        with self._attention_watch:
            return attend(site, qkv)

    def _run_next_layer(self, stack: Stack, x: Tensor, attends: list[Attend]) -> None:
        stack.layers[self._next_layer % len(stack.layers)](x, attends)
        self._next_layer += 1

    def _make_attention(self, stack: Stack, x: Tensor, attends: list[Attend]) -> Callable[[], None]:
        """Returns a function that runs the next layer's attention alone, on made-up queries, keys and values."""
        heads = stack.heads
        widths = [(heads.queries + 2 * heads.kv) * heads.size, heads.queries * heads.size]  # cross-attention has no KV
        inputs = [x.repeat(1, math.ceil(width / x.shape[1]))[:, :width].contiguous() for width in widths]

        def run() -> None:
            layer = stack.layers[self._next_layer % len(stack.layers)]
            self._next_layer += 1
            for block, qkv in zip(layer.blocks, inputs, strict=False):
                if block.attention is not None:
                    attends[block.attention](block.site, qkv)

        return run

    def _make_handover(self, step: Forward) -> Callable[[], object]:
        """Returns a function that does the computation of one hand-over, without sending anything."""
        runner = self._runner
        if runner.spec.encoder_layers:
            hidden = torch.randn(sum(step.counts), runner.spec.hidden).numpy()
            output = EncoderOutput(handover=0, counts=step.counts, tables=step.tables, hidden=hidden)
            return partial(runner.store, output)
        pool = runner.pool
        page_tokens = runner.backend.page_tokens
        [pages] = step.tables
        [tokens] = step.counts
        places = pool.places(pages, [min(page_tokens, tokens - start) for start in range(0, tokens, page_tokens)])
        _, layers, kv_heads, _ = pool.pages.shape
        return lambda: pool.unpack(places[::-1], 0, 0, pool.pack(places, 0, 0, layers, kv_heads))

    def _time_calls(
        self,
        call: Callable[[], object],
        duration_s: float,
        *,
        before_call: Callable[[], None] | None = None,
        layers_per_call: int = 1,
    ) -> Measured:
        """Repeats `call` and returns its mean time, divided by `layers_per_call`. `before_call` is not timed."""
        group = self._runner.group
        total_s = 0.0
        calls = 0
        deadline_s = time.monotonic() + 2 * duration_s  # for when `before_call` takes longer than the call
        while self._runner.all_workers_agree(
            not calls or (total_s < duration_s and calls < _MAX_CALLS and time.monotonic() < deadline_s)
        ):
            for _ in range(self._total_watch.calls_per_reading):
                if before_call:
                    before_call()
                group.stopwatch = self._sync_watch
                with self._total_watch:
                    call()
                group.stopwatch = nullcontext()
            total_s += self._total_watch.read()
            calls += self._total_watch.calls_per_reading
        attention_s = self._attention_watch.read()
        sync_s = self._sync_watch.read()
        dense_s = total_s - attention_s - sync_s
        count = calls * layers_per_call
        return Measured(dense_s=dense_s / count, attention_s=attention_s / count, sync_s=sync_s / count)

    def _time_fused(
        self, fused: FusedLayers, layer_count: int, x: Tensor, attends: list[Attend], duration_s: float
    ) -> Measured:
        """Returns the mean time of one fused layer.

        The calls run more and more layers, to resemble a real step, in which the threads never wait for Python.
        """
        fused.read()  # resets its timers
        total_s = 0.0
        attention_s = 0.0
        layers_run = 0
        while total_s < duration_s and layers_run < _MAX_FUSED_LAYERS:
            first = self._next_layer % layer_count
            layers = range(first, min(layer_count, first + 1 + layers_run // 2))
            self._reroute(x)
            fused(layers, x, attends)
            call_s, call_attention_s = fused.read()
            total_s += call_s
            attention_s += call_attention_s
            layers_run += len(layers)
            self._next_layer = layers.stop
        return Measured(dense_s=(total_s - attention_s) / layers_run, attention_s=attention_s / layers_run, sync_s=0)


def _evict_caches(stack: Stack, x: Tensor) -> None:
    """Runs one row through all layers, so that their weights push the output head's out of the cache, as in a step."""
    query_width = stack.heads.queries * stack.heads.size

    def skip_attention(site: AttentionSite, qkv: Tensor) -> Tensor:
        return qkv[:, :query_width]

    for layer in stack.layers:
        layer(x[:1], [skip_attention] * (len(stack.kinds) + 1))
