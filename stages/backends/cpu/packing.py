"""Packs weight matrices into the panels that the C kernels read. `Matrix` in binding.h describes the layout."""

import ctypes
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from xgpt.core.formats import DType
from xgpt.stages.backends.cpu.binding import (
    LINE,
    STREAMS,
    BitFieldStruct,
    MatrixStruct,
    QuantizationStruct,
    StorageType,
)
from xgpt.stages.backends.cpu.operations import check_status, tensor_address
from xgpt.stages.backends.kv import reserve
from xgpt.stages.backends.quantized import IQ4_LEVELS, QuantizedMatrix, Weight

_ARENA_BYTES = 2**28  # address space for weights is reserved in pieces of at least this size
_ALIGNMENT_BYTES = 64  # each packed matrix begins on a cache line
_QUANTIZE_ROWS = 64  # this many rows are quantized at once, so that the intermediate copies stay in cache
_PLANE_GAP_BYTES = 7 * 64  # without it, the planes of a matrix whose sizes are powers of two share their cache sets
_IQ4_LEVELS = torch.tensor(IQ4_LEVELS, dtype=torch.int8)


class PackedMatrix(NamedTuple):
    """Holds a matrix's struct, and keeps alive the objects that it points into."""

    struct: MatrixStruct
    referenced: list[object]


class WeightPacker:
    """Packs matrices, (outputs, inputs), into an arena, where they share huge pages and lie in the order of use.

    A gated matrix has two `parts`, the gate and the up projection, and each part fills half of every panel's columns.
    Any other matrix has one part.
    """

    def __init__(self, library: ctypes.CDLL, dtype: DType) -> None:
        self._library = library
        self._dtype = dtype
        self._free = torch.empty(0, dtype=torch.uint8)  # the unused rest of the arena

    def pack(self, weights: Sequence[Weight], bias: Tensor | None, *, gated: bool) -> PackedMatrix:
        """Packs weights that are stored alike as one matrix, one below the other."""
        parts = 2 if gated else 1
        if floats := [weight for weight in weights if isinstance(weight, Tensor)]:
            packed = self._pack_unquantized(torch.cat(floats) if len(floats) > 1 else floats[0], parts)
        else:
            packed = self._pack_quantized([weight for weight in weights if isinstance(weight, QuantizedMatrix)], parts)
        packed_bias = None if bias is None else self._pack_columns(bias[:, None], torch.float32, parts)
        packed.struct.bias = tensor_address(packed_bias)
        packed.struct.outputs = sum(map(len, weights)) // parts
        packed.struct.gated = gated
        packed.referenced.append(packed_bias)
        return packed

    def _pack_unquantized(self, matrix: Tensor, parts: int) -> PackedMatrix:
        if self._dtype != "float32" and self._library.has_fast_int16():
            storage = StorageType.INT16
            panels, scales = self._pack_int16(matrix, parts)
        else:
            storage = StorageType[self._dtype.upper()]
            panels = self._pack_columns(matrix, getattr(torch, self._dtype), parts)
            scales = None
        struct = MatrixStruct(
            weights=panels.data_ptr(),
            scales=tensor_address(scales),
            inputs=matrix.shape[1],
            depth=panels.shape[1],
            dtype=storage,
        )
        return PackedMatrix(struct, [panels, scales])

    def _pack_quantized(self, matrices: Sequence[QuantizedMatrix], parts: int) -> PackedMatrix:
        first = matrices[0]
        format = first.format
        lines = math.ceil(first.columns / LINE)
        factors = {
            name: self._pack_columns(torch.cat([matrix.factors()[name] for matrix in matrices]), tensor.dtype, parts)
            for name, tensor in first.factors().items()
        }
        quantization = QuantizationStruct(
            levels=_IQ4_LEVELS.data_ptr() if format.codes == "iq4" else None,
            bits=format.bits,
            group=format.group or lines * LINE,
            subgroup=format.subgroup,
            groups=first.scales.shape[1],
            subgroups=0 if first.sub_scales is None else first.sub_scales.shape[1],
            scale_type=StorageType[format.scale_type.upper()],
            **{name: tensor.data_ptr() for name, tensor in factors.items()},
        )
        struct = MatrixStruct(
            quantization=ctypes.addressof(quantization), order=tensor_address(first.order), inputs=first.columns
        )
        if format.codes == "float8":
            weights = self._pack_columns(torch.cat([matrix.float8_codes() for matrix in matrices]), torch.uint8, parts)
            struct.weights, struct.depth, struct.dtype = weights.data_ptr(), first.columns, StorageType.FLOAT8
        else:
            panels, _, columns = factors["scales"].shape
            quantization.plane_bytes = panels * lines * columns * 4 + _PLANE_GAP_BYTES
            weights = self._allocate(format.bits * quantization.plane_bytes)
            struct.weights, struct.depth, struct.dtype = weights.data_ptr(), lines, StorageType.CODES
            self._repack_codes(struct, matrices, parts)
        return PackedMatrix(struct, [weights, quantization, factors, first.order])

    def _repack_codes(self, struct: MatrixStruct, matrices: Sequence[QuantizedMatrix], parts: int) -> None:
        """Fills the struct's weights. The kernel reads each row where it is, even in a mapped file."""
        first = matrices[0]
        row_addresses = torch.cat(
            [matrix.data.data_ptr() + matrix.data.stride(0) * torch.arange(len(matrix)) for matrix in matrices]
        )
        columns = self._library.panel_columns()
        by_column = torch.zeros(math.ceil(len(row_addresses) / columns), 1, columns, dtype=torch.int64)
        _fill_parts(by_column, row_addresses[:, None], parts)
        fields = (BitFieldStruct * len(first.fields))()
        for field, (positions, width) in zip(fields, first.fields, strict=True):
            field.positions, field.width = positions.data_ptr(), width
        status = self._library.repack_codes(
            ctypes.byref(struct),
            len(by_column),
            by_column.data_ptr(),
            first.data.shape[1],
            fields,
            len(fields),
            first.is_signed,
        )
        check_status(status)

    def _pack_columns(self, matrix: Tensor, dtype: torch.dtype, parts: int) -> Tensor:
        """Returns the matrix in `dtype`, as (panels, inputs, columns)."""
        panels = self._allocate_panels(len(matrix) // parts, matrix.shape[1], dtype, parts)
        _fill_parts(panels, matrix, parts)
        return panels

    def _pack_int16(self, matrix: Tensor, parts: int) -> tuple[Tensor, Tensor]:
        """Quantizes the matrix to int16, and returns its panels and the packed scale of each output.

        The panels are a (panels, depth, STREAMS, columns) view, in which one int32 holds two adjacent inputs.
        """
        inputs = matrix.shape[1]
        pairs_per_row = math.ceil(inputs / LINE) * LINE // 2
        scales = torch.empty(len(matrix), 1)
        pairs = torch.empty(_QUANTIZE_ROWS, pairs_per_row, dtype=torch.int32)
        memory = self._allocate_panels(len(matrix) // parts, pairs_per_row, torch.int32, parts)
        panel_count, _, columns = memory.shape
        panels = memory.view(STREAMS, panel_count, -1, columns).permute(1, 2, 0, 3)
        by_part = zip(panels.chunk(parts, dim=3), matrix.chunk(parts), scales.chunk(parts), strict=True)
        for target, part, part_scales in by_part:
            for first_row in range(0, len(part), _QUANTIZE_ROWS):
                rows = part[first_row : first_row + _QUANTIZE_ROWS].float().contiguous()
                row_scales = part_scales[first_row:]
                self._library.quantize_rows(rows.data_ptr(), len(rows), inputs, pairs.data_ptr(), row_scales.data_ptr())
                first_panel = first_row // target.shape[3]
                _fill_panels(target[first_panel:], pairs[: len(rows)])
        return panels, self._pack_columns(scales, torch.float32, parts)

    def _allocate_panels(self, outputs: int, depth: int, dtype: torch.dtype, parts: int) -> Tensor:
        """Returns zeroed (panels, depth, columns), with room for `outputs` outputs of each part."""
        columns = self._library.panel_columns()
        shape = torch.Size([math.ceil(outputs / (columns // parts)), depth, columns])
        return self._allocate(shape.numel() * dtype.itemsize).view(dtype)[: shape.numel()].view(shape)

    def _allocate(self, size_bytes: int) -> Tensor:
        """Returns zeroed bytes, directly after the previous allocation if the arena has room."""
        size_bytes = math.ceil(size_bytes / _ALIGNMENT_BYTES) * _ALIGNMENT_BYTES
        if size_bytes > len(self._free):
            self._free = torch.frombuffer(reserve(max(size_bytes, _ARENA_BYTES)), dtype=torch.uint8)
        allocated = self._free[:size_bytes]
        self._free = self._free[size_bytes:]
        return allocated


def _fill_parts(panels: Tensor, matrix: Tensor, parts: int) -> None:
    for target, part in zip(panels.chunk(parts, dim=2), matrix.chunk(parts), strict=True):
        _fill_panels(target, part)


def _fill_panels(panels: Tensor, matrix: Tensor) -> None:
    """Copies (outputs, inputs) into zeroed (panels, inputs, columns). The panels' inputs may span two axes."""
    _, *input_shape, columns = panels.shape
    full_panels, remainder = divmod(len(matrix), columns)
    full_rows = full_panels * columns
    panels[:full_panels] = matrix[:full_rows].reshape(full_panels, columns, *input_shape).movedim(1, -1)
    if remainder:
        panels[full_panels, ..., :remainder] = matrix[full_rows:].reshape(remainder, *input_shape).movedim(0, -1)
