"""Quantizes float weights without calibration data. This is the reference for cpu/rounding.c.

The codes of each line of 32 weights span their range. With few bits, the range is moved a little, so that zero and the
largest weight both have codes of their own. A least-squares fit has smaller errors and yet a worse model, presumably
since the largest inputs meet weights near zero. Last, eight lines share a bfloat16 scale and min, of which each line's
step and min are multiples.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from xgpt.core.formats import LINE, WeightFormat
from xgpt.stages.backends.quantized import QuantizedMatrix, consecutive

_CHUNK_ROWS = 512


def keeps_zero(format: WeightFormat) -> bool:
    """Returns whether zero gets a code of its own. With more than 4 bits, an 8-bit sub-min is too coarse for that."""
    return format.bits == 4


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
    share_unit = partial(_share_unit, group_lines=format.group // LINE, to_nearest=keeps_zero(format))
    low = lines.amin(2).clamp(max=0)
    high = lines.amax(2).clamp(min=0)
    if keeps_zero(format):
        steps, zeros = _fit_around_zero(lines, low, high, top)
        scales, sub_scales, steps = share_unit(steps, 127)
        min_scales, sub_mins, mins = share_unit(zeros * steps, 255)
    else:
        scales, sub_scales, steps = share_unit((high - low) / top, 127)
        min_scales, sub_mins, mins = share_unit(-low, 255)
    codes = _nearest_codes(lines, steps, mins, top)
    return codes.flatten(1).byte(), scales, min_scales, sub_scales.char(), sub_mins.byte()


def _inverse(values: Tensor) -> Tensor:
    return values.reciprocal().where(values > 1e-30, 0)


def _nearest_codes(lines: Tensor, steps: Tensor, mins: Tensor, top: int) -> Tensor:
    """Returns the nearest code of each weight, which stands for step * code - min."""
    return ((lines + mins[..., None]) * _inverse(steps)[..., None]).clamp(0, top).round()


def _fit_around_zero(lines: Tensor, low: Tensor, high: Tensor, top: int) -> tuple[Tensor, Tensor]:
    """Returns each line's step, and its code for zero. Both are (rows, lines).

    The largest weight lies a whole number of steps from zero. Of the two numbers that nearly span the line's range, the
    one with the smaller squared error is taken.
    """
    peaks = torch.maximum(high, -low)
    fewer = (top * peaks * _inverse(high - low) - 0.499).round().clamp(min=1)  # rounded down

    def fit(steps_to_peak: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        steps = peaks / steps_to_peak
        zeros = (top - steps_to_peak).where(high > -low, steps_to_peak)
        rounded = (_nearest_codes(lines, steps, zeros * steps, top) - zeros[..., None]) * steps[..., None]
        return steps, zeros, (lines - rounded).square().sum(2)

    steps, zeros, errors = fit(fewer)
    finer_steps, finer_zeros, finer_errors = fit((fewer + 1).clamp(max=top))
    is_better = finer_errors < errors
    return finer_steps.where(is_better, steps), finer_zeros.where(is_better, zeros)


def _share_unit(values: Tensor, max_multiple: int, group_lines: int, to_nearest: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Rounds (rows, lines) to multiples of a unit for each group: the nearest, or else the next larger.

    Returns units, multiples and products. No value is rounded to zero.
    """
    line_count = values.shape[1]
    peaks = functional.pad(values, (0, -line_count % group_lines)).view(len(values), -1, group_lines).amax(2).abs()
    units = (((peaks / max_multiple).view(torch.int32) + 0xFFFF) & ~0xFFFF).view(torch.float32)  # rounded up
    line_units = units.repeat_interleave(group_lines, 1)[:, :line_count]
    exact = (values / line_units).nan_to_num(0)
    multiples = (exact + 0.5).floor().where((exact > 1) & to_nearest, exact.ceil())
    return units.bfloat16(), multiples, multiples * line_units
