"""Measures the size of a step, in the terms that a cost model prices."""

from typing import NamedTuple, Protocol

from xgpt.batching.steps import Step


class StepLoad(NamedTuple):
    """The size of a step. The closed form asks about average steps, so no field need be a whole number."""

    requests: float
    outputs: float  # rows that pass the output head, padding included
    rows: float = 0  # tokens being decoded
    row_pairs: float = 0  # pairs of a query and a key in the attention of those tokens
    prompt_tokens: float = 0
    prompt_pairs: float = 0  # pairs of a query and a key in the attention of the prompt tokens
    padding: float = 0

    @property
    def tokens(self) -> float:
        return self.rows + self.prompt_tokens + self.padding


class StepTiming(Protocol):
    """The part of a cost model that the batcher needs for multi-step decoding and back-off."""

    @property
    def allows_multi_step(self) -> bool: ...

    def step(self, load: StepLoad) -> list[float]:
        """Returns the seconds for which the step keeps each stage busy."""

    def handover(self, tokens: float) -> list[float]:
        """Returns the seconds that each decoding stage spends on taking over so many encoded tokens."""


def load_of(step: Step, ahead: float = 0) -> StepLoad:
    """Measures one iteration of the step. With `ahead`, its decode rows have a context of so many more tokens."""
    prompts = step.prompts
    outputs = len(step.outputs) + step.padding
    if not prompts:
        rows = sum(step.counts)
        row_pairs = sum(step.starts) + rows * (1 + ahead)
        return StepLoad(len(step.counts), outputs, rows, row_pairs, 0, 0, step.padding)
    prompt_chunks = zip(step.starts[:prompts], step.counts[:prompts], strict=True)
    prompt_pairs = sum(count * (start + (count + 1) / 2) for start, count in prompt_chunks)
    prompt_tokens = sum(step.counts[:prompts])
    rows = sum(step.counts[prompts:])
    row_pairs = sum(step.starts[prompts:]) + rows
    return StepLoad(len(step.counts), outputs, rows, row_pairs, prompt_tokens, prompt_pairs, step.padding)
