"""The list of a model's weight tensors, and the piece of each that a worker holds.

A tensor is named by its role, such as "query.weight", which is the same in every model family. The loader, the memory
formula and the transformer all work from this list.
"""

import math
from collections import Counter
from collections.abc import Iterator
from statistics import fmean
from typing import NamedTuple

from xgpt.core.formats import DTYPE_BYTES, DType, WeightFormat
from xgpt.core.layout import Layout, Part, Shard, Stage, place
from xgpt.core.model import Experts, ModelSpec

ENCODER = "encoder_"  # the prefix of the roles in an encoder-decoder model's encoder
CROSS = "cross_"  # the prefix of the roles in cross-attention, which reads the encoder's output
EXPERT = "expert_"  # the prefix of the roles that each expert has a copy of
SHARED = "shared_"  # the prefix of the roles in the expert that every token uses


class TensorPiece(NamedTuple):
    """Holds a whole tensor's shape, and the indices along each axis that one worker holds."""

    shape: tuple[int, ...]
    held: tuple[range, ...]
    copies: int = 1  # the number of experts that each have such a tensor

    @property
    def size(self) -> int:
        return self.copies * math.prod(map(len, self.held))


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


def _block_norms(spec: ModelSpec, block: str) -> Pieces:
    pieces = _norm(spec, f"{block}_norm") if spec.input_norms else {}
    return pieces | (_norm(spec, f"{block}_output_norm") if spec.output_norms else {})


def _head_axis(heads: int, held_heads: range, head_size: int) -> Axis:
    return heads * head_size, range(held_heads.start * head_size, held_heads.stop * head_size)


def _attention(spec: ModelSpec, shard: Shard, prefix: str) -> Pieces:
    query_axis = _head_axis(spec.heads, shard.heads, spec.head_size)
    kv_axis = _head_axis(spec.kv_heads, shard.kv_heads, spec.head_size)
    pieces = _block_norms(spec, f"{prefix}attention")
    for role, outputs in (("query", query_axis), ("key", kv_axis), ("value", kv_axis)):
        pieces |= _linear(prefix + role, outputs, spec.hidden, "qkv" in spec.biased)
    if spec.head_norm:
        for role, axis in (("query", query_axis), ("key", kv_axis)):
            pieces[f"{prefix}{role}_norm.weight"] = _piece(axis if spec.joint_head_norm else spec.head_size)
    if spec.sinks:
        pieces["sinks.weight"] = _piece((spec.heads, shard.heads))
    return pieces | _linear(f"{prefix}attention_out", spec.hidden, query_axis, "attention_out" in spec.biased)


def _feed_forward(spec: ModelSpec, prefix: str, inner_axis: Axis, copies: int = 1) -> Pieces:
    biased = "feed_forward" in spec.biased
    pieces = _linear(f"{prefix}gate", inner_axis, spec.hidden, biased) if spec.gated else {}
    pieces |= _linear(f"{prefix}up", inner_axis, spec.hidden, biased)
    pieces |= _linear(f"{prefix}down", spec.hidden, inner_axis, biased)
    return {role: piece._replace(copies=copies) for role, piece in pieces.items()}


def _mixture(spec: ModelSpec, experts: Experts, shard: Shard) -> Pieces:
    """Every worker holds the whole router and a slice of every expert, so all have the same work whatever is chosen."""
    pieces = _linear("router", experts.count, spec.hidden, "feed_forward" in spec.biased)
    pieces |= _feed_forward(spec, EXPERT, (experts.width, shard.expert), experts.count)
    if experts.shared_width:
        pieces |= _linear(f"{SHARED}router", 1, spec.hidden)
        pieces |= _feed_forward(spec, SHARED, (experts.shared_width, shard.shared_expert))
    return pieces


def layer_pieces(spec: ModelSpec, shard: Shard, stack: str = "", layer: int = 0) -> Pieces:
    """Returns a shard's pieces of one layer. `stack` is "" for a decoder layer and `ENCODER` for an encoder layer.

    The split is Megatron's: a block's first matrices are split by their outputs, and its last matrix by its inputs.
    """
    pieces = _attention(spec, shard, stack) | _block_norms(spec, f"{stack}feed_forward")
    if spec.encoder_layers and stack != ENCODER:
        pieces |= _attention(spec, shard, CROSS)
    if experts := spec.experts_of(layer):
        return pieces | _mixture(spec, experts, shard)
    return pieces | _feed_forward(spec, stack, (spec.feed_forward, shard.feed_forward))


def weights_read(spec: ModelSpec, tokens: float = 1) -> float:
    """Returns how many weights of the mean decoder layer a step of `tokens` reads, given that it skips experts."""
    share = spec.experts.touched(tokens) / spec.experts.count if spec.experts else 1
    shard = whole(spec).shard
    layers = range(spec.layers if spec.experts else 1)
    return fmean(
        sum(
            piece.size * (share if role.startswith(EXPERT) else 1)
            for role, piece in layer_pieces(spec, shard, "", layer).items()
        )
        for layer in layers
    )


def output_role(spec: ModelSpec) -> str:
    """Returns the role of the matrix that computes the logits."""
    return "embedding" if spec.tied_embeddings else "output"


def _stacks(spec: ModelSpec, part: Part) -> list[str]:
    """Returns the prefixes of the stacks that a worker's pipeline runs."""
    if not spec.encoder_layers:
        return [""]
    return {"encode": [ENCODER], "decode": [""], "encode+decode": ["", ENCODER]}[part.role]


def end_pieces(spec: ModelSpec, part: Part) -> Pieces:
    """Returns the pieces that a worker holds outside its layers: embeddings, final norms and the output head."""
    vocabulary_axis = (spec.vocabulary, part.shard.vocabulary)
    width = spec.embedding_size or spec.hidden
    pieces: Pieces = {}
    if part.is_first:
        pieces |= _linear("embedding", vocabulary_axis, width)
        for stack in _stacks(spec, part):
            if spec.position_offset is not None:
                rows = spec.position_rows or spec.position_offset + spec.context
                pieces |= _linear(f"{stack}positions", rows, spec.hidden)
            if spec.embedding_norm:
                pieces |= _norm(spec, f"{stack}embedding_norm")
        if spec.embedding_size:
            pieces |= _linear("project_in", spec.hidden, width)
    if part.is_last and part.layers:
        pieces |= _linear(output_role(spec), vocabulary_axis, width)
        if "logits" in spec.biased:
            pieces["logits.bias"] = _piece(vocabulary_axis)
        if spec.embedding_size:
            pieces |= _linear("project_out", width, spec.hidden)
    if part.is_last and spec.final_norm:
        for stack in _stacks(spec, part):
            pieces |= _norm(spec, f"{stack}final_norm")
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
        for layer in layers:
            for role, piece in layer_pieces(spec, part.shard, stack, layer).items():
                yield role, layer, piece


def matrices(spec: ModelSpec) -> list[tuple[str, int | None, TensorPiece]]:
    """Returns the role, layer and piece of each of the whole model's matrices. Only these can be quantized.

    Routers do not count, since they are small and a slight error in one changes which experts run.
    """
    return [
        (role, layer, piece)
        for role, layer, piece in tensors(spec, whole(spec))
        if len(piece.shape) == 2 and not role.endswith("router.weight")
    ]


def piece_bytes(piece: TensorPiece, format: WeightFormat | None, dtype: DType) -> int:
    """Returns the size of a piece that is held in `format`, or else in `dtype`."""
    if not format:
        return DTYPE_BYTES[dtype] * piece.size
    outputs, inputs = piece.held
    return piece.copies * len(outputs) * format.row_bytes(format.held_inputs(inputs, piece.shape[1]))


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
