"""Writes the output of `xgpt run`: one line per request, in input order, so that an interrupted job can resume."""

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

from xgpt.cli.jobs.batch_lines import ID_PREFIX
from xgpt.cli.jobs.prompts import digest
from xgpt.core.errors import InvalidRequest
from xgpt.core.record import Record
from xgpt.files.stored import file_errors, parse_stored, write_json

log = logging.getLogger(__name__)

# JSON may hold these characters unescaped, but some readers would take them for line breaks.
_LINE_BREAK_ESCAPES = {code: f"\\u{code:04x}" for code in (0x85, 0x2028, 0x2029)}
_RESULT_PREFIXES = (b'{"index": ', b'{"id": "' + ID_PREFIX.encode())  # every line of the output starts with one
_MAX_LINE_BYTES = 2**30


class ResumeInfo(Record):
    """Records what a job was started with, so that --resume can detect a changed model or input.

    The receipt is stored next to the output file until the job has finished.
    """

    format: Literal[1] = 1
    model: str
    requests: str  # the digests of all requests, concatenated, with eight hexadecimal digits each


def receipt_path(output: Path) -> Path:
    return output.with_name(output.name + ".resume")


def _read_receipt(path: Path) -> ResumeInfo:
    try:
        with file_errors("read", path):
            return parse_stored(ResumeInfo, dict(json.loads(path.read_bytes())), path, "job's receipt")
    except (ValueError, TypeError, RecursionError):
        raise InvalidRequest(f"{path} is damaged; delete it to resume without checking the input") from None


def _is_regular_file(file: IO[Any]) -> bool:
    return stat.S_ISREG(os.fstat(file.fileno()).st_mode)


def _lock(file: IO[Any], path: Path) -> None:
    """Takes an exclusive lock on a regular file. Raises `InvalidRequest` if another job holds the lock."""
    try:
        if _is_regular_file(file):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InvalidRequest(f"another job is writing {path}") from None
    except OSError:
        pass  # some network file systems have no locks


def _is_truncated_result(line: bytes) -> bool:
    """Returns whether `line` is a result whose writing was interrupted."""
    if line.endswith(b"\n"):
        return False
    written = line.rstrip(b"\0")  # after a power cut, the end of a file may read as zeros
    return any(prefix.startswith(written[: len(prefix)]) for prefix in _RESULT_PREFIXES)


class ResultWriter:
    """Writes a job's results to a file, or to standard output if `path` is None.

    Call `recover` if the job resumes, then `begin`, `write` for each result, and `finish`. An existing file is locked
    at once, but stays unchanged until `begin`.
    """

    def __init__(self, path: Path | None, cleanup: ExitStack) -> None:
        self.path = path
        self.ids = array("L")  # for each recovered result, the digest of its `id` field
        self.failed: set[int] = set()  # the indexes of the recovered results that are errors
        self._cleanup = cleanup
        self._file: IO[Any] | None = None
        self._recovered_bytes = 0  # the length of the file's start that `begin` keeps
        if not path or path.is_file():
            self._output()

    def _output(self) -> IO[Any]:
        """Returns the output stream. The first call opens and locks the file."""
        if self._file is None and self.path:
            with file_errors("write", self.path):
                self._file = self._cleanup.enter_context(self.path.open("ab", buffering=0))
            _lock(self._file, self.path)
        return self._file or sys.stdout

    @property
    def is_file(self) -> bool:
        """Returns whether the output is a regular file, as opposed to a pipe or a terminal."""
        return _is_regular_file(self._output())

    def _receipt_path(self) -> Path | None:
        """Returns where the receipt belongs, or None for a pipe, and for /dev/stdout even if that leads to a file."""
        if not (self.path and self.is_file):
            return None
        is_in_dev_or_proc = self.path.parts[1:2] in (("dev",), ("proc",))
        return None if is_in_dev_or_proc else receipt_path(self.path)

    def recover(self) -> ResumeInfo | None:
        """Reads the results of an earlier run into `ids` and `failed`, and returns their receipt if there is one.

        A truncated last line is left out, so its request will run again.
        """
        if not self.path or (self.path.exists() and not self.path.is_file()):
            raise InvalidRequest("--resume needs --output, and a file there")
        if not self.path.exists():
            return None
        with file_errors("read", self.path), self.path.open("rb") as file:
            lines = iter(lambda: file.readline(_MAX_LINE_BYTES), b"")
            for number, line in enumerate(lines, start=1):
                if _is_truncated_result(line):
                    break
                if line.strip():
                    self._recover_line(line, number)
                self._recovered_bytes += len(line)
        receipt_file = receipt_path(self.path)
        return _read_receipt(receipt_file) if self.ids and receipt_file.exists() else None

    def _recover_line(self, line: bytes, number: int) -> None:
        """Records one earlier result. Raises `InvalidRequest` if the line is not the next result in order."""
        index = len(self.ids)
        with suppress(ValueError, LookupError, TypeError, RecursionError):
            result = json.loads(line)
            is_batch = "index" not in result and result["id"] == f"{ID_PREFIX}{index}"
            if is_batch or (result["index"] == index and ("error" in result or "token_ids" in result)):
                if result.get("error") is not None:
                    self.failed.add(index)
                self.ids.append(digest(result.get("custom_id" if is_batch else "id")))
                return
        raise InvalidRequest(f"cannot resume: line {number} of {self.path} is not xgpt's result {index}")

    def begin(self, model: str, digests: Sequence[int]) -> None:
        """Discards all of the file but the recovered results, and writes the receipt for requests with `digests`."""
        file = self._output()
        if self.path and self.is_file:
            file.truncate(self._recovered_bytes)
        receipt_file = self._receipt_path()
        if not receipt_file:
            return
        receipt = ResumeInfo(model=model, requests="".join(f"{request_digest:08x}" for request_digest in digests))
        try:
            write_json(receipt_file, receipt.model_dump())
        except InvalidRequest as error:
            log.warning("%s; --resume will not be able to tell if the input has changed", error)

    def write(self, fields: dict[str, Any]) -> None:
        """Writes one result as a line of JSON, in UTF-8 whatever the locale.

        The write bypasses Python's buffer, because a blocked write would still hold the buffer's lock at exit.
        """
        text = json.dumps(fields, ensure_ascii=False).translate(_LINE_BREAK_ESCAPES)
        file = self._output()
        unwritten = text.encode(errors="backslashreplace") + b"\n"
        try:
            while unwritten:
                written_bytes = os.write(file.fileno(), unwritten)
                unwritten = unwritten[written_bytes:]
        except OSError as error:
            error.filename = file.name
            raise

    def finish(self) -> None:
        """Removes the receipt, after making sure that the results have reached the disk."""
        receipt_file = self._receipt_path()
        if receipt_file:
            os.fsync(self._output().fileno())
            with suppress(OSError):
                receipt_file.unlink()


@contextmanager
def open_results(path: Path | None) -> Iterator[ResultWriter]:
    """Yields the writer for `path`, or for standard output if `path` is None."""
    with ExitStack() as cleanup:
        yield ResultWriter(path, cleanup)
