"""Calls into the C kernels. They check nothing: tensors must be contiguous float32 of the right width."""

import ctypes
from collections.abc import Sequence
from ctypes import addressof

import torch
from torch import Tensor

from xgpt.stages.backends.batch import Ints
from xgpt.stages.backends.cpu.binding import BlockStruct, SiteStruct, SpentStruct
from xgpt.stages.backends.interface import Attend, AttentionSite, Block


def address(tensor: Tensor | None) -> int | None:
    return None if tensor is None else tensor.data_ptr()


def _check(status: int) -> None:
    if status:
        raise MemoryError("no memory for a step's activations")


def _site(site: AttentionSite) -> SiteStruct:
    return SiteStruct(address(site.norms), site.slot, site.window)


class _Operation:
    def __init__(self, library: ctypes.CDLL, struct: ctypes.Structure, *held: object) -> None:
        """`struct` points into `held`."""
        self._library, self._struct, self._held, self.address = library, struct, held, addressof(struct)


class NativeNorm(_Operation):
    def __call__(self, x: Tensor) -> Tensor:
        y = torch.empty_like(x)
        self._library.norm(self.address, x.data_ptr(), y.data_ptr(), x.shape[0])
        return y


class NativeLinear(_Operation):
    def __call__(self, x: Tensor, residual: Tensor | None = None) -> Tensor:
        y = torch.empty(rows := x.shape[0], self._struct.outputs)
        _check(self._library.linear(self.address, None, x.data_ptr(), address(residual), y.data_ptr(), rows))
        return y

    def rows(self, indices: Tensor) -> Tensor:
        y = torch.empty(rows := indices.shape[0], self._struct.inputs)
        self._library.look_up(self.address, indices.data_ptr(), y.data_ptr(), rows)
        return y

    def arg_max(self, x: Tensor) -> Tensor:
        places = torch.empty(rows := x.shape[0], 1, dtype=torch.float64)
        _check(self._library.arg_max(self.address, x.data_ptr(), places.data_ptr(), rows))
        return places


class NativeAttend(_Operation):
    def __call__(self, site: AttentionSite, qkv: Tensor) -> Tensor:
        batch = self._struct
        out = torch.empty(batch.tokens, batch.heads * batch.head_size * batch.has_queries)
        _check(self._library.attention(self.address, ctypes.byref(_site(site)), qkv.data_ptr(), out.data_ptr(), 0))
        return out


def _addresses(*operations: object) -> list[int]:
    found = [one.address for one in operations if isinstance(one, _Operation)]
    assert len(found) == len(operations)
    return found


class NativeLayers:
    def __init__(self, library: ctypes.CDLL, layers: Sequence[Sequence[Block]]) -> None:
        self._library, self._each, self._spent = library, len(layers[0]), SpentStruct()
        self._blocks = [block for layer in layers for block in layer]
        self._sites = [_site(block.site) for block in self._blocks]
        self._structs = (BlockStruct * len(self._blocks))()
        for place, (block, site) in enumerate(zip(self._blocks, self._sites, strict=True)):
            batch = -1 if block.attention is None else block.attention
            self._structs[place] = BlockStruct(*_addresses(block.norm, block.first, block.last), addressof(site), batch)

    def __call__(self, layers: range, x: Tensor, attends: Sequence[Attend], kept: Ints | None = None) -> Tensor:
        y, batches = torch.empty_like(x), (ctypes.c_void_p * 2)(*_addresses(*attends))
        blocks = addressof(self._structs[layers.start * self._each]), len(layers) * self._each
        wanted = (None, 0) if kept is None else (kept.ctypes.data, len(kept))
        rows = x.data_ptr(), y.data_ptr(), x.shape[0]
        _check(self._library.run_blocks(*blocks, batches, *rows, *wanted, addressof(self._spent)))
        return y if kept is None else y[: len(kept)]

    def read(self) -> tuple[float, float]:
        spent, self._spent = self._spent, SpentStruct()
        return spent.all_ns / 1e9, spent.attention_ns / 1e9
