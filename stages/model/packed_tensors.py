"""Turns the tensors of one quantized module in a Hugging Face checkpoint into a `QuantizedMatrix`."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from xgpt.checkpoints.packed import PackedModule
from xgpt.core.errors import InvalidRequest
from xgpt.stages.backends.quantized import QuantizedMatrix, consecutive

_AWQ_NIBBLES = (0, 4, 1, 5, 2, 6, 3, 7)  # the nibble of a word that holds each of its eight outputs
_ONES = {4: 0x11111111, 8: 0x01010101}  # a word in which every value of so many bits is 1


def packed_matrix(module: PackedModule, tensors: Mapping[str, Tensor]) -> QuantizedMatrix:
    """`tensors` holds the module's tensors, by the keys of `module.tensors`."""
    format = module.format
    outputs, inputs = module.shape
    codes = tensors["codes"]
    scales = tensors["scales"].to(getattr(torch, format.scale_type))
    zeros = tensors["zeros"] if format.offset else None
    if module.layout == "awq":
        nibbles = (torch.arange(0, outputs, 8)[:, None] + torch.tensor(_AWQ_NIBBLES)).flatten()
        data = _awq_rows(codes)[nibbles]
        zeros = _unpack_words(tensors["zeros"], format.bits).T[nibbles]
        scales = scales.T
    elif module.layout in ("gptq", "gptq_v2"):
        # The first format stores zero points less one. The subtraction was made on whole words, and may have borrowed.
        ones = _ONES[format.bits] if module.layout == "gptq" else 0
        data = codes.T.contiguous().view(torch.uint8)
        zeros = _unpack_words(tensors["zeros"] + ones, format.bits).T
        scales = scales.T
    elif module.layout == "mxfp4":
        data = codes.flatten(1)
    else:
        data = codes.contiguous().view(torch.uint8)
        scales = _scales_by_output(scales, outputs, module.block_rows)
        if zeros is not None and module.has_packed_zeros:
            zeros = _unpack_words(zeros.T, format.bits).T[:outputs]
        elif zeros is not None:
            zeros = _scales_by_output((zeros.int() + 2 ** (format.bits - 1)).byte(), outputs, module.block_rows)
    is_signed = module.layout == "bytes" and format.codes == "integer"
    field = consecutive(inputs, format.bits)
    matrix = QuantizedMatrix(format, inputs, data, (field,), scales, zeros=zeros, is_signed=is_signed)
    return _in_group_order(matrix, tensors["groups"], module.name) if "groups" in tensors else matrix


def _unpack_words(words: Tensor, bits: int) -> Tensor:
    """Unpacks (rows, words) of int32 into a byte for each value, from the lowest bits on."""
    values = words.contiguous().view(torch.uint8)
    return values if bits == 8 else torch.stack([values & 15, values >> 4], dim=2).flatten(1)


def _awq_rows(words: Tensor) -> Tensor:
    """Turns (inputs, outputs / 8) words into a row of consecutive codes for each of their nibbles."""
    even, odd = words.view(torch.uint8).view(len(words) // 2, 2, -1).unbind(1)
    by_nibble = torch.stack([(even & 15) | (odd << 4), (even >> 4) | (odd & 0xF0)], dim=2).flatten(1)
    return by_nibble.T.contiguous()


def _scales_by_output(scales: Tensor, outputs: int, block_rows: int) -> Tensor:
    """Repeats scales that several outputs share, and returns (outputs, groups)."""
    return scales.reshape(len(scales) if scales.dim() else 1, -1)[torch.arange(outputs) // block_rows]


def _in_group_order(matrix: QuantizedMatrix, groups: Tensor, name: str) -> QuantizedMatrix:
    """Sorts the columns by `groups`, the group of each input, so that a group's codes are neighbours."""
    format = matrix.format
    in_order = torch.arange(matrix.inputs) // (format.group or matrix.inputs)
    if torch.equal(groups.long(), in_order) or bool((groups == -1).all()):  # compressed-tensors writes -1 for "unused"
        return matrix
    sorted_groups, order = groups.long().sort(stable=True)
    if not torch.equal(sorted_groups, in_order):
        raise InvalidRequest(f"{name} is damaged: its g_idx does not give each group {format.group} inputs")
    [field] = matrix.fields
    return replace(matrix, fields=(field._replace(positions=field.positions[order]),), order=order)
