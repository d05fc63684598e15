"""From the --workload flag to a workload: a task of the paper, fixed lengths, a distribution file or a trace."""

import os
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from xgpt.core.errors import InvalidRequest
from xgpt.files.stored import parse_stored, read_by_hand
from xgpt.files.text import TextFile, from_json, open_text
from xgpt.planning.workloads.columns import Flags
from xgpt.planning.workloads.distributions import Distributions, tasks
from xgpt.planning.workloads.texts import TokenCounter
from xgpt.planning.workloads.trace import read_trace
from xgpt.planning.workloads.workload import SAMPLE, Workload

_NO_FLAGS = Flags()


def named_workload(name: str, count: int = SAMPLE, seed: int = 0) -> Workload:
    """One of the paper's tasks, or fixed:IN,OUT."""
    if fixed := re.fullmatch(r"fixed:\s*([1-9]\d{0,6})\s*,\s*([1-9]\d{0,6})", name.strip().lower()):
        return Workload(name, np.full(count, int(fixed[1])), np.full(count, int(fixed[2])))
    if (task := name.strip().upper()) not in tasks():
        raise InvalidRequest(
            f"unknown workload {name!r}: there is no such file; give one, or one of {', '.join(tasks())}, "
            "or two lengths above 0, as in fixed:128,64"
        )
    return tasks()[task].draw(task, count, seed)


def workload_file(name: str) -> Path | None:
    """A task's name means the task, even beside a file of that name."""
    path = os.path.expanduser(name)
    return Path(path) if name.strip().upper() not in tasks() and os.path.exists(path) else None


def _distributions(file: TextFile) -> Distributions | None:
    if file.path.suffix.lower() == ".toml":
        return parse_stored(Distributions, read_by_hand(file.path), file.path, "distribution file")
    with suppress(TypeError, KeyError, AttributeError):
        if {"mean", "distribution"} & (data := from_json(file.start(4096)))["input"].keys():
            return parse_stored(Distributions, data, file.path, "distribution file")
    return None


def read_workload(
    name: str, flags: Flags = _NO_FLAGS, measure: TokenCounter | None = None, count: int = SAMPLE, seed: int = 0
) -> Workload:
    """`count` and `seed` are for a distribution. A trace is read whole."""
    if not (path := workload_file(name)):
        return named_workload(name, count, seed)
    with open_text(path) as file:
        found = _distributions(file)
        return found.draw(path.name, count, seed) if found else read_trace(file, flags, measure)
