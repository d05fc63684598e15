"""Reads a file of prompts line by line: JSON Lines, CSV or plain text, as people save them."""

import csv
import io
import json
import logging
import math
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, Any, TextIO

from xgpt.core.errors import InvalidRequest
from xgpt.core.files import detect_encoding, file_errors
from xgpt.core.request import Request

log = logging.getLogger(__name__)

MAX_LINE_CHARACTERS = 2**24
_COLUMNS = {*Request.model_fields, "id"}
_LISTS = ("messages", "stop", "stop_token_ids")  # in CSV, these cells may hold JSON
_UNDECODED = re.compile("[\udc80-\udcff]")  # what Python makes of bytes that are not UTF-8

Row = tuple[str, Any]  # where it stands; its fields, or an InvalidRequest


@dataclass(frozen=True)
class Line:
    where: str
    request: Request | InvalidRequest
    id: object = None  # the user's own, which its result repeats


class PromptFile:
    """Can be read more than once. Blank lines are skipped; a bad line is yielded with its error."""

    def __init__(self, path: Path, text: TextIO) -> None:
        self._path, self._text = path, text
        self._warned = False

    def __iter__(self) -> Iterator[Line]:
        try:
            for where, fields in self._rows():
                yield _check(where, fields)
        except UnicodeError as error:
            raise InvalidRequest(f"{self._path} is not valid {self._text.encoding}: {error}") from None

    def _lines(self) -> Iterator[str]:
        self._text.seek(0)
        for number, line in enumerate(iter(lambda: self._text.readline(MAX_LINE_CHARACTERS + 1), ""), start=1):
            if len(line) > MAX_LINE_CHARACTERS:
                raise InvalidRequest(f"{self._path}: line {number} is longer than {MAX_LINE_CHARACTERS} characters")
            if "\0" in line:
                raise InvalidRequest(f"{self._path} is not a text file: line {number} holds a zero byte")
            yield line.removeprefix("\ufeff")  # joined files have a byte-order mark in the middle

    def _rows(self) -> Iterator[Row]:
        suffix = self._path.suffix.lower()
        if suffix in (".csv", ".tsv"):
            return self._table()
        first = next((line.strip() for line in self._lines() if line.strip()), "")
        is_json = suffix in (".jsonl", ".ndjson", ".json")
        if is_json and re.match(r'\[\s*($|[{"\]])|\{$', first):
            return self._document()
        is_json = is_json or bool(re.match(r'\{.*"(prompt|messages)"\s*:', first))
        return (
            (
                f"line {number}",
                _encoding_fault(line) or (_from_json(line) if is_json else {"prompt": line.rstrip("\r\n")}),
            )
            for number, line in enumerate(self._lines(), start=1)
            if line.strip()
        )

    def _document(self) -> Iterator[Row]:
        """One JSON list of requests or prompts."""
        self._text.seek(0)
        text = self._text.read(MAX_LINE_CHARACTERS + 1)
        if len(text) > MAX_LINE_CHARACTERS:
            raise InvalidRequest(f"{self._path} is too large for one JSON list; save it as JSON Lines")
        items = _encoding_fault(text) or _from_json(text)
        if isinstance(items, InvalidRequest):
            raise InvalidRequest(f"{self._path}: {items}")
        for number, item in enumerate(items if isinstance(items, list) else [items], start=1):
            yield f"item {number}", {"prompt": item} if isinstance(item, str) else item

    def _find_header(self) -> tuple[int, str, list[str]]:
        """Its line number, the delimiter and the columns. A title may stand above it."""
        for number, line in enumerate(islice(self._lines(), 20), start=1):
            for delimiter in "\t,;|" if self._path.suffix.lower() == ".tsv" else ",;\t|":
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                names = [re.sub(r"[\s-]+", "_", cell.strip().lower()) for cell in cells]
                if "prompt" in names or "messages" in names:
                    return number, delimiter, names
        raise InvalidRequest(f"{self._path} has no header with a column named prompt or messages")

    def _table(self) -> Iterator[Row]:
        csv.field_size_limit(MAX_LINE_CHARACTERS)
        header, delimiter, names = self._find_header()
        if twice := [name for name in _COLUMNS if names.count(name) > 1]:
            raise InvalidRequest(f"{self._path} has two columns named {twice[0]}")
        if (unknown := [name for name in names if name and name not in _COLUMNS]) and not self._warned:
            log.warning("%s: ignoring the columns %s", self._path, ", ".join(map(repr, unknown)))
            self._warned = True
        reader = csv.reader(
            islice(self._lines(), header, None), delimiter=delimiter, strict=True, skipinitialspace=True
        )
        while True:
            where = f"line {header + reader.line_num + 1}"
            try:
                cells = next(reader)
            except StopIteration:
                return
            except csv.Error:  # where the next row begins is now unknown
                raise InvalidRequest(f"{self._path}: {where} is not valid CSV; check its quotes") from None
            if "".join(cells).strip():
                yield where, _encoding_fault("".join(cells)) or _from_cells(names, cells)


def _encoding_fault(text: str) -> InvalidRequest | None:
    if found := _UNDECODED.search(text):
        return InvalidRequest(f"the byte {ord(found[0]) - 0xDC00:#x} is not UTF-8; save the file as UTF-8")
    return None


def _finite(text: str) -> float:
    """A result must be able to repeat the number as JSON."""
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is not a finite number")
    return number


def _from_json(text: str) -> Any:
    try:
        return json.loads(text.strip(), parse_constant=_finite, parse_float=_finite)
    except json.JSONDecodeError as error:
        line = f"line {error.lineno}, " if error.lineno > 1 else ""
        return InvalidRequest(f"not valid JSON: {error.msg.removesuffix(' at')} at {line}column {error.colno}")
    except (ValueError, RecursionError) as error:
        return InvalidRequest(f"not valid JSON: {error}")


def _from_cells(names: list[str], cells: list[str]) -> dict[str, Any] | InvalidRequest:
    if "".join(cells[len(names) :]).strip():
        return InvalidRequest(f"{len(cells)} cells under {len(names)} columns; quote text that holds the delimiter")
    fields: dict[str, Any] = {}
    for name, cell in zip(names, cells, strict=False):
        value = cell if name in ("prompt", "stop") else cell.strip()
        if name in ("max_tokens", "top_k", "seed") and re.fullmatch(r"\d+\.\d{3}", value):
            return InvalidRequest(f"{name}: {value} may be a fraction or thousands; write only digits")
        if name in _COLUMNS and value:
            listed = _from_json(value) if name in _LISTS else None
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
def open_prompts(path: Path) -> Iterator[PromptFile]:
    """`-` is standard input. A pipe is first copied to a temporary file, since planning reads it once too."""
    with ExitStack() as stack:
        with file_errors("read", path):
            raw: IO[bytes] = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            if str(path) == "-" or not raw.seekable():
                source, raw = raw, stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(source, raw)
                raw.seek(0)
            encoding = detect_encoding(raw.read(4))
        yield PromptFile(path, io.TextIOWrapper(raw, encoding, errors="surrogateescape", newline=""))
