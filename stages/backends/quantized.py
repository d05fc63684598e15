"""The one form of a quantized matrix, which every checkpoint reader produces and every backend takes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from xgpt.core.formats import WeightFormat
from xgpt.core.units import ceil_div

# The values that codes stand for, where they are not evenly spaced. Those of a 4-bit float are doubled.
LEVELS = {
    "iq4": (-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113),
    "float4": (0, 1, 2, 3, 4, 6, 8, 12, 0, -1, -2, -3, -4, -6, -8, -12),
}

_CHUNK_WEIGHTS = 2**22  # about this many weights are unpacked at a time, which bounds the temporary memory
_BY_GROUP = ("scales", "mins", "zeros")
_BY_SUBGROUP = ("sub_scales", "sub_mins")


class BitField(NamedTuple):
    """Says where a row of bytes keeps some adjacent bits of each code. A field never spans two bytes."""

    positions: Tensor  # (columns,) in int64: the index of the field's lowest bit within the row
    width: int


def consecutive(columns: int, width: int, first_byte: int = 0) -> BitField:
    """Returns the field of values that follow each other without a gap, from the low end of each byte on."""
    return BitField(8 * first_byte + width * torch.arange(columns), width)


def code_fields(columns: int, bits: int) -> tuple[BitField, ...]:
    """Returns the fields of codes without gaps. Of 5 or 6 bits, the low four of all codes come first, then the rest."""
    if bits in (4, 8):
        return (consecutive(columns, bits),)
    return consecutive(columns, 4), consecutive(columns, bits - 4, first_byte=4 * ceil_div(columns, 8))


@dataclass(frozen=True)
class QuantizedMatrix:
    """Holds a (outputs, inputs) matrix, whose codes stay wherever the checkpoint's format keeps their bits.

    A weight is `scale * sub_scale * (code - zero) - min * sub_min`, where a missing factor is 1 and a missing term 0.
    In a format without an offset, `zero` is the middle code. Other than "integer" codes stand for values of their own.
    """

    format: WeightFormat
    inputs: int
    data: Tensor  # (outputs, row bytes) in uint8, which may be a view of a mapped file
    fields: tuple[BitField, ...]  # the parts of a code, from the lowest bits on
    scales: Tensor  # (outputs, groups), in the format's `scale_type`
    mins: Tensor | None = None  # like `scales`
    zeros: Tensor | None = None  # (outputs, groups) in uint8
    sub_scales: Tensor | None = None  # (outputs, subgroups) in int8
    sub_mins: Tensor | None = None  # (outputs, subgroups) in uint8
    is_signed: bool = False  # the codes are in two's complement, so their top bit must be flipped
    # The input that each stored column multiplies, or -1 for none. Without it, column i multiplies input i.
    order: Tensor | None = None

    def __len__(self) -> int:
        return len(self.data)

    @property
    def columns(self) -> int:
        """Returns the number of codes in a row."""
        return len(self.fields[0].positions)

    def factors(self) -> dict[str, Tensor]:
        """Returns the scales, and whichever of the other per-group tensors the matrix has, by their fields' names."""
        return {name: tensor for name in _BY_GROUP + _BY_SUBGROUP if (tensor := getattr(self, name)) is not None}

    def is_stored_like(self, other: "QuantizedMatrix") -> bool:
        """Returns whether the two differ in nothing but their rows."""

        def layout(matrix: QuantizedMatrix) -> tuple[object, ...]:
            tables = [field.positions for field in matrix.fields] + ([] if matrix.order is None else [matrix.order])
            return matrix.format, matrix.is_signed, matrix.data.shape[1], [table.numpy().tobytes() for table in tables]

        return layout(self) == layout(other)

    def _map_rows(self, change: Callable[[Tensor], Tensor]) -> Self:
        changed = {name: change(tensor) for name, tensor in self.factors().items()}
        return replace(self, data=change(self.data), **changed)  # type: ignore[arg-type]

    def __getitem__(self, outputs: slice | Tensor) -> Self:
        return self._map_rows(lambda tensor: tensor[outputs])

    def narrow_inputs(self, inputs: range) -> Self:
        """Returns the matrix for only these inputs, as tensor parallelism needs it.

        A group that the range cuts is kept from its start, and its other columns multiply nothing.
        """
        if len(inputs) == self.inputs:
            return self
        order = (torch.arange(self.columns) if self.order is None else self.order) - inputs.start
        order = order.where((order >= 0) & (order < len(inputs)), -1)
        needed = (order >= 0).nonzero()
        start = int(needed[0])
        start -= start % (self.format.group or 1)
        stop = int(needed[-1]) + 1
        narrowed = {}
        for name, tensor in self.factors().items():
            size = self.format.group if name in _BY_GROUP else self.format.subgroup
            narrowed[name] = tensor[:, start // size : ceil_div(stop, size)] if size else tensor
        order = order[start:stop]
        return replace(
            self,
            inputs=len(inputs),
            fields=tuple(BitField(positions[start:stop], width) for positions, width in self.fields),
            order=None if torch.equal(order, torch.arange(len(inputs))) else order,
            **narrowed,  # type: ignore[arg-type]
        )

    def chunks(self) -> list[Self]:
        """Cuts the matrix by its outputs, into pieces that are small enough to unpack."""
        rows = max(1, _CHUNK_WEIGHTS // self.columns)
        return [self[start : start + rows] for start in range(0, len(self), rows)]

    def _codes(self) -> Tensor:
        """Returns the unsigned codes, transposed: (columns, outputs). Whole rows are far faster to gather."""
        by_byte = self.data.T.contiguous()
        codes = by_byte.new_zeros(self.columns, len(self))
        shift = 0
        for positions, width in self.fields:
            shifted = by_byte.index_select(0, positions // 8) >> (positions % 8).byte()[:, None]
            codes |= (shifted & (2**width - 1)) << shift
            shift += width
        return codes ^ 2 ** (shift - 1) if self.is_signed else codes

    def float8_codes(self) -> Tensor:
        """Returns the bytes of "float8" codes, (outputs, columns)."""
        if self.format.reordered:
            return self._codes().T
        first_byte = int(self.fields[0].positions[0]) // 8
        return self.data[:, first_byte : first_byte + self.columns]

    def dequantize(self) -> Tensor:
        """Returns the weights in float32, (outputs, inputs)."""
        weights = self.scales.new_empty(len(self), self.inputs, dtype=torch.float32)
        chunks = self.chunks()
        for chunk, target in zip(chunks, torch.split(weights, len(chunks[0])), strict=True):
            stored = _stored_weights(chunk, chunk._codes()).T  # noqa: SLF001
            if self.order is None:
                target.copy_(stored)
            else:
                # The columns that multiply nothing sort first, and are dropped.
                target.copy_(stored[:, self.order.argsort()[self.columns - self.inputs :]])
        return weights

    def compact_copy(self, device: torch.device) -> Self:
        """Returns a copy on `device` that holds the bits of its own codes, and no others."""
        fields = code_fields(self.columns, self.format.bits)
        packed = []
        for chunk in self.chunks():
            codes = functional.pad(chunk._codes(), (0, 0, 0, -self.columns % 8))  # noqa: SLF001
            parts = [_pack(codes >> 4 * index, field.width) for index, field in enumerate(fields)]
            packed.append(torch.cat(parts).T)
        return replace(
            self._map_rows(lambda tensor: tensor if tensor is self.data else tensor.contiguous().to(device, copy=True)),
            data=torch.cat(packed).to(device),
            fields=tuple(BitField(positions.to(device), width) for positions, width in fields),
            is_signed=False,
            order=None if self.order is None else self.order.to(device),
        )


Weight = Tensor | QuantizedMatrix


def _pack(values: Tensor, width: int) -> Tensor:
    """Packs the low `width` bits of (columns, outputs) bytes, as `consecutive` describes them."""
    per_byte = 8 // width
    packed = torch.zeros_like(values[::per_byte])
    for index in range(per_byte):
        packed |= (values[index::per_byte] & (2**width - 1)) << index * width
    return packed


def _stored_weights(matrix: QuantizedMatrix, codes: Tensor) -> Tensor:
    """Applies the matrix's formula to its transposed codes, and returns (columns, outputs)."""
    format = matrix.format

    def spread(values: Tensor, size: int) -> Tensor:
        """Repeats (outputs, groups) for each of a group's columns."""
        groups = torch.arange(len(codes), device=codes.device) // (size or len(codes))
        return values.T.float().contiguous().index_select(0, groups)

    def factor(values: Tensor, sub_values: Tensor | None) -> Tensor:
        by_group = spread(values, format.group)
        return by_group if sub_values is None else by_group * spread(sub_values, format.subgroup)

    if format.codes == "float8":
        levels = codes.view(torch.float8_e4m3fn).float()
    elif format.codes in LEVELS:
        levels = torch.tensor(LEVELS[format.codes], dtype=torch.float32, device=codes.device)[codes.int()]
    elif matrix.zeros is not None:
        levels = codes - spread(matrix.zeros, format.group)
    else:
        levels = codes.float() - (0 if format.offset else 2 ** (format.bits - 1))
    scales = (matrix.scales.float() - 128).exp2() if format.scale_type == "uint8" else matrix.scales
    weights = levels * factor(scales, matrix.sub_scales)
    return weights if matrix.mins is None else weights - factor(matrix.mins, matrix.sub_mins)


def random_matrix(format: WeightFormat, outputs: int, inputs: int, seed: int = 0) -> QuantizedMatrix:
    """Returns a matrix of random codes and factors, whose product with standard normal inputs is of order one."""
    generator = torch.Generator().manual_seed(seed)

    def integers(low: int, high: int, size: int, dtype: torch.dtype = torch.uint8) -> Tensor:
        """Returns an integer for each output and each `size` inputs."""
        return torch.randint(low, high, (outputs, ceil_div(inputs, size or inputs)), generator=generator, dtype=dtype)

    middle = 2 ** (format.bits - 1)
    fields = code_fields(inputs, format.bits)
    data = torch.randint(256, (outputs, int(fields[-1].positions[-1]) // 8 + 1), generator=generator, dtype=torch.uint8)
    if format.codes == "float8":
        data = data.where(data & 0x7F != 0x7F, 0)  # these two codes are NaN
    unit = 1 / math.sqrt(inputs) / (middle if format.codes == "integer" else 128) / (48 if format.subgroup else 1)
    scales = (integers(64, 192, format.group) * (unit / 128)).to(getattr(torch, format.scale_type))
    if format.scale_type == "uint8":
        scales = integers(0, 2, format.group) + round(124.5 - math.log2(inputs) / 2)
    has_mins = format.offset == "min"
    return QuantizedMatrix(
        format,
        inputs,
        data,
        fields,
        scales,
        mins=scales * (middle - 0.5) if has_mins else None,
        zeros=integers(middle - 2, middle + 2, format.group) if format.offset == "zero" else None,
        sub_scales=integers(44, 52, format.subgroup, torch.int8) if format.subgroup else None,
        sub_mins=integers(44, 52, format.subgroup) if format.subgroup and has_mins else None,
        order=torch.randperm(inputs, generator=torch.Generator().manual_seed(0)) if format.reordered else None,
    )
