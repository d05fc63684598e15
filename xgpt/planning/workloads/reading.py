"""Turns the --workload flag into a workload: a task of the paper, fixed lengths, a distribution file or a trace."""

import os
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from xgpt.core.errors import InvalidRequest
from xgpt.files.stored import parse_stored, read_toml_or_json
from xgpt.files.text import TextFile, from_json, open_text
from xgpt.planning.workloads.columns import ColumnFlags
from xgpt.planning.workloads.distributions import Distributions, tasks
from xgpt.planning.workloads.texts import Tokenize
from xgpt.planning.workloads.trace import read_trace
from xgpt.planning.workloads.workload import SAMPLE_SIZE, Workload

_NO_FLAGS = ColumnFlags()
_FIXED_LENGTHS = re.compile(r"fixed:\s*([1-9]\d{0,6})\s*,\s*([1-9]\d{0,6})")


def named_workload(name: str, count: int = SAMPLE_SIZE, seed: int = 0) -> Workload:
    """Returns `count` requests of one of the paper's tasks, or of the lengths in a name of the form fixed:IN,OUT."""
    if fixed := _FIXED_LENGTHS.fullmatch(name.strip().lower()):
        return Workload(name, np.full(count, int(fixed[1])), np.full(count, int(fixed[2])))
    task = name.strip().upper()
    if task not in tasks():
        raise InvalidRequest(
            f"unknown workload {name!r}: there is no such file; give one, or one of {', '.join(tasks())}, "
            "or two lengths above 0, as in fixed:128,64"
        )
    return tasks()[task].draw(task, count, seed)


def workload_file(name: str) -> Path | None:
    """Returns the file that `name` refers to, if any. A task takes precedence over a file of the same name."""
    path = os.path.expanduser(name)
    return Path(path) if name.strip().upper() not in tasks() and os.path.exists(path) else None


def _read_distributions(file: TextFile) -> Distributions | None:
    """Returns the contents of a distribution file in TOML or JSON, or None for any other file."""
    if file.path.suffix.lower() == ".toml":
        return parse_stored(Distributions, read_toml_or_json(file.path), file.path, "distribution file")
    with suppress(TypeError, KeyError, AttributeError):  # these mean that the file has another structure
        data = from_json(file.start(4096))
        if {"mean", "distribution"} & data["input"].keys():
            return parse_stored(Distributions, data, file.path, "distribution file")
    return None


def read_workload(
    name: str,
    flags: ColumnFlags = _NO_FLAGS,
    tokenize: Tokenize | None = None,
    count: int = SAMPLE_SIZE,
    seed: int = 0,
) -> Workload:
    """Returns the workload that a value of --workload stands for.

    `flags` and `tokenize` apply only to a trace. `count` and `seed` apply only to the other kinds.
    """
    path = workload_file(name)
    if not path:
        return named_workload(name, count, seed)
    with open_text(path) as file:
        if distributions := _read_distributions(file):
            return distributions.draw(path.name, count, seed)
        return read_trace(file, flags, tokenize)
