"""A model's tensors by role. The loader, the memory formula and the transformer all work from this list."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from xgpt.core.layout import Layout, Part, Shard, Stage, place
from xgpt.core.model import ModelSpec

ENCODER = "encoder_"  # begins the roles of a model's own encoder
CROSS = "cross_"  # begins the roles of the attention over that encoder's output


class TensorPiece(NamedTuple):
    """The whole tensor's shape, and the indices along each axis that one worker holds."""

    shape: tuple[int, ...]
    held: tuple[range, ...]

    @property
    def size(self) -> int:
        return math.prod(map(len, self.held))


Pieces = dict[str, TensorPiece]
Axis = int | tuple[int, range]  # a size that is held whole, or a size and the part that is held


def _piece(*axes: Axis) -> TensorPiece:
    sizes, held = zip(*((axis, range(axis)) if isinstance(axis, int) else axis for axis in axes), strict=True)
    return TensorPiece(sizes, held)


def _norm(spec: ModelSpec, role: str) -> Pieces:
    return {f"{role}.{kind}": _piece(spec.hidden) for kind in ("weight", "bias")[: 1 + spec.centered_norm]}


def _linear(role: str, outputs: Axis, inputs: Axis, biased: bool = False) -> Pieces:
    return {f"{role}.weight": _piece(outputs, inputs)} | ({f"{role}.bias": _piece(outputs)} if biased else {})


def _attention(spec: ModelSpec, shard: Shard, prefix: str) -> Pieces:
    size = spec.head_size
    queries, keys = (
        (count * size, range(own.start * size, own.stop * size))
        for count, own in ((spec.heads, shard.heads), (spec.kv_heads, shard.kv_heads))
    )
    pieces = _norm(spec, f"{prefix}attention_norm")
    for role, outputs in (("query", queries), ("key", keys), ("value", keys)):
        pieces |= _linear(prefix + role, outputs, spec.hidden, "qkv" in spec.biased)
    if spec.head_norm:
        pieces |= {f"{prefix}{role}_norm.weight": _piece(size) for role in ("query", "key")}
    return pieces | _linear(f"{prefix}attention_out", spec.hidden, queries, "attention_out" in spec.biased)


def layer_pieces(spec: ModelSpec, shard: Shard, stack: str = "") -> Pieces:
    """Megatron's split: a block's first matrices are cut by outputs, its last by inputs."""
    inner, biased = (spec.feed_forward, shard.feed_forward), "feed_forward" in spec.biased
    pieces = _attention(spec, shard, stack) | _norm(spec, f"{stack}feed_forward_norm")
    if spec.encoder_layers and stack != ENCODER:
        pieces |= _attention(spec, shard, CROSS)
    for role in ("gate", "up") if spec.gated else ("up",):
        pieces |= _linear(stack + role, inner, spec.hidden, biased)
    return pieces | _linear(f"{stack}down", spec.hidden, inner, biased)


def output_role(spec: ModelSpec) -> str:
    return "embedding" if spec.tied_embeddings else "output"


def end_pieces(spec: ModelSpec, part: Part) -> Pieces:
    """What a worker holds besides its layers."""
    tokens, width = (spec.vocabulary, part.shard.vocabulary), spec.embedding_size or spec.hidden
    pieces: Pieces = {}
    if part.is_first:
        pieces |= _linear("embedding", tokens, width)
        if spec.position_offset is not None:
            pieces |= _linear("positions", spec.position_offset + spec.context, spec.hidden)
        if spec.embedding_size:
            pieces |= _linear("project_in", spec.hidden, width)
    if part.is_last and part.layers:
        pieces |= _linear(output_role(spec), tokens, width)
        if spec.final_norm:
            pieces |= _norm(spec, "final_norm")
        if spec.embedding_size:
            pieces |= _linear("project_out", width, spec.hidden)
    if part.is_last and spec.encoder_layers and part.role != "decode":
        pieces |= _norm(spec, f"{ENCODER}final_norm")
    for stack, layers in (("", part.layers), (ENCODER, part.encoder_layers)):
        if spec.relative_bias and layers:
            pieces |= _linear(f"{stack}position_bias", spec.relative_bias.buckets, (spec.heads, part.shard.heads))
    return pieces


def whole(spec: ModelSpec) -> Part:
    """The part of a worker that holds everything."""
    return place(spec, Layout(stages=(Stage(layers=spec.layers),)))[0]


def tensors(spec: ModelSpec, part: Part) -> Iterator[tuple[str, int | None, TensorPiece]]:
    """Role and layer of every tensor that the worker reads."""
    yield from ((role, None, piece) for role, piece in end_pieces(spec, part).items())
    for stack, layers in (("", part.layers), (ENCODER, part.encoder_layers)):
        pieces = layer_pieces(spec, part.shard, stack)
        yield from ((role, layer, piece) for layer in layers for role, piece in pieces.items())
