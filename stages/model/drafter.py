"""Runs the draft model, which proposes each row's likeliest next tokens for as long as it is confident of them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from xgpt.core.memory import OUTPUT_ROWS
from xgpt.stages.model.runner import StageRunner
from xgpt.transport.stage_messages import DraftOrder, Forward


@dataclass
class Draft:
    """One row's proposals."""

    tokens: list[int] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)  # as the draft model has them
    confidence: float = 1.0  # the chance that all are right


class Drafter:
    """Holds the whole draft model, with a KV pool whose pages are numbered like the model's.

    Either model's vocabulary may be padded beyond the other's. `vocabulary` is the size of the model's.
    """

    def __init__(self, runner: StageRunner, vocabulary: int) -> None:
        self.runner = runner
        self._vocabulary = min(vocabulary, runner.spec.vocabulary)

    def propose(self, orders: Sequence[DraftOrder], tables: Sequence[list[int]], stops: Collection[int]) -> list[Draft]:
        """Returns a draft for each order. `tables` has the page table of each chunk. A draft ends at any of `stops`."""
        drafts = [Draft() for _ in orders]
        active = list(zip(orders, drafts, strict=True))
        starts = [order.start for order in orders]
        chunks = [[token if token < self._vocabulary else 0 for token in order.tokens] for order in orders]
        while active:
            results = self.next_tokens(starts, chunks, [tables[order.chunk] for order, _ in active])
            going_on = []
            for (order, draft), (token, probability) in zip(active, results, strict=True):
                if not (order.limit and probability > 0):  # the probability is NaN if the logits were not numbers
                    continue
                draft.tokens.append(token)
                draft.probabilities.append(probability)
                draft.confidence *= max(0, 1 - order.doubt * (1 - probability))
                if draft.confidence >= order.min_confidence and len(draft.tokens) < order.limit and token not in stops:
                    going_on.append((order, draft))
            active = going_on
            starts = [order.start + len(order.tokens) + len(draft.tokens) - 1 for order, draft in active]
            chunks = [draft.tokens[-1:] for _, draft in active]
        return drafts

    def next_tokens(
        self, starts: list[int], chunks: list[list[int]], tables: list[list[int]]
    ) -> list[tuple[int, float]]:
        """Runs one pass, and returns the likeliest token after each chunk, with its probability."""
        runner = self.runner
        counts = list(map(len, chunks))
        tokens = [token for chunk in chunks for token in chunk]
        step = Forward(step=0, phase="decode", starts=starts, counts=counts, tables=tables, tokens=tokens, outputs=[])
        batch, run_layers = runner.layers_for(step)
        last_rows = batch.counts.cumsum() - 1 if len(tokens) > len(chunks) else None
        ids = runner.backend.staging.upload(np.array(tokens, np.int64))
        x = run_layers(runner.model.embed(ids, batch.positions), last_rows)
        best = []
        for first in range(0, len(x), OUTPUT_ROWS):
            logits = runner.model.logits(x[first : first + OUTPUT_ROWS])[:, : self._vocabulary]
            probabilities, indices = logits.softmax(1).max(1)
            best.append(torch.stack([indices.double(), probabilities.double()], 1))
        return [
            (int(token), probability)
            for token, probability in runner.backend.staging.download(torch.cat(best))().tolist()
        ]
