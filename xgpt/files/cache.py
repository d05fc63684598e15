"""An on-disk cache for results that are slow to compute and safe to lose."""

import hashlib
import logging
import os
from pathlib import Path

from xgpt.core.errors import InvalidRequest
from xgpt.core.record import Record
from xgpt.files.stored import StoredRecord, file_errors, read_stored, write_json

log = logging.getLogger(__name__)


def cache_folder() -> Path:
    default_folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "xgpt"
    return Path(os.environ.get("XGPT_CACHE") or default_folder)


def cache_path(kind: str, *key: object) -> Path:
    """Returns the file of a cache entry. `key` is hashed by its `repr`, which must be the same in every process."""
    digest = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
    return cache_folder() / f"{kind}-{digest}.json"


def read_cached(kind: type[StoredRecord], path: Path) -> StoredRecord | None:
    """Returns a cache entry, or None if it is missing or damaged."""
    try:
        return read_stored(kind, path)
    except InvalidRequest:
        return None


def write_cached(value: Record, path: Path) -> None:
    """Writes a cache entry. A failure to write is only logged."""
    try:
        with file_errors("create", path.parent):
            path.parent.mkdir(parents=True, exist_ok=True)
        write_json(path, value.model_dump(mode="json"))
    except InvalidRequest as error:
        log.warning("%s; going on without a cache (XGPT_CACHE names another folder)", error)
