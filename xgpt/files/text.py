"""Lines, table rows and JSON from a text file of any size, as people save it."""

import codecs
import csv
import gzip
import io
import json
import math
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, NamedTuple, TextIO

from xgpt.core.errors import InvalidRequest
from xgpt.files.stored import detect_encoding, file_errors

MAX_LINE_CHARACTERS = 2**24
MAX_NESTING = 64  # of JSON
TITLE_LINES = 20  # that may stand above a table's header
_UNDECODED = re.compile("[\udc80-\udcff]")  # what Python makes of bytes that are not UTF-8


class Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]


class TextFile:
    """Can be read more than once."""

    def __init__(self, path: Path, text: TextIO) -> None:
        self.path, self._text = path, text
        self.suffix = Path(path.name.lower().removesuffix(".gz")).suffix

    @contextmanager
    def _from_start(self) -> Iterator[TextIO]:
        self._text.seek(0)
        try:
            yield self._text
        except UnicodeError as error:
            raise InvalidRequest(f"{self.path} is not valid {self._text.encoding}: {error}") from None

    def lines(self) -> Iterator[str]:
        with self._from_start() as text:
            for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_CHARACTERS + 1), ""), start=1):
                if len(line) > MAX_LINE_CHARACTERS:
                    raise InvalidRequest(f"{self.path}: line {number} is longer than {MAX_LINE_CHARACTERS} characters")
                if "\0" in line:
                    raise InvalidRequest(
                        f"{self.path} is not a text file: line {number} holds a zero byte, as workbooks do"
                    )
                yield line.removeprefix("\ufeff")  # joined files have a byte-order mark in the middle

    def start(self, characters: int) -> str:
        with self._from_start() as text:
            return text.read(characters)

    def document(self, most_characters: int, remedy: str = "") -> Any:
        """The whole file, as one JSON value."""
        if len(text := self.start(most_characters + 1)) > most_characters:
            raise InvalidRequest(f"{self.path} is too large for one JSON list; save it as JSON Lines")
        if isinstance(value := encoding_fault(text, remedy) or from_json(text), InvalidRequest):
            raise InvalidRequest(f"{self.path}: {value}")
        return value

    def find_header(self, accept: Callable[[list[str]], object]) -> Header | None:
        csv.field_size_limit(MAX_LINE_CHARACTERS)
        for number, line in enumerate(islice(self.lines(), TITLE_LINES), start=1):
            for delimiter in "\t,;|" if self.suffix == ".tsv" else ",;\t|":
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                if accept(names := [column_name(cell) for cell in cells]):
                    return Header(number, delimiter, names)
        return None

    def rows(self, header: Header) -> Iterator[tuple[int, list[str]]]:
        """Those below the header that are not blank, each with the line on which it begins."""
        lines, number = islice(self.lines(), header.line, None), header.line + 1
        reader = csv.reader(lines, delimiter=header.delimiter, strict=True, skipinitialspace=True)
        try:
            for cells in reader:
                if "".join(cells).strip():
                    yield number, cells
                number = header.line + reader.line_num + 1
        except csv.Error:  # where the next row begins is now unknown
            raise InvalidRequest(f"{self.path}: line {number} is not valid CSV; check its quotes") from None


def column_name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip().lower())


def encoding_fault(text: str, remedy: str = "") -> InvalidRequest | None:
    if not text.isascii() and (found := _UNDECODED.search(text)):
        return InvalidRequest(f"the byte {ord(found[0]) - 0xDC00:#x} is not UTF-8; save the file as UTF-8{remedy}")
    return None


def _finite(text: str) -> float:
    """A result must be able to repeat the number as JSON."""
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is not a finite number")
    return number


_JSON = json.JSONDecoder(parse_constant=_finite, parse_float=_finite)


def _is_too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(MAX_NESTING):
        inner = chain.from_iterable(one.values() if type(one) is dict else one for one in level)
        level = [one for one in inner if type(one) in (list, dict)]
    return bool(level)


def from_json(text: str) -> Any:
    """The value, or an `InvalidRequest`."""
    try:
        value = _JSON.decode(text.strip())
        if type(value) in (list, dict) and text.count("[") + text.count("{") > MAX_NESTING and _is_too_deep(value):
            raise RecursionError
        return value
    except RecursionError:
        return InvalidRequest(f"not valid JSON: it is nested deeper than {MAX_NESTING} levels, the limit")
    except json.JSONDecodeError as error:
        line = f"line {error.lineno}, " if error.lineno > 1 else ""
        return InvalidRequest(f"not valid JSON: {error.msg.removesuffix(' at')} at {line}column {error.colno}")
    except ValueError as error:
        return InvalidRequest(f"not valid JSON: {error}")


def _copy(source: IO[bytes] | gzip.GzipFile, stack: ExitStack) -> IO[bytes]:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(source, copy)
    copy.seek(0)
    return copy


@contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[TextFile]:
    """`-` is standard input. A pipe is first copied to a temporary file, and a gzip file unpacked into one.

    `encoding` is for a file without a byte-order mark.
    """
    with ExitStack() as stack:
        with file_errors("read", path):
            raw: IO[bytes] = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            if str(path) == "-" or not raw.seekable():
                raw = _copy(raw, stack)
            if (start := raw.read(4)).startswith(b"\x1f\x8b"):
                raw.seek(0)
                try:
                    raw = _copy(gzip.GzipFile(fileobj=raw, mode="rb"), stack)
                except (EOFError, zlib.error):
                    raise InvalidRequest(f"{path} is a damaged or unfinished gzip file") from None
                start = raw.read(4)
        if start.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = None
        try:
            errors = "strict" if encoding and codecs.lookup(encoding).name != "utf-8" else "surrogateescape"
            text = io.TextIOWrapper(raw, encoding or detect_encoding(start), errors=errors, newline="")
        except (LookupError, ValueError):
            raise InvalidRequest(f"--encoding: {encoding!r} is not a text encoding such as cp1252") from None
        yield TextFile(path, text)
