"""The one transformer: a worker's part of it, on any backend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from torch import Tensor
from torch.nn import functional

from xgpt.core.layout import Part
from xgpt.core.model import ModelSpec
from xgpt.core.tensors import ENCODER, output_role
from xgpt.stages.backends.batch import Ints
from xgpt.stages.backends.interface import Attend, AttentionSite, Backend, Fused, Heads, Linear, Norm
from xgpt.stages.backends.staging import Upload
from xgpt.stages.model.layer import Layer, Loader
from xgpt.stages.model.positions import bias_by_distance
from xgpt.stages.model.weights import Held, Weights
from xgpt.transport.collectives import Group


@dataclass(frozen=True)
class Stack:
    """A run of the decoder's layers, or of the encoder's."""

    layers: list[Layer]
    heads: Heads
    fused: Fused | None
    upload: Upload

    def __call__(self, x: Tensor, attends: Sequence[Attend], padding: int = 0, kept: Ints | None = None) -> Tensor:
        """The last `padding` rows belong to no request, and attend to nothing. `kept` is as for `Fused`."""
        if self.fused:
            return self.fused(range(len(self.layers)), x, attends, kept)
        if padding:
            attends = [partial(_padded, attend, padding) for attend in attends]
        for layer in self.layers:
            x = layer(x, attends)
        return x if kept is None else x[self.upload(kept)]


def _padded(attend: Attend, rows: int, site: AttentionSite, x: Tensor) -> Tensor:
    return functional.pad(attend(site, x[:-rows]), (0, 0, 0, rows))


class Transformer:
    """A first stage also holds the embedding, and a last one the output head. Both are split by vocabulary."""

    def __init__(self, spec: ModelSpec, backend: Backend, weights: Weights, part: Part, group: Group) -> None:
        self._spec, self._group, self._tokens = spec, group, part.shard.vocabulary
        self._upload, held = backend.staging.upload, Held(spec, part, weights)
        load = Loader(spec, backend, held, group)

        def linear(role: str) -> Linear | None:
            return load.linear(role) if held.has(f"{role}.weight") else None

        def norm(role: str, scale: float = 1.0) -> Norm:
            return load.norm(role, scale) if held.has(f"{role}.weight") else lambda x: x

        def stack(prefix: str, layers: range) -> Stack:
            heads = self.plain_heads
            if spec.relative_bias and layers:
                weight, both_ways = held(f"{prefix}position_bias.weight"), prefix == ENCODER
                bias = bias_by_distance(weight, spec.relative_bias, spec.context, both_ways=both_ways)
                heads = replace(heads, bias=bias.to(backend.staging.device))
            loaders = (Loader(spec, backend, held, group, layer) for layer in layers)
            # An encoder's KV is not kept, so its layers share one slot.
            own = [Layer(each, prefix, 0 if prefix else slot) for slot, each in enumerate(loaders)]
            is_plain = own and group.size == 1 and not spec.norm_after
            return Stack(own, heads, backend.fuse([one.blocks for one in own]) if is_plain else None, self._upload)

        # The largest tensors first, while there is room for the copies that loading makes.
        self._embedding = linear("embedding")
        self._output = self._embedding if output_role(spec) == "embedding" else linear("output")
        self._positions, self._project_in, self._project_out = map(linear, ("positions", "project_in", "project_out"))
        self._final_norm = norm("final_norm", spec.hidden**-0.5 if spec.scaled_output else 1.0)
        self.encoder_norm = norm(f"{ENCODER}final_norm")
        scale = spec.head_size**-0.5 if spec.scaled_scores else 1.0
        counts = len(part.shard.heads), len(part.shard.kv_heads)
        self.plain_heads = Heads(*counts, spec.head_size, scale, spec.norm_epsilon)
        self.decoder, self.encoder = stack("", part.layers), stack(ENCODER, part.encoder_layers)

    def embed(self, tokens: list[int], positions: Ints) -> Tensor:
        assert self._embedding
        ids = self._upload(np.array(tokens, np.int64))
        if self._group.size == 1:
            x = self._embedding.rows(ids)
        else:
            own = (ids - self._tokens.start).clamp(0, len(self._tokens) - 1)
            x = self._group.sum(self._embedding.rows(own).where((own + self._tokens.start == ids)[:, None], 0))
        if self._project_in:
            x = self._project_in(x)
        if self._positions:
            x += self._positions.rows(self._upload(positions + (self._spec.position_offset or 0)))
        return x

    def _for_output(self, x: Tensor) -> Tensor:
        x = self._final_norm(x)
        return self._project_out(x) if self._project_out else x

    def logits(self, x: Tensor) -> Tensor:
        """For this worker's share of the vocabulary."""
        assert self._output
        return self._output(self._for_output(x))

    def greedy(self, x: Tensor) -> Tensor:
        """The sampler's choices, for a worker with the whole vocabulary."""
        assert self._output
        return self._output.arg_max(self._for_output(x))
