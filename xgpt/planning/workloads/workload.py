"""A workload: the input and output lengths of a list of requests, and perhaps the times at which they arrive."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from xgpt.core.model import ModelSpec
from xgpt.core.schedule import MAX_STEP_TOKENS

Lengths = NDArray[np.int64]

SAMPLE = 400  # requests that stand for a distribution, or for a long trace
MOST_WHOLE = 500  # a list of up to this many requests is simulated as it is


@dataclass(frozen=True, eq=False)
class Workload:
    name: str
    inputs: Lengths
    outputs: Lengths
    endless: bool = True  # traffic like this goes on; otherwise these requests are the whole job
    open_ended: NDArray[np.bool_] | None = None  # where an output's length is only its limit
    arrivals_s: NDArray[np.float64] | None = None  # rising from 0
    failed: int = 0  # rows of its trace that were left out
    cut: int = 0  # requests that were shortened

    @cached_property
    def longest(self) -> int:
        """The most tokens that one request keeps in KV. Its last output token is never stored."""
        return int((self.inputs + self.outputs).max()) - 1

    @property
    def rate_rps(self) -> float | None:
        return None if self.arrivals_s is None else (len(self.arrivals_s) - 1) / float(self.arrivals_s[-1])

    def clipped(self, tokens: int, longest_input: int | None = None) -> "Workload":
        """Shortens, in proportion, the requests that would keep more than `tokens` in KV."""
        scale = np.minimum(1, (tokens + 1) / (self.inputs + self.outputs))
        inputs = (self.inputs * scale).astype(np.int64).clip(1, min(tokens, longest_input or tokens))
        outputs = np.minimum(self.outputs, tokens + 1 - inputs)
        cut = int(((inputs != self.inputs) | (outputs != self.outputs)).sum())
        return replace(self, inputs=inputs, outputs=outputs, cut=cut)

    def fitted(self, spec: ModelSpec, pool_tokens: int) -> "Workload":
        limit = min(spec.context, pool_tokens)
        # After an encoder, the decoder's start token takes a place too.
        return self.clipped(limit - 1, MAX_STEP_TOKENS) if spec.encoder_layers else self.clipped(limit)

    def scenarios(self) -> list["Workload"]:
        """Itself, and if outputs may end early, a case in which most do.

        That is the harder case for a bound: more prompts enter while one long answer is decoded.
        """
        if self.open_ended is None or not self.open_ended.any():
            return [self]
        early = self.open_ended & (np.arange(len(self.outputs)) % 10 != 0)
        shares = np.random.default_rng(0).uniform(0, 0.2, len(early))
        return [self, replace(self, outputs=np.where(early, 1 + shares * self.outputs, self.outputs).astype(np.int64))]

    @cached_property
    def sample(self) -> list[tuple[int, int]]:
        """Requests that stand for all: the mean lengths of equal bands, paired as real requests pair them."""
        inputs, outputs = self.inputs, self.outputs
        if self.endless and len(inputs) > MOST_WHOLE:
            bands, picks = _bands(np.lexsort((inputs, outputs))), []
            for number, band in enumerate(bands):  # one from each, at evenly spread ranks of input length
                rank = (0.5 + number * (5**0.5 - 1) / 2) % 1
                picks.append(band[np.argsort(inputs[band], kind="stable")[int(rank * len(band))]])
            ranks = np.argsort(np.argsort(inputs[picks], kind="stable"))
            order = np.random.default_rng(0).permutation(SAMPLE)
            outputs = np.array([round(outputs[band].mean()) for band in bands])[order]
            inputs = np.array([round(band.mean()) for band in _bands(np.sort(inputs))])[ranks][order]
            inputs = np.minimum(inputs, self.longest + 1 - outputs)
        return list(zip(inputs.tolist(), outputs.tolist(), strict=True))

    def summary(self) -> dict[str, object]:
        return {
            "name": self.name,
            "mean_input": float(self.inputs.mean()),
            "mean_output": float(self.outputs.mean()),
            "requests": len(self.inputs),
            "failed": self.failed,
            "past_context": self.cut,
            "rate_rps": self.rate_rps,
        }


def _bands(values: Lengths) -> list[Lengths]:
    return [values[band * len(values) // SAMPLE : (band + 1) * len(values) // SAMPLE] for band in range(SAMPLE)]
