"""The backend on the C kernels. They check nothing: tensors must be contiguous float32 of the right width."""

import ctypes

import torch
from torch import Tensor

from xgpt.core.model import Activation, DType, ModelSpec
from xgpt.stages.backend import Attend, Linear, Norm
from xgpt.stages.batch import Batch
from xgpt.stages.cpu.binding import BatchStruct, LinearStruct
from xgpt.stages.kv import KVPool, reserve

# The enums of kernels.h and linear.c.
_DTYPES: dict[DType, int] = {"float32": 0, "float16": 1, "bfloat16": 2}
_ACTIVATIONS: dict[Activation | None, int] = {None: 0, "silu": 1, "relu": 2, "gelu_tanh": 3}

_ARENA_BYTES = 2**28


def _fill_panels(panels: Tensor, matrix: Tensor) -> None:
    """Copies (outputs, inputs) into zeroed (panel, inputs, columns)."""
    columns = panels.shape[2]
    whole, rest = divmod(len(matrix), columns)
    panels[:whole] = matrix[: whole * columns].reshape(whole, columns, matrix.shape[1]).transpose(1, 2)
    if rest:
        panels[whole, :, :rest] = matrix[whole * columns :].T


class PackedLinear:
    def __init__(self, library: ctypes.CDLL, panels: Tensor, bias: Tensor | None, layer: LinearStruct) -> None:
        self._panels, self._bias, self._layer = panels, bias, layer  # `layer` points into the other two
        self._kernel, self._address, self._outputs = library.linear, ctypes.addressof(layer), layer.outputs

    def __call__(self, x: Tensor, residual: Tensor | None = None) -> Tensor:
        rows = x.shape[0]
        y = torch.empty(rows, self._outputs)
        added = None if residual is None else residual.data_ptr()
        self._kernel(self._address, x.data_ptr(), added, y.data_ptr(), rows)
        return y

    def rows(self, indices: Tensor) -> Tensor:
        columns = self._panels.shape[2]
        return self._panels[indices // columns, :, indices % columns].float().contiguous()


class NativeBackend:
    def __init__(self, library: ctypes.CDLL, dtype: DType) -> None:
        self.dtype = dtype
        self.page_tokens: int = library.page_tokens()
        self._library = library
        self._arena = torch.empty(0, dtype=torch.uint8)

    def _allocate(self, size: int) -> Tensor:
        """Zeroed bytes, next to the last ones: weights share huge pages, and lie in the order of use."""
        size = -(-size // 64) * 64
        if size > len(self._arena):
            self._arena = torch.frombuffer(reserve(max(size, _ARENA_BYTES)), dtype=torch.uint8)
        taken, self._arena = self._arena[:size], self._arena[size:]
        return taken

    def _pack(self, matrix: Tensor, dtype: torch.dtype, gated: bool) -> Tensor:
        parts = matrix.chunk(2 if gated else 1)
        columns = self._library.panel_columns() // len(parts)
        shape = torch.Size([-(-len(parts[0]) // columns), matrix.shape[1], columns * len(parts)])
        panels = self._allocate(shape.numel() * dtype.itemsize).view(dtype)[: shape.numel()].view(shape)
        for target, part in zip(panels.chunk(len(parts), dim=2), parts, strict=True):
            _fill_panels(target, part)
        return panels

    def linear(
        self,
        weight: Tensor,
        bias: Tensor | None = None,
        activation: Activation | None = None,
        gated: bool = False,
    ) -> Linear:
        panels = self._pack(weight, getattr(torch, self.dtype), gated)
        biases = None if bias is None else self._pack(bias[:, None], torch.float32, gated)
        layer = LinearStruct(
            panels.data_ptr(),
            None if biases is None else biases.data_ptr(),
            weight.shape[1],
            len(weight) // (2 if gated else 1),
            _DTYPES[self.dtype],
            _ACTIVATIONS[activation],
            gated,
        )
        return PackedLinear(self._library, panels, biases, layer)

    def norm(self, weight: Tensor, epsilon: float) -> Norm:
        scale, kernel = weight.to(torch.float32, copy=True), self._library.rms_norm

        def norm(x: Tensor) -> Tensor:
            y = torch.empty_like(x)
            kernel(x.data_ptr(), scale.data_ptr(), y.data_ptr(), *x.shape, epsilon)
            return y

        return norm

    def attention(self, spec: ModelSpec, pool: KVPool, batch: Batch) -> Attend:
        arrays = (
            batch.starts,
            batch.counts,
            batch.page_offsets,
            batch.pages,
            batch.slots,
            batch.cos,
            batch.sin,
        )
        sizes = (len(batch.starts), len(batch.slots), spec.heads, spec.kv_heads, spec.head_size)
        struct = BatchStruct(*(array.ctypes.data for array in arrays), *sizes, _DTYPES[self.dtype], pool.page_bytes)
        kernel, width = self._library.attention, spec.heads * spec.head_size

        def attend(layer: int, qkv: Tensor) -> Tensor:
            out = torch.empty(len(batch.slots), width)  # naming `batch` here keeps its arrays alive
            kv = pool.pages.data_ptr() + layer * pool.layer_bytes
            if kernel(ctypes.addressof(struct), kv, qkv.data_ptr(), out.data_ptr()):
                raise MemoryError("no memory for attention scores")
            return out

        return attend
