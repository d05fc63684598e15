"""Token counts and arrival times from a trace's cells. What could be read in two ways is refused."""

import math
import re
import reprlib
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xgpt.planning.workloads.columns import UNITS_S, Flags, leaf
from xgpt.planning.workloads.table import TraceTable
from xgpt.planning.workloads.workload import Lengths

MOST_TOKENS = 10**8
_MISSING = ("", "null", "none", "nan", "na", "n/a")
_LOCAL_DATE = re.compile(r"\s*(\d{1,4})[./](\d\d?)[./](\d{1,4})(?:,? +(\d\d?)(:[\d:.,]+))?\s*$")
_EPOCHS = {False: datetime(1970, 1, 1), True: datetime(1970, 1, 1, tzinfo=UTC)}  # by whether a time has a zone


def count(cell: Any, decimal_commas: bool) -> int:
    """0 if the cell is empty. Raises `ValueError` with the rest of a sentence."""
    text = "" if cell is None else str(cell).strip()
    if text.lower() in _MISSING:
        return 0
    if isinstance(cell, str) and re.fullmatch(
        r"[1-9]\d{0,2}" + (r"[.,]" if decimal_commas else r"\.") + r"\d{3}", text
    ):
        raise ValueError("may be a fraction or thousands; write only digits")
    if re.fullmatch(r"[1-9]\d{0,2}([,'\s]\d{3})+", text):
        text = re.sub(r"\D", "", text)
    with suppress(ValueError):
        number = float(text.replace(",", ".") if decimal_commas else text)
        if number.is_integer() and 0 <= number <= MOST_TOKENS:
            return int(number)
    raise ValueError(f"is not a whole number from 0 to {MOST_TOKENS}")


def counts(table: TraceTable, role: str) -> Lengths:
    cells = table.cells[role]
    with suppress(ValueError, OverflowError):  # the quick way, for a file of plain digits
        if set(map(type, cells)) <= {int, str}:
            found = np.fromiter(map(int, cells), np.int64, len(cells))
            if 0 <= found.min() <= found.max() <= MOST_TOKENS:
                return found
    read: dict[str, int] = {}
    for number, cell in zip(table.numbers, cells, strict=True):
        try:
            if repr(cell) not in read:
                read[repr(cell)] = count(cell, table.decimal_commas)
        except ValueError as error:
            raise table.fault(number, f"{table.names[role]} {reprlib.repr(cell)} {error}") from None
    return np.array([read[repr(cell)] for cell in cells], np.int64)


def _as_iso(table: TraceTable, rows: list[int]) -> list[Any]:
    """Dates as spreadsheets write them. Only the whole column can tell whether day or month comes first."""
    cells = table.cells["time"]
    if not _LOCAL_DATE.match(str(cells[rows[0]])):
        return cells
    found = {row: match for row in rows if (match := _LOCAL_DATE.match(str(cells[row])))}
    days = {(int(match[1]), int(match[2]), int(match[3])) for match in found.values()}
    firsts, seconds, _ = map(max, zip(*days, strict=True))
    if len(days) > 1 and max(firsts, seconds) <= 12:
        raise table.fault(
            table.numbers[rows[0]], f"{cells[rows[0]]!r} may begin with a day or a month; write 2024-05-31"
        )
    order, cells = (0, 1, 2) if firsts > 31 else (2, 1, 0) if firsts > 12 else (2, 0, 1), list(cells)
    for row, match in found.items():
        year, month, day = (int(match[1 + place]) for place in order)
        cells[row] = f"{year}-{month:02}-{day:02} {int(match[4] or 0):02}{match[5] or ''}"
    return cells


def _date_s(cell: Any) -> float:
    moment = datetime.fromisoformat(cell.strip().removesuffix(" UTC"))
    return (moment - _EPOCHS[moment.tzinfo is not None]).total_seconds()


def _unit_s(table: TraceTable, flags: Flags, typical: float) -> float:
    if unit := flags.time_unit or "".join(re.findall(r"(?:(?<=[_(])|\b)([mun]?s)\)?$", table.names["time"].lower())):
        return UNITS_S[unit]
    if typical > 1e9:  # since 1970, in the unit that makes it a date of this era
        return 1e-3 ** min(3, round(math.log(typical / 1.7e9, 1000)))
    is_mooncake = (leaf(table.names["time"]), leaf(table.names["input"])) == ("timestamp", "inputlength")
    return 1e-3 if is_mooncake or leaf(table.names["time"]).endswith("ms") else 1.0


def times_s(table: TraceTable, rows: list[int], flags: Flags) -> NDArray[np.float64]:
    """Numbers or dates, as the first row has it."""
    cells, found = _as_iso(table, rows), []
    are_dates = bool(re.match(r"\s*\d{4}-\d\d-\d\d", str(cells[rows[0]])))
    for row in rows:
        cell = cells[row]
        try:
            if are_dates:
                found.append(_date_s(cell))
                continue
            found.append(float(str(cell).replace(",", ".") if table.decimal_commas else cell))
            if not abs(found[-1]) < 1e20:
                raise ValueError
        except (ValueError, TypeError, AttributeError, OverflowError):
            date = "a date such as 2024-05-31 18:15:46"
            kind = f"{date}, or a number" if row == rows[0] else date if are_dates else "a number"
            raise table.fault(table.numbers[row], f"{table.names['time']} {reprlib.repr(cell)} is not {kind}") from None
    return np.array(np.multiply(found, 1 if are_dates else _unit_s(table, flags, found[0])), np.float64)
