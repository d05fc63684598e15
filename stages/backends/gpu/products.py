"""Linear layers with quantized weights on a GPU. A few rows read the codes directly, and many go through cuBLAS.

torch has kernels of its own for 4 and 8 bits. But they would round a checkpoint's scales to bfloat16 or the inputs to
8 bits, and they lack most formats.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from xgpt.core.gpu_memory import EXPANDED_BYTES
from xgpt.core.units import ceil_div
from xgpt.stages.backends.gpu.triton_launcher import Argument, TritonLaunch
from xgpt.stages.backends.linear import FloatProduct, TorchLinear
from xgpt.stages.backends.quantized import LEVELS, QuantizedMatrix, Weight

MAX_DIRECT_ROWS = 128  # each tile of rows expands the codes anew, so for more rows it is done once, into memory
_OUTPUT_BLOCK = 32  # small, so that a single row still has a program for each multiprocessor
_COLUMN_BLOCK_BYTES = 256
_FACTORS = ("scales", "mins", "zeros", "sub_scales", "sub_mins")


class ProductKernels(NamedTuple):
    """Says how products are launched, and to which type their inputs and weights are rounded. Sums have 32 bits."""

    launch: TritonLaunch
    dtype: torch.dtype
    precision: str = "ieee"  # for float32: "tf32" has the digits of float16, and the range of float32


class Tiles(NamedTuple):
    """Divides the experts' rows into tiles, each of which has one expert. A *choice* is a token with one expert."""

    ranges: Tensor  # (tiles, 3): the expert, and where the tile starts and ends in `choices`; some tiles are empty
    choices: Tensor  # the index of each choice, in the order of their experts
    size: int


def tile_size(rows: float) -> int:
    return 16 if rows <= 16 else 64


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat(list(tensors)) if len(tensors) > 1 else tensors[0].contiguous()


def are_alike(weights: Sequence[Weight]) -> bool:
    """Returns whether matrices on the device can be the experts of one `KernelMatrix`."""

    def kind(weight: Weight) -> object:
        if isinstance(weight, Tensor):
            return weight.shape
        return weight.format, len(weight), weight.columns, weight.order is None

    return len(set(map(kind, weights))) == 1


class KernelMatrix:
    """Holds one matrix as the kernels take it, or one for each expert."""

    def __init__(self, kernels: ProductKernels, weights: Sequence[Weight]) -> None:
        """The weights are on the device, and quantized ones are compact copies."""
        first = weights[0]
        self._kernels = kernels
        self._outputs = len(first)
        self._inputs = first.shape[1] if isinstance(first, Tensor) else first.inputs
        self._column_block = _COLUMN_BLOCK_BYTES // kernels.dtype.itemsize
        self.order: Tensor | None = None
        self._arguments: dict[str, Argument] = dict.fromkeys([*_FACTORS, "levels"])
        self._arguments |= {"OUTPUT_BLOCK": _OUTPUT_BLOCK, "COLUMN_BLOCK": self._column_block, "num_stages": 2}
        if isinstance(first, Tensor):
            floats = _joined([weight for weight in weights if isinstance(weight, Tensor)])
            self._arguments |= {"codes": floats, "COLUMNS": self._inputs, "BITS": 0, "GROUP": 0, "SUBGROUP": 0}
            self._arguments["IS_FLOAT8"] = False
        else:
            self._take_codes([weight for weight in weights if isinstance(weight, QuantizedMatrix)])

    def _take_codes(self, matrices: Sequence[QuantizedMatrix]) -> None:
        first = matrices[0]
        format = first.format
        group = format.group or first.columns
        assert first.data.shape[1] == ceil_div(first.columns, 8) * format.bits and not first.is_signed
        assert first.scales.shape[1] == ceil_div(first.columns, group)
        arguments = self._arguments
        arguments["codes"] = _joined([matrix.data for matrix in matrices])
        for name in first.factors():
            arguments[name] = _joined([matrix.factors()[name] for matrix in matrices])
        if format.codes in LEVELS:
            arguments["levels"] = torch.tensor(LEVELS[format.codes], dtype=torch.float32).to(first.data.device)
        if first.order is not None:
            self.order = _joined([matrix.order for matrix in matrices if matrix.order is not None])
        arguments |= {"COLUMNS": first.columns, "BITS": format.bits, "GROUP": group, "SUBGROUP": format.subgroup}
        arguments["IS_FLOAT8"] = format.codes == "float8"

    def multiply(self, x: Tensor, tiles: Tiles | None = None) -> Tensor:
        """Returns x @ weights.T in float32. With tiles, the result has a row for each choice.

        `x` then has a row for each choice too, or one for each token.
        """
        rows = len(tiles.choices) if tiles else len(x)
        row_block = tiles.size if tiles else tile_size(rows)
        y = x.new_empty(rows, self._outputs, dtype=torch.float32)
        self._kernels.launch(
            "multiply",
            (len(tiles.ranges) if tiles else ceil_div(rows, row_block), ceil_div(self._outputs, _OUTPUT_BLOCK)),
            x=x.to(self._kernels.dtype).contiguous(),
            y=y,
            row_count=rows,
            tiles=tiles.ranges if tiles else None,
            choices=tiles.choices if tiles else None,
            order=self.order,
            INPUTS=self._inputs,
            OUTPUTS=self._outputs,
            REPEATS=rows // len(x),
            PRECISION=self._kernels.precision,
            ROW_BLOCK=row_block,
            **self._arguments,
        )
        return y

    def expand(self, indices: Tensor, dtype: torch.dtype) -> Tensor:
        """Returns the weights of some outputs. The columns must be in the order of the inputs."""
        assert self.order is None
        y = indices.new_empty(len(indices), self._inputs, dtype=dtype)
        grid = ceil_div(len(indices), _OUTPUT_BLOCK), ceil_div(self._inputs, self._column_block)
        self._kernels.launch("expand", grid, indices=indices.contiguous(), y=y, row_count=len(y), **self._arguments)
        return y

    def products(self, x: Tensor, float_product: FloatProduct) -> list[Tensor]:
        """Returns x @ weights.T, in pieces that lie side by side."""
        kernels = self._kernels
        if len(x) <= MAX_DIRECT_ROWS or self.order is not None or kernels.precision != "ieee":
            return [self.multiply(x)]
        piece_outputs = EXPANDED_BYTES // (kernels.dtype.itemsize * self._inputs) // _OUTPUT_BLOCK * _OUTPUT_BLOCK
        pieces = torch.split(torch.arange(self._outputs, device=x.device), piece_outputs)
        return [float_product(x, self.expand(piece, kernels.dtype)) for piece in pieces]


@dataclass(frozen=True)
class QuantizedLinear(TorchLinear):
    """Implements `Linear` with the kernels for each quantized weight."""

    matrices: list[KernelMatrix | None]  # for each of `weights`; None for floats

    def products(self, x: Tensor) -> list[Tensor]:
        products = []
        for weight, matrix in zip(self.weights, self.matrices, strict=True):
            if isinstance(weight, Tensor):
                products.append(self.product(x, weight))
            elif matrix:
                products += matrix.products(x, self.product)
        return products

    def rows(self, indices: Tensor) -> Tensor:
        [matrix] = self.matrices
        return matrix.expand(indices, torch.float32) if matrix and matrix.order is None else super().rows(indices)
