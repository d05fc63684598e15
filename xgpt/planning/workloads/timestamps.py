"""Parses arrival times, given as numbers or dates, from a trace's cells. An ambiguous date is rejected."""

import math
import re
import reprlib
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from xgpt.core.errors import InvalidRequest
from xgpt.planning.workloads.columns import UNITS_S, ColumnFlags, leaf_name
from xgpt.planning.workloads.table import TraceTable

_ISO_DATE = re.compile(r"\s*(\d{4}-\d\d-\d\d|\d{8}T)")
# Matches a date such as 16.11.2023 9:15:00. The groups are the date's three numbers, and the time.
_LOCAL_DATE = re.compile(r"\s*(\d{1,4})[./-](\d\d?)[./-](\d{1,4})(?:,? +(\d\d?:.*))?\s*$")
_MONTH_NAME = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE)
# What web servers and Kibana put between the date and the time, as in 16/Nov/2023:18:15:46.
_ODD_SEPARATOR = re.compile(r"(?<=/\d{4}):| @ ")
# JavaScript writes GMT+0100 (Central European Time). The parser would invert that sign, as POSIX does.
_AROUND_OFFSET = re.compile(r"(GMT|UTC)(?=[+-]\d)|\([A-Za-z ]+\)\s*$")
_ZONE_NAME = re.compile(r"\b[A-Z]{1,3}[SDE]T\b")
_MAX_DATE_CHARACTERS = 100
_DEFAULT_DATE = datetime(2024, 1, 1)  # supplies a year that a log leaves out; it is a leap year
_UNIT_IN_NAME = re.compile(r"(?:(?<=[_(])|\b)([mun]?s)\)?$")  # as in time_ms or time (ms)
_NAIVE_EPOCH = datetime(1970, 1, 1)
_UTC_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_RECENT_UNIX_TIME_S = 1.7e9  # November 2023


def read_times_s(table: TraceTable, rows: list[int], flags: ColumnFlags) -> NDArray[np.float64]:
    """Returns the times of these rows in seconds. The first row decides whether all are numbers or dates."""
    cells = _with_iso_dates(table, rows)
    first_cell = str(cells[rows[0]])
    are_dates = bool(_ISO_DATE.match(first_cell) or _MONTH_NAME.search(first_cell))
    if _MONTH_NAME.search(first_cell):
        _check_written_dates(table, [str(cells[row]) for row in rows])
    times = []
    for row in rows:
        cell = cells[row]
        try:
            times.append(_parse_date_s(cell) if are_dates else _parse_number(cell, table.decimal_commas))
        except (ValueError, TypeError, AttributeError, OverflowError):
            expected = _expected_form(are_dates, is_first_row=row == rows[0])
            cause = f"{table.names['time']} {reprlib.repr(cell)} is not {expected}"
            raise table.error_at(table.positions[row], cause) from None
    unit_s = 1 if are_dates else _unit_s(table, flags, times)
    return np.array(np.multiply(times, unit_s), np.float64)


def _expected_form(are_dates: bool, *, is_first_row: bool) -> str:
    date = "a date such as 2024-05-31 18:15:46"
    if is_first_row:
        return f"{date}, or a number"
    return date if are_dates else "a number"


def _with_iso_dates(table: TraceTable, rows: list[int]) -> list[Any]:
    """Returns the time column, with dates in a spreadsheet's local format rewritten in ISO format.

    Only the whole column can show whether the day or the month comes first.
    """
    cells = table.cells["time"]
    first_cell = cells[rows[0]]
    if _ISO_DATE.match(str(first_cell)) or not _LOCAL_DATE.match(str(first_cell)):
        return cells
    matches = {row: match for row in rows if (match := _LOCAL_DATE.match(str(cells[row])))}
    dates = {(int(match[1]), int(match[2]), int(match[3])) for match in matches.values()}
    max_first = max(date[0] for date in dates)
    max_second = max(date[1] for date in dates)
    # With a single date the order does not matter, since only differences between times are used.
    if len(dates) > 1 and max(max_first, max_second) <= 12:
        cause = f"{first_cell!r} may begin with a day or a month; write 2024-05-31"
        raise table.error_at(table.positions[rows[0]], cause)
    last_numbers = {date[2] for date in dates}
    if len(last_numbers) > 1 and max(max_first, *last_numbers) <= 31 and max_second <= 12:
        cause = f"{first_cell!r} may begin with a day or a year; write 2024-05-31"
        raise table.error_at(table.positions[rows[0]], cause)

    if max_first > 31:
        year_month_day_groups = (1, 2, 3)
    elif max_first > 12:
        year_month_day_groups = (3, 2, 1)
    else:
        year_month_day_groups = (3, 1, 2)
    rewritten = list(cells)
    for row, match in matches.items():
        year, month, day = (int(match[group]) for group in year_month_day_groups)
        century = 2000 if year < 100 else 0
        rewritten[row] = f"{century + year}-{month:02}-{day:02} {match[4] or ''}"
    return rewritten


def _check_written_dates(table: TraceTable, texts: list[str]) -> None:
    """Raises `InvalidRequest` if the gaps between dates depend on a year or a zone that the column lacks."""
    months = {match[1].lower() for text in texts if (match := _MONTH_NAME.search(text))}
    zones = {zone for text in texts for zone in _ZONE_NAME.findall(text)}
    has_year = True
    with suppress(ValueError, OverflowError):  # the caller reports a cell that is no date
        has_year = _parse_written_date(texts[0]) == _parse_written_date(texts[0], datetime(2020, 1, 1))
    name = table.names["time"]
    if not has_year and ({"dec", "jan"} <= months or {"feb", "mar"} <= months):
        raise InvalidRequest(f"{table.path}: {name} has no year, which these months need; write 2024-05-31")
    if len(zones) > 1:
        raise InvalidRequest(
            f"{table.path}: {name} mixes the zones {' and '.join(sorted(zones))}; write offsets or UTC"
        )


def _parse_date_s(cell: Any) -> float:
    """Returns the seconds since 1970. A date without a time zone is taken as UTC."""
    try:
        moment = datetime.fromisoformat(cell.strip().removesuffix(" UTC"))
    except ValueError:
        moment = _parse_written_date(cell)
    epoch = _NAIVE_EPOCH if moment.tzinfo is None else _UTC_EPOCH
    return (moment - epoch).total_seconds()


def _parse_written_date(text: str, default: datetime = _DEFAULT_DATE) -> datetime:
    """Parses a date whose order is certain: it begins with the year, or names the month in English."""
    if len(text) > _MAX_DATE_CHARACTERS or not (_ISO_DATE.match(text) or _MONTH_NAME.search(text)):
        raise ValueError("the order of day and month is unknown")
    # A zone that has only a name counts as UTC, which leaves the differences between times as they are.
    tidied = _ODD_SEPARATOR.sub(" ", _AROUND_OFFSET.sub("", text))
    try:
        return parser.parse(tidied, default=default, tzinfos=lambda name, offset_s: offset_s)
    except ArithmeticError:  # dateutil lets the errors of `decimal` through
        raise ValueError("a number in the date is too large") from None


def _parse_number(cell: Any, decimal_commas: bool) -> float:
    number = float(str(cell).replace(",", ".") if decimal_commas else cell)
    if math.isnan(number) or abs(number) >= 1e20:
        raise ValueError("the time is out of range")
    return number


def _look_like_serial_dates(times: list[float]) -> bool:
    """Returns whether the times could be a spreadsheet's dates, within a few months between 2009 and 2036."""
    return 40_000 < min(times) < max(times) < min(50_000, min(times) + 100)


def _unit_s(table: TraceTable, flags: ColumnFlags, times: list[float]) -> float:
    """Returns the unit of numeric times: from --time-column, the column's name, or the size of the first time."""
    name = table.names["time"]
    if flags.time_unit:
        return UNITS_S[flags.time_unit]
    if match := _UNIT_IN_NAME.search(name.lower()):
        return UNITS_S[match[1]]
    first_time = times[0]
    if table.is_delimited and _look_like_serial_dates(times):
        raise InvalidRequest(
            f"{table.path}: {name} may count seconds, or days as a spreadsheet does; "
            f"give --time-column {name}:s or {name}:days"
        )
    if first_time > 1e9:
        # This is a Unix time. Its unit is the one of s, ms, us and ns that makes it a recent date.
        powers_of_1000 = round(math.log(first_time / _RECENT_UNIX_TIME_S, 1000))
        return 1e-3 ** min(3, powers_of_1000)
    # Mooncake's traces count milliseconds without saying so.
    is_mooncake = leaf_name(name) == "timestamp" and leaf_name(table.names["input"]) == "inputlength"
    return 1e-3 if is_mooncake or leaf_name(name).endswith("ms") else 1.0
