"""One stage's computation: a step in, activations or tokens out. No sockets."""

import time

import torch

from xgpt.core.model import ModelSpec
from xgpt.stages.backend import Attend, Backend
from xgpt.stages.batch import make_batch
from xgpt.stages.kv import KVPool
from xgpt.stages.sampler import sample
from xgpt.stages.transformer import Transformer
from xgpt.stages.weights import Weights
from xgpt.transport.stage_messages import Compact, Done, Forward, Logprobs, Sampling

_OUTPUT_ROWS = 96  # logits are made for this many rows at a time, which bounds their memory


class Stage:
    def __init__(self, spec: ModelSpec, backend: Backend, weights: Weights, layers: range, pages: int) -> None:
        self.spec, self.backend = spec, backend
        self.model = Transformer(spec, backend, weights, layers)
        self.pool = KVPool(spec, backend.dtype, len(layers), pages, backend.page_tokens)

    def attention(self, starts: list[int], counts: list[int], tables: list[list[int]]) -> Attend:
        batch = make_batch(starts, counts, tables, self.backend.page_tokens, self.spec.rope)
        return self.backend.attention(self.spec, self.pool, batch)

    def forward(self, step: Forward) -> Forward | Done:
        attend = self.attention(step.starts, step.counts, step.tables)
        x = self.model.embed(torch.tensor(step.tokens)) if self.model.is_first else torch.from_numpy(step.hidden)
        began = time.monotonic()
        x = self.model(x, attend)
        if not self.model.is_last:
            spans = [*step.spans, (began, time.monotonic())]
            return step.model_copy(update={"tokens": [], "hidden": x.numpy(), "spans": spans})
        if len(step.outputs) < len(x):
            x = x[torch.tensor(step.counts).cumsum(0)[step.outputs] - 1]
        tokens, logprobs = self.choose(x, step.sampling)
        return Done(step=step.step, tokens=tokens, logprobs=logprobs, spans=[*step.spans, (began, time.monotonic())])

    def choose(self, x: torch.Tensor, special: list[Sampling]) -> tuple[list[int], list[Logprobs]]:
        """The output head and sampling."""
        tokens, logprobs = [], []
        for first in range(0, len(x), _OUTPUT_ROWS):
            chosen, reported = sample(self.model.logits(x[first : first + _OUTPUT_ROWS]), special, first)
            tokens += chosen
            logprobs += reported
        return tokens, logprobs

    def compact(self, order: Compact) -> Compact | Done:
        self.pool.compact(order.moves, order.extent)
        return Done(step=order.step) if self.model.is_last else order
