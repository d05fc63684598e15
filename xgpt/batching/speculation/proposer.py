"""The interface of a proposer."""

from typing import Protocol

from xgpt.batching.queues import Queues
from xgpt.batching.speculation.offers import Offer
from xgpt.batching.steps import SequenceState, Step


class Proposer(Protocol):
    """Makes offers for decode rows, and learns from the results how far its proposals can be trusted."""

    def offer(self, sequence: SequenceState, limit: int, min_chance: float) -> Offer | None:
        """Returns an offer of at most `limit` proposals, or None if it has none with a chance near `min_chance`."""

    def propose(self, step: Step, row: int, offer: Offer, floor: float, queues: Queues) -> None:
        """Puts into a step the offer that it has just made for one row, which has the pages for it."""

    def learn(self, step: Step, row: int, tried: int, queues: Queues) -> None:
        """Records the result of a row, of which `tried` proposals followed only accepted ones."""

    def age(self, generated_tokens: int) -> None:
        """Notes that the server has generated more tokens, so that earlier results count for less."""

    def forget(self, sequence: SequenceState) -> None:
        """Drops a request that has ended."""
