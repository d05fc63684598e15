"""The float types and the quantized formats in which a model's values are held, and their sizes."""

from collections.abc import Mapping
from typing import Literal, Self

from pydantic import NonNegativeInt

from xgpt.core.record import Record
from xgpt.core.units import ceil_div

DType = Literal["float32", "float16", "bfloat16"]
QuantizationName = Literal["int8", "int4", "fp8"]  # the values of --quantization

DTYPE_BYTES: dict[DType, int] = {"float32": 4, "float16": 2, "bfloat16": 2}
LINE = 32  # the kernels take this many inputs at once, so a group is a multiple of it


class WeightFormat(Record):
    """Describes a quantized matrix: small codes, with a scale and perhaps an offset for each group of inputs.

    Every quantized checkpoint comes down to such formats. `QuantizedMatrix` gives the formula of a weight.
    """

    name: str
    bits: Literal[4, 5, 6, 8]
    group: NonNegativeInt  # the inputs that share a scale; 0 means a whole row
    subgroup: Literal[0, 16, 32] = 0  # the inputs that share an 8-bit factor on their group's scale, and on its min
    scale_type: DType | Literal["uint8"] = "float16"  # a "uint8" scale e stands for 2 ** (e - 128)
    offset: Literal["min", "zero"] | None = None  # a float for each group, or the code that stands for zero
    codes: Literal["integer", "iq4", "float4", "float8"] = "integer"  # "iq4" and "float4" are indices into tables
    reordered: bool = False  # a group's inputs are not neighbours, as with GPTQ's desc_act

    def row_bytes(self, inputs: int) -> int:
        """Returns the size of one output's weights."""
        groups = ceil_div(inputs, self.group) if self.group else 1
        padded = ceil_div(inputs, LINE) * LINE
        floats_per_group = 2 if self.offset == "min" else 1
        scale_bytes = 1 if self.scale_type == "uint8" else DTYPE_BYTES[self.scale_type]
        size_bytes = padded * self.bits // 8 + groups * floats_per_group * scale_bytes
        if self.subgroup:
            size_bytes += floats_per_group * padded // self.subgroup
        return size_bytes + (groups if self.offset == "zero" else 0)

    def held_inputs(self, needed: range, inputs: int) -> int:
        """Returns for how many of a matrix's inputs a worker holds weights, if it needs those of `needed`.

        It holds a group from its start, even if the group begins in another worker's share.
        """
        if self.reordered:
            return inputs
        return len(needed) + (needed.start % self.group if self.group else 0)


def rounded_format(bits: Literal[4, 6, 8], name: str | None = None) -> WeightFormat:
    """Returns the format into which xgpt itself quantizes float weights."""
    return WeightFormat(
        name=name or f"int{bits}", bits=bits, group=8 * LINE, subgroup=32, scale_type="bfloat16", offset="min"
    )


FLOAT8_ROWS = WeightFormat(name="fp8", bits=8, group=0, scale_type="float32", codes="float8")
MXFP4 = WeightFormat(name="MXFP4", bits=4, group=32, scale_type="uint8", codes="float4")


class Quantization(Record):
    """Lists the format of each quantized matrix of a model. Matrices of one role may differ from layer to layer."""

    formats: tuple[WeightFormat, ...]
    # For each role, an index into `formats` for each layer, or a single one outside the layers. None means floats.
    roles: tuple[tuple[str, tuple[NonNegativeInt | None, ...]], ...]

    @classmethod
    def of(cls, formats: Mapping[tuple[str, int | None], WeightFormat | None]) -> Self | None:
        """Returns the quantization with these formats by role and layer, or None if every matrix holds floats."""
        distinct = list(dict.fromkeys(format for format in formats.values() if format))
        by_role: dict[str, dict[int, int]] = {}
        for (role, layer), format in formats.items():
            if format:
                by_role.setdefault(role, {})[layer or 0] = distinct.index(format)
        roles = [(role, tuple(map(layers.get, range(max(layers) + 1)))) for role, layers in by_role.items()]
        return cls(formats=tuple(distinct), roles=tuple(roles)) if distinct else None

    def format_of(self, role: str, layer: int | None) -> WeightFormat | None:
        indices = next((indices for name, indices in self.roles if name == role), ())
        index = indices[layer or 0] if (layer or 0) < len(indices) else None
        return None if index is None else self.formats[index]
