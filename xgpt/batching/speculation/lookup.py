"""Lookup: finds a request's latest tokens earlier in its own prompt and output, and proposes what followed there."""

import sys
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from xgpt.batching.queues import Queues
from xgpt.batching.speculation.calibration import Calibration
from xgpt.batching.speculation.offers import (
    MAX_CHANCE,
    Offer,
    chance_after_match,
    expected_yield,
    match_for_chance,
    rounded_chance,
)
from xgpt.batching.steps import SequenceState, Step

MAX_MATCH = 64  # a longer match says no more about the next token
WINDOW_TOKENS = 32768  # only so many of the latest tokens are searched


class Match(NamedTuple):
    tokens: int  # how many tokens have matched
    end: int  # the position that follows their earlier occurrence


def as_text(tokens: Iterable[int]) -> str:
    """Returns one character for each token. Searching a string is fast, and needs no index."""
    return "".join([chr(token % sys.maxunicode) for token in tokens])


def longest_match(text: str, end: int, min_tokens: int = 1) -> Match | None:
    """Returns the longest run that ends `text[:end]` and also occurs earlier. Of equals it takes the latest."""
    match = None
    tokens = min_tokens
    limit = end - 1
    while tokens <= min(MAX_MATCH, limit):
        start = text.rfind(text[end - tokens : end], max(0, end - WINDOW_TOKENS), limit)
        if start < 0:
            break
        limit = start + tokens
        while tokens < min(MAX_MATCH, limit) and text[limit - tokens - 1] == text[end - tokens - 1]:
            tokens += 1
        match = Match(tokens, limit)
        tokens += 1
    return match


def lookup_rate(tokens: Sequence[int], prompt_tokens: int, max_positions: int) -> float:
    """Returns the share of an answer's tokens that lookup would predict, from evenly spaced positions.

    `tokens` are the prompt and then the answer, which must have two tokens or more. Its first is never proposed.
    """
    text = as_text(tokens)
    positions = range(prompt_tokens + 1, len(text))
    positions = positions[:: 1 + (len(positions) - 1) // max_positions]
    matches = ((position, longest_match(text, position)) for position in positions)
    return sum(text[match.end] == text[position] for position, match in matches if match) / len(positions)


class LookupProposer:
    """Implements `Proposer` from a request's own text. It costs the workers nothing but the verification."""

    def __init__(self) -> None:
        self._acceptances = Calibration()
        self.tokens: dict[SequenceState, list[int]] = {}  # of each open request; the driver appends to them
        self._texts: dict[SequenceState, str] = {}
        self._matches: dict[SequenceState, Match] = {}  # the one on which each request's latest offer rests

    def offer(self, sequence: SequenceState, limit: int, min_chance: float) -> Offer | None:
        trust = self._acceptances.factor(sequence)
        if min_chance > trust * MAX_CHANCE:
            return None
        text = self._texts.get(sequence, "")
        text = self._texts[sequence] = text + as_text(self.tokens[sequence][len(text) :])
        match = longest_match(text, len(text), max(1, int(match_for_chance(min_chance / trust))))
        if not match:
            return None
        self._matches[sequence] = match
        return Offer("lookup", rounded_chance(trust * chance_after_match(match.tokens)), limit)

    def propose(self, step: Step, row: int, offer: Offer, floor: float, queues: Queues) -> None:
        sequence = step.sequences[row]
        count = int(expected_yield(offer, floor).proposals)
        start = self._matches[sequence].end
        following = self.tokens[sequence][start : start + count]
        step.proposals[row] = (following * count)[:count]  # where the match runs into the present, the text repeats

    def learn(self, step: Step, row: int, tried: int, queues: Queues) -> None:
        sequence = step.sequences[row]
        if match := self._matches.get(sequence):
            expected = sum(chance_after_match(match.tokens + index) for index in range(tried))
            self._acceptances.add(sequence, step.accepted[row], expected)

    def age(self, generated_tokens: int) -> None:
        self._acceptances.age(generated_tokens)

    def forget(self, sequence: SequenceState) -> None:
        self._acceptances.forget(sequence)
        for by_sequence in (self.tokens, self._texts, self._matches):
            by_sequence.pop(sequence, None)
