"""Measures the size of a step, in the terms that a cost model prices."""

from typing import NamedTuple, Protocol

from xgpt.batching.steps import Step


class DraftLoad(NamedTuple):
    """The draft model's work before a step, summed over its passes. Each pass gives one proposal to some rows."""

    passes: float
    rows: float
    row_pairs: float
    catch_up_tokens: float = 0  # the earlier tokens that its first pass reads as well
    catch_up_pairs: float = 0


class StepLoad(NamedTuple):
    """The size of a step. The closed form asks about average steps, so no field need be a whole number."""

    requests: float
    outputs: float  # rows that pass the output head, padding and proposals included
    rows: float = 0  # tokens being decoded
    row_pairs: float = 0  # pairs of a query and a key in the attention of those tokens
    prompt_tokens: float = 0
    prompt_pairs: float = 0  # pairs of a query and a key in the attention of the prompt tokens
    padding: float = 0
    proposals: float = 0  # tokens being verified
    proposal_pairs: float = 0  # these share their row's read of its KV, so they cost less than `row_pairs`
    draft: DraftLoad | None = None
    shared_tokens: float = 0  # of all replicas that share their experts; 0 means that each has a step like this one

    @property
    def tokens(self) -> float:
        return self.rows + self.prompt_tokens + self.padding + self.proposals

    def with_proposals(self, proposals: float, pairs: float, draft: DraftLoad | None = None) -> "StepLoad":
        return self._replace(outputs=self.outputs + proposals, proposals=proposals, proposal_pairs=pairs, draft=draft)


class StepTiming(Protocol):
    """The part of a cost model that the batcher needs for multi-step decoding, speculation and back-off."""

    @property
    def allows_multi_step(self) -> bool: ...

    def step(self, load: StepLoad) -> list[float]:
        """Returns the seconds for which the step keeps each stage busy."""

    def handover(self, tokens: float) -> list[float]:
        """Returns the seconds that each decoding stage spends on taking over so many encoded tokens."""

    def draft_s(self, load: StepLoad) -> float:
        """Returns the time of one pass of the draft model."""


def pipeline_round_s(stages_s: list[float], micro_batches: float) -> float:
    """Returns the time between two steps of one micro-batch, while so many circle through the pipeline.

    That is one trip through all stages, or all micro-batches through the slowest stage, whichever takes longer.
    """
    return max(sum(stages_s), micro_batches * max(stages_s))


def round_s(timing: StepTiming | None, load: StepLoad, micro_batches: float) -> float:
    """Returns `pipeline_round_s` for steps of this load. Without a cost model, every step counts as one second."""
    return pipeline_round_s(timing.step(load) if timing else [1.0], micro_batches)


def attention_pairs(start: float, end: float) -> float:
    """Returns the pairs of a query and a key in the causal attention of the tokens from `start` to `end`."""
    return (end - start) * (start + end + 1) / 2


def prompt_load(start: float, end: float) -> StepLoad:
    """Returns the load of a step that only encodes one prompt's tokens from `start` to `end`."""
    return StepLoad(1, 0, prompt_tokens=end - start, prompt_pairs=attention_pairs(start, end))


def load_of(step: Step, ahead: float = 0) -> StepLoad:
    """Measures one iteration of the step. With `ahead`, its decode rows have a context of so many more tokens."""
    prompts = step.prompts
    outputs = len(step.outputs) + step.padding
    if not prompts:
        rows = sum(step.counts)
        row_pairs = sum(step.starts) + rows * (1 + ahead)
        load = StepLoad(len(step.counts), outputs, rows, row_pairs, 0, 0, step.padding)
        return _with_speculation(load, step) if step.proposals else load
    prompt_chunks = zip(step.starts[:prompts], step.counts[:prompts], strict=True)
    prompt_pairs = sum(attention_pairs(start, start + count) for start, count in prompt_chunks)
    prompt_tokens = sum(step.counts[:prompts])
    rows = sum(step.counts[prompts:])
    row_pairs = sum(step.starts[prompts:]) + rows
    return StepLoad(len(step.counts), outputs, rows, row_pairs, prompt_tokens, prompt_pairs, step.padding)


def _with_speculation(load: StepLoad, step: Step) -> StepLoad:
    """Adds a step's proposals. Until the step has landed, those of the draft model are missing."""
    counts = list(map(len, step.proposals))
    pairs = sum(count * start for count, start in zip(counts, step.starts, strict=True))
    if not step.drafts:
        return load.with_proposals(sum(counts), pairs)
    passes = [max(1, counts[drafting.row]) for drafting in step.drafts]
    draft = DraftLoad(
        passes=max(passes),
        rows=sum(passes),
        row_pairs=sum(count * drafting.end for count, drafting in zip(passes, step.drafts, strict=True)),
        catch_up_tokens=sum(drafting.end - 1 - drafting.start for drafting in step.drafts),
        catch_up_pairs=sum(attention_pairs(drafting.start, drafting.end - 1) for drafting in step.drafts),
    )
    return load.with_proposals(sum(counts), pairs, draft)
