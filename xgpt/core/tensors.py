"""The list of a model's weight tensors, and the piece of each that a worker holds.

A tensor is named by its role, such as "query.weight", which is the same in every model family. The loader, the memory
formula and the transformer all work from this list.
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from xgpt.core.formats import DTYPE_BYTES, DType, WeightFormat
from xgpt.core.layout import Layout, Part, Shard, Stage, place
from xgpt.core.model import ModelSpec

ENCODER = "encoder_"  # the prefix of the roles in an encoder-decoder model's encoder
CROSS = "cross_"  # the prefix of the roles in cross-attention, which reads the encoder's output


class TensorPiece(NamedTuple):
    """Holds a whole tensor's shape, and the indices along each axis that one worker holds."""

    shape: tuple[int, ...]
    held: tuple[range, ...]

    @property
    def size(self) -> int:
        return math.prod(map(len, self.held))


Pieces = dict[str, TensorPiece]  # keyed by role
Axis = int | tuple[int, range]  # the size of an axis that is held whole, or its size and the indices that are held


def _piece(*axes: Axis) -> TensorPiece:
    sizes_and_indices = [(axis, range(axis)) if isinstance(axis, int) else axis for axis in axes]
    shape, held = zip(*sizes_and_indices, strict=True)
    return TensorPiece(shape, held)


def _norm(spec: ModelSpec, role: str) -> Pieces:
    pieces = {f"{role}.weight": _piece(spec.hidden)}
    if spec.centered_norm:
        pieces[f"{role}.bias"] = _piece(spec.hidden)
    return pieces


def _linear(role: str, outputs: Axis, inputs: Axis, biased: bool = False) -> Pieces:
    pieces = {f"{role}.weight": _piece(outputs, inputs)}
    if biased:
        pieces[f"{role}.bias"] = _piece(outputs)
    return pieces


def _head_axis(heads: int, held_heads: range, head_size: int) -> Axis:
    return heads * head_size, range(held_heads.start * head_size, held_heads.stop * head_size)


def _attention(spec: ModelSpec, shard: Shard, prefix: str) -> Pieces:
    query_axis = _head_axis(spec.heads, shard.heads, spec.head_size)
    kv_axis = _head_axis(spec.kv_heads, shard.kv_heads, spec.head_size)
    pieces = _norm(spec, f"{prefix}attention_norm")
    for role, outputs in (("query", query_axis), ("key", kv_axis), ("value", kv_axis)):
        pieces |= _linear(prefix + role, outputs, spec.hidden, "qkv" in spec.biased)
    if spec.head_norm:
        pieces |= {f"{prefix}{role}_norm.weight": _piece(spec.head_size) for role in ("query", "key")}
    return pieces | _linear(f"{prefix}attention_out", spec.hidden, query_axis, "attention_out" in spec.biased)


def layer_pieces(spec: ModelSpec, shard: Shard, stack: str = "") -> Pieces:
    """Returns a shard's pieces of one layer. `stack` is "" for a decoder layer and `ENCODER` for an encoder layer.

    The split is Megatron's: a block's first matrices are split by their outputs, and its last matrix by its inputs.
    """
    pieces = _attention(spec, shard, stack) | _norm(spec, f"{stack}feed_forward_norm")
    if spec.encoder_layers and stack != ENCODER:
        pieces |= _attention(spec, shard, CROSS)
    inner_axis = (spec.feed_forward, shard.feed_forward)
    biased = "feed_forward" in spec.biased
    if spec.gated:
        pieces |= _linear(f"{stack}gate", inner_axis, spec.hidden, biased)
    pieces |= _linear(f"{stack}up", inner_axis, spec.hidden, biased)
    return pieces | _linear(f"{stack}down", spec.hidden, inner_axis, biased)


def output_role(spec: ModelSpec) -> str:
    """Returns the role of the matrix that computes the logits."""
    return "embedding" if spec.tied_embeddings else "output"


def end_pieces(spec: ModelSpec, part: Part) -> Pieces:
    """Returns the pieces that a worker holds outside its layers: embeddings, final norms and the output head."""
    vocabulary_axis = (spec.vocabulary, part.shard.vocabulary)
    width = spec.embedding_size or spec.hidden
    pieces: Pieces = {}
    if part.is_first:
        pieces |= _linear("embedding", vocabulary_axis, width)
        if spec.position_offset is not None:
            pieces |= _linear("positions", spec.position_rows or spec.position_offset + spec.context, spec.hidden)
        if spec.embedding_size:
            pieces |= _linear("project_in", spec.hidden, width)
    if part.is_last and part.layers:
        pieces |= _linear(output_role(spec), vocabulary_axis, width)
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
    """Returns the part of a single worker that holds the whole model."""
    return place(spec, Layout(stages=(Stage(layers=spec.layers),)))[0]


def tensors(spec: ModelSpec, part: Part) -> Iterator[tuple[str, int | None, TensorPiece]]:
    """Yields the role, layer and piece of every tensor that a worker loads. The layer is None outside the layers."""
    for role, piece in end_pieces(spec, part).items():
        yield role, None, piece
    for stack, layers in (("", part.layers), (ENCODER, part.encoder_layers)):
        pieces = layer_pieces(spec, part.shard, stack)
        for layer in layers:
            for role, piece in pieces.items():
                yield role, layer, piece


def matrices(spec: ModelSpec) -> list[tuple[str, int | None, TensorPiece]]:
    """Returns the role, layer and piece of each of the whole model's matrices. Only these can be quantized."""
    return [(role, layer, piece) for role, layer, piece in tensors(spec, whole(spec)) if len(piece.shape) == 2]


def piece_bytes(piece: TensorPiece, format: WeightFormat | None, dtype: DType) -> int:
    """Returns the size of a piece that is held in `format`, or else in `dtype`."""
    if not format:
        return DTYPE_BYTES[dtype] * piece.size
    outputs, inputs = piece.held
    return len(outputs) * format.row_bytes(format.held_inputs(inputs, piece.shape[1]))


def describe_weights(spec: ModelSpec) -> str | None:
    """Names the quantized formats with their shares of the weights, as in "Q4_K 79%, Q6_K 21%". None means floats."""
    if not spec.quantization:
        return None
    sizes = Counter[str]()
    for role, layer, piece in matrices(spec):
        format = spec.format_of(role, layer)
        sizes[format.name if format else "float"] += piece.size
    if len(sizes) == 1:
        return next(iter(sizes))
    return ", ".join(f"{name} {size / sizes.total():.0%}" for name, size in sizes.most_common())


def describe_draft(draft: ModelSpec | None) -> str | None:
    """Names what decides a draft model's speed: its shape and its formats."""
    return f"{draft.shape} in {describe_weights(draft) or 'floats'}" if draft else None
