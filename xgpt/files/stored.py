"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import json
import os
import tomllib
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from xgpt.core.errors import InvalidRequest
from xgpt.core.record import Record

MAX_JSON_BYTES = 16 * 2**20
_QUOTES = '; a number with a unit needs quotes, as in "10s"'

StoredRecord = TypeVar("StoredRecord", bound=Record)


@contextmanager
def file_errors(action: str, path: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InvalidRequest(f"cannot {action} {path}: {error.strerror or error}") from None


def detect_encoding(start: bytes) -> str:
    """UTF-8, unless a byte-order mark or the pattern of zero bytes says UTF-16 or UTF-32."""
    encoding = json.detect_encoding(start)
    return codecs.lookup("utf-8-sig" if encoding == "utf-8" else encoding).name


def _read_small(path: Path, kind: str) -> bytes:
    with file_errors("read", path), path.open("rb") as file:
        raw = file.read(MAX_JSON_BYTES + 1)
    if len(raw) > MAX_JSON_BYTES:
        raise InvalidRequest(f"{path} is larger than {MAX_JSON_BYTES >> 20} MiB, the limit for a {kind} file")
    return raw


def read_by_hand(path: Path) -> dict[str, Any]:
    """A file that people write themselves: TOML, or JSON if it begins with a brace."""
    raw = _read_small(path, "TOML")
    try:
        text = raw.decode(detect_encoding(raw))
        return read_json(path) if text.lstrip().startswith("{") else tomllib.loads("\n".join(text.splitlines()))
    except UnicodeError:
        raise InvalidRequest(f"{path} is not UTF-8; save it as that") from None
    except (ValueError, RecursionError) as error:
        raise InvalidRequest(
            f"{path} is not valid TOML: {error}" + _QUOTES * ("after a statement" in str(error))
        ) from None


def read_json(path: Path) -> dict[str, Any]:
    try:
        data = json.loads(_read_small(path, "JSON"))
    except (ValueError, RecursionError) as error:
        raise InvalidRequest(f"{path} is not valid JSON: {error}") from None
    if not isinstance(data, dict):
        raise InvalidRequest(f"{path} should hold a JSON object")
    return data


def read_stored(kind: type[StoredRecord], path: Path) -> StoredRecord:
    """Reads a profile or a schedule."""
    return parse_stored(kind, read_json(path), path, kind.__name__.lower())


def check_format(data: dict[str, Any], known: int, path: Path) -> None:
    if isinstance(data.get("format"), int) and data["format"] > known:
        raise InvalidRequest(f"{path} has format {data['format']}, from a newer xgpt; this one reads {known}")


def parse_stored(kind: type[StoredRecord], data: dict[str, Any], path: Path, name: str) -> StoredRecord:
    check_format(data, kind.model_fields["format"].default, path)
    return kind.parse(data, f"{path} is not a {name}")


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Fails before long work whose result could not be saved, or would replace another of its files."""
    taken = [path for path in inputs if path]
    for path in filter(None, outputs):
        with file_errors("write", path):
            _check_writable(path)
            if path.is_file() or not path.exists():
                for other in taken:
                    if path.samefile(other) if path.exists() and other.exists() else path.resolve() == other.resolve():
                        raise InvalidRequest(f"cannot write {path}: this command already uses that file")
        taken.append(path)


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
    """Readers see the old file or the new one, never a part."""
    raw = text.encode(errors="replace")
    with file_errors("write", path):
        if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
            path.write_bytes(raw)
            return
        target = path.resolve()
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                file.write(raw)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
