"""Reads the useful columns of a trace in CSV, TSV, JSON or JSON Lines into a table of unparsed cells."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from xgpt.core.errors import InvalidRequest
from xgpt.files.text import TITLE_LINES, Header, TextFile, column_name, from_json
from xgpt.planning.workloads.columns import (
    ColumnFlags,
    choose_columns,
    has_lengths,
    is_conversation_column,
    is_list_of_counts,
    leaf_name,
    matching_columns,
)

_MAX_ROWS = 50_000_000
_MAX_DOCUMENT_CHARACTERS = 2**30  # of a file that is one JSON value, which must be parsed whole
_PEEK_CHARACTERS = 2**22  # the start of a file, from which its format is detected
_MAX_FIELD_DEPTH = 4  # of nested JSON fields, as in response.body.usage.prompt_tokens
_MAX_LEADING_FAILURES = 1000  # reading stops if more JSON records than this come before the first one with lengths
_LENGTHS = ("input", "output")  # the roles that every request has
_FOOTER_LABELS = ("total", "totals", "grand_total", "sum", "average", "mean")
_JSON_START = re.compile(r'\{|\[\s*([{\["\]]|\d+\s*,)')
_ONE_LINE_OBJECT = re.compile(r'\{\s*".*\}')

KeyPath = tuple[str, ...]  # the keys that lead to a nested JSON field


@dataclass
class TraceTable:
    """Holds a trace's cells, in one list for each column role, and each row's position for error messages."""

    path: Path
    unit: str  # what a position counts: "line", or "item" of a JSON list
    is_delimited: bool = False  # it is CSV or the like, and not JSON
    decimal_commas: bool = False  # a comma in a number is its decimal point
    names: dict[str, str] = field(default_factory=dict)  # the column's name, by role
    positions: list[int] = field(default_factory=list)  # each row's line or item in the file, counted from 1
    cells: dict[str, list[Any]] = field(default_factory=dict)  # the column's cells, by role

    def error_at(self, position: int, cause: object) -> InvalidRequest:
        """Returns an error that names the file and the line or item."""
        return InvalidRequest(f"{self.path}: {self.unit} {position}: {cause}")

    def choose_columns(self, position: int, names: list[str], flags: ColumnFlags) -> dict[str, int]:
        """Returns each role's index in `names`. The first call also creates the columns, empty for earlier rows."""
        try:
            chosen = choose_columns(names, flags)
        except InvalidRequest as error:
            raise self.error_at(position, error) from None
        if not self.names:
            self.names = {role: names[index] for role, index in chosen.items()}
            self.cells = {role: [None] * len(self.positions) for role in chosen}
        return chosen

    def start_row(self, position: int) -> None:
        """Records a new row's position. The caller then appends one cell to each column."""
        self.positions.append(position)
        if position > _MAX_ROWS:
            raise InvalidRequest(f"{self.path} has more than {_MAX_ROWS} {self.unit}s; give a part of it")


def read_table(file: TextFile, flags: ColumnFlags) -> TraceTable:
    """Reads a trace. The format is detected from the file's content, not from its name."""
    start = file.start(_PEEK_CHARACTERS).lstrip()
    starts_as_json = bool(_JSON_START.match(start))
    title_lines = _json_lines_titles(start, starts_as_json)
    if title_lines is not None:
        lines = ((number, line) for number, line in enumerate(file.lines(), start=1) if line.strip())
        records = ((number, from_json(line)) for number, line in islice(lines, title_lines, None))
        table = TraceTable(file.path, "line")
        return _read_records(table, _unpack_results(table, records), flags)
    if starts_as_json:
        items = _document_records(file.document(_MAX_DOCUMENT_CHARACTERS), flags)
        table = TraceTable(file.path, "item")
        return _read_records(table, _unpack_results(table, enumerate(items, start=1)), flags)
    return _read_delimited(file, flags)


def _json_lines_titles(start: str, starts_as_json: bool) -> int | None:
    """Returns the number of non-blank title lines before the first record, or None if this is not JSON Lines."""
    first_lines = re.split(r"[\r\n]+", start, maxsplit=TITLE_LINES)[:TITLE_LINES]
    lines = [line.strip() for line in first_lines if line.strip()]
    first_record = next((index for index, line in enumerate(lines) if _ONE_LINE_OBJECT.fullmatch(line)), None)
    if first_record is None:
        return None
    if starts_as_json:
        # An object that is alone in the file, or follows other JSON, is part of a single document.
        return 0 if first_record == 0 and len(lines) > 1 else None
    return first_record if first_record > 0 else None


def _find_header(file: TextFile, flags: ColumnFlags) -> Header:
    def has_input_or_output(names: list[str]) -> bool:
        return bool(matching_columns(names, "input", flags) or matching_columns(names, "output", flags))

    def has_several_names(names: list[str]) -> bool:
        return len([name for name in names if name]) > 1

    header = (
        file.find_header(lambda names: has_lengths(names, flags))
        # These weaker matches serve only to give an error that says which column is missing.
        or file.find_header(has_input_or_output)
        or file.find_header(has_several_names)
    )
    if not header:
        raise InvalidRequest(f"{file.path} is not a trace: it holds no table with a header, and no JSON")
    return header


def _read_delimited(file: TextFile, flags: ColumnFlags) -> TraceTable:
    header = _find_header(file, flags)
    table = TraceTable(file.path, "line", is_delimited=True, decimal_commas=header.has_decimal_commas)
    chosen = table.choose_columns(header.line, header.names, flags)

    # A trace may have millions of rows, so as much as possible is looked up before the loop.
    appenders = [(table.cells[role].append, index) for role, index in chosen.items()]
    width = len(header.names)
    min_width = 1 + max(chosen.values())
    input_index = chosen["input"]
    input_name_length = len(header.names[input_index])
    for line, cells in file.rows(header):
        # A row may lack unused columns at its end, or have additional empty ones.
        if len(cells) != width and (len(cells) < min_width or "".join(cells[width:]).strip()):
            raise table.error_at(line, f"{len(cells)} cells under {width} columns")
        # Concatenated files repeat the header. The test of the length cheaply rules out most rows.
        if len(cells[input_index]) >= input_name_length and list(map(column_name, cells)) == header.names:
            continue
        table.start_row(line)
        for append, index in appenders:
            append(cells[index])

    # After the loop, `cells` is the last row.
    if table.positions and column_name(cells[0]).rstrip(":") in _FOOTER_LABELS:
        raise table.error_at(table.positions[-1], "this looks like a row of totals; remove it")
    return table


def _read_records(table: TraceTable, records: Iterable[tuple[int, Any]], flags: ColumnFlags) -> TraceTable:
    """Fills the table from JSON records, each given with its position.

    The fields are chosen again whenever a record lacks those of the previous one. A record without any usable fields
    is a failed request, and its lengths stay empty.
    """
    paths: dict[str, KeyPath] = {}  # by role
    first_record: tuple[int, list[str]] | None = None  # its position and its field names
    for position, record in records:
        if not isinstance(record, dict):
            # `from_json` returns its error instead of raising it.
            cause = record if isinstance(record, InvalidRequest) else "should be a JSON object"
            raise table.error_at(position, cause)
        required_path = paths.get("output") or paths.get("input", ())
        if _field_value(record, required_path) is None:
            field_paths = list(_field_paths(record))
            names = [".".join(path) for path in field_paths]
            first_record = first_record or (position, names)
            if has_lengths(names, flags):
                chosen = table.choose_columns(position, names, flags)
                paths = {role: field_paths[index] for role, index in chosen.items()}
            elif not paths and len(table.positions) > _MAX_LEADING_FAILURES:
                break
        table.start_row(position)
        for role, cells in table.cells.items():
            cells.append(_field_value(record, paths.get(role, ())))
    if first_record and not paths:
        table.choose_columns(*first_record, flags)  # raises an error that says which field is missing
    return table


def _field_paths(record: dict[str, Any], parents: KeyPath = ()) -> Iterator[KeyPath]:
    """Yields the path of each field that is not null, including those in nested objects."""
    for key, value in record.items():
        if isinstance(value, dict) and len(parents) < _MAX_FIELD_DEPTH:
            yield from _field_paths(value, (*parents, key))
        elif value is not None:
            yield (*parents, key)


def _field_value(record: Any, path: KeyPath) -> Any:
    """Returns the value at `path`, or None if the path is empty or the record lacks it."""
    value = record
    try:
        for key in path:
            value = value[key]
    except (KeyError, TypeError):
        return None
    return value if path else None


def _document_records(document: Any, flags: ColumnFlags) -> list[Any]:
    """Returns the records in a JSON document.

    The document may be a list of records, an object that wraps such a list, an object with equally long columns,
    or a single record.
    """
    if isinstance(document, list):
        return document
    if not isinstance(document, dict):
        return [document]
    lists = {key: value for key, value in document.items() if isinstance(value, list) and value}
    lengths_columns = [list(lists)[index] for role in _LENGTHS for index in matching_columns(list(lists), role, flags)]
    sizes = {len(lists[name]) for name in lengths_columns}
    if len(lengths_columns) > 1 and len(sizes) == 1 and not any(map(_holds_one_request, lengths_columns)):
        return _rows_of(document, sizes.pop())
    # A conversation is a list of objects too, but it belongs to a single record.
    record_lists = [
        value for key, value in lists.items() if isinstance(value[0], dict) and not has_lengths([key], ColumnFlags())
    ]
    if len(record_lists) == 1:
        return record_lists[0]
    has_only_lists = len(lists) == len(document) > 1
    if has_only_lists and len({len(column) for column in lists.values()}) == 1:
        return _rows_of(document, len(next(iter(lists.values()))))
    return [document]


def _holds_one_request(name: str) -> bool:
    """Returns whether a list under this name is one request's tokens or messages, and so no column."""
    return leaf_name(name).endswith("ids") or is_conversation_column(name)


def _rows_of(record: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """Returns the rows of a record's lists that have `count` items. Its other fields describe the whole run."""
    columns = {name: value for name, value in record.items() if isinstance(value, list) and len(value) == count}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _unpack_results(table: TraceTable, records: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
    """Replaces each record that is a benchmark's result, with lists such as `input_lens`, by its requests."""
    for position, record in records:
        fields = record.items() if isinstance(record, dict) else ()
        sizes = {name: len(value) for name, value in fields if type(value) is list and is_list_of_counts(name)}
        if not sizes:
            yield position, record
        elif len(set(sizes.values())) > 1:
            raise table.error_at(position, f"the lists {' and '.join(sizes)} are not equally long")
        else:
            yield from ((position, row) for row in _rows_of(record, max(sizes.values())))
