"""Quantizes float weights without calibration data. This is the reference for cpu/rounding.c.

The codes of each line of 32 weights first span their range. With few bits, step and min are then refitted to the chosen
codes by least squares, which clips an outlier in favour of the rest. Last, eight lines share a bfloat16 scale and min,
of which each line's step and min are multiples.
"""

import torch
from torch import Tensor
from torch.nn import functional

from xgpt.core.formats import LINE, WeightFormat
from xgpt.stages.backends.quantized import QuantizedMatrix, consecutive

REFITS = {4: 4, 6: 0, 8: 0}  # by the number of bits

_CHUNK_ROWS = 512


def rounded_matrix(format: WeightFormat, inputs: int, codes: Tensor, *factors: Tensor) -> QuantizedMatrix:
    """Returns the matrix with a byte for each code. `factors` are its scales, mins, sub-scales and sub-mins."""
    scales, mins, sub_scales, sub_mins = factors
    field = consecutive(inputs, 8)._replace(width=format.bits)
    return QuantizedMatrix(format, inputs, codes, (field,), scales, mins, sub_scales=sub_scales, sub_mins=sub_mins)


def round_weights(weight: Tensor, format: WeightFormat, device: torch.device) -> QuantizedMatrix:
    """Quantizes (outputs, inputs) to a `rounded_format`. It computes on `device`; the result is in host memory."""
    chunks = [
        [part.cpu() for part in _round_rows(rows.to(device).float(), format)]
        for rows in torch.split(weight, _CHUNK_ROWS)
    ]
    return rounded_matrix(format, weight.shape[1], *map(torch.cat, zip(*chunks, strict=True)))


def _round_rows(rows: Tensor, format: WeightFormat) -> tuple[Tensor, ...]:
    top = 2**format.bits - 1
    lines = functional.pad(rows, (0, -rows.shape[1] % LINE)).view(len(rows), -1, LINE)
    steps, mins = _fit_lines(lines, top, REFITS[format.bits])
    scales, sub_scales, steps = _share_unit(steps, format.group // LINE, 127)
    min_scales, sub_mins, mins = _share_unit(mins, format.group // LINE, 255)
    codes = _nearest_codes(lines, steps, mins, top)
    return codes.flatten(1).byte(), scales, min_scales, sub_scales.char(), sub_mins.byte()


def _inverse(values: Tensor) -> Tensor:
    return values.reciprocal().where(values > 1e-30, 0)


def _nearest_codes(lines: Tensor, steps: Tensor, mins: Tensor, top: int) -> Tensor:
    """Returns the nearest code of each weight, which stands for step * code - min."""
    return ((lines + mins[..., None]) * _inverse(steps)[..., None]).clamp(0, top).round()


def _fit_lines(lines: Tensor, top: int, refits: int) -> tuple[Tensor, Tensor]:
    """Returns the step and the min of each line, both (rows, lines) and not negative."""
    mins = -lines.amin(2).clamp(max=0)
    steps = (lines.amax(2).clamp(min=0) + mins) / top
    sums = lines.sum(2)
    for _ in range(refits):
        codes = _nearest_codes(lines, steps, mins, top)
        code_sums = codes.sum(2)
        spread = LINE * codes.square().sum(2) - code_sums.square()
        new_steps = (LINE * (codes * lines).sum(2) - code_sums * sums) * _inverse(spread)
        new_mins = (new_steps * code_sums - sums) / LINE
        usable = (new_steps > 0) & (new_mins >= 0)
        steps = new_steps.where(usable, steps)
        mins = new_mins.where(usable, mins)
    return steps, mins


def _share_unit(values: Tensor, group_lines: int, max_multiple: int) -> tuple[Tensor, Tensor, Tensor]:
    """Rounds (rows, lines) up to multiples of a unit for each group. Returns units, multiples and products."""
    line_count = values.shape[1]
    peaks = functional.pad(values, (0, -line_count % group_lines)).view(len(values), -1, group_lines).amax(2).abs()
    units = (((peaks / max_multiple).view(torch.int32) + 0xFFFF) & ~0xFFFF).view(torch.float32)  # rounded up
    line_units = units.repeat_interleave(group_lines, 1)[:, :line_count]
    multiples = (values / line_units).ceil().nan_to_num(0)
    return units.bfloat16(), multiples, multiples * line_units
