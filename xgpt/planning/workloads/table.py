"""The cells of a trace's useful columns, from CSV, TSV, JSON or JSON Lines."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from xgpt.core.errors import InvalidRequest
from xgpt.files.text import TITLE_LINES, TextFile, column_name, from_json
from xgpt.planning.workloads.columns import Flags, choose, has_lengths, matches

MOST_ROWS = 50_000_000
MOST_DOCUMENT_CHARACTERS = 2**30
_DEPTH = 4  # of fields inside fields, as in response.body.usage.prompt_tokens
_FOOTERS = ("total", "totals", "grand_total", "sum", "average", "mean")

KeyPath = tuple[str, ...]


@dataclass
class TraceTable:
    path: Path
    unit: str  # what `numbers` count: lines or items
    decimal_commas: bool = False
    names: dict[str, str] = field(default_factory=dict)  # by role
    numbers: list[int] = field(default_factory=list)
    cells: dict[str, list[Any]] = field(default_factory=dict)  # by role

    def fault(self, number: int, cause: object) -> InvalidRequest:
        return InvalidRequest(f"{self.path}: {self.unit} {number}: {cause}")

    def choose(self, number: int, names: list[str], flags: Flags) -> dict[str, int]:
        try:
            chosen = choose(names, flags)
        except InvalidRequest as error:
            raise self.fault(number, error) from None
        if not self.names:
            self.names = {role: names[place] for role, place in chosen.items()}
            self.cells = {role: [None] * len(self.numbers) for role in chosen}
        return chosen

    def add(self, number: int) -> None:
        self.numbers.append(number)
        if number > MOST_ROWS:
            raise InvalidRequest(f"{self.path} has more than {MOST_ROWS} {self.unit}s; give a part of it")


def _delimited(file: TextFile, flags: Flags) -> TraceTable:
    header = (
        file.find_header(lambda names: has_lengths(names, flags))
        # The others serve only to say what is missing.
        or file.find_header(lambda names: matches(names, "input", flags) or matches(names, "output", flags))
        or file.find_header(lambda names: sum(map(bool, names)) > 1)
    )
    if not header:
        raise InvalidRequest(f"{file.path} is not a trace: it holds no table with a header, and no JSON")
    table, width = TraceTable(file.path, "line", header.delimiter == ";"), len(header.names)
    chosen = table.choose(header.line, header.names, flags)
    takers, first = [(table.cells[role].append, place) for role, place in chosen.items()], chosen["input"]
    least, title = 1 + max(chosen.values()), len(header.names[first])
    for number, cells in file.rows(header):
        if len(cells) != width and (len(cells) < least or "".join(cells[width:]).strip()):
            raise table.fault(number, f"{len(cells)} cells under {width} columns")
        if len(cells[first]) >= title and list(map(column_name, cells)) == header.names:  # files were joined
            continue
        table.add(number)
        for take, place in takers:
            take(cells[place])
    if table.numbers and any(column_name(cell).rstrip(":") in _FOOTERS for cell in cells[:1]):
        raise table.fault(table.numbers[-1], "this looks like a row of totals; remove it")
    return table


def _fields(record: dict[str, Any], above: KeyPath = ()) -> Iterator[KeyPath]:
    for key, value in record.items():
        if isinstance(value, dict) and len(above) < _DEPTH:
            yield from _fields(value, (*above, key))
        elif value is not None:
            yield (*above, key)


def _value(record: Any, keys: KeyPath) -> Any:
    try:
        for key in keys:
            record = record[key]
    except (KeyError, TypeError):
        return None
    return record if keys else None


def _records(table: TraceTable, records: Iterable[tuple[int, Any]], flags: Flags) -> TraceTable:
    """Fields are chosen anew for a record that lacks those of the one before. One that has none is a failed request."""
    paths: dict[str, KeyPath] = {}
    first: tuple[int, list[str]] | None = None
    for number, record in records:
        if not isinstance(record, dict):
            raise table.fault(number, record if isinstance(record, InvalidRequest) else "should be a JSON object")
        if _value(record, paths.get("output") or paths.get("input", ())) is None:
            fields = list(_fields(record))
            names = [".".join(keys) for keys in fields]
            first = first or (number, names)
            if has_lengths(names, flags):
                paths = {role: fields[place] for role, place in table.choose(number, names, flags).items()}
            elif not paths and len(table.numbers) > 1000:
                break
        table.add(number)
        for role, cells in table.cells.items():
            cells.append(_value(record, paths.get(role, ())))
    if first and not paths:
        table.choose(*first, flags)  # says what is missing
    return table


def _items(document: Any) -> list[Any]:
    """A list of records, alone or in an object; or an object of columns."""
    if not isinstance(document, dict):
        return document if isinstance(document, list) else [document]
    lists = {key: value for key, value in document.items() if isinstance(value, list) and value}
    tables = [value for key, value in lists.items() if isinstance(value[0], dict) and not has_lengths([key], Flags())]
    if len(tables) == 1:
        return tables[0]
    if len(lists) == len(document) > 1 and len({len(value) for value in lists.values()}) == 1:
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    return [document]


def read_table(file: TextFile, flags: Flags) -> TraceTable:
    """The content decides how it is read, not the name."""
    start = file.start(2**22).lstrip()
    is_document = bool(re.match(r'\{|\[\s*([{\["\]]|\d+\s*,)', start))
    top = [line.strip() for line in re.split(r"[\r\n]+", start, maxsplit=TITLE_LINES)[:TITLE_LINES] if line.strip()]
    titles = next((place for place, line in enumerate(top) if re.fullmatch(r'\{\s*".*\}', line)), None)
    if titles is not None and (titles == 0 and len(top) > 1 if is_document else titles > 0):
        lines = ((number, line) for number, line in enumerate(file.lines(), start=1) if line.strip())
        records = ((number, from_json(line)) for number, line in islice(lines, titles, None))
        return _records(TraceTable(file.path, "line"), records, flags)
    if not is_document:
        return _delimited(file, flags)
    return _records(TraceTable(file.path, "item"), enumerate(_items(file.document(MOST_DOCUMENT_CHARACTERS)), 1), flags)
