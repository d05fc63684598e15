"""Adds proposals to the batcher's decode steps where they are expected to pay, and accounts for the results."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from xgpt.batching.backoff import Backoff, Slack
from xgpt.batching.load import StepTiming, load_of, prompt_load, round_s
from xgpt.batching.queues import Queues
from xgpt.batching.speculation import pricing
from xgpt.batching.speculation.draft import DraftProposer, skip_drafted_pages
from xgpt.batching.speculation.forced import ForcedProposer, ForcedTokens
from xgpt.batching.speculation.lookup import LookupProposer, lookup_rate
from xgpt.batching.speculation.offers import MAX_CHANCE, Offer, expected_yield
from xgpt.batching.speculation.pricing import Choice, OfferSet
from xgpt.batching.speculation.proposer import Proposer
from xgpt.batching.steps import SequenceState, Source, Step
from xgpt.core.schedule import MAX_DRAFT_TOKENS, MAX_STEP_TOKENS, Schedule

_LOOKUP_PREFERENCE = 0.9  # lookup is free, so a row takes it even at this share of the draft model's chance
_SURE_FLOOR = 0.6  # against forced tokens, a lookup counts only those of its own with at least this chance
_RECENT_LOOKUP_TOKENS = 8  # for so many tokens after an accepted lookup, a row is likely to find another
_FIRST_MEAN_OUTPUT = 128  # the length that answers are expected to have until some have ended
_MEAN_OUTPUT_REQUESTS = 16  # that mean is taken over about so many answers
_RATE_POSITIONS = 32  # at which an ended answer is tested for what lookup would have predicted
_RATE_INTERVAL_S = 0.05  # at most one answer is tested in this time

_RowOffers = list[Offer | None]  # for each row of a step


@dataclass
class SpeculationCounts:
    """Counts proposed and accepted tokens since the start. A *draft* is one request's proposals in one step."""

    drafts: int = 0
    proposed: int = 0
    accepted_by_position: list[int] = field(default_factory=lambda: [0] * MAX_DRAFT_TOKENS)

    @property
    def accepted(self) -> int:
        return sum(self.accepted_by_position)

    def add(self, proposed: int, accepted: int) -> None:
        self.drafts += 1
        self.proposed += proposed
        for position in range(accepted):
            self.accepted_by_position[position] += 1


class Speculator:
    """Chooses each row's proposer, and how far the step goes.

    `draft_context` is the draft model's context in tokens, or 0 if there is no draft model.
    """

    def __init__(self, draft_context: int = 0) -> None:
        self.counts = SpeculationCounts()
        self.timing: StepTiming | None = None
        self.backoff: Backoff | None = None
        self._lookup = LookupProposer()
        self._forced = ForcedProposer()
        self._draft = DraftProposer(draft_context) if draft_context else None
        self._proposers: dict[Source, Proposer] = {"lookup": self._lookup, "forced": self._forced}
        if self._draft:
            self._proposers["draft"] = self._draft
        self._lookup_accepted_at: dict[SequenceState, int] = {}  # each request's length at its latest accepted lookup
        self._mean_output: float = _FIRST_MEAN_OUTPUT
        self._rated_at_s = -math.inf

    def add_request(self, sequence: SequenceState, tokens: list[int], forced: ForcedTokens | None = None) -> None:
        """Takes a new request's tokens. The driver appends its output to that list."""
        self._lookup.tokens[sequence] = tokens
        if forced:
            self._forced.sources[sequence] = forced

    def forget(self, sequence: SequenceState, now_s: float) -> None:
        """Drops a request that has ended. For some, it first measures how much lookup could predict of the answer."""
        tokens = self._lookup.tokens.get(sequence, [])
        if len(tokens) > sequence.prompt_tokens + 1 and now_s >= self._rated_at_s + _RATE_INTERVAL_S:
            self._rated_at_s = now_s
            sequence.lookup_rate = lookup_rate(tokens, sequence.prompt_tokens, _RATE_POSITIONS)
        if not sequence.cut_short:
            self._mean_output += (sequence.output_tokens - self._mean_output) / _MEAN_OUTPUT_REQUESTS
        self._lookup_accepted_at.pop(sequence, None)
        for proposer in self._proposers.values():
            proposer.forget(sequence)

    def speculate(self, step: Step, queues: Queues, schedule: Schedule, now_s: float) -> bool:
        """Adds proposals to a decode step that has just been issued, and takes the pages for them.

        Returns whether the step must stay a single iteration: it has proposals, or the next one probably will.
        """
        rows = len(step.sequences)
        for proposer in self._proposers.values():
            proposer.age(rows)
        if not (schedule.draft_tokens and len(step.outputs) == sum(step.counts)):  # a row may be recomputing
            return False
        timing = self.timing
        if schedule.priced_drafts and not timing and len(queues.running) > 1:
            return False  # without prices, only a request that runs alone is sure enough to gain
        price = partial(round_s, timing, micro_batches=min(schedule.micro_batches, len(queues.running)))
        is_priced = schedule.priced_drafts and timing is not None
        floors = pricing.FLOORS if is_priced else pricing.UNPRICED_FLOORS
        plain = load_of(step)
        plain_s = price(plain)
        min_chance = max(floors[0], pricing.break_even_chance(plain, plain_s, price) if is_priced else 0)
        if min_chance >= MAX_CHANCE:
            return False

        slack = (
            self.backoff.slack(step.sequences, plain_s, now_s) if self.backoff else Slack([math.inf] * rows, math.inf)
        )
        limits = _limits(step, queues, schedule.draft_tokens)
        free_offers = [
            self._free_offer(sequence, limit, min_chance) if limit else None
            for sequence, limit in zip(step.sequences, limits, strict=True)
        ]
        drafts = [
            self._draft.offer(sequence, limit, min_chance) if self._draft else None
            for sequence, limit in zip(step.sequences, limits, strict=True)
        ]
        row_s = plain_s / rows if is_priced else math.inf
        mixed, catch_up_s = self._better_offers(step, queues, free_offers, drafts, row_s, slack.once_s)
        options = [(mixed, _offer_set(mixed, catch_up_s))] if mixed != free_offers else []
        options.append((free_offers, _offer_set(free_offers)))
        candidates: Iterator[Choice] = (
            choice
            for row_offers, offers in options
            for choice in pricing.choices(plain, offers, floors, price)
            if _is_in_time(choice, row_offers, slack.token_s)
        )
        choice = pricing.best_choice(candidates, rows, plain_s) if is_priced else next(candidates, None)
        if not choice:
            return any(map(self._is_quoting, step.sequences))
        self._propose(step, queues, free_offers if choice.offers is options[-1][1] else mixed, choice.floor)
        return True

    def _free_offer(self, sequence: SequenceState, limit: int, min_chance: float) -> Offer | None:
        """Returns the better of the offers that need no draft model: forced tokens, or a lookup."""
        forced = self._forced.offer(sequence, limit, min_chance)
        lookup = self._lookup.offer(sequence, limit, min_chance)
        if forced and lookup and expected_yield(lookup, _SURE_FLOOR).accepted > forced.limit:
            return lookup
        return forced or lookup

    def _is_quoting(self, sequence: SequenceState) -> bool:
        return sequence.known < self._lookup_accepted_at.get(sequence, -math.inf) + _RECENT_LOOKUP_TOKENS

    def _better_offers(
        self, step: Step, queues: Queues, free_offers: _RowOffers, drafts: _RowOffers, row_s: float, max_delay_s: float
    ) -> tuple[_RowOffers, float]:
        """Returns the better offer of each row, and what the draft model's catching up costs for each token to come.

        `row_s` is a row's share of the plain step. All rows wait for the catching up, so `max_delay_s` limits it.
        """
        offers = list(free_offers)
        total_s = 0.0
        for row, (sequence, free, draft) in enumerate(zip(step.sequences, free_offers, drafts, strict=True)):
            if not draft or (free and free.chance >= _LOOKUP_PREFERENCE * draft.chance):
                continue
            skip_drafted_pages(sequence, queues)
            delay_s = 0.0
            if self.timing and sequence.known - sequence.drafted > 2:  # the first pass reads two tokens at no cost
                delay_s = self.timing.draft_s(prompt_load(sequence.drafted, sequence.known))
            token_s = delay_s / self._expected_tokens(sequence)
            if delay_s <= max_delay_s and token_s < draft.chance * row_s:  # or not even free proposals would repay it
                offers[row] = draft
                total_s += token_s
                max_delay_s -= delay_s
        return offers, total_s

    def _expected_tokens(self, sequence: SequenceState) -> float:
        """Returns how many more tokens a request is expected to get."""
        output = sequence.output_tokens
        expected = max(1, self._mean_output - output, self._mean_output / 2, output / 2)
        return min(expected, sequence.max_output_tokens - output)

    def _propose(self, step: Step, queues: Queues, row_offers: _RowOffers, floor: float) -> None:
        step.proposals = [[] for _ in row_offers]
        step.accepted = [0] * len(row_offers)
        step.sources = [offer.source if offer else None for offer in row_offers]
        for row, offer in enumerate(row_offers):
            if offer and (count := len(expected_yield(offer, floor).made)):
                queues.reserve_for(step.sequences[row], count)
                self._proposers[offer.source].propose(step, row, offer, floor, queues)

    def learn(self, step: Step, queues: Queues) -> None:
        """Records the results of a verified step, whose accepted tokens the sequences have already gained."""
        for proposer in self._proposers.values():
            proposer.age(sum(step.accepted))
        draft_rows = {drafting.row for drafting in step.drafts if drafting.limit}
        for row, (sequence, accepted) in enumerate(zip(step.sequences, step.accepted, strict=True)):
            proposed = len(step.proposals[row])
            if not (proposed or row in draft_rows):
                continue
            self.counts.add(proposed, accepted)
            # A draft model that was asked and gave nothing has failed as well.
            has_failed = accepted < max(1, proposed) and not sequence.ended
            tried = accepted + 1 if has_failed else accepted
            source = step.sources[row]
            assert source
            self._proposers[source].learn(step, row, tried, queues)
            if accepted and source == "lookup" and not sequence.ended:
                self._lookup_accepted_at[sequence] = sequence.known


def _offer_set(row_offers: _RowOffers, catch_up_s: float = 0.0) -> OfferSet:
    return OfferSet(Counter(filter(None, row_offers)), catch_up_s)


def _limits(step: Step, queues: Queues, draft_tokens: int) -> list[int]:
    """Returns how many proposals each row has room for: in its answer, in the step, and in the free pages.

    Proposals never cause a preemption: they leave each running request the page that admission has kept for it.
    """
    page_tokens = queues.page_tokens
    most = min(draft_tokens, MAX_STEP_TOKENS // len(step.sequences) - 1)
    spare_pages = queues.tables.free_spans - len(queues.running)
    limits = []
    for sequence in step.sequences:
        wanted = max(0, int(min(most, sequence.max_step_gain - 1)))
        room = queues.tables.capacity(sequence.pages) - sequence.computed
        new_pages = max(0, min(spare_pages, math.ceil((wanted - room) / page_tokens)))
        spare_pages -= new_pages
        limits.append(min(wanted, room + new_pages * page_tokens))
    return limits


def _is_in_time(choice: Choice, row_offers: _RowOffers, allowed_s: list[float]) -> bool:
    """Returns whether every row, with or without proposals of its own, can afford the longer step."""
    for offer, token_s in zip(row_offers, allowed_s, strict=True):
        accepted = expected_yield(offer, choice.floor).accepted if offer else 0
        if choice.seconds > (1 + accepted) * token_s:
            return False
    return True
