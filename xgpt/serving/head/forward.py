"""Turns a step of the batcher into the message that the workers run, and checks the proposals that come back."""

from collections.abc import Sequence
from typing import NamedTuple

from xgpt.batching.steps import Drafting, Step
from xgpt.core.model import ModelSpec
from xgpt.serving.head.generation import Generation
from xgpt.transport.stage_messages import Done, DraftOrder, Forward, Sampling

_NO_TOKEN = -2  # the sampler never returns this


class ScoredToken(NamedTuple):
    """A token of a prompt whose log-probability a step computes."""

    generation: Generation
    predecessor: int  # the index, among the step's tokens, of the token whose logits give the score
    sampling: Sampling


def scored_tokens(step: Step, generations: Sequence[Generation]) -> list[ScoredToken]:
    """Returns the prompt tokens that the step scores. Their output rows follow those of the step's new tokens."""
    scored: list[ScoredToken] = []
    chunk_index = 0  # of the chunk's first token among the step's tokens
    for generation, start, count in zip(generations[: step.prompts], step.starts, step.counts, strict=False):
        unscored = generation.unscored
        for position in range(max(unscored.start, start + 1), min(unscored.stop, start + count + 1)):
            sampling = generation.scoring(len(step.outputs) + len(scored), position)
            scored.append(ScoredToken(generation, chunk_index + position - 1 - start, sampling))
        chunk_index += count
    return scored


def _draft_order(drafting: Drafting, generation: Generation) -> DraftOrder:
    return DraftOrder(
        chunk=drafting.row,
        start=drafting.start,
        tokens=generation.tokens[drafting.start : drafting.end],
        limit=drafting.limit,
        min_confidence=drafting.min_confidence,
        doubt=drafting.doubt,
    )


def forward_message(
    step: Step, generations: Sequence[Generation], scored: Sequence[ScoredToken], spec: ModelSpec
) -> Forward:
    """Returns the message for a step. `generations` has an entry for each of its sequences."""
    tokens: list[int] = []
    fed = []
    for index, (generation, start, count) in enumerate(zip(generations, step.starts, step.counts, strict=True)):
        tokens += generation.tokens[start : start + count]
        if index in step.fed:
            fed.append((len(tokens), step.fed[index]))
            tokens.append(0)
    sampled = [  # each output row with options, and how many of its request's tokens the head has not seen
        (row, state, int(index in step.fed))
        for row, index in enumerate(step.outputs)
        if not (state := generations[index].sampling).is_plain
    ]
    drafts = [_draft_order(drafting, generations[drafting.row]) for drafting in step.drafts]
    proposals = dict(enumerate(step.proposals))
    draft_limits = {order.chunk: order.limit for order in drafts}
    first_sampling, *later_sampling = (
        [
            state.message(row, unseen + iteration, proposals.get(row, ()), draft_limits.get(row, 0))
            for row, state, unseen in sampled
        ]
        for iteration in range(step.iterations)
    )
    needs_stops = later_sampling or drafts
    stops = {token for generation in generations for token in generation.stop_tokens} if needs_stops else set()
    return Forward(
        step=step.id,
        phase=step.phase,
        starts=step.starts,
        counts=step.counts,
        tables=[sequence.pages for sequence in step.sequences],
        tokens=tokens,
        outputs=step.outputs,
        fed=fed,
        scored=[token.predecessor for token in scored],
        sampling=first_sampling + [token.sampling for token in scored],
        sources=[sequence.encoder_tokens for sequence in step.sequences] if spec.encoder_layers else [],
        is_long=[sequence.is_long for sequence in step.sequences] if spec.long_rope_tokens else [],
        padding=step.padding,
        handover=step.handover,
        encoder_tables=step.encoder_tables,
        handover_starts=step.handover_starts,
        repeats=later_sampling,
        stops=list(stops),
        proposals=step.proposals,
        drafts=drafts,
    )


def usable_proposals(done: Done, generations: Sequence[Generation | None]) -> list[list[int]]:
    """Returns a result's proposals, with a token that matches nothing in place of those that a grammar rules out.

    `generations` has an entry for each row, which is None if the request has ended.
    """
    rows = []
    first = 0
    for proposals, generation in zip(done.proposals, generations, strict=True):
        usable = len(proposals)
        if proposals and generation and generation.constraint:
            usable = generation.constraint.usable_proposals(proposals, done.tokens[first : first + len(proposals) + 1])
        rows.append(proposals[:usable] + [_NO_TOKEN] * (len(proposals) - usable))
        first += len(proposals) + 1
    return rows
