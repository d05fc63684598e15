"""One worker's part of the transformer, for every model family and on any backend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from xgpt.core.layout import PageGroups, Part
from xgpt.core.model import ModelSpec, Rope
from xgpt.core.tensors import ENCODER, output_role
from xgpt.stages.backends.batch import Ints
from xgpt.stages.backends.interface import Attend, AttentionSite, Backend, FusedLayers, Heads, Linear, Norm
from xgpt.stages.backends.sampler import sample
from xgpt.stages.backends.staging import Upload
from xgpt.stages.model.layer import Layer, LayerPlace, OperationLoader
from xgpt.stages.model.positions import bias_by_distance
from xgpt.stages.model.weights import Weights, WeightShard
from xgpt.transport.collectives import Group


class AttentionKind(NamedTuple):
    """Holds what layers must have in common to share the preparation of a step's attention."""

    rope: Rope | None
    page_group: int


@dataclass(frozen=True)
class Stack:
    """Holds a worker's consecutive layers of the decoder, or of the model's own encoder."""

    layers: list[Layer]
    heads: Heads  # the heads of the layers' self-attention
    kinds: list[AttentionKind]  # a step's `attends` has an entry for each, and then one for any cross-attention
    fused: FusedLayers | None  # the same layers as one call, if the backend can fuse them
    upload: Upload

    def __call__(self, x: Tensor, attends: Sequence[Attend], padding: int = 0, kept: Ints | None = None) -> Tensor:
        """Runs all layers on `x`, whose last `padding` rows belong to no request and attend to nothing.

        If `kept` is given, only those rows are returned. They must be in ascending order, and each must end a chunk.
        """
        if self.fused:
            return self.fused(range(len(self.layers)), x, attends, kept)
        if padding:
            attends = [partial(_attend_without_padding, attend, padding) for attend in attends]
        for layer in self.layers:
            x = layer(x, attends)
        return x if kept is None else x[self.upload(kept)]


def _attend_without_padding(attend: Attend, padding: int, site: AttentionSite, qkv: Tensor) -> Tensor:
    """Attends with all rows but the last `padding`, whose output is zero."""
    return functional.pad(attend(site, qkv[:-padding]), (0, 0, 0, padding))


class Transformer:
    """Holds a worker's layers. A first stage also holds the embedding, and a last stage the output head.

    Under tensor parallelism, the embedding and the output head are both split by vocabulary.
    """

    def __init__(
        self, spec: ModelSpec, backend: Backend, weights: Weights, part: Part, group: Group, page_groups: PageGroups
    ) -> None:
        self._spec = spec
        self._group = group
        self._vocabulary_shard = part.shard.vocabulary
        self._upload = backend.staging.upload
        loader = OperationLoader(spec, backend, WeightShard(spec, part, weights, backend.quantize), group)

        def optional_linear(role: str) -> Linear | None:
            return loader.linear(role) if loader.has(role) else None

        def norm_or_identity(role: str, scale: float = 1.0) -> Norm:
            return loader.norm(role, scale) or (lambda x: x)

        # The largest tensors are loaded first, while there is still room for the copies that loading makes.
        self._embedding = optional_linear("embedding")
        self._output = self._embedding if output_role(spec) == "embedding" else optional_linear("output")
        self._positions = {stack: optional_linear(f"{stack}positions") for stack in ("", ENCODER)}
        self._embedding_norms = {stack: norm_or_identity(f"{stack}embedding_norm") for stack in ("", ENCODER)}
        self._logit_bias = None
        if loader.weights.has("logits.bias"):
            bias = loader.weights.read_floats("logits.bias")
            self._logit_bias = loader.on_device(bias) if bias.any() else None
        self._project_in = optional_linear("project_in")
        self._project_out = optional_linear("project_out")
        self._final_norm = norm_or_identity("final_norm", spec.output_scale)
        self.encoder_norm = norm_or_identity(f"{ENCODER}final_norm")
        # The heads without T5's position bias, as cross-attention uses them.
        self.unbiased_heads = Heads(
            queries=len(part.shard.heads),
            kv=len(part.shard.kv_heads),
            size=spec.head_size,
            scale=spec.score_scale or spec.head_size**-0.5,
            epsilon=spec.norm_epsilon,
            score_cap=spec.score_cap or 0.0,
            has_sinks=spec.sinks,
        )
        self.decoder = _load_stack(loader, "", part, self.unbiased_heads, page_groups)
        self.encoder = _load_stack(loader, ENCODER, part, self.unbiased_heads, PageGroups())

    def embed(self, ids: Tensor, positions: Ints, stack: str = "") -> Tensor:
        """Returns the input of the decoder's first layer, or with `ENCODER` of the encoder's, as (tokens, hidden)."""
        assert self._embedding
        if self._group.size == 1:
            x = self._embedding.rows(ids)
        else:
            # Each worker looks up the tokens in its shard and contributes zeros for the others.
            shard = self._vocabulary_shard
            local_ids = (ids - shard.start).clamp(0, len(shard) - 1)
            is_local = local_ids + shard.start == ids
            x = self._group.sum(self._embedding.rows(local_ids).where(is_local[:, None], 0))
        if self._spec.embedding_scale != 1:
            x *= self._spec.embedding_scale
        if self._project_in:
            x = self._project_in(x)
        if table := self._positions[stack]:
            x += table.rows(self._upload(positions + (self._spec.position_offset or 0)))
        return self._embedding_norms[stack](x)

    def _norm_and_project(self, x: Tensor) -> Tensor:
        x = self._final_norm(x)
        return self._project_out(x) if self._project_out else x

    def logits(self, x: Tensor) -> Tensor:
        """Returns the logits of this worker's shard of the vocabulary, (rows, shard size)."""
        assert self._output
        logits = self._output(self._norm_and_project(x))
        if self._logit_bias is not None:
            logits += self._logit_bias
        if cap := self._spec.logit_cap:
            logits = logits.div_(cap).tanh_().mul_(cap)
        return logits

    def greedy(self, x: Tensor) -> Tensor:
        """Returns the sampler's choices for greedy rows, (rows, 1). The worker must hold the whole vocabulary."""
        assert self._output
        if self._logit_bias is not None or self._spec.logit_cap:  # a cap can round two logits to the same value
            return sample(self.logits(x), [], 0, self._upload)
        return self._output.arg_max(self._norm_and_project(x))


def _load_stack(loader: OperationLoader, prefix: str, part: Part, heads: Heads, page_groups: PageGroups) -> Stack:
    """Loads layers of the encoder if `prefix` is `ENCODER`, and of the decoder if it is empty."""
    spec = loader.spec
    backend = loader.backend
    is_encoder = prefix == ENCODER
    layer_numbers = part.encoder_layers if is_encoder else part.layers
    if spec.relative_bias and layer_numbers:
        weight = loader.weight(f"{prefix}position_bias")
        bias = bias_by_distance(weight, spec.relative_bias, spec.context, bidirectional=is_encoder)
        heads = replace(heads, bias=bias.to(backend.staging.device))
    layer_kinds = [AttentionKind(spec.rope_of(number), page_groups.group_of(number)) for number in layer_numbers]
    kinds = list(dict.fromkeys(layer_kinds)) or [AttentionKind(None, 0)]
    layers = []
    for number, kind in zip(layer_numbers, layer_kinds, strict=True):
        # An encoder's KV is not kept, so each of its layers overwrites that of the layer before.
        kv_layer = 0 if is_encoder else page_groups.index_in_page(number, layer_numbers)
        place = LayerPlace(kv_layer, kinds.index(kind), cross_attention=len(kinds))
        layers.append(Layer(replace(loader, layer=number), prefix, place, part.shard))
    # Fused layers cannot sum across workers, and have no norm after a residual or across heads.
    can_fuse = bool(layers) and loader.group.size == 1 and not (spec.norm_after or spec.joint_head_norm)
    fused = backend.fuse([layer.blocks for layer in layers]) if can_fuse else None
    return Stack(layers, heads, kinds, fused, backend.staging.upload)
