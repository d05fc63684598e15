"""Turns a decode step with proposals into one that verifies them. Only a pipeline's first stage does this."""

from collections import Counter
from collections.abc import Iterator
from itertools import accumulate

import numpy as np

from xgpt.core.schedule import MAX_DRAFT_TOKENS
from xgpt.stages.backends.staging import Staging
from xgpt.stages.model.drafter import Drafter
from xgpt.transport.collectives import Group
from xgpt.transport.stage_messages import Forward, Sampling


def with_drafts(step: Forward, drafter: Drafter | None, group: Group, staging: Staging) -> Forward:
    """Returns the step with the draft model's proposals. Of a tensor-parallel group, only rank 0 has a `drafter`."""
    proposals = list(step.proposals)
    probabilities: list[list[float]] = [[] for _ in proposals]  # only rank 0 has them, and only it passes the step on
    if drafter:
        for order, draft in zip(step.drafts, drafter.propose(step.drafts, step.tables, step.stops), strict=True):
            proposals[order.chunk] = draft.tokens
            probabilities[order.chunk] = draft.probabilities
    if group.size > 1:
        shared = np.zeros((len(proposals), 1 + MAX_DRAFT_TOKENS), np.int64)
        for chunk, tokens in enumerate(proposals if drafter else []):
            shared[chunk, : 1 + len(tokens)] = [len(tokens), *tokens]
        rows = staging.download(group.sum(staging.upload(shared)))().tolist()
        proposals = [tokens[:count] for count, *tokens in rows]
    return step.model_copy(update={"proposals": proposals, "probabilities": probabilities, "drafts": []})


def verifying(step: Forward) -> Forward:
    """Returns the step in which each chunk has its proposals as further tokens, and each token its own sampling."""
    counts = [1 + len(proposals) for proposals in step.proposals]
    first_rows = list(accumulate(counts, initial=0))
    tokens = [token for own, proposals in zip(step.tokens, step.proposals, strict=True) for token in (own, *proposals)]
    sampling = [
        position
        for option in step.sampling
        for position in _sampling_by_position(option, step.proposals[option.row], first_rows[option.row])
    ]
    return step.model_copy(update={"counts": counts, "tokens": tokens, "sampling": sampling})


def _sampling_by_position(option: Sampling, proposals: list[int], first_row: int) -> Iterator[Sampling]:
    """Yields what the head would have sent for each position, had the proposals before it been sampled one by one."""
    seen = Counter(dict(option.seen))
    masks = [option.mask, *option.later_masks]
    for index, draw in enumerate([option.draw, *option.later_draws[: len(proposals)]]):
        if index and option.has_penalties:
            seen[proposals[index - 1]] += 1
        update = {
            "row": first_row + index,
            "draw": draw,
            "seen": list(seen.items()),
            "mask": masks[index] if index < len(masks) else None,
            "later_draws": [],
            "later_masks": [],
        }
        yield option.model_copy(update=update | ({"banned": []} if index >= option.banned_positions else {}))
