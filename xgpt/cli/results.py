"""The output of `xgpt run`: a line for each request, in order, so that a job can go on from where it stopped."""

import fcntl
import json
import logging
import os
import stat
import sys
from array import array
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Literal

from xgpt.cli.prompts import digest
from xgpt.core.errors import InvalidRequest
from xgpt.core.record import Record
from xgpt.files.stored import file_errors, parse_stored, write_json

log = logging.getLogger(__name__)

_LINE_BREAKS = {code: f"\\u{code:04x}" for code in (0x85, 0x2028, 0x2029)}  # to some readers
_START = b'{"index": '
_MOST_LINE_BYTES = 2**30


class Receipt(Record):
    """What an unfinished job was started with. It lies beside the output until the job is done."""

    format: Literal[1] = 1
    model: str
    requests: str  # eight hexadecimal digits for each


def receipt_path(output: Path) -> Path:
    return output.with_name(output.name + ".resume")


def is_regular(file: IO[Any]) -> bool:
    return stat.S_ISREG(os.fstat(file.fileno()).st_mode)


class Results:
    """An output file is locked from the start, and left as it is until `begin`."""

    def __init__(self, path: Path | None, cleanup: ExitStack) -> None:
        self.path, self._cleanup = path, cleanup
        self.ids = array("L")  # of the results that are kept, as digests
        self.failed: set[int] = set()
        self._file: IO[Any] | None = None
        self._kept_bytes = 0
        if not path or path.is_file():
            self._open()

    def _open(self) -> IO[Any]:
        if self._file is None and self.path:
            with file_errors("write", self.path):
                self._file = self._cleanup.enter_context(self.path.open("ab", buffering=0))
            try:
                if is_regular(self._file):
                    fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InvalidRequest(f"another job is writing {self.path}") from None
            except OSError:
                pass  # some network file systems have no locks
        return self._file or sys.stdout

    @property
    def is_file(self) -> bool:
        return is_regular(self._open())

    @property
    def _receipt(self) -> Path | None:
        """None for a pipe, and for /dev/stdout even if that leads to a file."""
        path = self.path
        return receipt_path(path) if path and self.is_file and path.parts[1:2] not in (("dev",), ("proc",)) else None

    def recover(self) -> Receipt | None:
        """Takes stock of the whole lines. A cut one at the end will be done again."""
        if not self.path or (self.path.exists() and not self.path.is_file()):
            raise InvalidRequest("--resume needs --output, and a file there")
        if not self.path.exists():
            return None
        with file_errors("read", self.path), self.path.open("rb") as file:
            for number, line in enumerate(iter(lambda: file.readline(_MOST_LINE_BYTES), b""), start=1):
                # After a power cut, the end of a file may read as zeros.
                if not line.endswith(b"\n") and _START.startswith(line.rstrip(b"\0")[: len(_START)]):
                    break
                if line.strip():
                    self._keep(line, number)
                self._kept_bytes += len(line)
        if not (self.ids and (path := receipt_path(self.path)).exists()):
            return None
        try:
            with file_errors("read", path):
                return parse_stored(Receipt, dict(json.loads(path.read_bytes())), path, "job's receipt")
        except (ValueError, TypeError, RecursionError):
            raise InvalidRequest(f"{path} is damaged; delete it to resume without checking the input") from None

    def _keep(self, line: bytes, number: int) -> None:
        with suppress(ValueError, LookupError, TypeError, RecursionError):
            result = json.loads(line)
            if result["index"] == len(self.ids) and ("error" in result or "token_ids" in result):
                if "error" in result:
                    self.failed.add(len(self.ids))
                self.ids.append(digest(result.get("id")))
                return
        raise InvalidRequest(f"cannot resume: line {number} of {self.path} is not xgpt's result {len(self.ids)}")

    def begin(self, model: str, digests: Sequence[int]) -> None:
        file = self._open()
        if self.path and self.is_file:
            file.truncate(self._kept_bytes)
        if path := self._receipt:
            try:
                write_json(path, Receipt(model=model, requests="".join(f"{one:08x}" for one in digests)).model_dump())
            except InvalidRequest as error:
                log.warning("%s; --resume will not be able to tell if the input has changed", error)

    def write(self, fields: dict[str, Any]) -> None:
        """UTF-8 whatever the locale, and past Python's buffer, whose lock a blocked write would hold at exit."""
        text, file = json.dumps(fields, ensure_ascii=False).translate(_LINE_BREAKS), self._open()
        data = text.encode(errors="backslashreplace") + b"\n"
        try:
            while data:
                data = data[os.write(file.fileno(), data) :]
        except OSError as error:
            error.filename = file.name
            raise

    def finish(self) -> None:
        if path := self._receipt:
            os.fsync(self._open().fileno())
            with suppress(OSError):
                path.unlink()


@contextmanager
def open_results(path: Path | None) -> Iterator[Results]:
    """None is standard output."""
    with ExitStack() as cleanup:
        yield Results(path, cleanup)
