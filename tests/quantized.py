"""Quantized formats, matrices and inputs that several tests share."""

from dataclasses import replace

import torch

from xgpt.checkpoints.gguf_types import NATIVE_FORMATS
from xgpt.core.formats import FLOAT8_ROWS, WeightFormat, rounded_format
from xgpt.stages.backends.quantized import random_matrix

FORMATS = NATIVE_FORMATS | {
    format.name: format
    for format in (
        *(rounded_format(bits) for bits in (4, 6, 8)),
        FLOAT8_ROWS,
        WeightFormat(name="fp8 blocks", bits=8, group=128, scale_type="bfloat16", codes="float8"),
        WeightFormat(name="zero points", bits=4, group=128, offset="zero"),
        WeightFormat(name="desc_act", bits=4, group=64, offset="zero", reordered=True),
        WeightFormat(name="8 bits with zero points", bits=8, group=96, offset="zero", scale_type="float32"),
        WeightFormat(name="8 bits by row", bits=8, group=0, scale_type="bfloat16"),
    )
}


def exact_inputs(rows, inputs):
    """Returns inputs that rounding to 8 bits leaves as they are, in any order: most are 127 in size, none larger."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randint(-127, 128, (rows, inputs), generator=generator).float()
    is_largest = (torch.rand(rows, inputs, generator=generator) < 0.8) | (torch.arange(inputs) >= inputs - 4)
    return x.where(~is_largest, 127 * (2.0 * (x > 0) - 1)) / 128


def extreme_case(format, inputs=512):
    """Returns a matrix whose rows are all at their lowest code, all at their highest, or mixed, and inputs likewise."""
    matrix = random_matrix(format, 32, inputs)
    data = matrix.data.clone()
    data[0::4], data[1::4] = (0x7E, 0xFE) if format.codes == "float8" else (0, 0xFF)
    x = torch.stack([torch.ones(inputs), -torch.ones(inputs), *matrix[:7].dequantize().sign()])
    return replace(matrix, data=data), x


def assert_product(actual, x, weights, tolerance=3e-4):
    """The tolerance is relative to the size that a sum of so many products typically has."""
    scale = x.norm(dim=1)[:, None] * weights.square().mean(1).sqrt()
    expected = x.double() @ weights.double().T
    assert ((actual - expected).abs() <= tolerance * (5 * scale + expected.abs())).all()
