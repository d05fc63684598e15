"""Reads lines, table rows and JSON from text files of any size, in the encodings and dialects that people use."""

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
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple, TextIO

from xgpt.core.chat.values import MAX_NESTING, is_too_deep
from xgpt.core.errors import InvalidRequest
from xgpt.core.units import format_bytes
from xgpt.files.stored import detect_encoding, file_errors

MAX_LINE_CHARACTERS = 2**24
# A gzip file may unpack to this size, or else to this many times its own, so that a small one cannot fill the disk.
MAX_UNPACKED_BYTES = 2**30
MAX_GZIP_RATIO = 100
TITLE_LINES = 20  # a table's header must be within this many lines of the top
_GZIP_MAGIC = b"\x1f\x8b"
_UNDECODED = re.compile("[\udc80-\udcff]")  # what "surrogateescape" turns bytes that are not UTF-8 into
_DOT_BEFORE_THREE_DIGITS = re.compile(r"[1-9]\d{0,2}\.\d{3}")  # as in 1.374
_DOT_OR_COMMA_BEFORE_THREE_DIGITS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
# As in 1,374 or 1'374 or 1 374, or in 1.374.000.
_GROUPED_THOUSANDS = re.compile(r"[1-9]\d{0,2}(([,'\u2019\s]\d{3})+|(\.\d{3}){2,})")


class Header(NamedTuple):
    """Describes the header row of a table."""

    line: int  # the line number, counted from 1
    delimiter: str
    names: list[str]  # the column names, normalized by `column_name`
    titles: list[str]  # the same as they are written

    @property
    def has_decimal_commas(self) -> bool:
        """Spreadsheets separate cells by semicolons where the comma is the decimal point."""
        return self.delimiter == ";"


class TextFile:
    """Wraps an open text file. Every method reads from the beginning, so the file can be read more than once."""

    def __init__(self, path: Path, text: TextIO) -> None:
        self.path = path
        self._text = text
        self.suffix = Path(path.name.lower().removesuffix(".gz")).suffix

    @contextmanager
    def _from_start(self) -> Iterator[TextIO]:
        self._text.seek(0)
        try:
            yield self._text
        except UnicodeError as error:
            raise InvalidRequest(f"{self.path} is not valid {self._text.encoding}: {error}") from None

    def lines(self) -> Iterator[str]:
        """Yields each line with its line ending. Raises `InvalidRequest` for an overlong line or a binary file."""
        with self._from_start() as text:
            bounded_lines = iter(lambda: text.readline(MAX_LINE_CHARACTERS + 1), "")
            for number, line in enumerate(bounded_lines, start=1):
                if len(line) > MAX_LINE_CHARACTERS:
                    raise InvalidRequest(f"{self.path}: line {number} is longer than {MAX_LINE_CHARACTERS} characters")
                if "\0" in line:
                    raise InvalidRequest(
                        f"{self.path} is not a text file: line {number} holds a zero byte, as workbooks do"
                    )
                yield line.removeprefix("\ufeff")  # concatenated files have byte-order marks in the middle

    def start(self, characters: int) -> str:
        """Returns the beginning of the file, up to `characters` long."""
        with self._from_start() as text:
            return text.read(characters)

    def document(self, max_characters: int, remedy: str = "") -> Any:
        """Parses the whole file as one JSON value. `remedy` is appended to the message about a wrong encoding."""
        text = self.start(max_characters + 1)
        if len(text) > max_characters:
            raise InvalidRequest(f"{self.path} is too large for one JSON list; save it as JSON Lines")
        value = encoding_fault(text, remedy) or from_json(text)
        if isinstance(value, InvalidRequest):
            raise InvalidRequest(f"{self.path}: {value}")
        return value

    def find_header(self, accept: Callable[[list[str]], object]) -> Header | None:
        """Returns the first line that, split by one of the usual delimiters, gives column names that pass `accept`."""
        csv.field_size_limit(MAX_LINE_CHARACTERS)
        delimiters = "\t,;|" if self.suffix == ".tsv" else ",;\t|"
        for number, line in enumerate(islice(self.lines(), TITLE_LINES), start=1):
            for delimiter in delimiters:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                names = [column_name(cell) for cell in cells]
                if accept(names):
                    return Header(number, delimiter, names, [cell.strip() for cell in cells])
        return None

    def rows(self, header: Header) -> Iterator[tuple[int, list[str]]]:
        """Yields each row below the header that is not blank, as the number of its first line and its cells."""
        lines = islice(self.lines(), header.line, None)
        reader = csv.reader(lines, delimiter=header.delimiter, strict=True, skipinitialspace=True)
        number = header.line + 1
        try:
            for cells in reader:
                if "".join(cells).strip():
                    yield number, cells
                number = header.line + reader.line_num + 1
        except csv.Error:  # reading cannot continue, because the start of the next row is unknown
            raise InvalidRequest(f"{self.path}: line {number} is not valid CSV; check its quotes") from None


def column_name(cell: str) -> str:
    """Normalizes a header cell, so that "Input Length" and "input-length" both become "input_length"."""
    return re.sub(r"[\s-]+", "_", cell.strip().lower())


def plain_number(cell: str, *, decimal_commas: bool) -> str:
    """Rewrites a cell that should hold a whole number without separators of thousands, and with a decimal point.

    If it could be read in two ways, this raises a `ValueError` whose message is meant to follow the cell.
    """
    ambiguous = _DOT_OR_COMMA_BEFORE_THREE_DIGITS if decimal_commas else _DOT_BEFORE_THREE_DIGITS
    if ambiguous.fullmatch(cell):
        raise ValueError("may be a fraction or thousands; write only digits")
    if _GROUPED_THOUSANDS.fullmatch(cell):
        return re.sub(r"\D", "", cell)
    return cell.replace(",", ".") if decimal_commas else cell


def encoding_fault(text: str, remedy: str = "") -> InvalidRequest | None:
    """Returns an error, without raising it, if `text` came from bytes that are not UTF-8.

    `remedy` is appended to the message.
    """
    if not text.isascii() and (undecoded := _UNDECODED.search(text)):
        return InvalidRequest(f"the byte {ord(undecoded[0]) - 0xDC00:#x} is not UTF-8; save the file as UTF-8{remedy}")
    return None


def _parse_finite(text: str) -> float:
    """Parses a number. NaN and infinities are rejected, because a result could not repeat them as JSON."""
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is not a finite number")
    return number


_JSON = json.JSONDecoder(parse_constant=_parse_finite, parse_float=_parse_finite)


def from_json(text: str) -> Any:
    """Returns the parsed value. For invalid JSON it returns an `InvalidRequest`, without raising it."""
    try:
        value = _JSON.decode(text.strip())
        # Counting brackets is much cheaper than walking the value, and rules out most texts.
        may_be_too_deep = type(value) in (list, dict) and text.count("[") + text.count("{") > MAX_NESTING
        if may_be_too_deep and is_too_deep(value):
            raise RecursionError
        return value
    except RecursionError:
        return InvalidRequest(f"not valid JSON: it is nested deeper than {MAX_NESTING} levels, the limit")
    except json.JSONDecodeError as error:
        line = f"line {error.lineno}, " if error.lineno > 1 else ""
        return InvalidRequest(f"not valid JSON: {error.msg.removesuffix(' at')} at {line}column {error.colno}")
    except ValueError as error:
        return InvalidRequest(f"not valid JSON: {error}")


def _temporary_copy(source: IO[bytes], stack: ExitStack) -> IO[bytes]:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(source, copy)
    copy.seek(0)
    return copy


def _unpacked_copy(path: Path, packed: IO[bytes], stack: ExitStack) -> IO[bytes]:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    unpacked = gzip.GzipFile(fileobj=packed, mode="rb")
    while block := unpacked.read(2**20):
        copy.write(block)
        if copy.tell() > max(MAX_UNPACKED_BYTES, MAX_GZIP_RATIO * packed.tell()):
            raise InvalidRequest(
                f"{path} unpacks to over {format_bytes(MAX_UNPACKED_BYTES)}, and to over {MAX_GZIP_RATIO} times its "
                "size; if that is right, unpack it first"
            )
    copy.seek(0)
    return copy


def _open_seekable(path: Path, stack: ExitStack) -> IO[bytes]:
    """Returns the file's uncompressed bytes as a seekable stream, which `stack` closes."""
    is_stdin = str(path) == "-"
    raw: IO[bytes] = sys.stdin.buffer if is_stdin else stack.enter_context(path.open("rb"))
    if is_stdin or not raw.seekable():
        raw = _temporary_copy(raw, stack)
    is_gzip = raw.read(len(_GZIP_MAGIC)) == _GZIP_MAGIC
    raw.seek(0)
    if not is_gzip:
        return raw
    try:
        return _unpacked_copy(path, raw, stack)
    except (EOFError, zlib.error):
        raise InvalidRequest(f"{path} is a damaged or unfinished gzip file") from None


@contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[TextFile]:
    """Opens a text file, or standard input if the path is `-`.

    A pipe is first copied to a temporary file, and a gzip file is unpacked into one. `encoding` applies only to a file
    without a byte-order mark.
    """
    with ExitStack() as stack:
        with file_errors("read", path):
            raw = _open_seekable(path, stack)
            start = raw.read(4)
        if start.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = None
        try:
            # Invalid UTF-8 is kept, so that `encoding_fault` can report it for one line and not for the whole file.
            errors = "strict" if encoding and codecs.lookup(encoding).name != "utf-8" else "surrogateescape"
            text = io.TextIOWrapper(raw, encoding or detect_encoding(start), errors=errors, newline="")
        except (LookupError, ValueError):
            raise InvalidRequest(f"--encoding: {encoding!r} is not a text encoding such as cp1252") from None
        yield TextFile(path, text)
