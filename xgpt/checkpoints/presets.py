"""Opens the ExeGPT paper's models by name. Such a preset has a model's dimensions but no weights."""

import os
import tomllib
from importlib.resources import files
from pathlib import Path

from xgpt.checkpoints.checkpoint import Checkpoint
from xgpt.checkpoints.families import family_of


def open_preset(name: str) -> Checkpoint | None:
    """Returns the preset of this name, or None if there is none. A file or folder of that name takes precedence."""
    presets = tomllib.loads((files("xgpt.configs") / "models.toml").read_text())
    config = presets.get(name.lower())
    if not config or os.path.exists(name):
        return None
    family = family_of(config["model_type"])
    return Checkpoint(Path(name), family.spec(config), "float16", frozenset(), family.naming)
