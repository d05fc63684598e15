"""Packs weight matrices into the panels that the C kernels read. `Linear` in binding.h describes the layout."""

import ctypes
import math

import torch
from torch import Tensor

from xgpt.stages.backends.cpu.binding import LINE, STREAMS
from xgpt.stages.backends.kv import reserve

_ARENA_BYTES = 2**28  # address space for weights is reserved in pieces of at least this size
_ALIGNMENT_BYTES = 64  # each packed matrix begins on a cache line
_QUANTIZE_ROWS = 64  # this many rows are quantized at once, so that the intermediate copies stay in cache


class WeightPacker:
    """Packs matrices, (outputs, inputs), into an arena, where they share huge pages and lie in the order of use.

    A gated matrix has two `parts`, the gate and the up projection, and each part fills half of every panel's columns.
    Any other matrix has one part.
    """

    def __init__(self, library: ctypes.CDLL) -> None:
        self._library = library
        self._free = torch.empty(0, dtype=torch.uint8)  # the unused rest of the arena

    def pack_floats(self, matrix: Tensor, dtype: torch.dtype, parts: int) -> Tensor:
        """Returns the matrix in `dtype`, as (panels, inputs, columns)."""
        panels = self._allocate_panels(len(matrix) // parts, matrix.shape[1], dtype, parts)
        for target, part in zip(panels.chunk(parts, dim=2), matrix.chunk(parts), strict=True):
            _fill_panels(target, part)
        return panels

    def pack_int16(self, matrix: Tensor, parts: int) -> tuple[Tensor, Tensor]:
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
        return panels, self.pack_floats(scales, torch.float32, parts)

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


def _fill_panels(panels: Tensor, matrix: Tensor) -> None:
    """Copies (outputs, inputs) into zeroed (panels, inputs, columns). The panels' inputs may span two axes."""
    _, *input_shape, columns = panels.shape
    full_panels, remainder = divmod(len(matrix), columns)
    full_rows = full_panels * columns
    panels[:full_panels] = matrix[:full_rows].reshape(full_panels, columns, *input_shape).movedim(1, -1)
    if remainder:
        panels[full_panels, ..., :remainder] = matrix[full_rows:].reshape(remainder, *input_shape).movedim(0, -1)
