"""How much of a workload's answers each proposer predicts, which decides what speculative decoding gains."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from xgpt.batching.speculation.lookup import lookup_rate

ASSUMED_DRAFT_RATE = 0.7
_ASSUMED_SPREAD = 0.8  # an unlucky request's rate, as a share of the mean
_UNLUCKY_PERCENT = 10
_LOOKUP_POSITIONS = 128  # of each answer

Basis = Literal["assumed", "given", "measured"]


class SampleText(NamedTuple):
    """The tokens of a prompt and of its answer, which has at least two."""

    tokens: list[int]
    prompt_tokens: int

    @property
    def output_tokens(self) -> int:
        return len(self.tokens) - self.prompt_tokens


class AcceptanceRate(NamedTuple):
    """The share of an answer's tokens that a proposer predicts, given the right tokens before each."""

    mean: float
    unlucky: float  # of a request that is hard to predict: nine tenths of all tokens lie in easier ones
    basis: Basis

    @classmethod
    def unmeasured(cls, mean: float, basis: Basis = "assumed") -> "AcceptanceRate":
        return cls(mean, _ASSUMED_SPREAD * mean, basis)

    @classmethod
    def of_requests(cls, rates: Sequence[float], tokens: Sequence[int]) -> "AcceptanceRate":
        """Summarizes the measured rates of some requests, each of which counts by its number of tokens."""
        unlucky = np.percentile(rates, _UNLUCKY_PERCENT, weights=tokens, method="inverted_cdf")
        return cls(float(np.average(rates, weights=tokens)), float(unlucky), "measured")


class Acceptance(NamedTuple):
    """The rates of both proposers. Unless it is measured, lookup is assumed to find nothing."""

    lookup: AcceptanceRate = AcceptanceRate.unmeasured(0.0)
    draft: AcceptanceRate | None = None  # None without a draft model

    @property
    def is_zero(self) -> bool:
        return not (self.lookup.mean or (self.draft and self.draft.mean))


def measure_lookup(texts: Sequence[SampleText]) -> AcceptanceRate:
    rates = [lookup_rate(text.tokens, text.prompt_tokens, _LOOKUP_POSITIONS) for text in texts]
    return AcceptanceRate.of_requests(rates, [text.output_tokens for text in texts])


def unmeasured_draft_rate(given: float | None) -> AcceptanceRate:
    """Returns the rate that --draft-acceptance gives, or else the assumed one."""
    if given is None:
        return AcceptanceRate.unmeasured(ASSUMED_DRAFT_RATE)
    return AcceptanceRate.unmeasured(given, "given")
