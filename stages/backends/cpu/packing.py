"""Packs weight matrices into the panels that the C kernels read. `Matrix` in binding.h describes the layout."""

import ctypes
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from xgpt.core.formats import LINE, DType
from xgpt.stages.backends.cpu.binding import (
    STREAMS,
    BitFieldStruct,
    MatrixStruct,
    QuantizationStruct,
    StorageType,
)
from xgpt.stages.backends.cpu.operations import check_status, tensor_address
from xgpt.stages.backends.kv import reserve
from xgpt.stages.backends.quantized import LEVELS, QuantizedMatrix, Weight

_ARENA_BYTES = 2**28  # address space for weights is reserved in pieces of at least this size
_ALIGNMENT_BYTES = 64  # each packed matrix begins on a cache line
_PLANE_GAP_BYTES = 7 * 64  # without it, the planes of a matrix whose sizes are powers of two share their cache sets
_LEVELS = {codes: torch.tensor(levels, dtype=torch.int8) for codes, levels in LEVELS.items()}


class PackedMatrix(NamedTuple):
    """Holds a matrix's struct, and keeps alive the objects that it points into."""

    struct: MatrixStruct
    referenced: list[object]


def readable_floats(matrix: Tensor) -> tuple[Tensor, StorageType]:
    """Returns the matrix with contiguous rows of a type that the kernels read, and that type."""
    if matrix.dtype not in (torch.float16, torch.bfloat16):
        matrix = matrix.float()
    storage = StorageType[str(matrix.dtype).removeprefix("torch.").upper()]
    return matrix if matrix.stride(1) == 1 else matrix.contiguous(), storage


class WeightPacker:
    """Packs matrices, (outputs, inputs), into an arena, where they share huge pages and lie in the order of use.

    A gated matrix has two `parts`, the gate and the up projection, and each part fills half of every panel's columns.
    Any other matrix has one part.
    """

    def __init__(self, library: ctypes.CDLL, dtype: DType) -> None:
        self._library = library
        self._columns: int = library.panel_columns()
        self._dtype = dtype
        self._free = torch.empty(0, dtype=torch.uint8)  # the unused rest of the arena

    def pack(self, weights: Sequence[Weight], bias: Tensor | None, *, gated: bool) -> PackedMatrix:
        """Packs weights that are stored alike as one matrix, one below the other."""
        parts = 2 if gated else 1
        floats = [weight for weight in weights if isinstance(weight, Tensor)]
        if not floats:
            packed = self._pack_quantized([weight for weight in weights if isinstance(weight, QuantizedMatrix)], parts)
        elif self._dtype != "float32" and self._library.has_fast_int16():
            packed = self._pack_int16(floats, parts)
        else:
            panels = self._pack_columns(floats, getattr(torch, self._dtype), parts)
            inputs = panels.shape[1]
            storage = StorageType[self._dtype.upper()]
            packed = PackedMatrix(MatrixStruct(panels.data_ptr(), inputs=inputs, depth=inputs, dtype=storage), [panels])
        packed_bias = None if bias is None else self._pack_columns([bias[:, None]], torch.float32, parts)
        packed.struct.bias = tensor_address(packed_bias)
        packed.struct.outputs = sum(map(len, weights)) // parts
        packed.struct.gated = gated
        packed.referenced.append(packed_bias)
        return packed

    def _pack_int16(self, matrices: Sequence[Tensor], parts: int) -> PackedMatrix:
        if len({matrix.dtype for matrix in matrices}) > 1:
            matrices = [matrix.float() for matrix in matrices]
        readable, storages = zip(*map(readable_floats, matrices), strict=True)
        rows = self._row_addresses(readable, parts)
        inputs = matrices[0].shape[1]
        pairs = math.ceil(inputs / LINE) * LINE // 2
        weights = self._allocate(rows.numel() * pairs * 4)
        scales = self._allocate(rows.numel() * 4)
        struct = MatrixStruct(
            weights.data_ptr(), scales.data_ptr(), inputs=inputs, depth=pairs // STREAMS, dtype=StorageType.INT16
        )
        self._library.repack_as_int16(ctypes.byref(struct), len(rows), rows.data_ptr(), storages[0])
        return PackedMatrix(struct, [weights, scales])

    def _pack_quantized(self, matrices: Sequence[QuantizedMatrix], parts: int) -> PackedMatrix:
        first = matrices[0]
        format = first.format
        lines = math.ceil(first.columns / LINE)
        factors = {
            name: self._pack_columns([matrix.factors()[name] for matrix in matrices], tensor.dtype, parts)
            for name, tensor in first.factors().items()
        }
        quantization = QuantizationStruct(
            levels=tensor_address(_LEVELS.get(format.codes)),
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
            weights = self._pack_columns([matrix.float8_codes() for matrix in matrices], torch.uint8, parts)
            struct.weights, struct.depth, struct.dtype = weights.data_ptr(), first.columns, StorageType.FLOAT8
        else:
            rows = self._row_addresses([matrix.data for matrix in matrices], parts)
            quantization.plane_bytes = rows.numel() * lines * 4 + _PLANE_GAP_BYTES
            weights = self._allocate(format.bits * quantization.plane_bytes)
            struct.weights, struct.depth, struct.dtype = weights.data_ptr(), lines, StorageType.CODES
            self._repack_codes(struct, rows, first)
        return PackedMatrix(struct, [weights, quantization, factors, first.order])

    def _repack_codes(self, struct: MatrixStruct, rows: Tensor, layout: QuantizedMatrix) -> None:
        """Fills the struct's weights from rows that are stored like those of `layout`."""
        fields = (BitFieldStruct * len(layout.fields))()
        for field, (positions, width) in zip(fields, layout.fields, strict=True):
            field.positions, field.width = positions.data_ptr(), width
        row_bytes = layout.data.shape[1]
        status = self._library.repack_codes(
            ctypes.byref(struct), len(rows), rows.data_ptr(), row_bytes, fields, len(fields), layout.is_signed
        )
        check_status(status)

    def _row_addresses(self, matrices: Sequence[Tensor], parts: int) -> Tensor:
        """Returns the address of each panel column's row, or 0. So C reads a row where it is, even in a mapped file."""
        addresses = torch.cat(
            [matrix.data_ptr() + matrix.stride(0) * matrix.itemsize * torch.arange(len(matrix)) for matrix in matrices]
        )
        panels = torch.zeros(math.ceil(len(addresses) / self._columns), 1, self._columns, dtype=torch.int64)
        _fill_panels(panels, addresses[:, None], parts)
        return panels

    def _pack_columns(self, matrices: Sequence[Tensor], dtype: torch.dtype, parts: int) -> Tensor:
        """Returns the matrices, one below the other, in `dtype` and as (panels, inputs, columns)."""
        matrix = torch.cat(list(matrices)) if len(matrices) > 1 else matrices[0]
        shape = torch.Size([math.ceil(len(matrix) / self._columns), matrix.shape[1], self._columns])
        panels = self._allocate(shape.numel() * dtype.itemsize).view(dtype)[: shape.numel()].view(shape)
        _fill_panels(panels, matrix, parts)
        return panels

    def _allocate(self, size_bytes: int) -> Tensor:
        """Returns zeroed bytes, directly after the previous allocation if the arena has room."""
        size_bytes = math.ceil(size_bytes / _ALIGNMENT_BYTES) * _ALIGNMENT_BYTES
        if size_bytes > len(self._free):
            self._free = torch.frombuffer(reserve(max(size_bytes, _ARENA_BYTES)), dtype=torch.uint8)
        allocated = self._free[:size_bytes]
        self._free = self._free[size_bytes:]
        return allocated


def _fill_panels(panels: Tensor, matrix: Tensor, parts: int) -> None:
    """Copies (outputs, inputs) into zeroed (panels, inputs, columns)."""
    for target, part in zip(panels.chunk(parts, dim=2), matrix.chunk(parts), strict=True):
        _, inputs, columns = target.shape
        full_panels, remainder = divmod(len(part), columns)
        full_rows = full_panels * columns
        target[:full_panels] = part[:full_rows].reshape(full_panels, columns, inputs).transpose(1, 2)
        if remainder:
            target[full_panels, :, :remainder] = part[full_rows:].T
