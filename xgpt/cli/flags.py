"""From flags and a settings file to settings."""

import argparse
import re
from typing import Any

from xgpt.core.errors import InvalidRequest
from xgpt.core.settings import Settings
from xgpt.files.config import read_config


def given_in(flags: argparse.Namespace) -> dict[str, Any]:
    """A command takes from the file the keys for which it has flags. A flag beats the file."""
    stored = read_config(flags.config) if flags.config else {}
    own = {name: getattr(flags, name) for name in Settings.model_fields if hasattr(flags, name)}
    return {name: stored[name] for name in own if name in stored} | {n: v for n, v in own.items() if v is not None}


def settings_from(flags: argparse.Namespace) -> Settings:
    if "model" not in (given := given_in(flags)):
        raise InvalidRequest("name a MODEL, or a --config file that sets model")
    try:
        return Settings.parse(given)
    except InvalidRequest as error:  # names the field as it was typed
        raise InvalidRequest(re.sub(r"^\w+:", lambda field: "--" + field[0].replace("_", "-"), str(error))) from None
