"""Triton kernels that multiply by quantized weights at their own size, and by the experts that a step has chosen.

A matrix is laid out as `QuantizedMatrix.compact_copy` leaves it, and its tensors have the names of that class. Those
that a format lacks are None. With `BITS` of 0, `codes` holds floats. `products.py` prepares the arguments.
"""

import triton
import triton.language as tl


@triton.jit
def _load_codes(
    rows: tl.tensor, start: tl.tensor, COLUMNS: tl.constexpr, BITS: tl.constexpr, COLUMN_BLOCK: tl.constexpr
) -> tl.tensor:
    """Returns a block of codes, from the addresses of their rows."""
    columns = start + tl.arange(0, COLUMN_BLOCK)[None, :]
    if BITS == 8:
        codes = tl.load(rows + columns, columns < COLUMNS, 0).to(tl.int32)
    else:
        pairs = start // 2 + tl.arange(0, COLUMN_BLOCK // 2)[None, :]
        packed = tl.load(rows + pairs, pairs < (COLUMNS + 1) // 2, 0).to(tl.int32)
        codes = tl.interleave(packed & 15, packed >> 4)
        if BITS > 4:
            bits = columns * (BITS - 4)
            high = tl.load(rows + (COLUMNS + 7) // 8 * 4 + bits // 8, columns < COLUMNS, 0).to(tl.int32)
            codes |= (high >> bits % 8 << 4) & ((1 << BITS) - 1)
    return codes


@triton.jit
def _load_factors(
    factors: tl.tensor, outputs: tl.tensor, columns: tl.tensor, COLUMNS: tl.constexpr, SIZE: tl.constexpr
) -> tl.tensor:
    """Returns the factor of each output at each column, as (outputs, columns, 1). So many columns share one."""
    entries = outputs[:, None] * ((COLUMNS + SIZE - 1) // SIZE) + columns[None, :] // SIZE
    return tl.load(factors + entries, columns[None, :] < COLUMNS, 0).to(tl.float32)[:, :, None]


@triton.jit
def _load_weights(
    outputs: tl.tensor,
    start: tl.tensor,
    codes: tl.tensor,
    scales: tl.tensor,
    mins: tl.tensor,
    zeros: tl.tensor,
    sub_scales: tl.tensor,
    sub_mins: tl.tensor,
    levels: tl.tensor,
    COLUMNS: tl.constexpr,
    BITS: tl.constexpr,
    GROUP: tl.constexpr,
    SUBGROUP: tl.constexpr,
    IS_FLOAT8: tl.constexpr,
    OUTPUT_BLOCK: tl.constexpr,
    COLUMN_BLOCK: tl.constexpr,
) -> tl.tensor:
    """Returns the weights of some outputs, for a block of columns from `start` on."""
    if BITS == 0:
        columns = start + tl.arange(0, COLUMN_BLOCK)[None, :]
        weights = tl.load(codes + outputs[:, None] * COLUMNS + columns, columns < COLUMNS, 0.0)
    else:
        own = _load_codes(codes + outputs[:, None] * ((COLUMNS + 7) // 8 * BITS), start, COLUMNS, BITS, COLUMN_BLOCK)
        if IS_FLOAT8:  # moved into a float16, whose exponent's bias is larger by 8
            halves = ((own & 0x80) << 8 | (own & 0x7F) << 7).to(tl.uint16).to(tl.float16, bitcast=True)
            values = halves.to(tl.float32) * 256
        elif levels is not None:
            values = tl.load(levels + own)
        elif zeros is None and mins is None:
            values = (own - (1 << (BITS - 1))).to(tl.float32)
        else:
            values = own.to(tl.float32)

        # In every format, 16 neighbours share all their factors.
        values = tl.reshape(values, (OUTPUT_BLOCK, COLUMN_BLOCK // 16, 16))
        firsts = start + 16 * tl.arange(0, COLUMN_BLOCK // 16)
        if zeros is not None:
            values -= _load_factors(zeros, outputs, firsts, COLUMNS, GROUP)
        scale = _load_factors(scales, outputs, firsts, COLUMNS, GROUP)
        if scales.dtype.element_ty == tl.uint8:
            scale = tl.exp2(scale - 128)
        if sub_scales is not None:
            scale *= _load_factors(sub_scales, outputs, firsts, COLUMNS, SUBGROUP)
        values *= scale
        if mins is not None:
            offset = _load_factors(mins, outputs, firsts, COLUMNS, GROUP)
            if sub_mins is not None:
                offset *= _load_factors(sub_mins, outputs, firsts, COLUMNS, SUBGROUP)
            values -= offset
        weights = tl.reshape(values, (OUTPUT_BLOCK, COLUMN_BLOCK))
    return weights


@triton.jit(do_not_specialize=["row_count"])
def multiply(
    x: tl.tensor,  # (rows, inputs), in the type of the product
    y: tl.tensor,  # (rows * REPEATS, outputs), in float32
    row_count: tl.tensor,  # of `y`
    tiles: tl.tensor,  # for experts, (tiles, 3): the expert, and a range of `choices`
    choices: tl.tensor,  # for experts, the rows of `y` in the order of their experts
    order: tl.tensor,  # (experts, columns): the input that each column multiplies
    codes: tl.tensor,
    scales: tl.tensor,
    mins: tl.tensor,
    zeros: tl.tensor,
    sub_scales: tl.tensor,
    sub_mins: tl.tensor,
    levels: tl.tensor,
    INPUTS: tl.constexpr,
    OUTPUTS: tl.constexpr,  # of one expert; all experts' matrices lie one below the other
    REPEATS: tl.constexpr,  # so many rows of `y` in a run have the same row of `x`
    PRECISION: tl.constexpr,
    ROW_BLOCK: tl.constexpr,
    COLUMNS: tl.constexpr,
    BITS: tl.constexpr,
    GROUP: tl.constexpr,
    SUBGROUP: tl.constexpr,
    IS_FLOAT8: tl.constexpr,
    OUTPUT_BLOCK: tl.constexpr,
    COLUMN_BLOCK: tl.constexpr,
) -> None:
    """Computes one tile of rows for one block of outputs. A tile without rows reads no weights."""
    tile = tl.program_id(0).to(tl.int64)
    if tiles is None:
        expert = 0
        first = tile * ROW_BLOCK
        end = row_count
    else:
        expert = tl.load(tiles + 3 * tile)
        first = tl.load(tiles + 3 * tile + 1)
        end = tl.load(tiles + 3 * tile + 2)
    if first < end:
        rows = first + tl.arange(0, ROW_BLOCK)
        is_row = rows < end
        if choices is not None:
            rows = tl.load(choices + rows, is_row, 0)
        outputs = tl.program_id(1).to(tl.int64) * OUTPUT_BLOCK + tl.arange(0, OUTPUT_BLOCK)
        stored_outputs = expert * OUTPUTS + tl.minimum(outputs, OUTPUTS - 1)
        sums = tl.full((ROW_BLOCK, OUTPUT_BLOCK), 0.0, tl.float32)
        for start in range(0, COLUMNS, COLUMN_BLOCK):
            columns = start + tl.arange(0, COLUMN_BLOCK)
            if order is None:
                inputs = columns
                is_input = columns < COLUMNS
            else:
                inputs = tl.load(order + expert * COLUMNS + columns, columns < COLUMNS, -1)
                is_input = inputs >= 0
            addresses = x + (rows // REPEATS)[:, None] * INPUTS + inputs[None, :]
            values = tl.load(addresses, is_row[:, None] & is_input[None, :], 0.0)
            weights = _load_weights(
                stored_outputs,
                start,
                codes,
                scales,
                mins,
                zeros,
                sub_scales,
                sub_mins,
                levels,
                COLUMNS,
                BITS,
                GROUP,
                SUBGROUP,
                IS_FLOAT8,
                OUTPUT_BLOCK,
                COLUMN_BLOCK,
            )
            sums = tl.dot(values, tl.trans(weights.to(values.dtype)), sums, input_precision=PRECISION)
        tl.store(y + rows[:, None] * OUTPUTS + outputs[None, :], sums, is_row[:, None] & (outputs < OUTPUTS)[None, :])


@triton.jit(do_not_specialize=["row_count"])
def expand(
    indices: tl.tensor,  # the outputs to expand
    y: tl.tensor,  # (indices, columns)
    row_count: tl.tensor,
    codes: tl.tensor,
    scales: tl.tensor,
    mins: tl.tensor,
    zeros: tl.tensor,
    sub_scales: tl.tensor,
    sub_mins: tl.tensor,
    levels: tl.tensor,
    COLUMNS: tl.constexpr,
    BITS: tl.constexpr,
    GROUP: tl.constexpr,
    SUBGROUP: tl.constexpr,
    IS_FLOAT8: tl.constexpr,
    OUTPUT_BLOCK: tl.constexpr,
    COLUMN_BLOCK: tl.constexpr,
) -> None:
    """Writes one block of weights as floats."""
    rows = tl.program_id(0).to(tl.int64) * OUTPUT_BLOCK + tl.arange(0, OUTPUT_BLOCK)
    is_row = rows < row_count
    outputs = tl.load(indices + rows, is_row, 0)
    start = tl.program_id(1) * COLUMN_BLOCK
    weights = _load_weights(
        outputs,
        start,
        codes,
        scales,
        mins,
        zeros,
        sub_scales,
        sub_mins,
        levels,
        COLUMNS,
        BITS,
        GROUP,
        SUBGROUP,
        IS_FLOAT8,
        OUTPUT_BLOCK,
        COLUMN_BLOCK,
    )
    columns = start + tl.arange(0, COLUMN_BLOCK)[None, :]
    tl.store(
        y + rows[:, None] * COLUMNS + columns, weights.to(y.dtype.element_ty), is_row[:, None] & (columns < COLUMNS)
    )
