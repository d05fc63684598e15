"""The backend that runs on the C kernels. It describes each operation to them in a struct."""

import ctypes
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from xgpt.core.formats import LINE, DType, WeightFormat
from xgpt.core.model import Activation
from xgpt.core.units import ceil_div
from xgpt.stages.backends.batch import Batch
from xgpt.stages.backends.cpu.binding import (
    ActivationCode,
    BatchStruct,
    LinearStruct,
    MatrixStruct,
    MixtureStruct,
    NormStruct,
    StorageType,
)
from xgpt.stages.backends.cpu.operations import (
    NativeAttend,
    NativeLayers,
    NativeLinear,
    NativeMixture,
    NativeNorm,
    struct_address,
    struct_addresses,
    tensor_address,
)
from xgpt.stages.backends.cpu.packing import WeightPacker, readable_floats
from xgpt.stages.backends.interface import Attend, Block, FusedLayers, Heads, Linear, Norm, Projection, Routing
from xgpt.stages.backends.kv import KVPool
from xgpt.stages.backends.quantized import QuantizedMatrix, Weight
from xgpt.stages.backends.reference import TorchBackend
from xgpt.stages.backends.rounding import keeps_zero, rounded_matrix


def _array_address(array: NDArray[Any] | None) -> int | None:
    return None if array is None else array.ctypes.data


def _runs_stored_alike(weights: Sequence[Weight]) -> list[list[Weight]]:
    """Groups neighbouring weights that can be packed as one matrix, which costs a single product."""
    runs = [[weights[0]]]
    for before, weight in pairwise(weights):
        if isinstance(before, Tensor) or isinstance(weight, Tensor):
            is_alike = isinstance(before, Tensor) and isinstance(weight, Tensor)
        else:
            is_alike = before.is_stored_like(weight)
        if is_alike:
            runs[-1].append(weight)
        else:
            runs.append([weight])
    return runs


class NativeBackend(TorchBackend):
    """Implements `Backend` with one build of the C kernels. 16-bit weights become int16 where that is faster."""

    kv_order = "native"

    def __init__(self, library: ctypes.CDLL, dtype: DType) -> None:
        super().__init__(dtype)
        self.page_tokens = library.page_tokens()
        self._library = library
        self._packer = WeightPacker(library, dtype)

    def linear(
        self,
        weight: Tensor | Sequence[Weight],
        bias: Tensor | None = None,
        activation: Activation | None = None,
        gated: bool = False,
    ) -> Linear:
        weights = weight.chunk(2 if gated else 1) if isinstance(weight, Tensor) else weight
        runs = _runs_stored_alike(weights)
        is_split_gate = gated and len(runs) > 1
        structs = (MatrixStruct * len(runs))()
        referenced: list[object] = [structs]
        first_row = 0
        for index, run in enumerate(runs):
            rows = sum(map(len, run))
            run_bias = None if bias is None else bias[first_row : first_row + rows]
            packed = self._packer.pack(run, run_bias, gated=gated and not is_split_gate)
            struct = packed.struct
            if is_split_gate and index:
                struct.follows_gate = True
                if activation == "clamped_silu":
                    struct.activation = ActivationCode.CLAMPED_UP
            else:
                struct.first_output = first_row
                struct.activation = ActivationCode[activation.upper()] if activation else ActivationCode.NO_ACTIVATION
            structs[index] = struct
            referenced.append(packed)
            first_row += rows
        first = weights[0]
        layer = LinearStruct(
            matrices=ctypes.addressof(structs),
            count=len(runs),
            inputs=first.shape[1] if isinstance(first, Tensor) else first.inputs,
            outputs=first_row // 2 if gated else first_row,
        )
        return NativeLinear(self._library, layer, referenced)

    def mixture(self, router: Linear, ups: Sequence[Linear], downs: Sequence[Linear], routing: Routing) -> Projection:
        tables = [struct_addresses(layers) for layers in (ups, downs)]
        struct = MixtureStruct(struct_address(router), *map(ctypes.addressof, tables), *routing)
        return NativeMixture(self._library, struct, router, ups, downs, tables)

    def quantize(self, weight: Tensor, format: WeightFormat) -> QuantizedMatrix:
        weight, storage = readable_floats(weight.contiguous())
        outputs, inputs = weight.shape
        lines = ceil_div(inputs, LINE)
        groups = ceil_div(inputs, format.group)
        results = [
            torch.empty(outputs, lines * LINE, dtype=torch.uint8),
            torch.empty(outputs, groups, dtype=torch.bfloat16),
            torch.empty(outputs, groups, dtype=torch.bfloat16),
            torch.empty(outputs, lines, dtype=torch.int8),
            torch.empty(outputs, lines, dtype=torch.uint8),
        ]
        addresses = [result.data_ptr() for result in results]
        method = (format.bits, keeps_zero(format))
        self._library.round_weights(weight.data_ptr(), outputs, inputs, storage, *method, *addresses)
        return rounded_matrix(format, inputs, *results)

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
            query_scales=_array_address(batch.query_scales),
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
            rotated_pairs=0 if batch.cos is None else batch.cos.shape[1],
            has_queries=batch.has_queries,
            has_kv=batch.has_kv,
            dtype=StorageType[self.dtype.upper()],
            page_bytes=pool.page_bytes,
            scale=heads.scale,
            epsilon=heads.epsilon,
            score_cap=heads.score_cap,
        )
        return NativeAttend(self._library, struct, heads, pool, batch)

    def fuse(self, layers: Sequence[Sequence[Block]]) -> FusedLayers | None:
        return NativeLayers(self._library, layers)
