"""The backend that runs on the C kernels. It describes each operation to them in a struct."""

import ctypes
from collections.abc import Sequence
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from xgpt.core.model import Activation, DType
from xgpt.stages.backends.batch import Batch
from xgpt.stages.backends.cpu.binding import ActivationCode, BatchStruct, LinearStruct, NormStruct, StorageType
from xgpt.stages.backends.cpu.operations import NativeAttend, NativeLayers, NativeLinear, NativeNorm, tensor_address
from xgpt.stages.backends.cpu.packing import WeightPacker
from xgpt.stages.backends.interface import Attend, Block, FusedLayers, Heads, Linear, Norm
from xgpt.stages.backends.kv import KVPool
from xgpt.stages.backends.reference import TorchBackend


def _array_address(array: NDArray[Any] | None) -> int | None:
    return None if array is None else array.ctypes.data


class NativeBackend(TorchBackend):
    """Implements `Backend` with one build of the C kernels. 16-bit weights become int16 where that is faster."""

    kv_order = "native"

    def __init__(self, library: ctypes.CDLL, dtype: DType) -> None:
        super().__init__(dtype)
        self.page_tokens = library.page_tokens()
        self._library = library
        self._packer = WeightPacker(library)

    def linear(
        self,
        weight: Tensor,
        bias: Tensor | None = None,
        activation: Activation | None = None,
        gated: bool = False,
    ) -> Linear:
        parts = 2 if gated else 1
        if self.dtype != "float32" and self._library.has_fast_int16():
            storage = StorageType.INT16
            panels, scales = self._packer.pack_int16(weight, parts)
        else:
            storage = StorageType[self.dtype.upper()]
            panels = self._packer.pack_floats(weight, getattr(torch, self.dtype), parts)
            scales = None
        packed_bias = None if bias is None else self._packer.pack_floats(bias[:, None], torch.float32, parts)
        struct = LinearStruct(
            weights=panels.data_ptr(),
            scales=tensor_address(scales),
            bias=tensor_address(packed_bias),
            inputs=weight.shape[1],
            outputs=len(weight) // parts,
            depth=panels.shape[1],
            dtype=storage,
            activation=ActivationCode[activation.upper()] if activation else ActivationCode.NO_ACTIVATION,
            gated=gated,
        )
        return NativeLinear(self._library, struct, panels, scales, packed_bias)

    def norm(self, weight: Tensor, epsilon: float, bias: Tensor | None = None) -> Norm:
        scale = self._copy_to_device(weight)
        shift = None if bias is None else self._copy_to_device(bias)
        struct = NormStruct(weight=scale.data_ptr(), bias=tensor_address(shift), width=len(weight), epsilon=epsilon)
        return NativeNorm(self._library, struct, scale, shift)

    def attention(self, heads: Heads, pool: KVPool, batch: Batch) -> Attend:
        struct = BatchStruct(
            starts=_array_address(batch.starts),
            counts=_array_address(batch.counts),
            page_offsets=_array_address(batch.page_offsets),
            pages=_array_address(batch.pages),
            slots=_array_address(batch.slots),
            cos=_array_address(batch.cos),
            sin=_array_address(batch.sin),
            firsts=_array_address(batch.firsts),
            ends=_array_address(batch.ends),
            bias=tensor_address(heads.bias),
            pool=pool.pages.data_ptr(),
            reach=0 if heads.bias is None else heads.bias.shape[1] // 2,
            chunks=len(batch.starts),
            tokens=len(batch.slots),
            heads=heads.queries,
            kv_heads=heads.kv,
            head_size=heads.size,
            has_queries=batch.has_queries,
            has_kv=batch.has_kv,
            dtype=StorageType[self.dtype.upper()],
            page_bytes=pool.page_bytes,
            scale=heads.scale,
            epsilon=heads.epsilon,
        )
        return NativeAttend(self._library, struct, heads, pool, batch)

    def fuse(self, layers: Sequence[Sequence[Block]]) -> FusedLayers | None:
        return NativeLayers(self._library, layers)
