"""Draws request lengths from distributions: the ExeGPT paper's tasks, and users' files of the same form."""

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
from xgpt.planning.workloads.prefixes import Prefix
from xgpt.planning.workloads.workload import Lengths, Workload

Tokens = Annotated[float, Field(ge=0, le=1e6, strict=True)]

_USES_PER_PREFIX = 10


class Distribution(Record):
    """Describes a distribution of lengths in tokens, truncated to the range from 1 to `longest`.

    The mean, the standard deviation and the skewness are those before the truncation.
    """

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

    def _cdf(self, lengths: NDArray[np.float64]) -> NDArray[np.float64]:
        """Returns the cumulative probability at each length, before the truncation."""
        mean = self.mean
        deviation = max(self.deviation, 1e-6 * mean)
        if self.distribution == "log-normal":
            variance = math.log1p((deviation / mean) ** 2)
            return ndtr((np.log(lengths / mean) + variance / 2) / math.sqrt(variance))
        # The skew normal's location, scale and shape follow from its first three moments. Without skewness, it is
        # the normal distribution.
        ratio = math.cbrt(2 * (self.skewness or 0) / (4 - math.pi))  # (mean - location) / deviation
        scale = deviation * math.hypot(1, ratio)
        delta = ratio * deviation / scale * math.sqrt(math.pi / 2)
        shape = delta / math.sqrt(1 - delta**2)
        standardized = (lengths - mean + ratio * deviation) / scale
        return ndtr(standardized) - 2 * owens_t(standardized, shape)

    def quantiles(self, count: int) -> Lengths:
        """Returns `count` evenly spaced quantiles in rising order.

        Unlike a random draw, even a few quantiles have the right mean and tail.
        """
        max_length = min(self.longest, int(self.mean + 100 * self.deviation) + 1)
        cdf = self._cdf(np.arange(0.5, max_length + 1, dtype=np.float64))  # cdf[n] is that at n + 0.5 tokens
        probabilities = cdf[0] + (cdf[-1] - cdf[0]) * (np.arange(count) + 0.5) / count
        return np.array(np.searchsorted(cdf, probabilities), np.int64)


class Distributions(Record):
    """Describes a workload by independent distributions of its input and output lengths."""

    format: Literal[1] = 1
    input: Distribution
    output: Distribution
    shared_prefix: Annotated[int, Field(ge=0, le=10**6, strict=True)] = 0  # so many of an input's tokens are shared
    prefixes: Annotated[int, Field(ge=1, le=200, strict=True)] = 1  # the number of different shared prefixes

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.shared_prefix > self.input.mean:
            raise ValueError(f"shared_prefix, {self.shared_prefix}, is more than the mean input, of which it is a part")
        return self

    def draw(self, name: str, count: int, seed: int = 0) -> Workload:
        """Returns `count` requests, whose lengths are the quantiles of both distributions, paired at random.

        There are more if that many would use each shared prefix so seldom that its first miss would hide its hits.
        """
        if self.shared_prefix:
            count = max(count, _USES_PER_PREFIX * self.prefixes)
        shuffle = np.random.default_rng(seed).permutation
        inputs = shuffle(self.input.quantiles(count))
        outputs = shuffle(self.output.quantiles(count))
        if not self.shared_prefix:
            return Workload(name, inputs, outputs)
        prefix_ids = shuffle(np.arange(count) % self.prefixes).tolist()
        prefixes = [
            Prefix([prefix_id], self.shared_prefix, min(self.shared_prefix, tokens))
            for prefix_id, tokens in zip(prefix_ids, inputs.tolist(), strict=True)
        ]
        return Workload(name, inputs, outputs, prefixes=prefixes)


@cache
def tasks() -> dict[str, Distributions]:
    """Returns the paper's tasks by name, such as "S" or "C1"."""
    table = tomllib.loads((files("xgpt.configs") / "tasks.toml").read_text())
    return {name: Distributions.parse(task) for name, task in table.items()}
