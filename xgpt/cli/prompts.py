"""Reads a file of prompts line by line: JSON Lines, CSV or plain text, as people save them."""

import json
import logging
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from xgpt.core.errors import InvalidRequest
from xgpt.core.request import Request
from xgpt.files.text import MAX_LINE_CHARACTERS, TextFile, column_name, encoding_fault, from_json, open_text

log = logging.getLogger(__name__)

_COLUMNS = {*Request.model_fields, "id"}
_REMEDY = ", or name its encoding, as in --encoding cp1252"
_LISTS = ("messages", "stop", "stop_token_ids")  # in CSV, these cells may hold JSON
_FRACTIONS = ("temperature", "top_p", "presence_penalty", "frequency_penalty")

RawLine = tuple[str, Any]  # where it stands; its fields, or an InvalidRequest


def digest(value: object) -> int:
    return zlib.crc32(json.dumps(value, sort_keys=True).encode())


@dataclass(frozen=True)
class Line:
    where: str
    request: Request | InvalidRequest
    id: object = None  # the user's own, which its result repeats

    @property
    def digest(self) -> int:
        """Tells requests apart, however their file is saved."""
        fields = self.request.model_dump(exclude_defaults=True) if isinstance(self.request, Request) else None
        return digest(fields)


class PromptFile:
    """Can be read more than once. Blank lines are skipped; a bad line is yielded with its error."""

    def __init__(self, file: TextFile) -> None:
        self._file, self._path = file, file.path
        self._warned = False

    def __iter__(self) -> Iterator[Line]:
        return (_check(where, fields) for where, fields in self._rows())

    def _rows(self) -> Iterator[RawLine]:
        suffix = self._file.suffix
        first = next((line.strip() for line in self._file.lines() if line.strip()), "")
        if suffix in (".csv", ".tsv") or _is_header(first):
            return self._table()
        is_json = suffix in (".jsonl", ".ndjson", ".json")
        if re.match(r'\[\s*($|[{"\]])|\{$' if is_json else r'\[\s*($|\{\s*")', first):
            return self._document()
        is_json = is_json or bool(re.match(r'\{.*"(prompt|messages)"\s*:', first))
        return (
            (
                f"line {number}",
                encoding_fault(line, _REMEDY) or (from_json(line) if is_json else {"prompt": line.rstrip("\r\n")}),
            )
            for number, line in enumerate(self._file.lines(), start=1)
            if line.strip()
        )

    def _document(self) -> Iterator[RawLine]:
        """One JSON list of requests or prompts."""
        items = self._file.document(MAX_LINE_CHARACTERS, _REMEDY)
        for number, item in enumerate(items if isinstance(items, list) else [items], start=1):
            yield f"item {number}", {"prompt": item} if isinstance(item, str) else item

    def _table(self) -> Iterator[RawLine]:
        if not (header := self._file.find_header(lambda names: "prompt" in names or "messages" in names)):
            raise InvalidRequest(f"{self._path} has no header with a column named prompt or messages")
        names = header.names
        if twice := [name for name in _COLUMNS if names.count(name) > 1]:
            raise InvalidRequest(f"{self._path} has two columns named {twice[0]}")
        if (unknown := [name for name in names if name and name not in _COLUMNS]) and not self._warned:
            log.warning("%s: ignoring the columns %s", self._path, ", ".join(map(repr, unknown)))
            self._warned = True
        for number, cells in self._file.rows(header):
            yield f"line {number}", encoding_fault("".join(cells), _REMEDY) or _from_cells(names, cells)


def _is_header(line: str) -> bool:
    """For a file whose name does not say that it is a table. "prompt, please" is a prompt."""
    cells = re.split(r"[,;\t|]", line) if len(line) < 4096 and line[:1] not in "{[" else []
    names = {column_name(cell.strip(' "')) for cell in cells}
    return bool(names & {"prompt", "messages"}) and (names <= _COLUMNS or not any(c.startswith(" ") for c in cells))


def _from_cells(names: list[str], cells: list[str]) -> dict[str, Any] | InvalidRequest:
    if "".join(cells[len(names) :]).strip():
        return InvalidRequest(f"{len(cells)} cells under {len(names)} columns; quote text that holds the delimiter")
    fields: dict[str, Any] = {}
    for name, cell in zip(names, cells, strict=False):
        value = cell if name in ("prompt", "stop") else cell.strip()
        if name in ("max_tokens", "top_k", "seed") and re.fullmatch(r"\d+\.\d{3}", value):
            return InvalidRequest(f"{name}: {value} may be a fraction or thousands; write only digits")
        if name in _FRACTIONS and re.fullmatch(r"-?\d,\d+", value):  # none of them reaches a thousand
            value = value.replace(",", ".")
        if name in _COLUMNS and value:
            listed = from_json(value) if name in _LISTS else None
            fields[name] = listed if isinstance(listed, list) else value
    return fields


def _check(where: str, fields: Any) -> Line:
    if isinstance(fields, InvalidRequest):
        return Line(where, fields)
    own_id = fields.pop("id", None) if isinstance(fields, dict) else None
    try:
        return Line(where, Request.parse(fields), own_id)
    except InvalidRequest as error:
        return Line(where, error, own_id)


@contextmanager
def open_prompts(path: Path, encoding: str | None = None) -> Iterator[PromptFile]:
    with open_text(path, encoding) as file:
        yield PromptFile(file)
