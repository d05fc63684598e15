"""Reads small JSON and TOML files, and writes files atomically."""

import codecs
import json
import os
import re
import tomllib
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from xgpt.core.errors import InvalidRequest
from xgpt.core.record import Record

MAX_JSON_BYTES = 16 * 2**20  # the maximum size of a JSON or TOML file

# The shortest start of a line that is a complete `key = value`, such as `latency = 1` in `latency = 10s`.
_TOML_ASSIGNMENT = re.compile(
    r"""
    [\w\s."'-]+ = \s*
    ( [-+]?(\d|inf|nan) | true | false | "[^"]*"(?!") | '[^']*'(?!') )
    """,
    re.VERBOSE,
)

StoredRecord = TypeVar("StoredRecord", bound=Record)


@contextmanager
def file_errors(action: str, path: object) -> Iterator[None]:
    """Turns an `OSError` into an `InvalidRequest` that says "cannot {action} {path}" and why."""
    try:
        yield
    except OSError as error:
        raise InvalidRequest(f"cannot {action} {path}: {error.strerror or error}") from None


def detect_encoding(start: bytes) -> str:
    """Returns the encoding of a file that begins with `start`.

    The result is UTF-8, unless a byte-order mark or the pattern of zero bytes indicates UTF-16 or UTF-32.
    """
    encoding = json.detect_encoding(start)
    return codecs.lookup("utf-8-sig" if encoding == "utf-8" else encoding).name


def _read_small(path: Path, kind: str) -> bytes:
    with file_errors("read", path), path.open("rb") as file:
        raw = file.read(MAX_JSON_BYTES + 1)
    if len(raw) > MAX_JSON_BYTES:
        raise InvalidRequest(f"{path} is larger than {MAX_JSON_BYTES >> 20} MiB, the limit for a {kind} file")
    return raw


def read_toml_or_json(path: Path) -> dict[str, Any]:
    """Reads a file that people write by hand. It is TOML, or JSON if it begins with a brace."""
    raw = _read_small(path, "TOML")
    try:
        text = raw.decode(detect_encoding(raw))
    except UnicodeError:
        raise InvalidRequest(f"{path} is not UTF-8; save it as that") from None
    if text.lstrip().startswith("{"):
        return read_json(path)
    lines = text.splitlines()  # accepts every kind of line ending, which TOML does not
    try:
        return tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        hint = '; a number with a unit needs quotes, as in "10s"' if _fails_after_a_value(lines) else ""
        raise InvalidRequest(f"{path} is not valid TOML: {error}{hint}") from None


def _fails_after_a_value(lines: list[str]) -> bool:
    """Returns whether the first mistake in a TOML file is text that follows a complete value, as in `latency = 10s`.

    tomllib raises one type for all mistakes, so this parses the file again with that text cut off.
    """
    for index, line in enumerate(lines):
        assignment = _TOML_ASSIGNMENT.match(line)
        if assignment and not _is_toml([line]):
            return _is_toml([*lines[:index], assignment[0]])
    return False


def _is_toml(lines: list[str]) -> bool:
    try:
        tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError):
        return False
    return True


def read_json(path: Path) -> dict[str, Any]:
    """Reads a file that must hold one JSON object."""
    try:
        data = json.loads(_read_small(path, "JSON"))
    except (ValueError, RecursionError) as error:
        raise InvalidRequest(f"{path} is not valid JSON: {error}") from None
    if not isinstance(data, dict):
        raise InvalidRequest(f"{path} should hold a JSON object")
    return data


def read_stored(kind: type[StoredRecord], path: Path) -> StoredRecord:
    """Reads and validates a JSON file that holds one record, such as a profile or a schedule."""
    return parse_stored(kind, read_json(path), path, kind.__name__.lower())


def check_format(data: dict[str, Any], known: int, path: Path) -> None:
    """Raises `InvalidRequest` if the file's format version is newer than `known`."""
    if isinstance(data.get("format"), int) and data["format"] > known:
        raise InvalidRequest(f"{path} has format {data['format']}, from a newer xgpt; this one reads {known}")


def parse_stored(kind: type[StoredRecord], data: dict[str, Any], path: Path, name: str) -> StoredRecord:
    """Validates the contents of `path` as a `kind`. Error messages call that kind of file `name`."""
    check_format(data, kind.model_fields["format"].default, path)
    return kind.parse(data, f"{path} is not a {name}")


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Raises `InvalidRequest` if an output cannot be written, or would replace an input or another output.

    Commands call this before long work, so that they do not lose its result.
    """
    in_use = [path for path in inputs if path]
    for path in filter(None, outputs):
        with file_errors("write", path):
            _check_writable(path)
            if not _is_pipe_or_device(path) and any(_is_same_file(path, other) for other in in_use):
                raise InvalidRequest(f"cannot write {path}: this command already uses that file")
        in_use.append(path)


def _is_pipe_or_device(path: Path) -> bool:
    return path.exists() and not path.is_file()


def _is_same_file(path: Path, other: Path) -> bool:
    if path.exists() and other.exists():
        return path.samefile(other)
    return path.resolve() == other.resolve()


def _check_writable(path: Path) -> None:
    if path.is_dir():
        raise InvalidRequest(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise InvalidRequest(f"cannot write {path}: there is no folder {path.parent}")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InvalidRequest(f"cannot write {path}: permission denied")


def write_json(path: Path, data: object) -> None:
    write_text(path, json.dumps(data, indent=2, allow_nan=False) + "\n")


def write_text(path: Path, text: str, mode: int = 0o666) -> None:
    """Writes a file atomically: readers see the old contents or the new, never a part."""
    raw = text.encode(errors="replace")
    with file_errors("write", path):
        if _is_pipe_or_device(path):  # these cannot be replaced
            path.write_bytes(raw)
            return
        target = path.resolve()
        temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with open(temporary, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                file.write(raw)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
