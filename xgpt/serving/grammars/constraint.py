"""Follows one answer through its grammar. Its state depends on the answer's tokens alone, and stays in the head."""

from collections import deque
from collections.abc import Sequence

from llguidance import LLMatcher

from xgpt.transport.stage_messages import mask_allows


class Constraint:
    """Holds the mask of the tokens that may come next. It owns its matcher."""

    def __init__(self, matcher: LLMatcher) -> None:
        self._matcher = matcher
        self.mask = matcher.compute_bitmask()
        self._ahead = deque[tuple[int, bytes]]()  # proposals, each with the mask that follows it

    @property
    def is_complete(self) -> bool:
        """Whether the answer matches the grammar, and nothing more can follow."""
        return self._matcher.is_stopped() and not self.failure

    @property
    def failure(self) -> str | None:
        """Why the answer cannot go on, if it cannot."""
        matcher = self._matcher
        if matcher.is_error():
            cause = matcher.get_error().partition("\n")[0]
            return "the model has no token for what must come next" if "NoExtension" in cause else cause
        return None

    def add(self, token: int) -> None:
        if not self._matcher.consume_token(token) or self._matcher.is_stopped():
            return
        if self._ahead and self._ahead[0][0] == token:
            self.mask = self._ahead.popleft()[1]
        else:
            self._ahead.clear()
            self.mask = self._matcher.compute_bitmask()

    def forced_tokens(self) -> list[int]:
        """Returns the next tokens, as far as the grammar leaves no choice."""
        return self._matcher.compute_ff_tokens()

    def masks_after(self, proposals: Sequence[int]) -> list[bytes]:
        """Returns the mask that follows each proposal, up to one that the grammar forbids or that ends the answer."""
        if not proposals:
            return []
        if [token for token, _ in self._ahead][: len(proposals)] != list(proposals):
            self._look_ahead(proposals)
        return [mask for _, mask in self._ahead][: len(proposals)]

    def _look_ahead(self, proposals: Sequence[int]) -> None:
        self._ahead.clear()
        matcher = self._matcher.deep_copy()  # not every grammar can roll back
        mask = self.mask
        for token in proposals:
            if not (mask_allows(mask, token) and matcher.consume_token(token)) or matcher.is_stopped():
                return
            mask = matcher.compute_bitmask()
            if matcher.is_error():
                return
            self._ahead.append((token, mask))

    def usable_proposals(self, proposals: Sequence[int], sampled: Sequence[int]) -> int:
        """Returns how many proposals may be accepted, given the tokens sampled before and after each.

        The positions after a draft model's proposals are sampled without a mask. Where that gave a forbidden token,
        the row must end one token earlier; the next step samples the position again, with its mask.
        """
        matching = 0
        while matching < len(proposals) and proposals[matching] == sampled[matching]:
            matching += 1
        for index, mask in enumerate(self.masks_after(proposals[:matching])):
            if sampled[index + 1] >= 0 and not mask_allows(mask, sampled[index + 1]):
                return index
        return len(proposals)
