"""Prices decoding with speculation by its mean effect, for both the closed form and the event simulator.

A simulated decode step still gives each row one token, but takes only the time that a token takes on average. So the
simulator can go on skipping ahead, and needs no random draws. What a typical step proposes is decided by the same code
that decides it in a server.
"""

import math
from bisect import bisect
from collections.abc import Iterator, Mapping
from functools import cache, partial
from typing import NamedTuple

from xgpt.batching.load import StepLoad, prompt_load, round_s
from xgpt.batching.speculation import pricing
from xgpt.batching.speculation.offers import Offer, chance_after_match, expected_yield, rounded_chance
from xgpt.batching.speculation.pricing import Choice, OfferSet
from xgpt.batching.steps import Source
from xgpt.core.layout import Layout
from xgpt.core.memory import Memory
from xgpt.core.schedule import MAX_DRAFT_TOKENS, MAX_STEP_TOKENS
from xgpt.planning.costs.model import Costs
from xgpt.planning.costs.timing import Timing
from xgpt.planning.workloads.acceptance import Acceptance
from xgpt.planning.workloads.moments import WorkloadMoments

# In ordinary text, these shares of the rows find a match of 1, 2 and 4 tokens. Where lookup predicts more than those
# explain, the rest comes from rows that are quoting a long passage.
_SHORT_MATCHES = {1: 0.44, 2: 0.12, 4: 0.04}
_QUOTING_CHANCE = 0.9
_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024)  # rows; other steps are interpolated


class SpeculationSetup(NamedTuple):
    """Holds what decides a step's proposals, besides its prices."""

    draft_tokens: int
    is_priced: bool
    micro_batches: int
    acceptance: Acceptance
    traffic: WorkloadMoments


class Effect(NamedTuple):
    """What speculation does to a decode step of one size."""

    time_shares: list[float]  # for each stage, its time for a token as a share of that without speculation
    tokens: float  # that a row gains in a step
    unlucky_tokens: float  # the same for a request that is hard to predict, among typical ones
    source: Source | None  # the better proposer, or None if neither is used


@cache
def _lookup_shares(rate: float) -> tuple[float, dict[float, float]]:
    """Returns the share of the rows that are quoting, and of the other rows the share with each chance.

    A step ends at each token that lookup does not predict, so without limits it accepts rate / (1 - rate) proposals.
    """

    def accepted(chance: float) -> float:
        return expected_yield(Offer("lookup", chance, MAX_DRAFT_TOKENS), 0.0).accepted

    shares = {rounded_chance(chance_after_match(match)): share for match, share in _SHORT_MATCHES.items()}
    wanted = rate / max(1e-3, 1 - rate)
    ordinary = sum(share * accepted(chance) for chance, share in shares.items())
    if wanted <= ordinary:
        return 0.0, {chance: share * wanted / ordinary for chance, share in shares.items()}
    return min(1, (wanted - ordinary) / (accepted(_QUOTING_CHANCE) - ordinary)), shares


class SpeculativeTiming(Timing):
    """Prices a decode step as the mean time in which its rows gain one token. Steps with prompts have no proposals."""

    def __init__(
        self, memory: Memory, layout: Layout, costs: Mapping[int, Costs], ttft_s: float, setup: SpeculationSetup
    ) -> None:
        super().__init__(memory, layout, costs, ttft_s)
        self.plain = Timing(memory, layout, costs, ttft_s)
        self._setup = setup
        self._draft_context = memory.draft.context if memory.draft else 0
        self.effect = cache(self._effect)

    def step(self, load: StepLoad) -> list[float]:
        times = super().step(load)
        if load.prompt_tokens:
            return times
        smaller, larger, weight = self._neighbours(load.tokens)
        shares = zip(times, smaller.time_shares, larger.time_shares, strict=True)
        return [time_s * (low + weight * (high - low)) for time_s, low, high in shares]

    def unlucky_slowdown(self, decode_batch: float) -> float:
        """Returns how many times longer a request that is hard to predict decodes than a typical one beside it.

        Alone, it would stop proposing, and be as fast as without speculation.
        """
        if decode_batch <= 1:
            return 1.0
        smaller, larger, weight = self._neighbours(decode_batch / self._setup.micro_batches)
        low, high = (effect.tokens / effect.unlucky_tokens for effect in (smaller, larger))
        return max(1.0, low + weight * (high - low))

    def largest_gainful_rows(self) -> int:
        """Returns about the most rows with which a step still gains a twentieth, or 0 if not even one row does."""
        return max((rows for rows in _SIZES if max(self.effect(rows).time_shares) < 0.95), default=0)

    def _neighbours(self, rows: float) -> tuple[Effect, Effect, float]:
        """Returns the effects at the sizes on both sides of `rows`, and the weight of the larger."""
        index = bisect(_SIZES, rows)
        smaller = _SIZES[max(0, index - 1)]
        if rows <= smaller or index == len(_SIZES):
            return self.effect(smaller), self.effect(smaller), 0.0
        return self.effect(smaller), self.effect(_SIZES[index]), (rows - smaller) / (_SIZES[index] - smaller)

    def _effect(self, rows: int) -> Effect:
        """Returns the effect of the better proposer. A server mixes the two, which gains little more."""
        setup = self._setup
        plain = StepLoad(rows, rows, rows, rows * setup.traffic.context)
        limit = min(setup.draft_tokens, MAX_STEP_TOKENS // rows - 1, math.floor(setup.traffic.decodes - 1))
        effects = []
        if limit > 0 and setup.acceptance.lookup.mean:
            effects.append(self._lookup_effect(plain, limit))
        if limit > 0 and setup.acceptance.draft and setup.traffic.context < self._draft_context:
            effects.append(self._draft_effect(plain, limit))
        used = [effect for effect in effects if effect.source]
        if not used:
            return Effect([1.0] * len(self.layout.stages), 1.0, 1.0, None)
        # Unpriced, a row takes the draft model's offer unless its lookup is about as likely to hold.
        return min(used, key=lambda effect: sum(effect.time_shares) if setup.is_priced else -effect.tokens)

    def _choose(self, plain: StepLoad, offers: OfferSet) -> Choice | None:
        price = partial(round_s, self.plain, micro_batches=self._setup.micro_batches)
        if not self._setup.is_priced:
            return next(pricing.choices(plain, offers, pricing.UNPRICED_FLOORS, price), None)
        plain_s = price(plain)
        break_even = pricing.break_even_chance(plain, plain_s, price)
        likely = offers._replace(
            rows={offer: rows for offer, rows in offers.rows.items() if offer.chance >= break_even}
        )
        return pricing.best_choice(pricing.choices(plain, likely, pricing.FLOORS, price), plain.rows, plain_s)

    def _mean_effect(self, plain: StepLoad, steps: list[tuple[float, Choice | None]], source: Source) -> Effect:
        """Averages over kinds of steps, each with its share of all steps. The unlucky request's gain is left at 1."""
        plain_times = self.plain.step(plain)
        times = [0.0] * len(plain_times)
        tokens = 1.0
        for share, choice in steps:
            step_times = self.plain.step(choice.load) if choice else plain_times
            times = [total_s + share * step_s for total_s, step_s in zip(times, step_times, strict=True)]
            if choice:
                tokens += share * choice.accepted / plain.rows
                times[0] += share * choice.offers.catch_up_s * (1 + choice.accepted / plain.rows)
        time_shares = [time_s / tokens / plain_s for time_s, plain_s in zip(times, plain_times, strict=True)]
        return Effect(time_shares, tokens, 1.0, source if tokens > 1 else None)

    def _lookup_effect(self, plain: StepLoad, limit: int) -> Effect:
        rate = self._setup.acceptance.lookup
        steps = [(share, self._choose(plain, offers)) for share, offers in _lookup_offers(rate.mean, plain.rows, limit)]
        floor = min((choice.floor for _, choice in steps if choice), default=1.0)
        unlucky = sum(
            share * rows * expected_yield(offer, floor).accepted
            for share, offers in _lookup_offers(rate.unlucky, 1, limit)
            for offer, rows in offers.rows.items()
        )
        return self._mean_effect(plain, steps, "lookup")._replace(unlucky_tokens=1 + unlucky)

    def _draft_effect(self, plain: StepLoad, limit: int) -> Effect:
        rate = self._setup.acceptance.draft
        assert rate
        traffic = self._setup.traffic
        # Under WAA the decoding workers cache nothing, so their draft model reads the whole prompt.
        unread_tokens = traffic.input if self.layout.encoder_stages else traffic.prompt
        catch_up_s = self.draft_s(prompt_load(traffic.input - unread_tokens, traffic.input)) / traffic.decodes
        offer = Offer("draft", rounded_chance(rate.mean), limit)
        choice = self._choose(plain, OfferSet({offer: plain.rows}, plain.rows * catch_up_s))
        unlucky = expected_yield(offer._replace(chance=rounded_chance(rate.unlucky)), choice.floor if choice else 1.0)
        return self._mean_effect(plain, [(1.0, choice)], "draft")._replace(unlucky_tokens=1 + unlucky.accepted)


def _lookup_offers(rate: float, rows: float, limit: int) -> Iterator[tuple[float, OfferSet]]:
    """Yields the offers in two kinds of steps, each after its share. A step has a whole number of quoting rows."""
    quoting_share, shares = _lookup_shares(rate)
    fraction, fewer = math.modf(rows * quoting_share)
    for share, quoting in ((1 - fraction, fewer), (fraction, fewer + 1)):
        if share:
            offers = {Offer("lookup", chance, limit): part * (rows - quoting) for chance, part in shares.items()}
            yield share, OfferSet(offers | {Offer("lookup", _QUOTING_CHANCE, limit): quoting})
