"""Reads the settings file (--config), which has a TOML key for each flag."""

import difflib
import os
import re
import reprlib
from pathlib import Path
from typing import Any

from xgpt.core.errors import InvalidRequest
from xgpt.core.settings import Settings
from xgpt.files.stored import check_format, read_toml_or_json
from xgpt.files.vllm_settings import NAMES, SWITCHES, translated

FORMAT = 1  # the version of the settings file format

_PATH_SETTINGS = ("schedule", "profile", "key", "api_key_file", "chat_template", "ssl_certfile", "ssl_keyfile")
_PATH_OR_NAME_SETTINGS = ("model", "draft", "workload")  # these may also be names, such as a model id


def read_config(path: Path) -> dict[str, Any]:
    """Returns the file's validated settings, keyed by the field names of `Settings`.

    Relative paths are resolved against the file's folder.
    """
    data = read_toml_or_json(path)
    check_format(data, FORMAT, path)
    version = data.pop("format", FORMAT)
    if version != FORMAT:
        raise InvalidRequest(f"{path}: format should be {FORMAT}, not {reprlib.repr(version)}")
    settings = translated(_by_field_name(data, path))
    Settings.parse({"model": ""} | settings, str(path))  # the model may be given on the command line instead
    return settings | _resolved_paths(settings, path.absolute().parent)


def _by_field_name(data: dict[str, Any], path: Path) -> dict[str, Any]:
    """Maps the file's keys to field names, and rejects the mistakes that `Settings` would miss or explain badly."""
    settings: dict[str, Any] = {}
    for key, value in data.items():
        name = key.replace("-", "_")
        if name not in Settings.model_fields and name not in NAMES:
            similar = difflib.get_close_matches(name[:64].lower(), Settings.model_fields, 1)
            hint = f"; is it {similar[0]}?" if similar else ""
            raise InvalidRequest(f"{path}: unknown key {reprlib.repr(key)}{hint}")
        if name in settings:
            raise InvalidRequest(f"{path}: {name} is given twice")
        is_switch = name in SWITCHES if name in NAMES else Settings.model_fields[name].annotation is bool
        if isinstance(value, bool) and not is_switch:
            raise InvalidRequest(f"{path}: {name} is no switch, so it cannot be {str(value).lower()}")
        if isinstance(value, str) and "\0" in value:
            raise InvalidRequest(f"{path}: {name} holds a zero byte")
        settings[name] = value
    return settings


def _resolved(written: str, folder: Path, *, may_be_name: bool) -> str:
    """Returns a path resolved against `folder`. What may be a name stays as it is, unless it looks like a file."""
    in_folder = os.path.join(folder, os.path.expanduser(written))
    # A value that exists only in the working folder is resolved too, so that it is never opened from there.
    exists = os.path.exists(in_folder) or os.path.exists(written)
    return in_folder if not may_be_name or in_folder.endswith(".gguf") or exists else written


def _resolved_cluster(cluster: str, folder: Path) -> str:
    name = re.sub(r":\s*\d+\s*$", "", cluster)  # without the count
    return _resolved(name, folder, may_be_name=True) + cluster.removeprefix(name) if name else cluster


def _resolved_paths(settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Returns the settings that are paths, resolved against `folder`."""
    resolved: dict[str, Any] = {
        name: _resolved(str(settings[name]), folder, may_be_name=name not in _PATH_SETTINGS)
        for name in (*_PATH_SETTINGS, *_PATH_OR_NAME_SETTINGS)
        if settings.get(name)
    }
    cluster = settings.get("cluster")
    if isinstance(cluster, str):
        resolved["cluster"] = _resolved_cluster(cluster, folder)
    elif cluster:
        resolved["cluster"] = [_resolved_cluster(one, folder) for one in cluster]
    socket_path = settings.get("endpoint", "").removeprefix("ipc://")
    if socket_path and ":" not in socket_path:
        resolved["endpoint"] = os.path.join(folder, os.path.expanduser(socket_path))
    return resolved
