"""The draft model as a proposer. It runs in the first decoding worker; here it is only accounted for.

Its KV has a pool of its own there, with the same page numbers as the model's. It reads a request's context only when
it first proposes for that request, and *catches up* in the same way after steps that went without it.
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


def _advance(sequence: SequenceState, end: int, queues: Queues) -> None:
    """Records that the draft model has read a request's tokens up to `end`."""
    queues.pages.drafted.update(sequence.pages[sequence.drafted // queues.page_tokens : end // queues.page_tokens])
    sequence.drafted = end


class DraftProposer:
    """Implements `Proposer` with orders to the draft model, which ends a row early once it is unsure."""

    def __init__(self, context: int) -> None:
        self._acceptances = Calibration()
        self._rejections = Calibration()  # against those that the draft model's own probabilities predict
        self._context = context  # the draft model's own, which may be shorter than the model's

    def offer(self, sequence: SequenceState, limit: int, min_chance: float) -> Offer | None:
        chance = rounded_chance(self._acceptances.factor(sequence) * TYPICAL_ACCEPTANCE)
        limit = min(limit, self._context - sequence.known)
        return Offer("draft", chance, limit) if limit > 0 and chance >= min_chance else None

    def propose(self, step: Step, row: int, offer: Offer, floor: float, queues: Queues) -> None:
        """Adds an order to the step, for the draft model to prefill the request's unread tokens and then propose.

        A long context is prefilled over several steps, and the row has no proposals before the last of them.
        """
        sequence = step.sequences[row]
        start = sequence.drafted
        room = MAX_STEP_TOKENS - sum(drafting.end - drafting.start for drafting in step.drafts)
        if not room:
            return
        end = min(sequence.known, start + room)
        limit = len(expected_yield(offer, floor).made) if end == sequence.known else 0
        step.drafts.append(Drafting(row, start, end, limit, floor / offer.chance, self._rejections.factor(sequence)))
        _advance(sequence, end, queues)

    def learn(self, step: Step, row: int, tried: int, queues: Queues) -> None:
        sequence = step.sequences[row]
        accepted = step.accepted[row]
        read = len(step.proposals[row][:-1])  # the draft model never reads its last token
        _advance(sequence, sequence.drafted + min(accepted, read), queues)
        sequence.draft_tried += tried
        sequence.draft_accepted += accepted
        self._acceptances.add(sequence, accepted, tried * TYPICAL_ACCEPTANCE)
        self._rejections.add(sequence, tried - accepted, sum(1 - chance for chance in step.probabilities[row][:tried]))

    def age(self, generated_tokens: int) -> None:
        self._acceptances.age(generated_tokens)
        self._rejections.age(generated_tokens)

    def forget(self, sequence: SequenceState) -> None:
        self._acceptances.forget(sequence)
        self._rejections.forget(sequence)
