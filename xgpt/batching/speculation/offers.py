"""What a proposer offers one row, and how many tokens that is expected to yield."""

from functools import cache
from typing import NamedTuple

import numpy as np

from xgpt.batching.steps import Source
from xgpt.core.schedule import MAX_DRAFT_TOKENS

MAX_CHANCE = 0.98
_CHANCE_STEP = 0.02  # chances are rounded to this, so that rows share offers and their cached yields

# After a match of m tokens, the next token is the same as last time with a chance of (m - 0.3) / (m + 2.2).
# That was fitted to the answers of SmolLM2-1.7B to Spec-Bench's prompts, as was the spread of a draft's chances.
_MATCH_LOSS = 0.3
_MATCH_PRIOR = 2.2
_SURE_CHANCE = 0.99  # a draft model is sure of some tokens; the chances of the others are spread evenly
_UNSURE_CHANCES = (0.15, 0.95)
_SAMPLED_ROWS = 1024


class Offer(NamedTuple):
    """Says that a proposer can make up to `limit` speculative tokens for a request in the next step.

    `chance` is the probability of acceptance: of the first token for a lookup, and of each token for a draft model.
    """

    source: Source
    chance: float
    limit: int


class Yield(NamedTuple):
    """What an offer is expected to give. A draft model decides as it goes, so the counts need not be whole."""

    proposals: float
    accepted: float
    made: tuple[float, ...]  # the probability that each proposal is made


def rounded_chance(chance: float) -> float:
    return round(min(chance, MAX_CHANCE) / _CHANCE_STEP) * _CHANCE_STEP


def chance_after_match(tokens: float) -> float:
    """Returns the chance that a lookup's next token is right, if so many tokens before it have matched."""
    return (tokens - _MATCH_LOSS) / (tokens + _MATCH_PRIOR)


def match_for_chance(chance: float) -> float:
    """Inverts `chance_after_match`."""
    return (_MATCH_LOSS + _MATCH_PRIOR * chance) / (1 - chance)


@cache
def expected_yield(offer: Offer, floor: float) -> Yield:
    """Returns the yield if a proposal is made only while its chance to be accepted is at least `floor`."""
    if offer.source == "forced":
        return Yield(offer.limit, offer.limit, (1.0,) * offer.limit)
    if offer.source == "lookup":
        matches = match_for_chance(offer.chance) + np.arange(offer.limit)
        chances = np.cumprod([chance_after_match(match) for match in matches])[None]
        is_made = chances >= floor
    else:
        # A draft model knows a token's own chance only once it has made that token, and until then takes the mean.
        chances = _draft_chances(offer.chance)[:, : offer.limit]
        is_made = np.insert(chances[:, :-1], 0, 1, axis=1) * offer.chance >= floor
    made = is_made.mean(0)
    return Yield(float(made.sum()), float((chances * is_made).sum(1).mean()), tuple(made[made > 0].tolist()))


@cache
def _draft_chances(mean_chance: float) -> np.ndarray:
    """Returns each proposal's chance to be accepted, as (rows, proposals), for a fixed sample of rows."""
    generator = np.random.default_rng(0)
    shape = (_SAMPLED_ROWS, MAX_DRAFT_TOKENS)
    unsure_mean = sum(_UNSURE_CHANCES) / 2
    is_sure = generator.random(shape) < (mean_chance - unsure_mean) / (_SURE_CHANCE - unsure_mean)
    unsure = generator.uniform(*_UNSURE_CHANCES, shape) * min(1, mean_chance / unsure_mean)
    return np.where(is_sure, _SURE_CHANCE, unsure).cumprod(1)
