"""The operations that call the C kernels. They check nothing: inputs must be contiguous float32 of the right width."""

import ctypes
from collections.abc import Sequence
from ctypes import addressof

import torch
from torch import Tensor

from xgpt.stages.backends.batch import Ints
from xgpt.stages.backends.cpu.binding import BlockStruct, SiteStruct, TimersStruct
from xgpt.stages.backends.interface import Attend, AttentionSite, Block


def tensor_address(tensor: Tensor | None) -> int | None:
    """Returns the address of a tensor's data, or None, which ctypes passes as a null pointer."""
    return None if tensor is None else tensor.data_ptr()


def check_status(status: int) -> None:
    if status:
        raise MemoryError("no memory for a step's activations")


def _site_struct(site: AttentionSite) -> SiteStruct:
    return SiteStruct(tensor_address(site.norms), tensor_address(site.sinks), site.kv_layer, site.window)


class _Operation:
    """Holds the struct that describes an operation to the kernels, and keeps alive the objects that it points into."""

    def __init__(self, library: ctypes.CDLL, struct: ctypes.Structure, *referenced: object) -> None:
        self._library = library
        self._struct = struct
        self._referenced = referenced
        self.address = addressof(struct)


def struct_address(operation: object) -> int | None:
    if operation is None:
        return None
    assert isinstance(operation, _Operation)
    return operation.address


def struct_addresses(operations: Sequence[object]) -> "ctypes.Array[ctypes.c_void_p]":
    return (ctypes.c_void_p * len(operations))(*map(struct_address, operations))


class NativeNorm(_Operation):
    """Implements `Norm` with rows.c."""

    def __call__(self, x: Tensor) -> Tensor:
        y = torch.empty_like(x)
        self._library.norm(self.address, x.data_ptr(), y.data_ptr(), x.shape[0])
        return y


class NativeLinear(_Operation):
    """Implements `Linear` with linear.c."""

    def __call__(self, x: Tensor, residual: Tensor | None = None) -> Tensor:
        rows = x.shape[0]
        y = torch.empty(rows, self._struct.outputs)
        status = self._library.linear(self.address, None, x.data_ptr(), tensor_address(residual), y.data_ptr(), rows)
        check_status(status)
        return y

    def rows(self, indices: Tensor) -> Tensor:
        rows = indices.shape[0]
        y = torch.empty(rows, self._struct.inputs)
        self._library.look_up(self.address, indices.data_ptr(), y.data_ptr(), rows)
        return y

    def arg_max(self, x: Tensor) -> Tensor:
        rows = x.shape[0]
        indices = torch.empty(rows, 1, dtype=torch.float64)
        check_status(self._library.arg_max(self.address, x.data_ptr(), indices.data_ptr(), rows))
        return indices


class NativeMixture(_Operation):
    """Implements a mixture of experts with experts.c."""

    def __call__(self, x: Tensor, residual: Tensor | None = None) -> Tensor:
        y = torch.empty_like(x)
        addresses = (x.data_ptr(), tensor_address(residual), y.data_ptr())
        check_status(self._library.mix_experts(self.address, None, *addresses, x.shape[0]))
        return y


class NativeAttend(_Operation):
    """Implements `Attend` with attention.c."""

    def __call__(self, site: AttentionSite, qkv: Tensor) -> Tensor:
        batch = self._struct
        out = torch.empty(batch.tokens, batch.heads * batch.head_size if batch.has_queries else 0)
        site_pointer = ctypes.byref(_site_struct(site))
        only_last = False
        check_status(self._library.attention(self.address, site_pointer, qkv.data_ptr(), out.data_ptr(), only_last))
        return out


class NativeLayers:
    """Implements `FusedLayers` with blocks.c. All layers must have the same number of blocks."""

    def __init__(self, library: ctypes.CDLL, layers: Sequence[Sequence[Block]]) -> None:
        self._library = library
        self._blocks_per_layer = len(layers[0])
        self._timers = TimersStruct()
        # The structs point into the blocks and the sites, so both are kept.
        self._blocks = [block for layer in layers for block in layer]
        self._sites = [_site_struct(block.site) for block in self._blocks]
        self._structs = (BlockStruct * len(self._blocks))()
        for index, (block, site) in enumerate(zip(self._blocks, self._sites, strict=True)):
            self._structs[index] = BlockStruct(
                norm=struct_address(block.norm),
                output_norm=struct_address(block.output_norm),
                first=struct_address(block.first),
                last=struct_address(block.last) if block.first else None,
                mixture=None if block.first else struct_address(block.last),
                site=addressof(site),
                batch=-1 if block.attention is None else block.attention,
            )

    def __call__(self, layers: range, x: Tensor, attends: Sequence[Attend], kept: Ints | None = None) -> Tensor:
        y = torch.empty_like(x)
        batches = struct_addresses(attends)
        status = self._library.run_blocks(
            addressof(self._structs[layers.start * self._blocks_per_layer]),
            len(layers) * self._blocks_per_layer,
            batches,
            x.data_ptr(),
            y.data_ptr(),
            x.shape[0],
            None if kept is None else kept.ctypes.data,
            0 if kept is None else len(kept),
            addressof(self._timers),
        )
        check_status(status)
        return y if kept is None else y[: len(kept)]

    def read(self) -> tuple[float, float]:
        timers = self._timers
        self._timers = TimersStruct()
        return timers.total_ns / 1e9, timers.attention_ns / 1e9
