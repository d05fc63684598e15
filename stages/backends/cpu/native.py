"""The backend on the C kernels: it lays weights out for them."""

import ctypes
from collections.abc import Sequence

import torch
from torch import Tensor

from xgpt.core.model import Activation, DType
from xgpt.stages.backends.batch import Batch
from xgpt.stages.backends.cpu.binding import BATCH_ARRAYS, BatchStruct, LinearStruct, NormStruct
from xgpt.stages.backends.cpu.operations import NativeAttend, NativeLayers, NativeLinear, NativeNorm, address
from xgpt.stages.backends.interface import Attend, Block, Fused, Heads, Linear, Norm
from xgpt.stages.backends.kv import KVPool, reserve
from xgpt.stages.backends.reference import TorchBackend

# The enums of vectors.h and linear.c.
_DTYPES: dict[DType, int] = {"float32": 0, "float16": 1, "bfloat16": 2}
_ACTIVATIONS: dict[Activation | None, int] = {None: 0, "silu": 1, "relu": 2, "gelu_tanh": 3, "gelu": 4}
_FIXED16 = 3

_LINE = 32
_STREAMS = 4
_ARENA_BYTES = 2**28
_PIECE_ROWS = 64  # of a matrix that are converted at once, within the cache


def _fill_panels(panels: Tensor, matrix: Tensor) -> None:
    """Copies (outputs, inputs) into zeroed (panel, inputs, columns), whose inputs may have two axes."""
    _, *inputs, columns = panels.shape
    whole, rest = divmod(len(matrix), columns)
    panels[:whole] = matrix[: whole * columns].reshape(whole, columns, *inputs).movedim(1, -1)
    if rest:
        panels[whole, ..., :rest] = matrix[whole * columns :].reshape(rest, *inputs).movedim(0, -1)


class NativeBackend(TorchBackend):
    kv_order = "native"

    def __init__(self, library: ctypes.CDLL, dtype: DType) -> None:
        super().__init__(dtype)
        self.page_tokens = library.page_tokens()
        self._library = library
        self._arena = torch.empty(0, dtype=torch.uint8)

    def _allocate(self, size: int) -> Tensor:
        """Zeroed bytes, next to the last ones: weights share huge pages, and lie in the order of use."""
        size = -(-size // 64) * 64
        if size > len(self._arena):
            self._arena = torch.frombuffer(reserve(max(size, _ARENA_BYTES)), dtype=torch.uint8)
        taken, self._arena = self._arena[:size], self._arena[size:]
        return taken

    def _panels(self, outputs: int, depth: int, dtype: torch.dtype, parts: int) -> Tensor:
        columns = self._library.panel_columns()
        shape = torch.Size([-(-outputs // (columns // parts)), depth, columns])
        return self._allocate(shape.numel() * dtype.itemsize).view(dtype)[: shape.numel()].view(shape)

    def _pack(self, matrix: Tensor, dtype: torch.dtype, parts: int) -> Tensor:
        panels = self._panels(len(matrix) // parts, matrix.shape[1], dtype, parts)
        for target, part in zip(panels.chunk(parts, dim=2), matrix.chunk(parts), strict=True):
            _fill_panels(target, part)
        return panels

    def _pack_fixed(self, matrix: Tensor, parts: int) -> tuple[Tensor, Tensor]:
        """Pairs of 16-bit whole numbers, and each output's unit."""
        inputs, units = matrix.shape[1], torch.empty(len(matrix), 1)
        pairs = torch.empty(_PIECE_ROWS, -(-inputs // _LINE) * _LINE // 2, dtype=torch.int32)
        panels = self._panels(len(matrix) // parts, pairs.shape[1], torch.int32, parts)
        panels = panels.view(_STREAMS, len(panels), -1, panels.shape[2]).permute(1, 2, 0, 3)
        for target, part, own in zip(panels.chunk(parts, dim=3), matrix.chunk(parts), units.chunk(parts), strict=True):
            for first in range(0, len(part), _PIECE_ROWS):
                piece = part[first : first + _PIECE_ROWS].float().contiguous()
                self._library.fix_rows(piece.data_ptr(), len(piece), inputs, pairs.data_ptr(), own[first:].data_ptr())
                _fill_panels(target[first // target.shape[3] :], pairs[: len(piece)])
        return panels, self._pack(units, torch.float32, parts)

    def linear(
        self,
        weight: Tensor,
        bias: Tensor | None = None,
        activation: Activation | None = None,
        gated: bool = False,
    ) -> Linear:
        parts, units = 1 + gated, None
        if self.dtype != "float32" and self._library.has_fast_pairs():
            panels, units = self._pack_fixed(weight, parts)
        else:
            panels = self._pack(weight, getattr(torch, self.dtype), parts)
        held = panels, units, None if bias is None else self._pack(bias[:, None], torch.float32, parts)
        sizes = weight.shape[1], len(weight) // parts, panels.shape[1]
        dtype = _DTYPES[self.dtype] if units is None else _FIXED16
        struct = LinearStruct(*map(address, held), *sizes, dtype, _ACTIVATIONS[activation], gated)
        return NativeLinear(self._library, struct, held)

    def norm(self, weight: Tensor, epsilon: float, bias: Tensor | None = None) -> Norm:
        held = self._kept(weight), None if bias is None else self._kept(bias)
        return NativeNorm(self._library, NormStruct(*map(address, held), len(weight), epsilon), held)

    def attention(self, heads: Heads, pool: KVPool, batch: Batch) -> Attend:
        arrays = (getattr(batch, name) for name in BATCH_ARRAYS)
        struct = BatchStruct(
            *(None if array is None else array.ctypes.data for array in arrays),
            *(address(heads.bias), pool.pages.data_ptr(), 0 if heads.bias is None else heads.bias.shape[1] // 2),
            *(len(batch.starts), len(batch.slots), heads.queries, heads.kv, heads.size),
            *(batch.has_queries, batch.has_kv, _DTYPES[self.dtype], pool.page_bytes, heads.scale, heads.epsilon),
        )
        return NativeAttend(self._library, struct, heads, pool, batch)

    def fuse(self, layers: Sequence[Sequence[Block]]) -> Fused | None:
        return NativeLayers(self._library, layers)
