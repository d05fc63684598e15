"""The draft model as a proposer. It runs in the first decoding worker; here it is only accounted for.

Its KV has a pool of its own there, with the same page numbers as the model's. It reads a request's context only when
that request is first to draft, and *catches up* in the same way after steps that went without it.
"""

from xgpt.batching.queues import Queues
from xgpt.batching.speculation.calibration import Calibration
from xgpt.batching.speculation.offers import Offer, expected_yield, rounded_chance
from xgpt.batching.steps import Drafting, SequenceState, Step
from xgpt.core.schedule import MAX_STEP_TOKENS

TYPICAL_ACCEPTANCE = 0.75  # the share of a model's tokens that a small one of its family predicts


def skip_drafted_pages(sequence: SequenceState, queues: Queues) -> None:
    """Advances `drafted` over the shared or cached pages that the draft model has read for another request."""
    page_tokens = queues.page_tokens
    page = sequence.drafted // page_tokens
    while page < (sequence.known - 1) // page_tokens and sequence.pages[page] in queues.pages.drafted:
        page += 1
        sequence.drafted = page * page_tokens


class DraftProposer:
    """Implements `Proposer` with orders to the draft model, which ends a row early once it is unsure."""

    def __init__(self, context: int) -> None:
        self._trust = Calibration()  # of the accepted proposals
        self._doubt = Calibration()  # of the rejections that the draft model's own probabilities predict
        self._context = context  # the draft model's own, which may be shorter than the model's

    def offer(self, sequence: SequenceState, limit: int, min_chance: float) -> Offer | None:
        chance = rounded_chance(self._trust.factor(sequence) * TYPICAL_ACCEPTANCE)
        limit = min(limit, self._context - sequence.known)
        return Offer("draft", chance, limit) if limit > 0 and chance >= min_chance else None

    def propose(self, step: Step, row: int, offer: Offer, floor: float, queues: Queues) -> None:
        """A long context is read over several steps, and the row has no proposals before the last of them."""
        sequence = step.sequences[row]
        start = sequence.drafted
        room = MAX_STEP_TOKENS - sum(drafting.end - drafting.start for drafting in step.drafts)
        if not room:
            return
        sequence.drafted = end = min(sequence.known, start + room)
        limit = len(expected_yield(offer, floor).reach) if end == sequence.known else 0
        step.drafts.append(Drafting(row, start, end, limit, floor / offer.chance, self._doubt.factor(sequence)))
        queues.pages.drafted.update(sequence.pages[start // queues.page_tokens : end // queues.page_tokens])

    def learn(self, step: Step, row: int, tried: int) -> None:
        sequence = step.sequences[row]
        accepted = step.accepted[row]
        sequence.drafted += min(accepted, len(step.proposals[row][:-1]))  # the draft model never read its last token
        sequence.draft_tried += tried
        sequence.draft_accepted += accepted
        self._trust.add(sequence, accepted, tried * TYPICAL_ACCEPTANCE)
        self._doubt.add(sequence, tried - accepted, sum(1 - chance for chance in step.probabilities[row][:tried]))

    def age(self, generated_tokens: int) -> None:
        self._trust.age(generated_tokens)
        self._doubt.age(generated_tokens)

    def forget(self, sequence: SequenceState) -> None:
        self._trust.forget(sequence)
        self._doubt.forget(sequence)
