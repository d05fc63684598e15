"""Merges a command's flags and its settings file into `Settings`."""

import argparse
from typing import Any

from xgpt.core.errors import InvalidField, InvalidRequest, reworded
from xgpt.core.settings import Settings
from xgpt.files.config import read_config
from xgpt.files.vllm_settings import NAMES, flag_of, translated


def given_in(flags: argparse.Namespace) -> dict[str, Any]:
    """Returns the settings that the user gave. A flag overrides the file.

    From the file, a command takes only the keys for which it has flags, so that one file serves every command.
    """
    stored = read_config(flags.config) if flags.config else {}
    names = [name for name in Settings.model_fields if hasattr(flags, name)]
    from_file = {name: stored[name] for name in names if name in stored}
    from_flags = {name: value for name in (*names, *NAMES) if (value := getattr(flags, name, None)) is not None}
    model = getattr(flags, "model_flag", None)
    if model and from_flags.setdefault("model", model) != model:
        raise InvalidRequest("name the model once: either as MODEL or with --model")
    return from_file | translated(from_flags)


def settings_from(flags: argparse.Namespace) -> Settings:
    """Returns the validated settings. An error names the setting at fault as its flag is typed."""
    given = given_in(flags)
    if "model" not in given:
        raise InvalidRequest("name a MODEL, or a --config file that sets model")
    try:
        return Settings.parse(given)
    except InvalidField as error:
        flag = flag_of(error.field)
        raise reworded(error, flag + str(error).removeprefix(error.field)) from None
