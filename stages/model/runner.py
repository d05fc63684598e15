"""Computes one worker's part of a step: takes the step's message, and returns activations or tokens. It does no I/O."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor
from torch.nn import functional

from xgpt.core.layout import Part, Route
from xgpt.core.memory import OUTPUT_ROWS, Pool
from xgpt.core.model import ModelSpec
from xgpt.core.tensors import ENCODER
from xgpt.stages.backends.batch import Batch, Ints, make_batch, scratch_tables
from xgpt.stages.backends.interface import Attend, AttentionPlan, Backend
from xgpt.stages.backends.sampler import concatenate_choices, read_choices, sample, sample_sharded
from xgpt.stages.model.graphs import StepGraphs
from xgpt.stages.model.kv_packer import KVPacker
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

PendingTransfer = Callable[[], KVTransfer | EncoderOutput]  # waits for the device, and returns the message
RunLayers = Callable[[Tensor, Ints | None], Tensor]  # takes the input, and the rows to return, as `Stack` does


class StageRunner:
    """Holds a worker's weights and KV pages, and runs steps on them, like vLLM's model runner.

    Its methods only launch work and do not wait for the device, except for `decode_multi_step`. They return each
    outgoing message as a function, which waits for the device and then builds the message.
    """

    clock_offset_s = 0.0  # how far this machine's clock is ahead of the head's

    def __init__(
        self, spec: ModelSpec, backend: Backend, weights: Weights, part: Part, pool: Pool, group: Group
    ) -> None:
        self.spec = spec
        self.backend = backend
        self.part = part
        self.group = group
        self.model = Transformer(spec, backend, weights, part, group, pool.groups)
        self.page_groups = pool.groups
        kv_heads = len(part.shard.kv_heads)
        # A worker that only encodes hands its KV over after each step. Its scratch pages also hold the prefix cache.
        pages = pool.scratch_pages if part.role == "encode" else pool.pages + backend.padding_pages
        self.pool = backend.pool(pages, pool.groups.page_layers(part.layers), kv_heads, spec.head_size)
        self._packer = KVPacker(backend, self.pool, part, pool.groups)
        # The KV of a model's own encoder is not kept, so all its layers share one layer of scratch pages.
        encoder_kv_layers = 1 if part.encoder_layers else 0
        self.encoder_pool = backend.pool(pool.scratch_pages, encoder_kv_layers, kv_heads, spec.head_size)
        self.graphs: StepGraphs | None = None  # set once they are captured and checked
        self._latest_choices: Tensor | None = None

    def _runs_encoder(self, step: Forward) -> bool:
        return step.phase == "encode" and self.spec.encoder_layers > 0

    def plan(self, step: Forward) -> tuple[Stack, list[AttentionPlan]]:
        """Returns the layers that the step runs through, and the attention of each kind of layer. It uses no device."""
        model = self.model
        page_tokens = self.backend.page_tokens
        if self._runs_encoder(step):
            batch = make_batch(
                step.starts, step.counts, scratch_tables(step.starts, step.counts, page_tokens), page_tokens
            )
            bidirectional = replace(batch, ends=batch.counts)
            return model.encoder, [AttentionPlan(model.encoder.heads, self.encoder_pool, bidirectional)]
        tables = step.encoder_tables or step.tables
        batches = [
            make_batch(
                step.starts, step.counts, self.page_groups.tables_of(group, tables), page_tokens, rope, step.is_long
            )
            for rope, group in model.decoder.kinds
        ]
        if not step.sources:
            return model.decoder, [AttentionPlan(model.decoder.heads, self.pool, batch) for batch in batches]
        # After an encoder, a request's pages hold first its prompt's KV, for cross-attention, and then the decoder's.
        prompt_lengths = np.array(step.sources, np.int64)
        return model.decoder, [
            AttentionPlan(model.decoder.heads, self.pool, replace(batches[0], firsts=prompt_lengths)),
            AttentionPlan(model.unbiased_heads, self.pool, replace(batches[0], ends=prompt_lengths, has_kv=False)),
        ]

    def prepare(self, step: Forward) -> tuple[Stack, Batch, list[Attend]]:
        """Returns the layers that the step runs through, its batch, and the attention to run them eagerly with."""
        stack, plans = self.plan(step)
        return stack, plans[0].batch, [self.backend.attention(*plan) for plan in plans]

    def layers_for(self, step: Forward) -> tuple[Batch, RunLayers]:
        """Returns the step's batch, and a function that runs its layers: from a CUDA graph, if there is one for it."""
        if self.graphs and self.graphs.can_run(step):
            _, plans = self.plan(step)
            return plans[0].batch, partial(self.graphs.run, plans)
        stack, batch, attends = self.prepare(step)
        return batch, lambda x, kept: stack(x, attends, step.padding, kept)

    def all_workers_agree(self, condition: bool) -> bool:
        """Returns whether `condition` holds on every worker of the stage. They must all call this."""
        if self.group.size == 1:
            return condition
        vote = self.backend.staging.upload(np.array([condition], np.float32))
        return int(self.group.sum(vote)) == self.group.size

    def forward(self, step: Forward, began_s: float | None = None) -> tuple[Callable[[], Forward | Done], Tensor]:
        """Launches a step. Returns the pending message for the next stage or the head, and the final activations.

        `began_s` is given if the work on the step began earlier, with the draft model.
        """
        staging = self.backend.staging
        batch, run_layers = self.layers_for(step)
        x = self._input(step, batch)
        start_s = began_s or time.monotonic()
        if self.part.is_last:
            x, result = self._run_and_sample(step, batch, run_layers, x)
            self._latest_choices = result
        else:
            x = result = run_layers(x, None)
        wait_for_result = staging.download(result)
        wait_for_end = staging.mark()

        def message() -> Forward | Done:
            spans = [*step.spans, (start_s - self.clock_offset_s, wait_for_end() - self.clock_offset_s)]
            if not self.part.is_last:
                return step.model_copy(update={"tokens": [], "hidden": wait_for_result(), "spans": spans})
            tokens, logprobs = read_choices(wait_for_result(), step.sampling)
            tokens = tokens[: _sampled_rows(step)]
            return Done(
                step=step.step,
                tokens=tokens,
                logprobs=logprobs,
                proposals=step.proposals,
                probabilities=step.probabilities,
                spans=spans,
            )

        return message, x

    def _input(self, step: Forward, batch: Batch) -> Tensor:
        """Returns the stage's input, (tokens + padding, hidden)."""
        if not self.part.is_first:
            assert step.hidden is not None
            return self.backend.staging.upload(step.hidden)
        ids = self._token_ids(step)
        if self._runs_encoder(step):
            x = self.model.embed(ids, batch.positions, ENCODER)
        else:  # a decoder counts its positions from the end of any encoder's prompt
            skipped = np.repeat(step.sources, step.counts) if step.sources else 0
            x = self.model.embed(ids, batch.positions - skipped)
        return functional.pad(x, (0, 0, 0, step.padding)) if step.padding else x

    def _token_ids(self, step: Forward) -> Tensor:
        """Returns the step's tokens. Those that the step before has sampled never leave the device."""
        upload = self.backend.staging.upload
        ids = upload(np.array(step.tokens, np.int64))
        if step.fed:
            assert self._latest_choices is not None
            indices, rows = upload(np.array(step.fed, np.int64).T).unbind()
            ids[indices] = self._latest_choices[rows, 0].clamp(min=0).long()  # a row without a token has failed anyway
        return ids

    def _run_and_sample(self, step: Forward, batch: Batch, run_layers: RunLayers, x: Tensor) -> tuple[Tensor, Tensor]:
        """Runs the last stage's layers, and returns their activations and the sampler's choices."""
        if step.handover is not None or step.scored:
            # An encoder's hand-over and the scoring of prompt tokens need other rows than each chunk's last.
            x = run_layers(x, None)
            rows = np.append(_output_rows(step, batch), np.array(step.scored, np.int64))
            return x, self.sample(x[self.backend.staging.upload(rows)], step.sampling)
        samples_every_row = _sampled_rows(step) + step.padding == x.shape[0]
        x = run_layers(x, None if samples_every_row else _output_rows(step, batch))
        return x, self.sample(x, step.sampling)

    def decode_multi_step(self, step: Forward) -> Done:
        """Runs the step and one more for each entry of `step.repeats`, and waits for each result.

        The worker must hold the whole model. All rows stop as soon as one gets a stop token or logits that are not
        finite. The result lists the rows of the first iteration, then those of the second, and so on.
        """
        tokens: list[int] = []
        logprobs: list[Logprobs] = []
        spans: list[TimeSpan] = []
        stop_tokens = {-1, *step.stops}
        for sampling in [step.sampling, *step.repeats]:
            step = step.model_copy(update={"sampling": sampling})
            wait_for_done, _ = self.forward(step)
            done = wait_for_done()
            assert isinstance(done, Done)
            logprobs += [entry.model_copy(update={"row": len(tokens) + entry.row}) for entry in done.logprobs]
            tokens += done.tokens
            spans += done.spans
            if not stop_tokens.isdisjoint(done.tokens):
                break
            step = step.model_copy(update={"tokens": done.tokens, "starts": [start + 1 for start in step.starts]})
        total_span = (spans[0][0], spans[-1][1])
        return Done(step=step.step, tokens=tokens, logprobs=logprobs, iterations=len(spans), spans=[total_span])

    def sample(self, x: Tensor, options: list[Sampling]) -> Tensor:
        """Applies the output head to `x`, (rows, hidden), and returns the sampler's choices.

        Logits are computed for at most `OUTPUT_ROWS` rows at a time, which bounds their memory.
        """
        first_rows = range(0, len(x), OUTPUT_ROWS)
        if not first_rows:
            return x[:, :1].double()  # (0, 1)
        return concatenate_choices([self._sample_rows(x[row : row + OUTPUT_ROWS], options, row) for row in first_rows])

    def _sample_rows(self, x: Tensor, options: list[Sampling], first_row: int) -> Tensor:
        upload = self.backend.staging.upload
        if self.group.size > 1:
            shard = self.part.shard.vocabulary
            logits = self.model.logits(x)
            return sample_sharded(logits, options, first_row, upload, self.group, shard, self.spec.vocabulary)
        if options:
            return sample(self.model.logits(x), options, first_row, upload)
        return self.model.greedy(x)

    def kv_transfers(self, step: Forward, x: Tensor, route: Route) -> Iterator[Sequence[PendingTransfer]]:
        """Yields what this worker hands over along `route`, for the step that it has just run with the result `x`.

        That is the KV that the step has written or taken from the prefix cache or, for a model with its own encoder,
        that encoder's output.
        """
        handover = step.handover
        assert handover is not None
        if self.spec.encoder_layers:
            hidden = self.backend.staging.download(self.model.encoder_norm(x))
            yield [lambda: EncoderOutput(handover=handover, counts=step.counts, tables=step.tables, hidden=hidden())]
        else:
            yield from self._packer.hand_over(handover, step, route)

    def export(self, order: Export) -> Sequence[PendingTransfer]:
        return self._packer.export(order)

    def store(self, transfer: KVTransfer | EncoderOutput) -> None:
        """Writes what another worker has handed over into this worker's pages."""
        if isinstance(transfer, EncoderOutput):
            self._store_cross_attention_kv(transfer)
        else:
            self._packer.unpack(transfer)

    def _store_cross_attention_kv(self, output: EncoderOutput) -> None:
        backend = self.backend
        batch = make_batch([0] * len(output.counts), output.counts, output.tables, backend.page_tokens)
        store_kv = backend.attention(self.model.unbiased_heads, self.pool, replace(batch, has_queries=False))
        x = backend.staging.upload(output.hidden)
        for layer in self.model.decoder.layers:
            store_kv(layer.site, layer.cross_kv(x))

    def compact(self, order: Compact) -> Compact | Done:
        """Compacts the pool. Returns the order for the next stage or, from the last stage, the reply to the head."""
        self.pool.compact(order.moves, order.extent)
        return Done(step=order.step) if self.part.is_last else order


def _sampled_rows(step: Forward) -> int:
    return len(step.outputs) + sum(map(len, step.proposals))


def _output_rows(step: Forward, batch: Batch) -> Ints:
    """Returns the last row of each chunk that produces a token."""
    rows: Ints = batch.counts.cumsum()[step.outputs] - 1
    return rows
