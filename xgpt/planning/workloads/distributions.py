"""Lengths that follow a distribution: the paper's tasks, and users' files of the same form."""

import math
import tomllib
from functools import cache
from importlib.resources import files
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator
from scipy.special import ndtr, owens_t

from xgpt.core.record import Record
from xgpt.planning.workloads.workload import Lengths, Workload

Tokens = Annotated[float, Field(ge=0, le=1e6, strict=True)]


class Distribution(Record):
    """Mean, deviation and skewness are those before the truncation to 1..longest."""

    distribution: Literal["normal", "log-normal", "skew-normal"] = "normal"
    mean: Annotated[Tokens, Field(ge=1)]
    deviation: Tokens
    skewness: Annotated[float, Field(ge=-0.99, le=0.99)] | None = None
    longest: Annotated[int, Field(ge=1, le=10**6, strict=True)] = 10**6

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.skewness is None) == (self.distribution == "skew-normal"):
            raise ValueError('a skewness and distribution = "skew-normal" go together')
        if self.longest < self.mean:
            raise ValueError(f"longest, {self.longest}, is less than the mean")
        return self

    def _below(self, lengths: NDArray[np.float64]) -> NDArray[np.float64]:
        mean, deviation = self.mean, max(self.deviation, 1e-6 * self.mean)
        if self.distribution == "log-normal":
            variance = math.log1p((deviation / mean) ** 2)
            return ndtr((np.log(lengths / mean) + variance / 2) / math.sqrt(variance))
        # The skew normal's location, scale and shape, from its first three moments.
        ratio = math.cbrt(2 * (self.skewness or 0) / (4 - math.pi))
        scale = deviation * math.hypot(1, ratio)
        delta = ratio * deviation / scale * math.sqrt(math.pi / 2)
        standard = (lengths - mean + ratio * deviation) / scale
        return ndtr(standard) - 2 * owens_t(standard, delta / math.sqrt(1 - delta**2))

    def quantiles(self, count: int) -> Lengths:
        """Evenly spaced, in rising order. Unlike a random draw, a few of them have the right mean and tail."""
        top = min(self.longest, int(self.mean + 100 * self.deviation) + 1)
        below = self._below(np.arange(0.5, top + 1, dtype=np.float64))
        wanted = below[0] + (below[-1] - below[0]) * (np.arange(count) + 0.5) / count
        return np.array(np.searchsorted(below, wanted), np.int64)


class Distributions(Record):
    format: Literal[1] = 1
    input: Distribution
    output: Distribution

    def draw(self, name: str, count: int, seed: int = 0) -> Workload:
        shuffle = np.random.default_rng(seed).permutation
        return Workload(name, shuffle(self.input.quantiles(count)), shuffle(self.output.quantiles(count)))


@cache
def tasks() -> dict[str, Distributions]:
    table = tomllib.loads((files("xgpt.configs") / "tasks.toml").read_text())
    return {name: Distributions.parse(task) for name, task in table.items()}
