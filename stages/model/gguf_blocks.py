"""Describes the blocks of GGUF's quantized types as a `QuantizedMatrix`. Its codes are not copied."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from xgpt.checkpoints.gguf.formats import NATIVE_FORMATS
from xgpt.stages.backends.quantized import BitField, QuantizedMatrix

Bytes = NDArray[np.uint8]


class _Bits(NamedTuple):
    """Says where a block keeps `width` bits of each code.

    From `first_byte` on, the codes of a `run` lie in consecutive bytes. The next run takes the next bits of the same
    bytes, and only when those are full do new bytes follow.
    """

    first_byte: int
    width: int
    run: int

    def positions(self, codes: int) -> Tensor:
        index = torch.arange(codes)
        runs_per_byte = 8 // self.width
        run_number = index // self.run
        byte = self.first_byte + run_number // runs_per_byte * self.run + index % self.run
        return 8 * byte + run_number % runs_per_byte * self.width


# The parts of each type's codes, from the lowest bits on.
_CODE_BITS = {
    "Q4_0": [_Bits(2, 4, 16)],
    "Q4_1": [_Bits(4, 4, 16)],
    "Q5_0": [_Bits(6, 4, 16), _Bits(2, 1, 1)],
    "Q5_1": [_Bits(8, 4, 16), _Bits(4, 1, 1)],
    "Q8_0": [_Bits(2, 8, 32)],
    "Q4_K": [_Bits(16, 4, 32)],
    "Q5_K": [_Bits(48, 4, 32), _Bits(16, 1, 32)],
    "Q6_K": [_Bits(0, 4, 64), _Bits(128, 2, 32)],
    "IQ4_NL": [_Bits(2, 4, 16)],
    "IQ4_XS": [_Bits(8, 4, 16)],
    "MXFP4": [_Bits(1, 4, 16)],
}


def gguf_matrix(type_name: str, rows: Bytes, inputs: int) -> QuantizedMatrix:
    """Returns the matrix whose blocks are `rows`, (outputs, row bytes)."""
    format = NATIVE_FORMATS[type_name]
    blocks = rows.reshape(len(rows), inputs // format.group, -1)
    block_starts = 8 * blocks.shape[2] * torch.arange(blocks.shape[1])[:, None]
    fields = [
        BitField((block_starts + bits.positions(format.group)).flatten(), bits.width) for bits in _CODE_BITS[type_name]
    ]
    factors = {name: torch.from_numpy(values).flatten(1) for name, values in _factors(type_name, blocks).items()}
    return QuantizedMatrix(
        format, inputs, torch.from_numpy(rows), tuple(fields), is_signed=type_name == "Q8_0", order=None, **factors
    )


def _factors(type_name: str, blocks: Bytes) -> dict[str, NDArray[np.generic]]:
    """Reads what the blocks, (outputs, blocks, bytes), hold beside their codes."""
    if type_name == "MXFP4":
        return {"scales": blocks[..., 0].copy()}
    halves = blocks.view(np.float16)
    if type_name == "Q6_K":
        return {"scales": halves[..., 104].copy(), "sub_scales": blocks[..., 192:208].view(np.int8).copy()}
    factors: dict[str, NDArray[np.generic]] = {"scales": halves[..., 0].copy()}
    if type_name in ("Q4_1", "Q5_1"):
        factors["mins"] = (blocks.view(np.uint16)[..., 1] ^ 0x8000).view(np.float16)  # negated, as these add it
    elif type_name in ("Q4_K", "Q5_K"):
        sub_scales, sub_mins = _six_bit_factors(blocks)
        factors |= {"mins": halves[..., 1].copy(), "sub_scales": sub_scales.view(np.int8), "sub_mins": sub_mins}
    elif type_name == "IQ4_XS":
        nth = np.arange(8, dtype=np.uint8)
        low = blocks[..., 4 + nth // 2] >> (nth % 2 * 4) & 15
        high = blocks[..., 2 + nth // 4] >> (nth % 4 * 2) & 3
        factors["sub_scales"] = (low | high << 4).view(np.int8) - 32
    return factors


def _six_bit_factors(blocks: Bytes) -> tuple[Bytes, Bytes]:
    """Unpacks the eight sub-scales and eight sub-mins in the three words after a block's first, four bytes at a time.

    The first four of each kind have a byte of their own. Its two spare bits top the other four, which share a word.
    """
    words = blocks.view(np.uint32)
    shared = words[..., 3].copy()

    def unpack(own: NDArray[np.uint32], low_bits: NDArray[np.integer]) -> Bytes:
        last_four = low_bits & 0x0F0F0F0F | own >> 2 & 0x30303030
        return np.stack([own & 0x3F3F3F3F, last_four], axis=-1).view(np.uint8)

    return unpack(words[..., 1].copy(), shared), unpack(words[..., 2].copy(), shared >> 4)
