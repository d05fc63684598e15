"""A workload: the input and output lengths of a representative list of requests."""

import re
import tomllib
from dataclasses import dataclass, replace
from importlib.resources import files

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from xgpt.core.errors import InvalidRequest

Lengths = NDArray[np.int64]

SAMPLE = 400  # requests that stand for a distribution


@dataclass(frozen=True, eq=False)
class Workload:
    name: str
    inputs: Lengths
    outputs: Lengths
    endless: bool = True  # traffic like this goes on; otherwise these requests are the whole job
    open_ended: NDArray[np.bool_] | None = None  # where an output's length is only its limit

    @property
    def longest(self) -> int:
        """The most tokens that one request keeps in KV. Its last output token is never stored."""
        return int((self.inputs + self.outputs).max()) - 1

    def clipped(self, tokens: int, longest_input: int | None = None) -> "Workload":
        """Shortens, in proportion, the requests that would keep more than `tokens` in KV."""
        scale = np.minimum(1, (tokens + 1) / (self.inputs + self.outputs))
        inputs = (self.inputs * scale).astype(np.int64).clip(1, min(tokens, longest_input or tokens))
        return replace(self, inputs=inputs, outputs=np.minimum(self.outputs, tokens + 1 - inputs))

    def scenarios(self) -> list["Workload"]:
        """Itself, and if outputs may end early, a case in which most do.

        That is the harder case for a bound: more prompts enter while one long answer is decoded.
        """
        if self.open_ended is None or not self.open_ended.any():
            return [self]
        early = self.open_ended & (np.arange(len(self.outputs)) % 10 != 0)
        shares = np.random.default_rng(0).uniform(0, 0.2, len(early))
        return [self, replace(self, outputs=np.where(early, 1 + shares * self.outputs, self.outputs).astype(np.int64))]

    def summary(self) -> dict[str, object]:
        return {
            "name": self.name,
            "mean_input": float(self.inputs.mean()),
            "mean_output": float(self.outputs.mean()),
        }


def truncated_normal(count: int, mean: float, deviation: float, longest: int) -> Lengths:
    """Evenly spaced quantiles, in rising order. Unlike a random draw, a few of them have the right mean and tail."""
    low, high = ndtr((np.array([0.5, longest + 0.5]) - mean) / deviation)
    quantiles = mean + deviation * ndtri(low + (high - low) * (np.arange(count) + 0.5) / count)
    return np.array(quantiles.round(), np.int64)


def named_workload(name: str, count: int = SAMPLE, seed: int = 0) -> Workload:
    """One of the paper's tasks, or fixed:IN,OUT."""
    if fixed := re.fullmatch(r"fixed:\s*([1-9]\d{0,6})\s*,\s*([1-9]\d{0,6})", name.strip().lower()):
        return Workload(name, np.full(count, int(fixed[1])), np.full(count, int(fixed[2])))
    tasks = tomllib.loads((files("xgpt.configs") / "tasks.toml").read_text())
    if (task := name.strip().upper()) not in tasks:
        raise InvalidRequest(
            f"unknown workload {name!r}; give one of {', '.join(tasks)}, or two lengths above 0, as in fixed:128,64"
        )
    shuffle = np.random.default_rng(seed).permutation
    inputs, outputs = (shuffle(truncated_normal(count, **tasks[task][side])) for side in ("input", "output"))
    return Workload(task, inputs, outputs)
