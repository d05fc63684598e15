"""The settings file: a TOML key for each flag."""

import difflib
import os
import reprlib
from pathlib import Path
from typing import Any

from xgpt.core.errors import InvalidRequest
from xgpt.core.settings import Settings
from xgpt.files.stored import check_format, read_by_hand

FORMAT = 1

_FILES = ("schedule", "profile", "key", "api_key_file")
_FILES_OR_NAMES = ("model", "workload", "cluster")


def read_config(path: Path) -> dict[str, Any]:
    """By the names of `Settings`, checked, and with paths that start from the file's folder."""
    data, found = read_by_hand(path), dict[str, Any]()
    check_format(data, FORMAT, path)
    if (version := data.pop("format", FORMAT)) != FORMAT:
        raise InvalidRequest(f"{path}: format should be {FORMAT}, not {reprlib.repr(version)}")
    for key, value in data.items():
        if (name := key.replace("-", "_")) not in Settings.model_fields:
            near = difflib.get_close_matches(name[:64].lower(), Settings.model_fields, 1)
            raise InvalidRequest(f"{path}: unknown key {reprlib.repr(key)}" + "".join(f"; is it {n}?" for n in near))
        if name in found:
            raise InvalidRequest(f"{path}: {name} is given twice")
        if isinstance(value, bool) and Settings.model_fields[name].annotation is not bool:
            raise InvalidRequest(f"{path}: {name} is no switch, so it cannot be {str(value).lower()}")
        if isinstance(value, str) and "\0" in value:
            raise InvalidRequest(f"{path}: {name} holds a zero byte")
        found[name] = value
    Settings.parse({"model": ""} | found, str(path))
    for name in found.keys() & {*_FILES, *_FILES_OR_NAMES}:
        beside = os.path.join(path.absolute().parent, os.path.expanduser(str(found[name])))
        is_file = name in _FILES or beside.endswith(".gguf") or any(map(os.path.exists, (beside, str(found[name]))))
        if found[name] and is_file:
            found[name] = beside
    if ":" not in (socket := found.get("endpoint", ":").removeprefix("ipc://")) and socket:
        found["endpoint"] = os.path.join(path.absolute().parent, os.path.expanduser(socket))
    return found
