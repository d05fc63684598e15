"""One worker's computation: a step in, activations or tokens out. No sockets."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor
from torch.nn import functional

from xgpt.core.errors import Error
from xgpt.core.layout import Part, Route
from xgpt.core.memory import OUTPUT_ROWS, Pool
from xgpt.core.model import ModelSpec
from xgpt.stages.backends.batch import Batch, make_batch, scratch_tables
from xgpt.stages.backends.interface import Attend, Backend
from xgpt.stages.backends.kv import KVPool
from xgpt.stages.backends.sampler import joined, read_choices, sample, sample_shared
from xgpt.stages.model.transformer import Stack, Transformer
from xgpt.stages.model.weights import Weights
from xgpt.transport.collectives import Group
from xgpt.transport.stage_messages import (
    Compact,
    Done,
    EncoderOutput,
    Export,
    Forward,
    KVTransfer,
    Logprobs,
    Sampling,
    TimeSpan,
)


class StageRunner:
    """It never waits for its device. Messages come as functions, which do."""

    clock_offset_s = 0.0

    def __init__(
        self, spec: ModelSpec, backend: Backend, weights: Weights, part: Part, pool: Pool, group: Group
    ) -> None:
        self.spec, self.backend, self.part, self.group = spec, backend, part, group
        self.model = Transformer(spec, backend, weights, part, group)

        def pages(layers: int, count: int) -> KVPool:
            return backend.pool(count, layers, len(part.shard.kv_heads), spec.head_size)

        self.pool = pages(len(part.layers), pool.scratch_pages if part.role == "encode" else pool.pages)
        self.encoder_pool = pages(len(part.encoder_layers[:1]), pool.scratch_pages)

    def _is_for_encoder(self, step: Forward) -> bool:
        return step.phase == "encode" and self.spec.encoder_layers > 0

    def prepare(self, step: Forward) -> tuple[Stack, Batch, list[Attend]]:
        """The layers that the step runs through, and their kinds of attention."""
        model, attention, page_tokens = self.model, self.backend.attention, self.backend.page_tokens
        passing = self._is_for_encoder(step) or self.part.role == "encode"
        tables = scratch_tables(step.starts, step.counts, page_tokens) if passing else step.tables
        batch = make_batch(step.starts, step.counts, tables, page_tokens, self.spec.rope)
        if self._is_for_encoder(step):
            whole = replace(batch, ends=batch.counts)
            return model.encoder, batch, [attention(model.encoder.heads, self.encoder_pool, whole)]
        if step.sources:  # a request's pages hold the KV of its prompt, for cross-attention, and then its own
            sources = np.array(step.sources, np.int64)
            attends = [
                attention(model.decoder.heads, self.pool, replace(batch, firsts=sources)),
                attention(model.plain_heads, self.pool, replace(batch, ends=sources, has_kv=False)),
            ]
        else:
            attends = [attention(model.decoder.heads, self.pool, batch)]
        return model.decoder, batch, attends

    def forward(self, step: Forward) -> tuple[Callable[[], Forward | Done], Tensor]:
        """What to pass on, and the stage's last activations."""
        (stack, batch, attends), staging = self.prepare(step), self.backend.staging
        if self.part.is_first:
            x = self.model.embed(step.tokens, batch.positions)
            x = functional.pad(x, (0, 0, 0, step.padding)) if step.padding else x
        else:
            assert step.hidden is not None
            x = staging.upload(step.hidden)
        began = time.monotonic()
        if not self.part.is_last or step.handover is not None or step.scored:
            result = x = stack(x, attends, step.padding)
            if self.part.is_last:
                rows = np.append(batch.counts.cumsum()[step.outputs] - 1, np.array(step.scored, np.int64))
                result = self.choose(x[staging.upload(rows)], step.sampling)
        else:
            is_all = len(step.outputs) + step.padding == x.shape[0]
            x = stack(x, attends, step.padding, None if is_all else batch.counts.cumsum()[step.outputs] - 1)
            result = self.choose(x, step.sampling)
        downloaded, ended = staging.download(result), staging.mark()

        def message() -> Forward | Done:
            spans = [*step.spans, (began - self.clock_offset_s, ended() - self.clock_offset_s)]
            if not self.part.is_last:
                return step.model_copy(update={"tokens": [], "hidden": downloaded(), "spans": spans})
            tokens, logprobs = read_choices(downloaded(), step.sampling)
            return Done(step=step.step, tokens=tokens[: len(step.outputs)], logprobs=logprobs, spans=spans)

        return message, x

    def decode_multi_step(self, step: Forward) -> Done:
        """Unlike `forward`, it waits for each result."""
        tokens, logprobs, spans, stops = list[int](), list[Logprobs](), list[TimeSpan](), {-1, *step.stops}
        for sampling in [step.sampling, *step.repeats]:
            step = step.model_copy(update={"sampling": sampling})
            done = self.forward(step)[0]()
            assert isinstance(done, Done)
            logprobs += [entry.model_copy(update={"row": len(tokens) + entry.row}) for entry in done.logprobs]
            tokens += done.tokens
            spans += done.spans
            if not stops.isdisjoint(done.tokens):
                break
            step = step.model_copy(update={"tokens": done.tokens, "starts": [start + 1 for start in step.starts]})
        whole = [(spans[0][0], spans[-1][1])]
        return Done(step=step.step, tokens=tokens, logprobs=logprobs, iterations=len(spans), spans=whole)

    def choose(self, x: Tensor, special: list[Sampling]) -> Tensor:
        """The output head and sampling."""
        choose, upload = sample, self.backend.staging.upload
        if self.group.size > 1:
            own = self.part.shard.vocabulary
            choose = partial(sample_shared, group=self.group, own=own, vocabulary=self.spec.vocabulary)
        is_greedy = not special and self.group.size == 1
        parts = ((at, x[at : at + OUTPUT_ROWS]) for at in range(0, len(x), OUTPUT_ROWS))
        blocks = [
            self.model.greedy(part) if is_greedy else choose(self.model.logits(part), special, at, upload)
            for at, part in parts
        ]
        return joined(blocks or [x[:, :1].double()])

    def kv_transfers(self, step: Forward, x: Tensor, route: Route) -> list[Callable[[], KVTransfer | EncoderOutput]]:
        """This worker's share of the hand-over of the step that it has just run."""
        handover, page_tokens = step.handover, self.backend.page_tokens
        assert handover is not None
        if self.spec.encoder_layers:
            hidden = self.backend.staging.download(self.model.encoder_norm(x))
            return [lambda: EncoderOutput(handover=handover, counts=step.counts, tables=step.tables, hidden=hidden())]
        tables = scratch_tables(step.starts, step.counts, page_tokens)
        written = [
            (source[page], target[page], min(page_tokens, start + count - page * page_tokens))
            for start, count, source, target in zip(step.starts, step.counts, tables, step.tables, strict=True)
            for page in range(start // page_tokens, len(source))
        ]
        sources, targets, fills = map(list, zip(*written, strict=True))
        return self._packed(handover, sources, targets, fills, route.layers, route.kv_heads)

    def export(self, order: Export) -> list[Callable[[], KVTransfer | EncoderOutput]]:
        layers, heads = (range(first, first + count) for first, count in (order.layers, order.kv_heads))
        fills = [self.backend.page_tokens] * len(order.pages)
        return self._packed(order.handover, order.pages, order.target_pages, fills, layers, heads)

    def _packed(
        self, handover: int, sources: list[int], targets: list[int], fills: list[int], layers: range, heads: range
    ) -> list[Callable[[], KVTransfer | EncoderOutput]]:
        """Packed at once, since the next step overwrites the pages; sent in parts that fit a download."""
        pool, staging = self.pool, self.backend.staging
        packed = pool.pack(pool.places(sources, fills), *self._within(layers[0], heads[0]), len(layers), len(heads))
        places, most = pool.places(targets, fills), max(1, staging.most_bytes // packed[0].nbytes)
        parcel = partial(KVTransfer, handover=handover, layer=layers[0], kv_head=heads[0], order=self.backend.kv_order)

        def part(own: slice) -> Callable[[], KVTransfer]:
            values = staging.download(packed[own])
            return lambda: parcel(places=places[own], values=values(), is_last=own.stop >= len(places))

        return [part(slice(first, first + most)) for first in range(0, len(places), most)]

    def _within(self, layer: int, kv_head: int) -> tuple[int, int]:
        return layer - self.part.layers.start, kv_head - self.part.shard.kv_heads.start

    def store(self, parcel: KVTransfer | EncoderOutput) -> None:
        backend = self.backend
        if isinstance(parcel, KVTransfer):
            if parcel.order != backend.kv_order:
                raise Error("only some workers have passed their self-check; XGPT_KERNELS=torch makes them alike")
            within = self._within(parcel.layer, parcel.kv_head)
            self.pool.unpack(parcel.places, *within, backend.staging.upload(parcel.values))
        else:
            batch = make_batch([0] * len(parcel.counts), parcel.counts, parcel.tables, backend.page_tokens)
            keep = backend.attention(self.model.plain_heads, self.pool, replace(batch, has_queries=False))
            x = backend.staging.upload(parcel.hidden)
            for layer in self.model.decoder.layers:
                keep(layer.site, layer.cross_kv(x))

    def compact(self, order: Compact) -> Compact | Done:
        self.pool.compact(order.moves, order.extent)
        return Done(step=order.step) if self.part.is_last else order
