"""Proposes the tokens that a request's grammar forces, which cannot be wrong."""

from collections.abc import Callable

from xgpt.batching.queues import Queues
from xgpt.batching.speculation.offers import Offer
from xgpt.batching.steps import SequenceState, Step

ForcedTokens = Callable[[], list[int]]  # returns a request's next tokens, as far as it has no choice


class ForcedProposer:
    """Implements `Proposer` for the requests that have a grammar."""

    def __init__(self) -> None:
        self.sources: dict[SequenceState, ForcedTokens] = {}
        self._offered: dict[SequenceState, list[int]] = {}

    def offer(self, sequence: SequenceState, limit: int, min_chance: float) -> Offer | None:
        if sequence not in self.sources:
            return None
        tokens = self._offered[sequence] = self.sources[sequence]()[:limit]
        return Offer("forced", 1.0, len(tokens)) if tokens else None

    def propose(self, step: Step, row: int, offer: Offer, floor: float, queues: Queues) -> None:
        step.proposals[row] = self._offered[step.sequences[row]]

    def learn(self, step: Step, row: int, tried: int, queues: Queues) -> None:
        """There is nothing to learn."""

    def age(self, generated_tokens: int) -> None:
        """Nothing is remembered."""

    def forget(self, sequence: SequenceState) -> None:
        self.sources.pop(sequence, None)
        self._offered.pop(sequence, None)
