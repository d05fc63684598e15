"""Parses token counts from a trace's cells. A cell that could be read in two ways is rejected."""

import reprlib
from contextlib import suppress
from typing import Any

import numpy as np

from xgpt.files.text import plain_number
from xgpt.planning.workloads.table import TraceTable
from xgpt.planning.workloads.workload import Lengths

_MAX_TOKENS = 10**8
_MISSING_VALUES = ("", "null", "none", "nan", "na", "n/a")


def read_counts(table: TraceTable, role: str) -> Lengths:
    """Returns a column as integers, with 0 for an empty cell. Raises `InvalidRequest` for the first bad cell."""
    cells = table.cells[role]
    with suppress(ValueError, OverflowError):  # the fast path, for a column of plain digits
        if set(map(type, cells)) <= {int, str}:
            counts = np.fromiter(map(int, cells), np.int64, len(cells))
            if 0 <= counts.min() <= counts.max() <= _MAX_TOKENS:
                return counts

    # Each distinct cell is parsed once. The key is the repr, because a cell may be unhashable, and True equals 1.
    parsed: dict[str, int] = {}
    for position, cell in zip(table.positions, cells, strict=True):
        try:
            if repr(cell) not in parsed:
                parsed[repr(cell)] = _parse_count(cell, table.decimal_commas)
        except ValueError as error:
            raise table.error_at(position, f"{table.names[role]} {reprlib.repr(cell)} {error}") from None
    return np.array([parsed[repr(cell)] for cell in cells], np.int64)


def _parse_count(cell: Any, decimal_commas: bool) -> int:
    """Returns the cell's count, or raises a `ValueError` whose message is meant to follow the quoted cell."""
    text = "" if cell is None else str(cell).strip()
    if text.lower() in _MISSING_VALUES:
        return 0
    if isinstance(cell, str):
        text = plain_number(text, decimal_commas=decimal_commas)
    with suppress(ValueError):
        number = float(text)
        if number.is_integer() and 0 <= number <= _MAX_TOKENS:
            return int(number)
    raise ValueError(f"is not a whole number from 0 to {_MAX_TOKENS}")
